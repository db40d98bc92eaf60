"""One layer's regression problem: gathering its moments, and solving it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from frappe_compress._settings import Settings
from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._layout import Layout, dense_groups
from frappe_compress.cp._algebra import Factors, balance, cholesky, khatri_rao, solve
from frappe_compress.cp._als import als
from frappe_compress.cp._decompose import fit
from frappe_compress.cp._regression import regress
from frappe_compress.cp._whitening import damped, mode_covariances, multiply_modes
from frappe_compress.fit._moments import Moments
from frappe_compress.measure._sensitivity import WIDEST, Sensitivity
from frappe_compress.model._intercept import Forward
from frappe_compress.model._patches import positions_needed, sample_patches, sample_rows

# Small layers get the most steps. Large ones get what this many MACs pay for.
_WORK = 1.5e10
_STEPS = (10, 300)
_ITERATIONS = (6, 20)
_WIDE_ITERATIONS = 25
_PIECE = 2**22  # values of patches that are gathered at once, so that they stay in the cache
_MOST_GAIN = 1.25
_PRIOR = 3.0  # samples that the prior is worth, for each input of the regression
_GUESSED_PRIOR = 30.0  # the same, if the samples are only a guess


class LayerFit:
    """Fits a block to (input, target) pairs.

    A layer is *wide* if its covariance is too large to hold, or one step on it too slow. Its inner
    factors then come from the whitened weight, and only the last factor is fitted to the pairs.
    """

    def __init__(self, sensitivity: Sensitivity, rank: int, form: str, settings: Settings) -> None:
        self.layer = layer = sensitivity.layer
        self.block: CPBlock | None = None
        self.positions = positions_needed(layer, settings.effort)
        self._rank, self._form, self._sensitivity = rank, form, sensitivity
        self._settings = settings
        self._moments: Moments | None = None
        shape = Layout.of(layer, form).shape
        self._weights = dense_groups(layer, shape)
        outputs, size = shape[0], math.prod(shape[1:])
        step = size * (size + 2 * outputs + 2 * rank) * rank
        self._steps = _within(_WORK / step, _STEPS) * settings.effort
        self._iterations = _within(_WORK / (8 * size * outputs * rank), _ITERATIONS)
        self._factors: list[Factors] = []
        self._inner: CPBlock | None = None  # of a wide layer: a block without its last stage
        if max(size, outputs) > WIDEST or (len(shape) > 2 and step > _WORK * settings.effort):
            self._factors = [self._whitened(*group) for group in enumerate(self._weights)]
            self._inner = from_factors(layer, self._factors, form, None)
            self._inner[-1] = nn.Identity()

    def _start(self, weight: Tensor, iterations: float | None = None) -> Factors:
        settings = self._settings
        if settings.solver != "als":
            return fit(weight, self._rank, settings.solver, settings.seed)
        count = math.ceil((iterations or self._iterations) * math.sqrt(settings.effort))
        return als(weight, self._rank, settings.seed, iterations=max(count, 3))

    def _whitened(self, group: int, weight: Tensor) -> Factors:
        if max(weight.shape[:2]) > WIDEST:
            return balance(self._start(weight))
        whitening = self._sensitivity.whitening(weight, group)
        return balance(whitening.undo(self._start(whitening.apply(weight), _WIDE_ITERATIONS)))

    def add(
        self,
        forward: Forward,
        input: Tensor,
        shape: Sequence[int],
        positions: Tensor,
        weights: Tensor,
        targets: Tensor,
    ) -> None:
        """Take the ``targets`` at some ``positions`` of an output of this ``shape``."""
        given = input if self._inner is None else forward(input, self._inner)
        axis = 1 - self.layer.weight.ndim  # the channels go last now, or each piece would copy them
        given = given.movedim(axis, -1).contiguous().movedim(-1, axis)
        step = max(_PIECE // self._weights[:, 0].numel(), 256)
        for rows in (slice(start, start + step) for start in range(0, len(positions), step)):
            if self._inner is None:
                features = sample_patches(self.layer, given, positions[rows], shape)
            else:
                features = sample_rows(self.layer, given, positions[rows])
            self._moments = self._moments or Moments(features, targets[:, rows])
            self._moments.add(features, targets[:, rows], weights[rows])

    @property
    def unsolved(self) -> bool:
        return self._moments is not None

    def solve(self) -> None:
        solved = [self._solve(group) for group in range(len(self._weights))]
        self._factors, biases = [factors for factors, _ in solved], [bias for _, bias in solved]
        bias = torch.cat(biases) if self.layer.bias is not None else None
        self.block = from_factors(self.layer, list(map(balance, self._factors)), self._form, bias)
        self._moments = None

    def _solve(self, group: int) -> tuple[Factors, Tensor]:
        assert self._moments is not None
        (xx, yx, yy), (mean_x, mean_y) = (
            self._moments.covariances(group),
            self._moments.means(group),
        )
        if not (xx.diagonal().isfinite().all() and yx.isfinite().all()):
            raise ValueError("activations on the calibration inputs are NaN or infinite")
        weight = self._weights[group] if self._inner is None else self._factors[group][0].to(xx)
        # A prior keeps the weight in the directions that few samples reach. The fewer they are,
        # the more it counts, and the less it trusts their covariance.
        prior = _GUESSED_PRIOR if self._settings.guessed else _PRIOR
        scarcity = prior * len(xx) / self._moments.count
        modes = [damped(m, 1e-2).contiguous() for m in mode_covariances(xx, weight.shape[1:])]
        modes[0] = damped(modes[0], 2 * scarcity) * max(scarcity, 1e-3)
        covariance = reduce(torch.kron, modes) + xx
        cross = yx + multiply_modes(weight, modes, 1).flatten(1)
        # A block gets no bias that its layer lacks, and a bias fitted to one scale suits no other.
        # In both cases the components must give the mean too.
        fixed_bias = self.layer.bias is None or self._settings.guessed
        if fixed_bias:
            own_bias = self._own_bias(group).to(mean_y)
            mean_y = mean_y - own_bias
            covariance.addr_(mean_x, mean_x)
            cross.addr_(mean_y, mean_x)
        if self._inner is None:
            metric, steps = self._sensitivity.metric(group, weight), math.ceil(self._steps)
            outer, *inner = regress(
                weight.shape, covariance, cross, metric, self._rank, self._start, steps
            )
            filters = khatri_rao(inner).to(xx.dtype)
            xx, mean_x = filters.T @ (xx @ filters), mean_x @ filters
        else:
            outer, inner = (
                solve(cholesky(covariance.double(), 0.0), cross),
                self._factors[group][1:],
            )
        xx, mean_x = xx.double(), mean_x.double()
        # Least squares shrinks what it cannot predict. A ReLU turns that into a lower mean, and
        # unlike other errors, those of many layers then add up. So half of the spread is restored.
        spread = ((outer @ xx) * outer).sum(1).clamp_min(1e-300)
        outer = outer * (yy / spread).pow(1 / 4).clamp(1, _MOST_GAIN)[:, None]
        bias = mean_y - outer @ mean_x
        if fixed_bias:
            outer += bias[:, None] * solve(cholesky(xx.addr(mean_x, mean_x), 1e-4), mean_x[None])
            bias = own_bias
        return [outer, *inner], bias

    def _own_bias(self, group: int) -> Tensor:
        if self.layer.bias is None:
            return self._weights.new_zeros(self._weights.shape[1])
        return self.layer.bias.detach().view(len(self._weights), -1)[group]


def _within(value: float, bounds: tuple[int, int]) -> float:
    return min(max(value, bounds[0]), bounds[1])
