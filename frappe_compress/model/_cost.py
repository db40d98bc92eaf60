"""Parameters and multiply-accumulates (MACs)."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

from torch import Tensor, nn
from torch.nn.parameter import UninitializedParameter

from frappe_compress._state import in_eval, plain_tensors, seeded
from frappe_compress.blocks import Dense, Layout
from frappe_compress.core import Batch, explained
from frappe_compress.model._intercept import Forward, intercepted
from frappe_compress.model._names import named_layers


def count_parameters(module: nn.Module) -> int:
    return sum(p.numel() for p in module.parameters() if not isinstance(p, UninitializedParameter))


def count_bytes(module: nn.Module) -> int:
    tensors = (*module.parameters(), *module.buffers())
    return sum(t.numel() * t.element_size() for t in tensors if not nn.parameter.is_lazy(t))


@dataclass(frozen=True)
class Call:
    """One call of a layer: its MACs, and the shapes that went in and came out."""

    macs: int
    before: tuple[int, ...]
    after: tuple[int, ...]
    channels_last: bool


@dataclass(frozen=True)
class Profile:
    """One forward pass. ``macs`` is half of what torch's FLOP counter counts."""

    macs: int
    calls: dict[nn.Module, list[Call]]

    @property
    def activations(self) -> list[int]:
        """The number of values in each layer's input and output."""
        sizes = []
        for calls in self.calls.values():
            for call in calls:
                sizes += [math.prod(call.before), math.prod(call.after)]
        return sizes

    def macs_of(self, layer: nn.Module) -> int:
        return sum(call.macs for call in self.calls.get(layer, ()))

    def macs_per_rank(self, layer: Dense, form: str) -> int:
        """What one component of a block would cost in place of ``layer``."""
        layout = Layout.of(layer, form)
        axes = layer.weight.ndim - 2
        total = 0
        for call in self.calls.get(layer, ()):
            first_spatial = len(call.after) - axes
            samples = math.prod(call.after[: first_spatial - 1])
            before, after = call.before[first_spatial:], call.after[first_spatial:]
            total += samples * layout.macs_per_rank(before, after)
        return total


def profile(model: nn.Module, inputs: Batch, name: str = "example_input") -> Profile:
    from torch.utils.flop_counter import FlopCounterMode

    counter = FlopCounterMode(display=False)
    calls: dict[nn.Module, list[Call]] = defaultdict(list)

    def count(layer: nn.Module, forward: Forward, input: Tensor) -> Tensor:
        start = counter.get_total_flops()
        output = forward(input)
        macs = (counter.get_total_flops() - start) // 2
        if isinstance(input, Tensor) and isinstance(output, Tensor):
            channels_last = input.ndim > 3 and input.stride(1) == 1 and not input.is_contiguous()
            calls[layer].append(Call(macs, tuple(input.shape), tuple(output.shape), channels_last))
        return output

    layers = intercepted(named_layers(model).values(), count)
    with seeded(0), plain_tensors(), in_eval(model), layers, explained(inputs, name), counter:
        inputs.run(model)
    return Profile(counter.get_total_flops() // 2, dict(calls))
