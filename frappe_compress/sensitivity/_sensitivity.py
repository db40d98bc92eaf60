"""What each dense layer sees, and how much the model's outputs depend on it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from frappe_compress._settings import Settings
from frappe_compress.blocks import Dense, Layout, dense_groups, outputs_of
from frappe_compress.core import Batch
from frappe_compress.cp import Whitening, damped, mode_covariances
from frappe_compress.fidelity import Reference
from frappe_compress.model import as_rows, patch_size, sample_patches, sample_positions, sample_rows
from frappe_compress.sampling import Samples
from frappe_compress.sensitivity._gradients import LayerCall, Prober

Importances = dict[Dense, Tensor]  # of every output position of each layer, in one sample

WIDEST = 6144  # values, past which only their variances are kept and no covariance
_POSITIONS = 4096  # of each layer, over all the samples
_PAIRS = 2048  # the same, over the held-out samples
_PATCH_VALUES = 2**25  # at those positions, at most
_HELD_OUT = 0.25  # the least share of the samples that is left for the pairs
_METRIC_DAMPING = 0.25
_LEAST_DAMPING = 1e-3
_SCARCE_DAMPING = 0.3  # times the input channels for each independent observation of them
_EVEN_SHARE = 0.2  # of the mean importance, which every position gets on top of its own


class Pairs(NamedTuple):
    """Rows g and x from the same positions. An error E in the weight loses about Σ(gᵀEx)²."""

    gradients: Tensor
    patches: Tensor


class Sensitivity:
    """One layer's statistics. The first axis of each tensor is the group.

    Attributes
    ----------
    gradients
        The covariance of the gradients at its output, summed over a sample's positions. It is None
        if no gradient arrived.
    mean
        Its mean input patch.
    last
        Whether it gives the model's outputs, with no weights after it.
    """

    def __init__(self, layer: Dense) -> None:
        self.layer = layer
        self.layout = Layout.of(layer, "cp3")
        self.gradients: Tensor | None = None
        self.mean: Tensor | None = None
        self.last = False
        self._inputs: list[Tensor] = []  # the covariance of the channels, and that of the taps
        self._seen = 0.0  # share of the samples
        self._observations = 0.0
        self._pairs: list[Pairs] = []

    @property
    def has_gradients(self) -> bool:
        return self.gradients is not None or bool(self._pairs)

    def forget_gradients(self) -> None:
        self.gradients = None
        self._pairs.clear()

    def metric(self, group: int, like: Tensor) -> Tensor:
        """How much an error in each output direction costs."""
        if self.gradients is None:
            ones = like.new_ones(self.layout.shape[0], dtype=torch.float64)
            return ones if len(ones) > WIDEST else ones.diag()
        gradients = self.gradients[group].double()
        if not self.last:
            return damped(gradients, _METRIC_DAMPING)
        # The model's outputs may have unlike scales, so each is damped on that of its filter.
        filters = dense_groups(self.layer, self.layout.shape)[group].flatten(1)
        sizes = filters.double().norm(dim=1)
        sizes = sizes.where(sizes > 0, float(sizes.max()) or 1.0)
        units: Tensor = sizes.square() if gradients.ndim == 1 else sizes.outer(sizes)
        return damped(gradients * units, _METRIC_DAMPING) / units

    def whitening(self, weight: Tensor, group: int) -> Whitening:
        """The basis in which a weight's plain squared error is close to the loss that it causes."""
        metric = self.metric(group, weight)
        if not self._inputs:  # the layer never ran
            return Whitening.of([metric, *map(weight.new_ones, weight.shape[1:])])
        channels, *taps = (total[group].double() / self._seen for total in self._inputs)
        # A few samples leave many channels of a late layer silent, and those matter on others.
        scarcity = len(channels) / self._observations
        channels = damped(channels, max(_SCARCE_DAMPING * scarcity, _LEAST_DAMPING))
        taps = [damped(covariance, _LEAST_DAMPING) for covariance in taps]
        kernel = []
        if taps and taps[0].ndim == 2:
            kernel = mode_covariances(taps[0] / taps[0].trace(), weight.shape[2:])
        elif taps:
            kernel = [weight.new_full((side,), 1 / side) for side in weight.shape[2:]]
        return Whitening.of([metric, channels, *kernel])

    def pairs(self, group: int) -> Pairs | None:
        if not self._pairs or self.mean is None:
            return None
        gradients = torch.cat([pairs.gradients[group] for pairs in self._pairs])
        patches = torch.cat([pairs.patches[group] for pairs in self._pairs])
        patches = patches - self.mean[group]  # a bias takes up the mean's error
        return Pairs(gradients.to(patches.dtype), patches)

    def add(self, call: LayerCall, share: float, generator: torch.Generator) -> Tensor | None:
        """Take one call on this ``share`` of the samples. Return each position's importance."""
        count = self._count(_POSITIONS, share)
        drawn = _draw_gradients(self.layer, call.gradient, count, generator)
        importance = None
        if drawn is not None:
            importance = drawn.importance
            moments = _second_moments(drawn.rows)
            self.gradients = moments if self.gradients is None else self.gradients + moments
        positions, weights = sample_positions(self.layer, call.output, count, generator, importance)
        patches = sample_patches(self.layer, call.input, positions, call.output.shape)
        self._add_patches(patches, weights, share)
        # Neighbouring positions are alike, so only the root of their number counts.
        samples = call.output.shape[0]
        places = call.output.shape[1:].numel() / outputs_of(self.layer)
        self._observations += samples * math.sqrt(places)
        return importance

    def add_held_out(
        self, call: LayerCall, share: float, generator: torch.Generator
    ) -> Tensor | None:
        """The same for samples that only give pairs, on which losses are estimated.

        Factors adapt to the covariances, so on the samples behind those, a late layer can seem to
        lose twenty times less than it does.
        """
        drawn = _draw_gradients(self.layer, call.gradient, self._count(_PAIRS, share), generator)
        if drawn is None:
            return None
        patches = sample_patches(self.layer, call.input, drawn.positions, call.output.shape)
        self._pairs.append(Pairs(drawn.rows.bfloat16(), patches.bfloat16()))  # half the memory
        return drawn.importance

    def mean_output(self) -> Tensor:
        """As (groups, outputs)."""
        filters = dense_groups(self.layer, self.layout.shape).flatten(2)
        mean = filters.new_zeros(filters.shape[:2])
        if self.mean is not None:
            mean += (filters * self.mean).sum(2)
        if self.layer.bias is not None:
            mean += self.layer.bias.detach().view_as(mean)
        return mean

    def _count(self, positions: int, share: float) -> int:
        wanted = min(positions, _PATCH_VALUES // patch_size(self.layer))
        return max(int(wanted * share), min(16, wanted), 1)

    def _add_patches(self, patches: Tensor, weights: Tensor, share: float) -> None:
        weights = (weights / weights.sum()).to(patches.dtype)
        self._seen += share
        mean = weights[None] @ patches
        self.mean = mean if self.mean is None else self.mean.lerp(mean, share / self._seen)
        centred = (patches - self.mean).mul_((weights[:, None] * share).sqrt())
        centred = centred.unflatten(2, self.layout.shape[1:])
        for index, mode in enumerate(range(2, centred.ndim)):
            moments = _second_moments(centred.movedim(mode, -1).flatten(1, -2))
            if index < len(self._inputs):
                self._inputs[index] += moments
            else:
                self._inputs.append(moments)


class _Gradients(NamedTuple):
    """The gradient's ``rows`` at some ``positions``, and the ``importance`` of every position."""

    positions: Tensor
    rows: Tensor
    importance: Tensor


def _draw_gradients(
    layer: Dense, gradient: Tensor | None, count: int, generator: torch.Generator
) -> _Gradients | None:
    """Positions are drawn by the gradient's size, and scaled to stand for all positions."""
    if gradient is None:
        return None
    energy = torch.linalg.vector_norm(as_rows(layer, gradient).float(), dim=1).square()
    total = float(energy.sum())
    if not 0 < total < torch.inf:
        return None
    positions, weights = sample_positions(layer, gradient, count, generator, energy.cpu())
    scale = weights / weights.sum() * total / energy[positions].clamp_min(1e-38)
    rows = sample_rows(layer, gradient, positions) * scale.sqrt()[:, None]
    importance = energy + _EVEN_SHARE * energy.mean()
    return _Gradients(positions, rows, importance.cpu())


def _second_moments(rows: Tensor) -> Tensor:
    """Summed over (groups, rows, values): a matrix, or only its diagonal if it is too wide."""
    return rows.square().sum(1) if rows.shape[2] > WIDEST else rows.mT @ rows


@dataclass(frozen=True)
class Measured:
    """What the dense model showed on the first of the fit's samples.

    Attributes
    ----------
    reference
        Its outputs on the samples for a quick check.
    has_gradients
        Whether it could run backward.
    seen
        Those first samples, each with its importances.
    """

    samples: Samples
    reference: Reference
    layers: dict[Dense, Sensitivity]
    has_gradients: bool
    seen: list[tuple[Batch, Importances]]


def measure(
    model: nn.Module, layers: Collection[Dense], samples: Samples, settings: Settings
) -> Measured:
    """Run the dense model forward and backward."""
    emphasis = samples.judge.meaning.emphasis
    count = min(samples.few, math.ceil((1 - _HELD_OUT) * len(samples.fit)))
    first = list(samples.fit[:count])
    held_out = list(samples.fit[count : count + samples.few])
    prober = Prober(model, layers, emphasis, settings.seed)
    sensitivities = {layer: Sensitivity(layer) for layer in layers}
    importances: dict[Dense, list[Tensor | None]] = defaultdict(list)  # of each call on one batch
    seen: list[tuple[Batch, Importances]] = []

    def visit(add: Any, share: float, layer: Dense, call: LayerCall) -> None:
        importances[layer].append(add(sensitivities[layer], call, share, prober.generator))

    with settings.progress.stage("measuring sensitivity", len(first) + len(held_out)) as tick:
        for part, add in ((first, Sensitivity.add), (held_out, Sensitivity.add_held_out)):
            for group in samples.groups(part):
                share = len(group) / len(part)
                prober.run(samples.join(group), share, partial(visit, add, share))
                seen += zip(group, _by_sample(importances, len(group)), strict=True)
                importances.clear()
                tick(len(group))
    for layer, sensitivity in sensitivities.items():
        sensitivity.last = layer in prober.last
        if not prober.works:
            sensitivity.forget_gradients()
    return Measured(samples, samples.reference(model), sensitivities, prober.works, seen)


def _by_sample(calls: dict[Dense, list[Tensor | None]], count: int) -> list[Importances]:
    """For the layers that ran once on a batch of ``count`` samples."""
    samples: list[Importances] = [{} for _ in range(count)]
    for layer, (importance, *later) in calls.items():
        if importance is not None and not later:
            for sample, part in zip(samples, importance.tensor_split(count), strict=True):
                sample[layer] = part
    return samples
