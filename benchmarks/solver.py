"""Our solver against tensorly's parafac (random start), in one run."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import tensorly
import torch
from tensorly.decomposition import parafac

import frappe_compress as fc
from benchmarks.measure import Measured, measure
from frappe_compress.cp._als import als
from recipes.common import header, row, trained

# (channels, rank, tensorly's iterations): 100 would take it many minutes on the largest.
GRID = [(16, 8, 100), (16, 32, 100), (16, 512, 100), (64, 8, 100), (64, 128, 100), (64, 512, 20)]
GRID += [(256, 8, 100), (256, 512, 10), (512, 8, 20), (512, 128, 10), (512, 512, 5)]


def error(cp: Any, weight: np.ndarray) -> float:
    first, *rest = (np.asarray(factor, np.float64) for factor in cp[1])
    rebuilt = first @ tensorly.tenalg.khatri_rao(rest).T
    return float(np.linalg.norm(rebuilt.ravel() - weight.ravel()) / np.linalg.norm(weight))


def peer(weight: np.ndarray, rank: int, iterations: int) -> Measured[Any]:
    return measure(lambda: parafac(weight, rank, iterations, "random", random_state=0))


def weight_like(channels: int) -> np.ndarray:
    """Fading components under as much noise, like a trained layer."""
    rng, count = np.random.default_rng(channels), 2 * channels
    outer, inner, kernel = (rng.standard_normal((side, count)) for side in (channels, channels, 9))
    signal = (outer / np.sqrt(np.arange(4, count + 4))) @ tensorly.tenalg.khatri_rao(
        [inner, kernel]
    ).T
    noisy = signal / signal.std() + rng.standard_normal(signal.shape)
    return np.asarray(0.01 * noisy, np.float32).reshape(channels, channels, 3, 3)


def trained_layer() -> None:
    weight = trained("alexnet").get_parameter("features.10.weight").detach().contiguous().numpy()
    theirs = peer(weight, 100, 100)
    header("AlexNet features.10", "Seconds", "Times faster", "Error")
    row("tensorly parafac, rank 100", theirs.seconds, 1, f"{error(theirs.value, weight):.4f}")
    ours = measure(lambda: fc.decompose(weight, 100, form="cp4"))
    row(
        "decompose, rank 100",
        ours.seconds,
        theirs.seconds / ours.seconds,
        f"{error(ours.value, weight):.4f}",
    )


def grid() -> None:
    header(
        "Shape",
        "Rank",
        "Its iterations",
        "Its error",
        "Its seconds",
        "Times faster to that error",
        "Default's error",
        "Default's seconds",
        "Extra MB",
    )
    for channels, rank, iterations in GRID:
        weight = weight_like(channels)
        ours = measure(partial(fc.decompose, weight, rank, form="cp4"))
        try:
            theirs = peer(weight, rank, iterations)
        except np.linalg.LinAlgError:
            compared: list[Any] = ["singular", "", ""]
        else:
            target, speed = error(theirs.value, weight), "not reached"
            for count in (5, 10, 20, 40, 80, 160, 320, 640):
                run = measure(
                    partial(als, torch.tensor(weight), rank, iterations=count, tolerance=0)
                )
                if error((None, run.value), weight) <= target + 1e-4:
                    speed = f"{theirs.seconds / run.seconds:.1f}"
                    break
            compared = [f"{target:.4f}", theirs.seconds, speed]
        mine = f"{error(ours.value, weight):.4f}", ours.seconds, ours.extra_mb
        row(f"{channels}×{channels}×3×3", rank, iterations, *compared, *mine)


def main() -> None:
    warnings.simplefilter("ignore")
    small = weight_like(4)
    fc.decompose(small, 2), peer(small, 2, 2)  # imports are not timed
    trained_layer()
    grid()


if __name__ == "__main__":
    main()
