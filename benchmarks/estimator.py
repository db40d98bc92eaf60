"""The default estimator on fresh signed 4D tensors, and its time beside a decomposition."""

import argparse
import warnings

import numpy as np

import frappe_compress as fc
from benchmarks import record
from benchmarks.measure import measure
from frappe_compress.rank import _matched, _trees
from recipes.common import trained

SHAPES = [(32, 32, 3, 3), (64, 64, 3, 3), (128, 64, 5, 5), (256, 256, 3, 3), (16, 16, 16, 16)]


def planted(
    shape: tuple[int, ...], rank: int, noise: float, rng: np.random.Generator
) -> np.ndarray:
    factors = [rng.standard_normal((side, rank)) for side in shape]
    tensor = np.einsum("ar,br,cr,dr->abcd", *factors, optimize=True)
    return np.asarray(tensor + noise * tensor.std() * rng.standard_normal(shape))


def run() -> record.Figures:
    rng, errors, holds = np.random.default_rng(2026), [], []
    for shape in SHAPES:
        for rank in rng.integers(1, 51, 60):
            estimate = fc.estimate_rank(planted(shape, rank, rng.uniform(0, 0.3), rng))
            errors.append(abs(estimate.rank - rank) / rank)
            holds.append(estimate.interval[0] <= rank <= estimate.interval[1])
    weight = trained("alexnet").get_parameter("features.10.weight")
    fc.decompose(weight, 2)  # imports are not timed, but reading the regressors is
    for remembered in (_matched._facts, _matched._regressor, _trees._booster):
        remembered.cache_clear()
    cold = measure(fc.estimate_rank, weight).seconds
    return {
        "error": float(np.mean(errors)),
        "holds": float(np.mean(holds)),
        "seconds": cold,
        "of_a_fit": cold / measure(fc.decompose, weight, 100).seconds,
    }


def table(cases: record.Cases) -> str:
    (figures,) = cases.values()
    return (
        "The mean error is {error:.1%}, and {holds:.0%} of the intervals hold the rank. A "
        "process's first estimate of a 256×256×3×3 layer takes {seconds:.3f} s, or {of_a_fit:.2f} "
        "of one rank-100 decomposition. "
    ).format(**figures) + record.machines(cases)


def main() -> None:
    args = record.add_option(argparse.ArgumentParser(description=__doc__)).parse_args()
    warnings.simplefilter("ignore", fc.RankWarning)
    print(table(record.measured(args, "estimator", [("planted", run())])))


if __name__ == "__main__":
    main()
