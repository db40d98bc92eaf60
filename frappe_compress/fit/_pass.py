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
from frappe_compress.blocks import CPBlock, Dense, outputs_of
from frappe_compress.core import Batch
from frappe_compress.fit._layer import LayerFit, Targets
from frappe_compress.fit._residual import SumWatcher
from frappe_compress.model import (
    Forward,
    Stop,
    intercepted,
    per_channel,
    sample_positions,
    sample_rows,
)
from frappe_compress.sensitivity import Importances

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
    """One call of a layer in the dense run."""

    input_shape: torch.Size
    glimpse: Tensor  # of the input
    blank: Tensor  # on the meta device, laid out like the output
    targets: Targets
    inverse: Tensor | None = None  # from an error in its residual sum to one in its output

    def matches(self, input: Tensor) -> bool:
        """Whether ``input`` shows the same pictures as the dense run's did."""
        if input.shape != self.input_shape:
            return False
        other = _glimpse(input)
        overlap = (self.glimpse * other).sum()
        return bool(overlap >= _UNRELATED * self.glimpse.norm() * other.norm())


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
    importance: list[Importances]
    share: float = 1.0
    last: bool = True
    calls: Counter[nn.Module] | None = None

    def run(self, dense: Callable[[], Any], compressed: Callable[[], Any]) -> None:
        self.records: dict[Dense, deque[_Record]] = defaultdict(deque)
        self.waiting: dict[Dense, tuple[_Record, Tensor, Forward]] = {}
        seed = int(torch.randint(2**31, (), generator=self.generator, device="cpu"))
        self._follow(dense, seed, self._record, self._record_sum)
        self._follow(compressed, seed, self._refit, self._refit_at_sum)
        if self.last:
            for fit in self.fits.values():
                if fit.unsolved:  # this batch did not reach it, or not as often as the example
                    fit.solve()

    def _follow(self, run: Callable[[], Any], seed: int, at_layer: Any, at_sum: Any) -> None:
        self.watcher = SumWatcher(at_sum)
        self.left = Counter(self.calls)
        watching = self.watcher if self.residual & self.fits.keys() else nullcontext()
        with suppress(Stop), same_noise(seed), intercepted(self.fits, at_layer), watching:
            run()
        del self.watcher  # it refers back to us, and may hold activations

    def _finished(self, layer: Dense) -> None:
        self.left[layer] -= 1
        if self.calls and not any(self.left.values()):
            raise Stop

    def _observe(self, layer: Dense, input: Tensor, output: Tensor) -> _Record:
        count = math.ceil(self.fits[layer].positions * self.share)
        importance = self._importance(layer)
        positions, weights = sample_positions(layer, output, count, self.generator, importance)
        targets = Targets(output.shape, positions, weights, sample_rows(layer, output, positions))
        blank = torch.empty_like(output, device="meta")
        return _Record(input.shape, _glimpse(input), blank, targets)

    def _importance(self, layer: Dense) -> Tensor | None:
        """Of each position in the batch. Samples that were not measured get the mean."""
        known = [sample[layer] for sample in self.importance if layer in sample]
        if not known:
            return None
        even = torch.full_like(known[0], float(torch.cat(known).mean()))
        return torch.cat([sample.get(layer, even) for sample in self.importance])

    def _record(self, layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():  # hide our own calls from SumWatcher
            output = forward(input)
            if output.numel():
                self.records[layer].append(self._observe(layer, input, output))
        if layer in self.residual and output.numel():
            self.watcher.mark(layer, output)
        else:
            self._finished(layer)
        return output

    def _record_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record = self.records[layer][-1]
        dense = record.targets.values
        slope = gain.expand(outputs_of(layer)).reshape(len(dense), 1, -1).to(dense.dtype)
        # Dividing by a batch-norm gain near zero would give huge targets, so the inverse is damped.
        record.inverse = slope / (slope.square() + 0.01 * slope.square().mean() + 1e-30)
        sums = sample_rows(layer, total, record.targets.positions)
        dense.mul_(1 - slope * record.inverse).addcmul_(sums, record.inverse)
        self._finished(layer)

    def _refit(self, layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        with torch._C.DisableTorchFunction():
            if not input.numel():
                return forward(input)
            record = self.records[layer].popleft() if self.records[layer] else None
            if record is None or not record.matches(input):
                # The two runs took different paths, as after a detector has chosen its proposals.
                record = self._observe(layer, input, forward(input))
            if record.inverse is None:
                return forward(input, self._learn(layer, forward, input, record))
            # The layer's target depends on the shortcut, which is known only at the residual sum.
            # So return zeros for now; _refit_at_sum fits the block there, and adds its output.
            self.waiting[layer] = (record, input.clone(), forward)
            output = torch.zeros_like(record.blank, device=input.device)
            self.watcher.mark(layer, output)
            return output

    def _refit_at_sum(self, layer: Dense, gain: Tensor, total: Tensor) -> None:
        record, input, forward = self.waiting.pop(layer)
        assert record.inverse is not None
        shortcut = sample_rows(layer, total, record.targets.positions)
        record.targets.values.addcmul_(shortcut, -record.inverse)
        block = self._learn(layer, forward, input, record)
        total.addcmul_(forward(input, block), per_channel(layer, gain))

    def _learn(
        self, layer: Dense, forward: Forward, input: Tensor, record: _Record
    ) -> CPBlock | None:
        fit = self.fits[layer]
        if fit.block is not None:  # it runs more often than in the first run
            return fit.block
        fit.add(forward, input, record.targets)
        if self.last and not self.records[layer]:
            fit.solve()
        self._finished(layer)
        return fit.block


def _glimpse(input: Tensor) -> Tensor:
    """A few values of every sample, less their mean over the samples if there are several."""
    steps = [slice(None, None, side // 16 + 1) for side in input.shape[1:]]
    values = input[(slice(None), *steps)].to(torch.float32, copy=True)
    return values - values.mean(0) if len(values) > 2 else values
