"""One layer's regression problem: gathering its moments, and solving it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from frappe_compress._settings import Settings
from frappe_compress.blocks import CPBlock, Layout, dense_groups, from_factors, outputs_of
from frappe_compress.cp import (
    Factors,
    als,
    balance,
    cholesky,
    damped,
    fit,
    khatri_rao,
    mode_covariances,
    multiply_modes,
    regress,
    regress_on_samples,
    solve,
)
from frappe_compress.fit._components import component_values
from frappe_compress.fit._moments import Moments
from frappe_compress.model import Forward, positions_needed, sample_patches, sample_rows
from frappe_compress.sensitivity import WIDEST, Sensitivity

# Small layers get the most steps. Large ones get what this many MACs pay for.
_WORK = 1.5e10
_STEPS = (10, 300)
_ITERATIONS = (6, 20)
_WIDE_ITERATIONS = 16
_SAMPLED_STEPS = 10
_SAMPLED_WORK = 3e10  # MACs for one of those
_PIECE = 2**22  # values of patches that are gathered at once, so that they stay in the cache
_MOST_GAIN = 1.25
_PRIOR = 3.0  # samples that the prior is worth, for each unknown of one output
_GUESSED_PRIOR = 30.0  # the same, if the samples are only a guess


@dataclass(frozen=True)
class Targets:
    """What a layer should give at some ``positions`` of an output of this ``shape``.

    Attributes
    ----------
    weights
        How much each position counts.
    values
        As (groups, positions, outputs of a group).
    """

    shape: torch.Size
    positions: Tensor
    weights: Tensor
    values: Tensor

    def __getitem__(self, rows: slice) -> Targets:
        return Targets(self.shape, self.positions[rows], self.weights[rows], self.values[:, rows])


class _Problem(NamedTuple):
    """E[xxᵀ] and E[yxᵀ] for the regression of targets y on features x."""

    covariance: Tensor
    cross: Tensor


class LayerFit:
    """Fits a block to pairs of an input and its targets.

    A layer is *wide* if its covariance is too large to hold, or one step on it too slow. Its inner
    factors then come from the whitened weight, and only the last factor is fitted to the moments.
    If the covariance is too large, the inner factors are first improved on the samples themselves.
    """

    def __init__(self, sensitivity: Sensitivity, rank: int, form: str, settings: Settings) -> None:
        self.layer = sensitivity.layer
        self.block: CPBlock | None = None
        self.positions = positions_needed(self.layer, settings.effort)
        self._sensitivity = sensitivity
        self._rank = rank
        self._form = form
        self._settings = settings
        self._prior = _GUESSED_PRIOR if settings.guessed else _PRIOR
        # A block gets no bias that its layer lacks, and a bias fitted to one scale suits no other.
        # In both cases the components must give the mean too.
        self._keeps_bias = self.layer.bias is None or settings.guessed
        self._moments: Moments | None = None
        self._factors: list[Factors] = []  # of each group; only a wide layer has them early
        shape = Layout.of(self.layer, form).shape
        self._weights = dense_groups(self.layer, shape)
        outputs, size = shape[0], math.prod(shape[1:])
        step = size * (size + 2 * outputs + 2 * rank) * rank
        self._steps = math.ceil(_within(_WORK / step, _STEPS) * settings.effort)
        self._iterations = _within(_WORK / (8 * size * outputs * rank), _ITERATIONS)
        self._too_large = max(size, outputs) > WIDEST
        self._wide = self._too_large or (len(shape) > 2 and step > _WORK * settings.effort)

    @property
    def unsolved(self) -> bool:
        return self._moments is not None

    def add(self, forward: Forward, input: Tensor, targets: Targets) -> None:
        """Gather one call's moments. The features are patches, or a wide layer's components."""
        if self._wide:
            if not self._factors:
                self._choose_inner_factors(forward, input, targets)
            input = component_values(self.layer, self._form, self._factors, forward, input)
        axis = 1 - self.layer.weight.ndim  # the channels go last now, or each piece would copy them
        input = input.movedim(axis, -1).contiguous().movedim(-1, axis)
        width = self._rank * len(self._weights) if self._wide else self._weights[:, 0].numel()
        length = max(_PIECE // width, 256)
        for start in range(0, len(targets.positions), length):
            piece = targets[start : start + length]
            if self._wide:
                features = sample_rows(self.layer, input, piece.positions)
            else:
                features = sample_patches(self.layer, input, piece.positions, piece.shape)
            if self._moments is None:
                self._moments = Moments(features, piece.values)
            self._moments.add(features, piece.values, piece.weights)

    def solve(self) -> None:
        groups, biases = zip(*map(self._solve, range(len(self._weights))), strict=True)
        bias = None if self.layer.bias is None else torch.cat(biases)
        self.block = from_factors(self.layer, list(map(balance, groups)), self._form, bias)
        self._moments = None

    def _decompose(self, weight: Tensor, iterations: float | None = None) -> Factors:
        settings = self._settings
        if settings.solver != "als":
            return fit(weight, self._rank, settings.solver, settings.seed)
        count = math.ceil((iterations or self._iterations) * math.sqrt(settings.effort))
        return als(weight, self._rank, settings.seed, iterations=max(count, 3))

    def _choose_inner_factors(self, forward: Forward, input: Tensor, targets: Targets) -> None:
        starts = []
        for group, weight in enumerate(self._weights):
            whitening = self._sensitivity.whitening(weight, group)
            white = self._decompose(whitening.apply(weight), _WIDE_ITERATIONS)
            self._factors.append(balance(whitening.undo(white)))
            starts.append((whitening, white))
        if not self._too_large:
            return
        input, targets = self._affordable(input, targets)
        count = float(targets.weights.sum() ** 2 / targets.weights.square().sum())
        outputs, *sides = self._weights.shape[1:]
        unknowns = self._rank * (1 + sum(sides) / outputs)
        prior = self._prior * unknowns / count
        steps = math.ceil(_SAMPLED_STEPS * self._settings.effort)
        for group, (whitening, start) in enumerate(starts):

            def features(inner: Factors, group: int = group) -> Tensor:
                groups = list(self._factors)
                groups[group] = [groups[group][0], *inner]
                values = component_values(self.layer, self._form, groups, forward, input)
                return self._scaled(
                    sample_rows(self.layer, values, targets.positions)[group], targets
                )

            wanted = self._scaled(targets.values[group] - self._own_bias(group), targets)
            weight = self._weights[group]
            factors = regress_on_samples(features, wanted, weight, whitening, prior, start, steps)
            self._factors[group] = balance(factors)

    def _affordable(self, input: Tensor, targets: Targets) -> tuple[Tensor, Targets]:
        """The first samples, as many as one step on them can pay for."""
        if input.ndim < self.layer.weight.ndim or len(input) != targets.shape[0]:
            return input, targets
        places = targets.shape[1:].numel() // outputs_of(self.layer)  # in one sample
        each = self._rank * (
            2 * input[0].numel() + 3 * places * (outputs_of(self.layer) + self._rank)
        )
        samples = max(int(_SAMPLED_WORK / each), 1)
        rows = int((targets.positions < samples * places).sum())
        return (input[:samples], targets[:rows]) if rows else (input, targets)

    def _scaled(self, rows: Tensor, targets: Targets) -> Tensor:
        """So that a sum of squares is a weighted mean, without what a fitted bias takes up."""
        shares = (targets.weights / targets.weights.sum()).to(rows.dtype)
        if not self._keeps_bias:
            rows = rows - shares @ rows
        return rows * shares.sqrt()[:, None]

    def _solve(self, group: int) -> tuple[Factors, Tensor]:
        assert self._moments is not None
        xx, yx, yy = self._moments.covariances(group)
        mean_x, mean_y = self._moments.means(group)
        if not (xx.diagonal().isfinite().all() and yx.isfinite().all()):
            raise ValueError("activations on the calibration inputs are NaN or infinite")
        weight = self._factors[group][0].to(xx) if self._wide else self._weights[group]
        covariance, cross = _with_prior(xx, yx, weight, self._prior * len(xx) / self._moments.count)
        if self._keeps_bias:
            mean_y = mean_y - self._own_bias(group).to(mean_y)
            covariance.addr_(mean_x, mean_x)
            cross.addr_(mean_y, mean_x)
        if self._wide:
            outer = solve(cholesky(covariance.double(), 0.0), cross)
            inner = self._factors[group][1:]
        else:
            metric = self._sensitivity.metric(group, weight)
            outer, *inner = regress(
                weight.shape, covariance, cross, metric, self._rank, self._decompose, self._steps
            )
            filters = khatri_rao(inner).to(xx.dtype)
            xx = filters.T @ (xx @ filters)
            mean_x = mean_x @ filters
        xx, mean_x = xx.double(), mean_x.double()  # of the components, from here on
        outer = _restore_variance(outer, xx, yy)
        bias = mean_y - outer @ mean_x
        if self._keeps_bias:
            constant = solve(cholesky(xx.addr(mean_x, mean_x), 1e-4), mean_x[None])
            outer += bias[:, None] * constant  # the mixture of components that is nearest to 1
            bias = self._own_bias(group).to(mean_y)
        return [outer, *inner], bias

    def _own_bias(self, group: int) -> Tensor:
        if self.layer.bias is None:
            return self._weights.new_zeros(self._weights.shape[1])
        return self.layer.bias.detach().view(len(self._weights), -1)[group]


def _with_prior(xx: Tensor, yx: Tensor, weight: Tensor, scarcity: float) -> _Problem:
    """A prior keeps the ``weight`` in the directions that few samples reach.

    The scarcer they are, the more it counts, and the less it trusts their covariance.
    """
    modes = [damped(mode, 1e-2).contiguous() for mode in mode_covariances(xx, weight.shape[1:])]
    modes[0] = damped(modes[0], 2 * scarcity) * max(scarcity, 1e-3)
    return _Problem(
        reduce(torch.kron, modes) + xx, yx + multiply_modes(weight, modes, 1).flatten(1)
    )


def _restore_variance(outer: Tensor, covariance: Tensor, wanted: Tensor) -> Tensor:
    """Give each output back half of the variance that it lacks, by ratio.

    Least squares shrinks what it cannot predict. A ReLU turns that into a lower mean, and unlike
    other errors, those of many layers then add up.
    """
    variances = ((outer @ covariance) * outer).sum(1).clamp_min(1e-300)
    gains = (wanted / variances).pow(1 / 4).clamp(1, _MOST_GAIN)
    return outer * gains[:, None]


def _within(value: float, bounds: tuple[int, int]) -> float:
    return min(max(value, bounds[0]), bounds[1])
