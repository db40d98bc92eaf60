"""One layer's regression problem: gathering its moments, and solving it."""

from __future__ import annotations

import math
from functools import partial, reduce

import torch
from torch import Tensor

from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._layout import Dense
from frappe_compress.cp._algebra import Factors, balance, cholesky, khatri_rao, solve
from frappe_compress.cp._als import als
from frappe_compress.cp._decompose import fit
from frappe_compress.cp._regression import regress
from frappe_compress.cp._whitening import damped, mode_covariances
from frappe_compress.pipeline.calibration._patches import Moments, sample_patches
from frappe_compress.pipeline.calibration._survey import WIDEST, Survey

# Small layers get the most positions and steps. Large ones get what this many MACs pay for.
_WORK = 1e11
_MOST_POSITIONS = 32768
_MOST_STEPS = 400


class LayerFit:
    """Fits a block to (input, target) pairs. ``effort`` scales the work of its ``solves``."""

    def __init__(
        self,
        layer: Dense,
        rank: int,
        survey: Survey,
        form: str,
        solver: str,
        seed: int,
        effort: float,
        solves: int,
    ) -> None:
        self.layer, self.rank, self.survey, self.form = layer, rank, survey, form
        self.block: CPBlock | None = None
        self.moments = Moments()
        self._weights = dense_groups(layer, survey.layout.shape)
        outputs, *sides = survey.layout.shape
        size = math.prod(sides)
        self.positions = int(min(_MOST_POSITIONS, max(4 * size, _WORK / size**2)))
        steps = min(_MOST_STEPS, max(8, _WORK / (size**2 * rank)))
        self._steps = math.ceil(effort / solves * steps)
        sweeps = math.ceil(effort**0.5 * min(40, max(10, _WORK / (4 * size * outputs * rank))))
        self._start = partial(fit, rank=rank, solver=solver, seed=seed)
        if solver == "als":
            self._start = partial(als, rank=rank, seed=seed, sweeps=sweeps)
        # A layer too wide for its covariance keeps its weight's factors, and refits the last one.
        self._wide = max(size, outputs) > WIDEST
        self._factors = [self._start(weight) for weight in self._weights] if self._wide else []

    def add(self, inputs: Tensor, positions: Tensor, targets: Tensor) -> None:
        features = sample_patches(self.layer, inputs, positions)
        if self._wide:
            filters = torch.stack([khatri_rao(factors[1:]) for factors in self._factors])
            features = features @ filters.to(features.dtype)
        self.moments.add(features, targets)

    def solve(self) -> CPBlock:
        if not (self.moments.xx.isfinite().all() and self.moments.yx.isfinite().all()):
            raise ValueError("activations on the calibration inputs are NaN or infinite")
        step = self._refit_last if self._wide else self._refit_all
        solved = [step(group) for group in range(len(self._weights))]
        self._factors = [factors for factors, _ in solved]
        offsets = torch.cat([offset for _, offset in solved])
        bias = self.moments.mean_y.flatten() - offsets
        self.block = from_factors(self.layer, list(map(balance, self._factors)), self.form, bias)
        return self.block

    def _problem(self, group: int, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The moments, plus made-up samples that follow ``weight``, for where data are thin."""
        covariance = self.moments.xx[group] / self.moments.count
        modes = mode_covariances(damped(covariance, 1e-4), weight.shape[1:])
        prior = reduce(torch.kron, [damped(mode, 1e-2).contiguous() for mode in modes])
        prior *= max(len(covariance) / self.moments.count, 1e-3)
        cross = self.moments.yx[group] / self.moments.count + weight.flatten(1).to(prior) @ prior
        return covariance + prior, cross

    def _refit_all(self, group: int) -> tuple[Factors, Tensor]:
        weight = self._weights[group]
        factors = regress(
            tuple(weight.shape),
            *self._problem(group, weight),
            self.survey.metric(group, weight),
            self.rank,
            self._factors[group] if self._factors else self._start,
            self._steps,
        )
        mean = self.moments.mean_x[group, 0].double()
        return factors, factors[0] @ (mean @ khatri_rao(factors[1:]))

    def _refit_last(self, group: int) -> tuple[Factors, Tensor]:
        outer, *inner = self._factors[group]
        covariance, cross = self._problem(group, outer)
        outer = solve(cholesky(covariance.double(), 0.0), cross)
        return [outer, *inner], outer @ self.moments.mean_x[group, 0].double()


def dense_groups(layer: Dense, shape: tuple[int, ...]) -> Tensor:
    """The weight as (groups, *shape), in at least single precision."""
    weight = layer.weight.detach()
    return weight.to(torch.promote_types(weight.dtype, torch.float32)).reshape(-1, *shape)
