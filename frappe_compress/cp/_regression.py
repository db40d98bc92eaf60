"""CP factors that reproduce a layer's outputs, not its weight.

For input patches x and targets y this minimises E‖y − Wx‖² over CP weights W, in the metric of
how much each output direction matters. Everything follows from E[xxᵀ] and E[yxᵀ].

The error includes the noise that rounding to int8 would add between a block's layers. That noise
grows with each component's own size, so the fit avoids large components that cancel.
"""

from __future__ import annotations

import math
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
from frappe_compress.cp._lbfgs import Point, minimise
from frappe_compress.cp._whitening import Whitening, mode_covariances, multiply_modes

# The variance of rounding to 8 bits, as a share of the signal's, if the range spans 26 deviations.
ROUNDING = 26**2 / (12 * 255**2)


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

    inverses = whitening.inverses()
    size = len(covariance)
    covariance = multiply_modes(covariance.view(*sides, *sides), inverses * 2).view(size, size)
    cross = multiply_modes(cross.view(shape), [whitening.roots[0], *inverses]).view(outputs, size)
    best = solve(cholesky(covariance, 0.0), cross)
    norm = float((best * cross).sum(dtype=torch.float64).sqrt()) or 1.0
    inner = unit_inner(start(best.reshape(shape) / norm))
    # The first layer's rounding passes through the kernel as white noise would.
    white = [inverse.T @ inverse / len(inverse) for inverse in inverses[1:]]
    point = minimise(_Objective(covariance, cross / norm, white), inner, steps)
    return balance(whitening.undo([point.outer * norm, *point.inner]))


def unit_inner(factors: Factors) -> Factors:
    """All factors but the outputs', with columns of length 1."""
    return [
        factor.double() / factor.norm(dim=0).clamp_min(1e-30) for factor in balance(factors)[1:]
    ]


@dataclass
class _Objective:
    """Relative squared error, with rounding. The output factor is solved for, not searched."""

    covariance: Tensor
    cross: Tensor
    white: list[Tensor]  # for each kernel mode, the covariance of white noise after whitening

    def __call__(self, inner: Factors) -> Point:
        dtype = self.cross.dtype
        filters = khatri_rao([factor.to(dtype) for factor in inner])
        covaried = self.covariance @ filters
        normal = (filters.T @ covaried).double()
        right = (self.cross @ filters).double()
        # How much of the first layer's rounding each factor lets through, and the slope of that.
        slopes = [inner[0], *map(torch.matmul, self.white, inner[1:])]
        gains = [(factor * slope).sum(0) for factor, slope in zip(inner, slopes, strict=True)]
        normal.diagonal().add_(ROUNDING * (normal.diagonal() + math.prod(gains)))
        outer = solve(cholesky(normal, 0.0), right)
        gram = outer.T @ outer
        noise = ROUNDING * gram.diagonal()
        gram.diagonal().add_(noise)
        by_filter = torch.addmm(covaried @ gram.to(dtype), self.cross.T, outer.to(dtype), alpha=-1)
        by_filter = by_filter.view(*map(len, inner), -1)
        gradients = []
        for mode, slope in enumerate(slopes):
            of_rounding = slope * (noise * hadamard(gains, mode))
            gradients.append(contract(by_filter, inner, mode) + of_rounding)
        return Point(inner, outer, 1 - float((outer * right).sum()), torch.cat(gradients).double())
