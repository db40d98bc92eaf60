"""CP factors that reproduce a layer's outputs, not its weight.

For input patches x and targets y this minimises E‖y − Wx‖² over CP weights W, in the metric of
how much each output direction matters. Everything follows from E[xxᵀ] and E[yxᵀ].

The error includes the noise that rounding to int8 would add between a block's layers. That noise
grows with each component's own size, so the fit avoids large components that cancel.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from frappe_compress.cp._algebra import (
    Factors,
    balance,
    cholesky,
    contract,
    hadamard,
    khatri_rao,
    solve,
    truncated_svd,
)
from frappe_compress.cp._whitening import Whitening, mode_covariances, multiply_modes

# The variance of rounding to 8 bits, as a share of the signal's, if the range spans 26 deviations.
ROUNDING = 26**2 / (12 * 255**2)
_WINDOW = 10  # steps over which progress is judged
_ENOUGH = 0.002  # relative progress in one window, below which the search stops
_MEMORY = 8  # steps that L-BFGS remembers


def regress(
    shape: tuple[int, ...],
    covariance: Tensor,
    cross: Tensor,
    metric: Tensor,
    rank: int,
    start: Callable[[Tensor], Factors],
    steps: int,
) -> Factors:
    """Return balanced factors for a weight of ``shape``, (outputs, *sides).

    Parameters
    ----------
    covariance, cross, metric
        E[xxᵀ] (positive definite), E[yxᵀ], and the outputs' metric (positive definite).
    start
        A solver that decomposes the whitened weight.
    steps
        L-BFGS steps on the exact objective. Two factors need none: they have a closed form.
    """
    outputs, *sides = shape
    whitening = Whitening.of([metric, *mode_covariances(covariance, sides)])
    if len(sides) == 1:  # whitening is exact, so this is reduced-rank regression
        left, right = (root.to(cross.dtype) for root in whitening.roots)
        white = left.T @ torch.linalg.solve_triangular(right.T, cross, upper=True, left=False)
        return balance(whitening.undo(truncated_svd(white, rank)))

    inverses, size = whitening.inverses(), len(covariance)
    covariance = multiply_modes(covariance.view(*sides, *sides), inverses * 2).view(size, size)
    cross = multiply_modes(cross.view(shape), [whitening.roots[0], *inverses]).view(outputs, size)
    best = solve(cholesky(covariance, 0.0), cross)
    norm = float((best * cross).sum(dtype=torch.float64).sqrt()) or 1.0
    factors = start(best.reshape(shape) / norm)
    inner = [f.double() / f.norm(dim=0).clamp_min(1e-30) for f in balance(factors)[1:]]
    # The first layer's rounding passes through the kernel as white noise would.
    white = [inverse.T @ inverse / len(inverse) for inverse in inverses[1:]]
    point = _minimise(_Objective(covariance, cross / norm, white), inner, steps)
    return balance(whitening.undo([point.outer * norm, *point.inner]))


@dataclass
class _Point:
    inner: Factors
    outer: Tensor
    value: float
    gradient: Tensor  # of half the value, with the inner factors stacked


@dataclass
class _Objective:
    """Relative squared error, with rounding. The output factor is solved for, not searched."""

    covariance: Tensor
    cross: Tensor
    white: list[Tensor]  # for each kernel mode, the covariance of white noise after whitening

    def at(self, inner: Factors) -> _Point:
        dtype = self.cross.dtype
        filters = khatri_rao([factor.to(dtype) for factor in inner])
        spread = self.covariance @ filters
        right = (self.cross @ filters).double()
        pulls = [inner[0], *map(torch.matmul, self.white, inner[1:])]
        gains = [(factor * pull).sum(0) for factor, pull in zip(inner, pulls, strict=True)]
        normal = (filters.T @ spread).double()
        normal.diagonal().add_(ROUNDING * (normal.diagonal() + math.prod(gains)))
        outer = solve(cholesky(normal, 0.0), right)
        gram = outer.T @ outer
        noise = ROUNDING * gram.diagonal()
        gram.diagonal().add_(noise)
        slope = torch.addmm(spread @ gram.to(dtype), self.cross.T, outer.to(dtype), alpha=-1)
        slope = slope.view(*(len(factor) for factor in inner), -1)
        gradient = torch.cat(
            [
                contract(slope, inner, mode) + pulls[mode] * (noise * hadamard(gains, mode))
                for mode in range(len(inner))
            ]
        )
        return _Point(inner, outer, 1 - float((outer * right).sum()), gradient.double())


def _minimise(objective: _Objective, inner: Factors, steps: int) -> _Point:
    """L-BFGS whose first guess at the inverse Hessian is an ALS step."""
    point = objective.at(inner)
    sides = [len(factor) for factor in inner]
    history: deque[tuple[Tensor, Tensor, float]] = deque(maxlen=_MEMORY)
    earlier = math.inf
    for step in range(steps):
        if step % _WINDOW == 0:
            if point.value > earlier * (1 - _ENOUGH):
                break
            earlier = point.value
        if step % 5 == 0:
            grams = [factor.T @ factor for factor in (point.outer, *point.inner)]
            roots = [cholesky(hadamard(grams, n), 1e-2) for n in range(1, len(grams))]
            inverses = [torch.cholesky_inverse(root) for root in roots]

        def precondition(vector: Tensor, inverses: list[Tensor] = inverses) -> Tensor:
            return torch.cat([v @ m for v, m in zip(vector.split(sides), inverses, strict=True)])

        direction = _two_loop(point.gradient, history, precondition)
        position = torch.cat(point.inner)
        for length in (1.0, 0.3, 0.06):
            moved = -length * direction
            if not math.isfinite(_dot(moved, moved)):
                return point
            trial = objective.at(list((position + moved).split(sides)))
            if trial.value < point.value:
                break
        else:
            if not history:
                return point
            history.clear()
            continue
        change = trial.gradient - point.gradient
        if (curvature := _dot(moved, change)) > 0:
            history.append((moved, change, curvature))
        point = trial
    return point


def _two_loop(
    gradient: Tensor,
    history: deque[tuple[Tensor, Tensor, float]],
    precondition: Callable[[Tensor], Tensor],
) -> Tensor:
    direction, weights = gradient.clone(), []
    for moved, change, curvature in reversed(history):
        weights.append(_dot(moved, direction) / curvature)
        direction.sub_(change, alpha=weights[-1])
    direction = precondition(direction)
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / max(_dot(change, precondition(change)), 1e-300)
    for moved, change, curvature in history:
        direction.add_(moved, alpha=weights.pop() - _dot(change, direction) / curvature)
    return direction


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.flatten() @ right.flatten())
