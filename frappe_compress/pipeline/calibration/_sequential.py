"""Fitting all blocks in one forward pass, so that each repairs the errors before it.

For each batch the dense model runs first, and leaves its outputs at sampled positions. Then the
model runs again, and each layer is fitted from the inputs that the blocks before it now give.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from frappe_compress._progress import Tick
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._layout import Dense, outputs_of
from frappe_compress.blocks._swap import call_dense, rerouted
from frappe_compress.data._batch import Batch
from frappe_compress.pipeline.calibration._layer_fit import LayerFit
from frappe_compress.pipeline.calibration._memory import release
from frappe_compress.pipeline.calibration._patches import (
    Moments,
    per_channel,
    sample_positions,
    sample_rows,
)
from frappe_compress.pipeline.calibration._residual import SumWatcher

_FIRST_EFFORT = 0.4  # of a layer's steps, spent on the first of several batches
_UNRELATED = 0.3  # correlation below which the two runs' inputs are not the same pictures


def residual_layers(model: nn.Module, layers: Collection[Dense], example: Batch) -> set[nn.Module]:
    """Layers that run once, and whose output goes nowhere but into a sum."""
    watcher = SumWatcher(strict=True)
    calls: Counter[nn.Module] = Counter()

    def forward(layer: Dense, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        calls[layer] += 1
        output = call_dense(layer, input, *args, **kwargs)
        if output.ndim == layer.weight.ndim:  # its channels are on the axis that batch norm scales
            watcher.mark(layer, output)
        return output

    with rerouted({layer: partial(forward, layer) for layer in layers}), watcher:
        example.run(model)
    return {layer for layer in watcher.summed - watcher.leaked if calls[layer] == 1}


@dataclass
class Part:
    """Some of the samples, and how much each output position of each layer matters in them."""

    batch: Callable[[], Batch]
    share: float
    importance: Mapping[Dense, Tensor]


def fit_sequentially(
    model: nn.Module,
    fits: Mapping[Dense, LayerFit],
    parts: Sequence[Part],
    residual: set[nn.Module],
    arrange: Callable[[Dense, Tensor], Tensor],
    seed: int,
    tick: Tick,
) -> dict[Dense, CPBlock]:
    """Return a block for each layer that the batches reach. ``tick`` counts up to ``len(fits)``.

    The first batch gives rough blocks. The others add to each layer's moments while those blocks
    run, and the last one refines them.
    """
    generator = torch.Generator("cpu").manual_seed(seed)
    for part in parts:
        last, batch = part is parts[-1], part.batch()
        run = _Pass(fits, residual, generator, part, arrange, last, len(parts) == 1, tick)
        for forward, on_sum in ((run.record, run.record_sum), (run.refit, run.refit_at_sum)):
            release()
            run.watcher = SumWatcher(on_sum)
            forwards = {layer: partial(forward, layer) for layer in fits}
            with rerouted(forwards), run.watcher if residual else nullcontext():
                batch.run(model)
    return {layer: fit.block for layer, fit in fits.items() if fit.block is not None}


@dataclass
class _Record:
    given: torch.Size  # the shape of the layer's input
    glimpse: Tensor  # of that input
    shape: torch.Size  # of its output
    positions: Tensor
    weights: Tensor
    outputs: Tensor
    sums: Tensor | None = None


@dataclass
class _Pass:
    """The two runs over one batch."""

    fits: Mapping[Dense, LayerFit]
    residual: set[nn.Module]
    generator: torch.Generator
    part: Part
    arrange: Callable[[Dense, Tensor], Tensor]
    last: bool
    only: bool
    tick: Tick

    def __post_init__(self) -> None:
        self.watcher = SumWatcher()
        self.records: dict[Dense, deque[_Record]] = defaultdict(deque)
        self.waiting: dict[Dense, tuple[_Record, Tensor, Callable[..., Tensor]]] = {}

    def _observe(self, layer: Dense, input: Tensor, output: Tensor) -> _Record:
        count = math.ceil(self.fits[layer].positions * self.part.share)
        importance = self.part.importance.get(layer)
        positions, weights = sample_positions(layer, output, count, self.generator, importance)
        rows = sample_rows(layer, output, positions)
        return _Record(input.shape, _glimpse(input), output.shape, positions, weights, rows)

    def record(self, layer: Dense, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        output = call_dense(layer, self.arrange(layer, input), *args, **kwargs)
        if output.numel():
            self.records[layer].append(self._observe(layer, input, output))
            if layer in self.residual:
                self.watcher.mark(layer, output)
        return output

    def record_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record = self.records[layer][-1]
        record.sums = sample_rows(layer, total, record.positions)

    def refit(self, layer: Dense, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        input = self.arrange(layer, input)
        dense = partial(call_dense, layer, input, *args, **kwargs)
        if not input.numel():
            return dense()
        record = self.records[layer].popleft() if self.records[layer] else None
        same = record and record.given == input.shape and _related(record.glimpse, _glimpse(input))
        if record is None or not same:
            # The two runs took different paths, as after a detector has chosen its proposals.
            record = self._observe(layer, input, dense())

        def apply(block: CPBlock, input: Tensor) -> Tensor:
            return cast(Tensor, block(input, *args, **kwargs))

        if record.sums is None:
            return apply(self._learn(layer, input, record, record.outputs), input)
        # The layer's target depends on the shortcut, which is known only at the residual sum. So
        # return zeros for now; refit_at_sum fits the block there, and adds its output.
        self.waiting[layer] = (record, input.clone(), apply)
        output = self.arrange(layer, input.new_zeros(record.shape))
        self.watcher.mark(layer, output)
        return output

    def refit_at_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record, input, apply = self.waiting.pop(layer)
        dense = record.outputs
        assert record.sums is not None
        slope = gain.expand(outputs_of(layer)).reshape(len(dense), 1, -1).to(dense.dtype)
        missing = record.sums - sample_rows(layer, total, record.positions) - dense * slope
        # Dividing by a batch-norm gain near zero would give huge targets, so the inverse is damped.
        inverse = slope / (slope.square() + 0.01 * slope.square().mean() + 1e-30)
        block = self._learn(layer, input, record, dense + missing * inverse)
        total.addcmul_(apply(block, input), per_channel(layer, gain))

    def _learn(self, layer: Dense, input: Tensor, record: _Record, targets: Tensor) -> CPBlock:
        fit = self.fits[layer]
        with torch._C.DisableTorchFunction():  # hide the solver's many calls from SumWatcher
            fit.add(input, record.positions, record.weights, targets, record.shape)
            final = self.last and not self.records[layer]
            if final or fit.block is None:
                effort = 1.0 if self.only else 1 - _FIRST_EFFORT if final else _FIRST_EFFORT
                fit.solve(input, effort)
                self.tick(effort * 0.7)
        if final:
            fit.moments = Moments()  # nothing more is coming: free the memory
        self.tick(self.part.share * 0.3)
        assert fit.block is not None
        return fit.block


def _glimpse(input: Tensor) -> Tensor:
    """A few values of every sample, less their mean over the samples if there are several."""
    some = input[(slice(None), *(slice(None, None, side // 16 + 1) for side in input.shape[1:]))]
    return some.float() - some.float().mean(0) * (len(some) > 2)


def _related(first: Tensor, second: Tensor) -> bool:
    return bool((first * second).sum() >= _UNRELATED * first.norm() * second.norm())
