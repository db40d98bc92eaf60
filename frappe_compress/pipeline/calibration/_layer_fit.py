"""One layer's regression problem: gathering its moments, and solving it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce

import torch
from torch import Tensor

from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._int8 import prepare_for_int8
from frappe_compress.blocks._layout import Dense, Layout, dense_groups
from frappe_compress.cp._algebra import Factors, balance, cholesky, khatri_rao, solve
from frappe_compress.cp._als import als
from frappe_compress.cp._decompose import fit
from frappe_compress.cp._regression import regress
from frappe_compress.cp._whitening import damped, mode_covariances
from frappe_compress.pipeline.calibration._patches import Moments, sample_patches
from frappe_compress.pipeline.calibration._survey import WIDEST, Survey

# Small layers get the most positions and steps. Large ones get what this many MACs pay for.
_WORK = 1.5e10
_POSITIONS_FOR_EACH_INPUT = 96
_POSITIONS = (32768, 65536)
_STEPS = (10, 300)
_ITERATIONS = (6, 20)
_MOST_GAIN = 1.25


def patch_size(layer: Dense) -> int:
    """How many input values each output depends on."""
    return math.prod(Layout.of(layer, "cp3").shape[1:])


def positions_needed(layer: Dense) -> int:
    """How many input patches pin down the layer's regression, if they can be afforded."""
    size = patch_size(layer)
    wanted = _within(_POSITIONS_FOR_EACH_INPUT * size, _POSITIONS)
    return int(min(wanted, max(4 * size, 1.5 * _WORK / size**2)))


def _within(value: float, bounds: tuple[int, int]) -> int:
    return int(min(max(value, bounds[0]), bounds[1]))


class LayerFit:
    """Fits a block to (input, target) pairs."""

    def __init__(
        self, layer: Dense, rank: int, form: str, survey: Survey, solver: str, seed: int
    ) -> None:
        self.layer, self.rank, self.survey, self.form = layer, rank, survey, form
        self.block: CPBlock | None = None
        self.moments = Moments()
        self.positions = positions_needed(layer)
        shape = Layout.of(layer, form).shape
        self._weights = dense_groups(layer, shape)
        outputs, size = shape[0], math.prod(shape[1:])
        self._steps = _within(_WORK / (size * (size + 2 * outputs + 2 * rank) * rank), _STEPS)
        iterations = _within(_WORK / (8 * size * outputs * rank), _ITERATIONS)
        self._start = partial(fit, rank=rank, solver=solver, seed=seed)
        if solver == "als":
            self._start = partial(als, rank=rank, seed=seed, iterations=iterations)
        # A layer too wide for its covariance keeps its weight's factors, and refits the last one.
        self._wide = max(size, outputs) > WIDEST
        self._factors = [self._start(weight) for weight in self._weights] if self._wide else []

    def add(
        self,
        inputs: Tensor,
        positions: Tensor,
        weights: Tensor,
        targets: Tensor,
        shape: Sequence[int],
    ) -> None:
        """Take the ``targets`` at some ``positions`` of an output of this ``shape``."""
        features = sample_patches(self.layer, inputs, positions, shape)
        if self._wide:
            filters = torch.stack([khatri_rao(factors[1:]) for factors in self._factors])
            features = features @ filters.to(features.dtype)
        self.moments.add(features, targets, weights)

    def solve(self, inputs: Tensor, effort: float = 1.0) -> CPBlock:
        """Fit, or refit, the block. ``inputs`` show the range of the values inside it."""
        if not (self.moments.xx.isfinite().all() and self.moments.yx.isfinite().all()):
            raise ValueError("activations on the calibration inputs are NaN or infinite")
        step = self._refit_last if self._wide else partial(self._refit_all, effort=effort)
        solved = [step(group) for group in range(len(self._weights))]
        self._factors = [factors for factors, _ in solved]
        offsets = torch.cat([offset for _, offset in solved])
        bias = self.moments.mean_y.flatten() - offsets
        self.block = from_factors(self.layer, list(map(balance, self._factors)), self.form, bias)
        prepare_for_int8(self.block, inputs, self.layer)
        return self.block

    def _problem(self, group: int, weight: Tensor) -> tuple[Tensor, Tensor]:
        """The moments, with a prior that keeps ``weight`` in directions that few samples reach."""
        covariance = self.moments.xx[group] / self.moments.weight
        modes = mode_covariances(damped(covariance, 1e-4), weight.shape[1:])
        prior = reduce(torch.kron, [damped(mode, 1e-2).contiguous() for mode in modes])
        prior *= max(len(covariance) / self.moments.count, 1e-3)
        cross = self.moments.yx[group] / self.moments.weight + weight.flatten(1).to(prior) @ prior
        return covariance + prior, cross

    def _refit_all(self, group: int, effort: float) -> tuple[Factors, Tensor]:
        weight = self._weights[group]
        factors = regress(
            tuple(weight.shape),
            *self._problem(group, weight),
            self.survey.metric(group, weight),
            self.rank,
            self._factors[group] if self._factors else self._start,
            math.ceil(effort * self._steps),
        )
        filters = khatri_rao(factors[1:])
        factors[0] = self._restore_variance(group, factors[0], filters)
        return factors, factors[0] @ (self.moments.mean_x[group, 0].double() @ filters)

    def _restore_variance(self, group: int, outer: Tensor, filters: Tensor) -> Tensor:
        """Scale each output channel halfway back to the spread of its target.

        Least squares shrinks what it cannot predict. A ReLU turns that into a lower mean, and
        unlike other errors, those of many layers then add up.
        """
        moments, filters = self.moments, filters.to(self.moments.xx.dtype)
        inner = (filters.T @ moments.xx[group] @ filters).double()
        spread = ((outer @ inner) * outer).sum(1)
        gain = (moments.yy[group] / spread.clamp_min(1e-300)).pow(1 / 4).clamp(1, _MOST_GAIN)
        return outer * gain[:, None]

    def _refit_last(self, group: int) -> tuple[Factors, Tensor]:
        outer, *inner = self._factors[group]
        covariance, cross = self._problem(group, outer)
        outer = solve(cholesky(covariance.double(), 0.0), cross)
        return [outer, *inner], outer @ self.moments.mean_x[group, 0].double()
