"""Tensor to rank."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from frappe_compress._checks import check_choice, check_count, check_rank, check_tensor
from frappe_compress._limits import MAX_RANK, MAX_SLICES
from frappe_compress._state import plain_tensors
from frappe_compress._warn import warn
from frappe_compress.rank import _matched, _paper, _spectra
from frappe_compress.rank._trees import by_group

METHODS = ("matched", "paper")


class RankWarning(UserWarning):
    """An estimate that deserves less trust than its interval suggests."""


@dataclass(frozen=True)
class RankEstimate:
    """A rank, and how it came about.

    Attributes
    ----------
    interval
        (low, high), inclusive. It holds the rank of 90% of the synthetic tensors.
    importances
        Each feature's share of the regressor's splits, by ``"group: detail"``.
    contributions
        Each group's part in this estimate. They add up to the rank (``"paper"``) or its natural
        logarithm (``"matched"``), before rounding and the ceiling.
    """

    rank: int
    interval: tuple[int, int]
    importances: dict[str, float] = field(default_factory=dict, repr=False)
    contributions: dict[str, float] = field(default_factory=dict, repr=False)

    @property
    def group_importances(self) -> dict[str, float]:
        return by_group(self.importances)


def estimate_rank(
    tensor: Any,
    *,
    max_rank: int | None = None,
    method: str = "matched",
    seed: int = 0,
    cache: bool = True,
) -> RankEstimate:
    """Estimate the CP rank of a tensor without decomposing it.

    Parameters
    ----------
    tensor : numpy.ndarray or torch.Tensor
        Order 3 or more.
    max_rank
        The ceiling. ``"matched"`` needs none, and only clips to it; ``"paper"`` defaults to 100.
    method
        ``"matched"`` gives the number of components, or an effective rank if they fade away
        smoothly. ``"paper"`` is Algorithm 1 as published, which suits positive tensors only.
    seed, cache
        Only ``"paper"`` uses them, since it trains a regressor for each call. That regressor can be
        reused for similar tensors, from memory or ``$FRAPPE_CACHE_DIR``, with the same answer.

    Warns
    -----
    RankWarning
        If the tensor is unlike the synthetic data, or the estimate sits at the ceiling.

    References
    ----------
    Shiao and Papalexakis, "FRAPPE: Fast Rank Approximation with Explainable Features for Tensors".
    """
    check_choice(method, "method", METHODS)
    seed = check_count(seed, "seed", 0)
    limit = None if max_rank is None else check_rank(max_rank, "max_rank")
    with plain_tensors():
        array = _normalised(tensor)
        squeezed = array.squeeze()
        if squeezed.ndim < 2 or array.min() == array.max():
            return RankEstimate(1, (1, 1))
        if method == "paper":
            _check_slices(max(array.shape), array.shape)
            ceiling = limit or _paper.DEFAULT_CEILING
            reading = _paper.read(array, ceiling, seed, cache)
        else:
            _check_slices(_spectra.views(squeezed.shape)[0][0], array.shape)
            ceiling = min(_spectra.ceiling(squeezed.shape), limit or MAX_RANK)
            reading = _matched.read(squeezed)
    # No tensor needs more components than it has fibres, or than it has non-zero values.
    most = min(ceiling, array.size // max(array.shape), int(np.count_nonzero(array)))

    def whole(value: float) -> int:
        return min(max(math.floor(value + 0.5), 1), most)

    rank = whole(reading.rank)
    interval = whole(reading.low), whole(reading.high)
    if reading.outside:
        warn(
            f"the tensor lies outside the synthetic data (in {', '.join(reading.outside)}), "
            f"so the estimate of {rank} is an extrapolation",
            RankWarning,
        )
    if rank >= 0.95 * ceiling:
        remedy = "raise max_rank" if ceiling == limit else "the tensor may have no low rank"
        warn(f"the estimate of {rank} sits at the ceiling of {ceiling}; {remedy}", RankWarning)
    return RankEstimate(rank, interval, reading.importances, reading.contributions)


def _normalised(tensor: Any) -> np.ndarray:
    """A float32 copy whose largest magnitude is 1."""
    values = check_tensor(tensor, "tensor", 3).cpu()
    largest = float(values.abs().max()) or 1.0
    return (values.double() / largest).float().contiguous().numpy()


def _check_slices(count: int, shape: tuple[int, ...]) -> None:
    if count > MAX_SLICES:
        raise ValueError(
            f"tensor of shape {shape} has {count:,} slices to compare in pairs, "
            f"above the limit of {MAX_SLICES:,}; subsample its longest side"
        )
