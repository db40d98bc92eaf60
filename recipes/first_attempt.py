"""The paper's first attempt, one regressor for all tensors, and its importance figure."""

from collections import Counter
from pathlib import Path

import lightgbm
import numpy as np
from matplotlib.figure import Figure

from frappe_compress.rank._paper_features import feature_names, features
from recipes.common import arguments, header, row
from recipes.synthetic_data import synthetic_tensor


def dataset(seed: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    drawn = (synthetic_tensor(seed, index) for index in range(count))
    rows, ranks = zip(*((features(t.astype(np.float32)), rank) for t, rank in drawn), strict=True)
    return np.stack(rows), np.array(ranks)


def main() -> None:
    parser = arguments(__doc__, cifar=False)
    parser.add_argument("files", type=Path, nargs="*", help="real tensors: .npz with 'tensor'")
    parser.add_argument("--count", type=int, default=2000, help="training tensors")
    args = parser.parse_args()
    settings = {"objective": "l2", "verbose": -1, "num_threads": 1, "seed": 0}
    model = lightgbm.train(settings, lightgbm.Dataset(*dataset(1, args.count)), 1000)

    rows, ranks = dataset(2026, min(200, args.count))
    guesses = np.asarray(model.predict(rows)).round().clip(1)
    print(f"MAPE on the synthetic benchmark: {100 * np.mean(abs(guesses - ranks) / ranks):.2f}%")
    header("Tensor", "First attempt")
    for path in args.files:
        tensor = np.nan_to_num(np.load(path)["tensor"]).astype(np.float32)
        row(path.stem, max(1, round(np.asarray(model.predict(features(tensor)[None]))[0])))

    splits: Counter[str] = Counter()
    for name, count in zip(feature_names(3), model.feature_importance(), strict=True):
        splits[name.partition(":")[0]] += int(count)
    figure = Figure((6, 3.8), dpi=120, layout="constrained")
    axes = figure.subplots()
    axes.barh(*zip(*reversed(splits.most_common()), strict=True))
    axes.set(xlabel="splits that use the group", title="Importance of the paper's feature groups")
    figure.savefig(args.output / "importances.png")


if __name__ == "__main__":
    main()
