"""LightGBM, with models kept as text so that a cached one is the same as a fresh one."""

from __future__ import annotations

import math
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from lightgbm import Booster

COVERAGE = 0.9


def train(rows: np.ndarray, targets: np.ndarray, trees: int, seed: int, **settings: Any) -> str:
    import lightgbm

    # One thread: torch and LightGBM each bring an OpenMP runtime, and the two clash on macOS.
    fixed = {"num_threads": 1, "verbose": -1, "deterministic": True, "force_col_wise": True}
    settings = {"objective": "l2", "seed": seed % 2**31, **fixed, **settings}
    data = lightgbm.Dataset(rows, targets, params=settings)
    # LightGBM keeps the last verbosity for each thread, so ours would silence the caller's models.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(lightgbm.train, settings, data, trees).result().model_to_string()


@lru_cache(maxsize=32)
def _booster(model: str) -> Booster:
    import lightgbm

    return lightgbm.Booster(model_str=model)


def predict(model: str, rows: np.ndarray, contributions: bool = False) -> np.ndarray:
    return np.asarray(_booster(model).predict(rows, num_threads=1, pred_contrib=contributions))


def half_width(errors: np.ndarray) -> float:
    """The split-conformal bound: new errors stay under it at the rate ``COVERAGE`` or better."""
    ordered = np.sort(np.abs(errors))
    return float(ordered[min(math.ceil(COVERAGE * (len(ordered) + 1)), len(ordered)) - 1])


def by_group(values: dict[str, float]) -> dict[str, float]:
    """Sum the values of names of the form ``group: detail``."""
    totals: dict[str, float] = Counter()  # type: ignore[assignment]
    for name, value in values.items():
        totals[name.partition(":")[0]] += value
    return dict(totals)


@dataclass(frozen=True)
class Reading:
    """What a regressor says of one tensor, before rounding and the ceiling."""

    rank: float
    low: float
    high: float
    importances: dict[str, float]
    contributions: dict[str, float]
    outside: list[str]  # groups of features that no synthetic tensor came near


def explain(
    model: str, row: np.ndarray, names: list[str]
) -> tuple[dict[str, float], dict[str, float]]:
    """Each feature's share of the splits, and each group's part in the prediction for ``row``."""
    splits = _booster(model).feature_importance("split")
    shares = splits / (splits.sum() or 1)
    parts = predict(model, row[None], contributions=True)[0]
    return (
        dict(zip(names, shares.tolist(), strict=True)),
        by_group(dict(zip([*names, "baseline"], parts.tolist(), strict=True))),
    )


def ranges(rows: np.ndarray) -> list[list[float]]:
    """Each feature's range in the synthetic data, widened by a quarter on both sides."""
    margin = np.ptp(rows, axis=0) / 4 + 1e-6
    return [(rows.min(0) - margin).tolist(), (rows.max(0) + margin).tolist()]


def outside(row: np.ndarray, bounds: list[list[float]], names: list[str]) -> list[str]:
    strays = np.flatnonzero((row < bounds[0]) | (row > bounds[1]))
    return list(by_group({names[index]: 1.0 for index in strays}))
