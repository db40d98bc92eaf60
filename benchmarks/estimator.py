"""The default estimator on fresh signed 4D tensors, and its picks on AlexNet."""

import warnings

import numpy as np
import torch

import frappe_compress as fc
from benchmarks.measure import measure
from frappe_compress.rank import _matched, _trees
from recipes.common import convolutions, header, row, trained

SHAPES = [(32, 32, 3, 3), (64, 64, 3, 3), (128, 64, 5, 5), (256, 256, 3, 3), (16, 16, 16, 16)]


def planted(
    shape: tuple[int, ...], rank: int, noise: float, rng: np.random.Generator
) -> np.ndarray:
    factors = [rng.standard_normal((side, rank)) for side in shape]
    tensor = np.einsum("ar,br,cr,dr->abcd", *factors, optimize=True)
    return np.asarray(tensor + noise * tensor.std() * rng.standard_normal(shape))


def main() -> None:
    warnings.simplefilter("ignore", fc.RankWarning)
    rng = np.random.default_rng(2026)
    header("Ranks 1 to 50, noise to 30%, 60 tensors each", "MAPE (%)", "Interval holds (%)")
    results: dict[str, list[tuple[float, bool]]] = {}
    for shape in SHAPES:
        for rank in rng.integers(1, 51, 60):
            estimate = fc.estimate_rank(planted(shape, rank, rng.uniform(0, 0.3), rng))
            low, high = estimate.interval
            result = abs(estimate.rank - rank) / rank, low <= rank <= high
            results.setdefault("×".join(map(str, shape)), []).append(result)
    results["all"] = [result for group in results.values() for result in group]
    for label, group in results.items():
        row(label, *(100 * np.mean(group, axis=0)))

    header("AlexNet", "Lowest of ten seeds, on one thread and two", "Highest")
    for name, conv in list(convolutions(trained("alexnet")).items())[1:]:
        picks = []
        for threads in (1, 2):
            torch.set_num_threads(threads)
            picks += [fc.estimate_rank(conv.weight, seed=seed).rank for seed in range(10)]
        row(name, min(picks), max(picks))

    weight = trained("alexnet").get_parameter("features.10.weight")
    fc.decompose(weight, 2)  # imports are not timed, but reading the regressors is
    for remembered in (_matched._facts, _matched._regressor, _trees._booster):
        remembered.cache_clear()
    cold = measure(lambda: fc.estimate_rank(weight)).seconds
    fitting = measure(lambda: fc.decompose(weight, 100)).seconds
    header("256×256×3×3", "Cold estimate (s)", "Rank-100 decomposition (s)", "Ratio")
    row("features.10", f"{cold:.3f}", fitting, cold / fitting)


if __name__ == "__main__":
    main()
