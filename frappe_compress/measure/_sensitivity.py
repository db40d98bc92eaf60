"""What each dense layer sees, and how much the model's outputs depend on it."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._settings import Settings
from frappe_compress.blocks._layout import Dense, Layout, dense_groups, outputs_of
from frappe_compress.cp._whitening import Whitening, damped, mode_covariances
from frappe_compress.data._batch import Batch
from frappe_compress.measure._gradients import Prober
from frappe_compress.model._patches import (
    as_rows,
    sample_patches,
    sample_positions,
    sample_rows,
)
from frappe_compress.objective._compare import Reference
from frappe_compress.sampling._samples import Samples

WIDEST = 6144  # inputs of one filter, past which no covariance of them is formed
_POSITIONS = 4096  # of each layer, over all the samples
_METRIC_DAMPING = 0.25
_INPUT_DAMPING = 0.3  # times the channels for each independent observation of them
_EVEN_SHARE = 0.2  # of the mean importance, which every position gets on top of its own


@dataclass(frozen=True)
class Slopes:
    """Gradients at positions drawn by their size, and scaled to stand for all positions."""

    positions: Tensor
    rows: Tensor
    energy: Tensor  # the squared gradient at every position

    @classmethod
    def sample(
        cls, layer: Dense, slope: Tensor | None, count: int, generator: torch.Generator
    ) -> Slopes | None:
        """None if there is no gradient, or it is all zero or not finite."""
        if slope is None:
            return None
        energy = torch.linalg.vector_norm(as_rows(layer, slope).float(), dim=1).square()
        if not 0 < (total := float(energy.sum())) < torch.inf:
            return None
        positions, weights = sample_positions(layer, slope, count, generator, energy.cpu())
        scale = weights / weights.sum() * total / energy[positions].clamp_min(1e-38)
        return cls(positions, sample_rows(layer, slope, positions) * scale.sqrt()[:, None], energy)


class Sensitivity:
    """One layer's statistics. The first axis of each tensor is the group.

    Attributes
    ----------
    gradients
        The covariance of the gradients at its output, summed over a sample's positions.
    mean
        Its mean input patch.
    last
        Whether it gives the model's outputs, with no weights after it.
    """

    def __init__(self, layer: Dense) -> None:
        self.layer, self.layout = layer, Layout.of(layer, "cp3")
        self.gradients: Tensor | None = None
        self.mean: Tensor | None = None
        self.last = False
        self._inputs: list[Tensor] = []  # the covariance along each input mode
        self._seen = self._observations = 0.0

    def metric(self, group: int, like: Tensor) -> Tensor:
        """How much an error in each output direction costs."""
        if self.gradients is None:
            return torch.eye(self.layout.shape[0], dtype=torch.float64, device=like.device)
        gradients = self.gradients[group].double()
        if not self.last:
            return damped(gradients, _METRIC_DAMPING)
        # The model's outputs may have unlike scales, so each is damped on that of its filter.
        sizes = dense_groups(self.layer, self.layout.shape)[group].flatten(1).double().norm(dim=1)
        sizes = sizes.where(sizes > 0, float(sizes.max()) or 1.0)
        units: Tensor = sizes[:, None] * sizes
        return damped(gradients * units, _METRIC_DAMPING) / units

    def whitening(self, weight: Tensor, group: int) -> Whitening:
        """The basis in which a weight's plain squared error is close to the error that matters."""
        # A few samples leave many channels of a late layer silent, and those matter on others.
        shares = (
            max(_INPUT_DAMPING * self.layout.shape[1] / (self._observations or 1), 1e-3),
            1e-3,
        )
        modes = [
            damped(m[group].double() / self._seen, s)
            for m, s in zip(self._inputs, shares, strict=False)
        ]
        if len(modes) > 1:
            modes[1:] = mode_covariances(modes[1] / modes[1].trace(), weight.shape[2:])
        return Whitening.of([self.metric(group, weight), *modes])

    def add(
        self,
        input: Tensor,
        shape: torch.Size,
        slope: Tensor | None,
        share: float,
        generator: torch.Generator,
    ) -> Tensor | None:
        """Take one call on this ``share`` of the samples. Return each position's importance."""
        count, importance = max(16, int(_POSITIONS * share)), None
        if (slopes := Slopes.sample(self.layer, slope, count, generator)) is not None:
            importance = (slopes.energy + _EVEN_SHARE * slopes.energy.mean()).cpu()
            if self.layout.shape[0] <= WIDEST:
                product = slopes.rows.mT @ slopes.rows
                self.gradients = product if self.gradients is None else self.gradients + product
        if self.layout.shape[1] <= WIDEST:
            # Neighbouring positions are alike, so only the root of their number counts.
            self._observations += math.sqrt(shape[0] * shape.numel() / outputs_of(self.layer))
            output = input.new_empty(()).expand(shape)
            positions, weights = sample_positions(self.layer, output, count, generator, importance)
            self._add_inputs(sample_patches(self.layer, input, positions, shape), weights, share)
        return importance

    def _add_inputs(self, patches: Tensor, weights: Tensor, share: float) -> None:
        weights = (weights / weights.sum()).to(patches.dtype)
        self._seen += share
        mean = weights[None] @ patches
        self.mean = mean if self.mean is None else self.mean.lerp(mean, share / self._seen)
        patches = (patches - self.mean).mul_((weights[:, None] * share).sqrt())
        patches = patches.unflatten(2, self.layout.shape[1:])
        rows = [patches.movedim(mode, -1).flatten(1, -2) for mode in range(2, patches.ndim)]
        modes = [part.mT @ part for part in rows]
        self._inputs = list(map(torch.add, self._inputs, modes)) if self._inputs else modes


@dataclass(frozen=True)
class Measured:
    """What the dense model showed on the first of the fit's samples.

    Attributes
    ----------
    reference
        Its outputs on the samples for planning.
    seen
        Those first samples, each with the importance of every output position of every layer.
    """

    layers: dict[Dense, Sensitivity]
    reference: Reference
    prober: Prober
    seen: list[tuple[Batch, dict[Dense, Tensor]]]
    samples: Samples


def measure(
    model: nn.Module,
    layers: Collection[Dense],
    samples: Samples,
    settings: Settings,
) -> Measured:
    """Run the dense model forward and backward."""
    first = list(samples.fit[: samples.few])
    reference = samples.reference(model)
    prober = Prober(model, layers, samples.judge.meaning.emphasis, settings.seed)
    found, seen = {layer: Sensitivity(layer) for layer in layers}, []
    maps: dict[Dense, list[Tensor | None]] = defaultdict(list)

    def visit(share: float, layer: Dense, *call: Any) -> None:
        maps[layer].append(found[layer].add(*call, share, prober.generator))  # type: ignore[call-arg]

    with settings.progress.stage("measuring sensitivity", 1) as tick:
        for group in samples.groups(first):
            share = len(group) / len(first)
            prober.run(samples.join(group), share, partial(visit, share))
            rows = {
                layer: only.tensor_split(len(group))
                for layer, (only, *others) in maps.items()
                if only is not None and not others
            }
            seen += [(s, {m: row[n] for m, row in rows.items()}) for n, s in enumerate(group)]
            maps.clear()
            tick(share)
    for layer, sensitivity in found.items():
        sensitivity.last = layer in prober.last
        if not prober.works:
            sensitivity.gradients = None
    return Measured(found, reference, prober, seen, samples)
