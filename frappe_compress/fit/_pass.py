"""Two runs over one batch, which fit each block to the inputs that the blocks before it give.

The dense layers run first, and leave their outputs at sampled positions. In the second run, each
layer is solved when it is reached, so it also repairs the errors of the earlier ones.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._layout import Dense, outputs_of
from frappe_compress.data._batch import Batch
from frappe_compress.fit._layer import LayerFit
from frappe_compress.fit._residual import SumWatcher
from frappe_compress.model._intercept import Forward, Stop, intercepted
from frappe_compress.model._patches import per_channel, sample_positions, sample_rows

_UNRELATED = 0.3  # correlation below which the two runs' inputs are not the same pictures


def trace(
    model: nn.Module, layers: Collection[Dense], example: Batch
) -> tuple[set[nn.Module], Counter[nn.Module]]:
    """The layers that run once and feed nothing but a sum, and how often each layer runs."""
    watcher = SumWatcher(strict=True)
    calls: Counter[nn.Module] = Counter()

    def mark(layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        calls[layer] += 1
        output = forward(input)
        if output.ndim == layer.weight.ndim:  # its channels are on the axis that batch norm scales
            watcher.mark(layer, output)
        return output

    with intercepted(layers, mark), watcher:
        example.run(model)
    return {layer for layer in watcher.summed - watcher.leaked if calls[layer] == 1}, calls


@dataclass
class _Record:
    given: torch.Size  # the shape of the layer's input
    glimpse: Tensor  # of that input
    blank: Tensor  # on the meta device, laid out like its output
    positions: Tensor
    weights: Tensor
    targets: Tensor
    inverse: Tensor | None = None  # from an error in its residual sum to one in its output


@dataclass
class Pass:
    """One batch, which is this ``share`` of all that its layers get.

    Attributes
    ----------
    importance
        For each sample, that of every output position of the layers for which it is known.
    last
        Whether no batch follows. Until then the layers only gather moments, and stay dense.
    calls
        If given, a run ends once each layer has been called that often.
    """

    fits: Mapping[Dense, LayerFit]
    residual: set[nn.Module]
    generator: torch.Generator
    importance: list[dict[Dense, Tensor]]
    share: float = 1.0
    last: bool = True
    calls: Counter[nn.Module] | None = None

    def run(self, dense: Callable[[], Any], compressed: Callable[[], Any]) -> None:
        self.records: dict[Dense, deque[_Record]] = defaultdict(deque)
        self.waiting: dict[Dense, tuple[_Record, Tensor, Forward]] = {}
        seed = int(torch.randint(2**31, (), generator=self.generator, device="cpu"))
        for run, call, on_sum in (
            (dense, self._record, self._record_sum),
            (compressed, self._refit, self._refit_at_sum),
        ):
            self.watcher, self.left = SumWatcher(on_sum), Counter(self.calls)
            watching = self.watcher if self.residual & self.fits.keys() else nullcontext()
            with suppress(Stop), same_noise(seed), intercepted(self.fits, call), watching:
                run()
        self.watcher = SumWatcher()  # the old one refers back to us, and may hold activations
        for fit in self.fits.values() if self.last else ():
            if fit.unsolved:  # this batch did not reach it, or not as often as the example
                fit.solve()

    def _finished(self, layer: Dense) -> None:
        self.left[layer] -= 1
        if self.calls and not any(self.left.values()):
            raise Stop

    def _observe(self, layer: Dense, input: Tensor, output: Tensor) -> _Record:
        count = math.ceil(self.fits[layer].positions * self.share)
        maps, importance = [found.get(layer) for found in self.importance], None
        if known := [found for found in maps if found is not None]:
            even = torch.full_like(known[0], float(torch.cat(known).mean()))
            importance = torch.cat([even if found is None else found for found in maps])
        positions, weights = sample_positions(layer, output, count, self.generator, importance)
        blank, rows = torch.empty_like(output, device="meta"), sample_rows(layer, output, positions)
        return _Record(input.shape, _glimpse(input), blank, positions, weights, rows)

    def _record(self, layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():  # hide our own calls from SumWatcher
            if (output := forward(input)).numel():
                self.records[layer].append(self._observe(layer, input, output))
        if layer in self.residual and output.numel():
            self.watcher.mark(layer, output)
        else:
            self._finished(layer)
        return output

    def _record_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record = self.records[layer][-1]
        dense = record.targets
        slope = gain.expand(outputs_of(layer)).reshape(len(dense), 1, -1).to(dense.dtype)
        # Dividing by a batch-norm gain near zero would give huge targets, so the inverse is damped.
        record.inverse = slope / (slope.square() + 0.01 * slope.square().mean() + 1e-30)
        sums = sample_rows(layer, total, record.positions)
        dense.mul_(1 - slope * record.inverse).addcmul_(sums, record.inverse)
        self._finished(layer)

    def _refit(self, layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            if not input.numel():
                return forward(input)
            record = self.records[layer].popleft() if self.records[layer] else None
            same = record and record.given == input.shape and _related(record.glimpse, input)
            if record is None or not same:
                # The two runs took different paths, as after a detector has chosen its proposals.
                record = self._observe(layer, input, forward(input))
            if record.inverse is None:
                return forward(input, self._learn(layer, forward, input, record))
            # The layer's target depends on the shortcut, which is known only at the residual sum.
            # So return zeros for now; _refit_at_sum fits the block there, and adds its output.
            self.waiting[layer] = (record, input.clone(), forward)
            self.watcher.mark(layer, output := torch.zeros_like(record.blank, device=input.device))
            return output

    def _refit_at_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record, input, forward = self.waiting.pop(layer)
        assert record.inverse is not None
        record.targets.addcmul_(sample_rows(layer, total, record.positions), -record.inverse)
        block = self._learn(layer, forward, input, record)
        total.addcmul_(forward(input, block), per_channel(layer, gain))

    def _learn(
        self, layer: Dense, forward: Forward, input: Tensor, record: _Record
    ) -> CPBlock | None:
        if (fit := self.fits[layer]).block is not None:  # it runs more often than in the first run
            return fit.block
        fit.add(
            forward, input, record.blank.shape, record.positions, record.weights, record.targets
        )
        if self.last and not self.records[layer]:
            fit.solve()
        self._finished(layer)
        return fit.block


def _glimpse(input: Tensor) -> Tensor:
    """A few values of every sample, less their mean over the samples if there are several."""
    some = input[(slice(None), *(slice(None, None, side // 16 + 1) for side in input.shape[1:]))]
    return some.float() - some.float().mean(0) * (len(some) > 2)


def _related(glimpse: Tensor, input: Tensor) -> bool:
    other = _glimpse(input)
    return bool((glimpse * other).sum() >= _UNRELATED * glimpse.norm() * other.norm())
