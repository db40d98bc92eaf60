"""Fitting all blocks in one forward pass, so that each repairs the errors before it.

For each batch the dense model runs first, and leaves its outputs at sampled positions. Then the
model runs again, and each layer is fitted from the inputs that the blocks before it now give.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._swap import call_dense, rerouted
from frappe_compress.data._inputs import Inputs
from frappe_compress.pipeline.calibration._layer_fit import LayerFit
from frappe_compress.pipeline.calibration._patches import (
    Moments,
    per_channel,
    sample_positions,
    sample_rows,
)
from frappe_compress.pipeline.calibration._residual import SumWatcher

MOST_SOLVES = 3  # of one layer, when the samples take several batches


def residual_layers(model: nn.Module, layers: Collection[Dense], example: Inputs) -> set[nn.Module]:
    """Layers that run once, and whose output goes nowhere but into a sum."""
    watcher = SumWatcher(strict=True)
    calls: Counter[nn.Module] = Counter()

    def forward(layer: Dense, input: Tensor) -> Tensor:
        calls[layer] += 1
        output = call_dense(layer, input)
        if output.ndim == layer.weight.ndim:  # its channels are on the axis that batch norm scales
            watcher.mark(layer, output)
        return output

    with rerouted({layer: partial(forward, layer) for layer in layers}), watcher:
        example.feed(model)
    return {layer for layer in watcher.summed - watcher.leaked if calls[layer] == 1}


def fit_sequentially(
    model: nn.Module,
    fits: Mapping[Dense, LayerFit],
    batches: list[Inputs],
    residual: set[nn.Module],
    seed: int,
) -> dict[Dense, CPBlock]:
    """Return a block for each layer that the batches reach."""
    generator = torch.Generator().manual_seed(seed)
    total = sum(map(len, batches))
    solves = {math.ceil(len(batches) * n / MOST_SOLVES) for n in range(1, MOST_SOLVES + 1)}
    for number, batch in enumerate(batches, 1):
        run = _Pass(
            fits, residual, generator, len(batch) / total, number in solves, len(batches) == 1
        )
        for forward, on_sum in ((run.record, run.record_sum), (run.refit, run.refit_at_sum)):
            run.watcher = SumWatcher(on_sum)
            with rerouted({layer: partial(forward, layer) for layer in fits}), run.watcher:
                batch.feed(model)
    return {layer: fit.block for layer, fit in fits.items() if fit.block is not None}


@dataclass
class _Record:
    shape: torch.Size  # of the layer's input
    positions: Tensor
    outputs: Tensor
    sums: Tensor | None = None


class _Pass:
    """The two runs over one batch."""

    watcher: SumWatcher

    def __init__(
        self,
        fits: Mapping[Dense, LayerFit],
        residual: set[nn.Module],
        generator: torch.Generator,
        share: float,
        solving: bool,
        only: bool,
    ) -> None:
        self.fits, self.residual, self.generator = fits, residual, generator
        self.share, self.solving, self.only = share, solving, only
        self.records: dict[Dense, deque[_Record]] = defaultdict(deque)
        self.waiting: dict[Dense, tuple[_Record, Tensor, Tensor]] = {}

    def record(self, layer: Dense, input: Tensor) -> Tensor:
        output = call_dense(layer, input)
        count = math.ceil(self.fits[layer].positions * self.share)
        positions = sample_positions(layer, output, count, self.generator)
        rows = sample_rows(layer, output, positions)
        self.records[layer].append(_Record(input.shape, positions, rows))
        if layer in self.residual:
            self.watcher.mark(layer, output)
        return output

    def record_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record = self.records[layer][-1]
        record.sums = sample_rows(layer, total, record.positions)

    def refit(self, layer: Dense, input: Tensor) -> Tensor:
        record = self.records[layer].popleft() if self.records[layer] else None
        if record is None or record.shape != input.shape:  # the two runs took different paths
            block = self.fits[layer].block
            return call_dense(layer, input) if block is None else torch.as_tensor(block(input))
        if record.sums is None:
            return self._learn(layer, input, record.positions, record.outputs)
        # The target is not known until the shortcut is. Send the dense output ahead for now.
        output = call_dense(layer, input)
        self.waiting[layer] = (record, input.clone(), output.clone())
        self.watcher.mark(layer, output)
        return output

    def refit_at_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record, input, sent = self.waiting.pop(layer)
        assert record.sums is not None
        missing = record.sums - sample_rows(layer, total, record.positions)
        slope = gain.expand(len(layer.weight)).reshape(len(missing), 1, -1).to(missing.dtype)
        # Channels that batch norm has all but closed are not asked to shout through it.
        inverse = slope / (slope.square() + 0.01 * slope.square().mean() + 1e-30)
        targets = sample_rows(layer, sent, record.positions) + missing * inverse
        output = self._learn(layer, input, record.positions, targets)
        total.addcmul_(output.sub_(sent), per_channel(layer, gain))

    def _learn(self, layer: Dense, input: Tensor, positions: Tensor, targets: Tensor) -> Tensor:
        fit = self.fits[layer]
        fit.add(input, positions, targets)
        block = fit.solve() if self.solving or fit.block is None else fit.block
        if self.only and not self.records[layer]:
            fit.moments = Moments()  # nothing more is coming: free the memory
        return torch.as_tensor(block(input))
