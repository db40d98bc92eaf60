"""The paper's three baselines, for any order, on our solver. Each decomposes many times."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frappe_compress._checks import check_tensor
from frappe_compress._state import plain_tensors
from frappe_compress.cp import (
    Factors,
    als,
    balance,
    cholesky,
    multiply_modes,
    random_factors,
    solve,
    update_modes,
)

_REDUNDANT = 0.7
_WARM_UP, _ARD_ITERATIONS = 25, 300


def baseline_rank(tensor: Any, method: str, ceiling: int, seed: int) -> int:
    with plain_tensors():
        values = check_tensor(tensor, "tensor", 3).squeeze()
        if values.ndim < 2 or values.min() == values.max():
            return 1
        order = sorted(range(values.ndim), key=lambda mode: -values.shape[mode])
        values = (values / values.abs().max()).float().permute(order).contiguous()
        return BASELINES[method](values, ceiling, seed)


def _fit(tensor: Tensor, rank: int, seed: int) -> Factors:
    """Plain least squares: both diagnostics look for the degeneracy that our penalty suppresses."""
    return balance(als(tensor, rank, seed, tolerance=1e-3, penalty=0.0))


def _normo(tensor: Tensor, ceiling: int, seed: int) -> int:
    """The last rank before two components are redundant, by binary search (Fernandes et al.)."""

    def redundant(rank: int) -> bool:
        factors = _fit(tensor, rank, seed)
        correlations = [factor.T.corrcoef().nan_to_num().abs() for factor in factors]
        return bool(torch.stack(correlations).mean(0).triu(1).max() > _REDUNDANT)

    low, high = 1, ceiling + 1
    while high - low > 1:
        middle = (low + high) // 2
        if redundant(middle):
            high = middle
        else:
            low = middle
    return low


def core_consistency(tensor: Tensor, factors: Factors) -> float:
    """100 (1 − ‖G − I‖² / R), where G is the tensor times each factor's pseudo-inverse.

    G has R to the power of the order entries, so only its norm and its diagonal are formed.
    """
    inverses = [torch.linalg.pinv(factor) for factor in factors]
    triangles = [torch.linalg.qr(inverse, mode="r").R.T for inverse in inverses]
    values = tensor.double()
    diagonal = torch.tensordot(inverses[0], values, 1)
    for inverse in inverses[1:]:
        diagonal = torch.einsum("ri...,ri->r...", diagonal, inverse)
    distance = multiply_modes(values, triangles).square().sum() - 2 * diagonal.sum() + len(diagonal)
    return 100 * (1 - float(distance) / len(diagonal))


def _autoten(tensor: Tensor, ceiling: int, seed: int) -> int:
    """The largest rank in the higher of two clusters of core consistency (Papalexakis)."""
    ranks = np.arange(2, ceiling + 1)
    scores = np.array([core_consistency(tensor, _fit(tensor, int(r), seed)) for r in ranks])
    scores[~(scores >= 20)] = 0
    if not scores.any():
        return 1

    def scatter(cut: float) -> float:
        clusters = scores[scores < cut], scores[scores >= cut]
        return sum(len(cluster) * float(cluster.var()) for cluster in clusters)

    cut = min(np.unique(scores)[1:], key=scatter, default=0)
    return int(ranks[scores >= cut].max())


def _ard(tensor: Tensor, ceiling: int, seed: int) -> int:
    """The components that survive a precision on each column (Mørup and Hansen)."""
    tensor = tensor / tensor.square().mean().sqrt()
    variance = 0.5  # half the mean square
    size = (tensor.numel() / ceiling) ** (0.5 / tensor.ndim)
    factors = [factor * size for factor in random_factors(tensor, ceiling, seed)]
    precisions = [torch.ones_like(factor[0]) for factor in factors]

    def update(mode: int, gram: Tensor, right: Tensor) -> Tensor:
        return solve(cholesky(gram + variance * precisions[mode].diag(), 0.0), right)

    for iteration in range(_ARD_ITERATIONS):
        update_modes(tensor, factors, [factor.T @ factor for factor in factors], update)
        if iteration >= _WARM_UP:
            energy = torch.stack([factor.square().sum(0) for factor in factors]).prod(0)
            alive = energy > 1e-9 * tensor.numel()
            if alive.sum() <= 1:
                return 1
            factors = [factor[:, alive] for factor in factors]
            precisions = [len(factor) / (factor.square().sum(0) + 1e-9) for factor in factors]
    return int(factors[0].shape[1])


BASELINES: dict[str, Callable[[Tensor, int, int], int]] = {
    "normo": _normo,
    "autoten": _autoten,
    "ard": _ard,
}
