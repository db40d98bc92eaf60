"""The paper's table of real tensors. Missing readings are filled with zero."""

import argparse
from pathlib import Path

import numpy as np

from recipes.common import header, row
from recipes.estimators import METHODS, estimate


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help=".npz files with one array, 'tensor'")
    parser.add_argument("--ceiling", type=int, default=20, help="the same for every method")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    args = parser.parse_args()
    header("Tensor", "Shape", "matched, no ceiling", *args.methods)
    for path in args.files:
        tensor = np.nan_to_num(np.load(path)["tensor"])
        ranks = [estimate(method, tensor, args.ceiling) for method in args.methods]
        row(path.stem, "×".join(map(str, tensor.shape)), estimate("matched", tensor, None), *ranks)


if __name__ == "__main__":
    main()
