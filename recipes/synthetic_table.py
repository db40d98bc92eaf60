"""The paper's synthetic table. Every method gets the same ceiling, and one core. Resumable."""

import json
import os
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np

from recipes.common import arguments, header, row
from recipes.estimators import METHODS, estimate
from recipes.synthetic_data import CEILING, FAMILIES, family_of, synthetic_tensor


def measure(method: str, seed: int, index: int) -> list[float]:
    tensor, rank = synthetic_tensor(seed, index)
    start = time.process_time()
    return [rank, estimate(method, tensor, CEILING), time.process_time() - start]


def main() -> None:
    parser = arguments(__doc__, cifar=False)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=2026)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    args = parser.parse_args()
    os.environ["OMP_NUM_THREADS"] = "1"  # for the workers
    header("Method", "MAPE (%)", "MAE", "MSE", "CPU seconds a tensor", *FAMILIES)
    families = np.array([family_of(args.seed, index) for index in range(args.count)])
    with ProcessPoolExecutor(args.workers, get_context("spawn")) as pool:
        for method in args.methods:
            path = args.output / f"synthetic_{method}_{args.seed}.jsonl"
            with path.open("a+") as file:
                file.seek(0)
                results = [json.loads(line) for line in file]
                for result in pool.map(
                    partial(measure, method, args.seed), range(len(results), args.count)
                ):
                    results.append(result)
                    print(json.dumps(result), file=file, flush=True)
            truth, guess, seconds = np.array(results[: args.count]).T
            errors = np.abs(guess - truth)
            row(
                method,
                100 * np.mean(errors / truth),
                errors.mean(),
                np.mean(errors**2),
                f"{seconds.mean():.3f}",
                *(100 * np.mean((errors / truth)[families == name]) for name in FAMILIES),
            )


if __name__ == "__main__":
    main()
