"""How the errors that a block makes at different positions add up at the model's outputs."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress._settings import Settings
from frappe_compress.blocks import Dense, Transposed, outputs_first
from frappe_compress.model import as_rows
from frappe_compress.sensitivity._gradients import LayerCall, Prober
from frappe_compress.sensitivity._sensitivity import Measured

_SAMPLES = 32

Errors = Mapping[int, Tensor]  # in a weight, by rising rank, as (groups, outputs, patch values)


@dataclass(frozen=True)
class Coherence:
    """How many times more a layer's errors cost than if positions were independent.

    Errors at nearby positions are alike, and add up where the model pools them. How far depends on
    what a block gets wrong, and so on its rank: the factor often falls with the rank in a last
    layer, and rises with it in a first one.
    """

    ranks: list[int]
    factors: list[float]

    def scale(self, losses: np.ndarray) -> np.ndarray:
        """Apply it to the losses by rank from 0. No rank then loses less than a higher one."""
        logs = np.interp(np.arange(len(losses)), self.ranks, np.log(np.add(self.factors, 1e-300)))
        scaled = losses * np.exp(logs)
        return np.maximum.accumulate(scaled[::-1])[::-1]


class _Error:
    """One error in a layer's weight, followed to the model's outputs."""

    def __init__(self, layer: Dense, error: Tensor, mean_patch: Tensor) -> None:
        self._layer = _with_filters(layer, error, mean_patch)
        self._whole = _Sums()
        self._by_channel = _Sums()

    @property
    def factor(self) -> float:
        """The mean of two estimates.

        The one for all channels at once is unbiased, but noisy. The one that takes them one by one
        is steady, but misses an error that moves many of them the same way, as in a first layer.
        """
        return (self._whole.ratio + self._by_channel.ratio) / 2

    def add(self, call: LayerCall) -> None:
        """To first order, the outputs move by the sum of gradient × change."""
        if call.gradient is None:
            return
        layer = self._layer
        if isinstance(layer, Transposed):
            size = call.output.shape[-len(layer.kernel_size) :]
            change = layer.forward(call.input, list(size))
        else:
            change = layer.forward(call.input)
        rows = as_rows(layer, change.float().mul_(call.gradient))
        batched = call.output.ndim >= layer.weight.ndim
        moves = rows.view(len(call.output) if batched else 1, -1, rows.shape[1])
        self._by_channel.add(moves)
        self._whole.add(moves.sum(2))


class _Sums:
    """The squares of moves, when a sample's positions are summed first, and when they are not."""

    def __init__(self) -> None:
        self._together = 0.0
        self._apart = 0.0

    @property
    def ratio(self) -> float:
        return self._together / self._apart if self._apart else 1.0

    def add(self, moves: Tensor) -> None:
        """The first two axes are the sample and the position."""
        self._together += float(torch.linalg.vector_norm(moves.sum(1))) ** 2
        self._apart += float(torch.linalg.vector_norm(moves)) ** 2


def _with_filters(layer: Dense, filters: Tensor, mean_patch: Tensor) -> Dense:
    """A copy that gives nothing for the mean patch, since a block's bias takes that error up."""
    shape = outputs_first(layer, layer.weight).shape
    weight = outputs_first(layer, filters.reshape(shape))
    bias = -(filters * mean_patch).sum(2).flatten()
    other = copy.copy(layer)
    other._parameters = {
        "weight": nn.Parameter(weight.to(layer.weight), requires_grad=False),
        "bias": nn.Parameter(bias.to(layer.weight), requires_grad=False),
    }
    return other


def coherences(
    model: nn.Module, errors: Mapping[Dense, Errors], measured: Measured, settings: Settings
) -> dict[Dense, Coherence]:
    """Follow each layer's errors over all the positions of a few samples, in one backward pass."""
    followed = {}
    for layer, by_rank in errors.items():
        mean_patch = measured.layers[layer].mean
        if mean_patch is not None:
            followed[layer] = [_Error(layer, error, mean_patch) for error in by_rank.values()]
    if not followed or not measured.has_gradients:
        return {}

    def visit(layer: Dense, call: LayerCall) -> None:
        for error in followed[layer]:
            error.add(call)

    samples = measured.samples
    few = [sample for sample, _ in measured.seen[-min(_SAMPLES, samples.few) :]]
    prober = Prober(model, followed, samples.judge.meaning.emphasis, settings.seed)
    with settings.progress.stage("following errors", len(few)) as tick:
        for group in samples.groups(few):
            prober.run(samples.join(group), len(group) / len(few), visit)
            tick(len(group))
    return {
        layer: Coherence(list(errors[layer]), [error.factor for error in followed[layer]])
        for layer in followed
    }
