"""Running the dense model backward, and handing out the gradient at each layer's output."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from frappe_compress._warn import warn
from frappe_compress.blocks import Dense
from frappe_compress.core import Batch, output_tensors
from frappe_compress.fidelity import Emphasis
from frappe_compress.model import Forward, intercepted, nodes_behind

_WEIGHTED = re.compile("Conv|[Mm]m|Norm")  # in the name of a node of autograd's graph


class LayerCall(NamedTuple):
    """A layer's input, its output, and the gradient there if one arrived."""

    input: Tensor
    output: Tensor
    gradient: Tensor | None = None


Visit = Callable[[Dense, LayerCall], None]


class Prober:
    """Sends random signs back from the outputs, weighted by ``emphasis``. No ``.grad`` is set.

    For a small error at a layer's output, the squared product with the gradient is then an
    unbiased estimate of the loss that the error causes.

    Attributes
    ----------
    last
        The layers that have been seen to give the model's outputs, with no weights after them.
    """

    def __init__(
        self, model: nn.Module, layers: Iterable[Dense], emphasis: Emphasis, seed: int
    ) -> None:
        self._model = model
        self._layers = list(layers)
        self._emphasis = emphasis
        self.generator = torch.Generator("cpu").manual_seed(seed)
        self.last: set[Dense] = set()
        # Weights made in inference mode cannot enter a backward pass.
        self.works = not any(map(Tensor.is_inference, (*model.parameters(), *model.buffers())))

    def run(self, batch: Batch, share: float, visit: Visit) -> None:
        """Call ``visit`` for every call of a layer. The batch is this ``share`` of all samples."""
        waiting: dict[int, tuple[Dense, LayerCall]] = {}
        anchors: list[Tensor] = []
        nodes: dict[Any, Dense] = {}

        def finish(key: int, gradient: Tensor | None) -> None:
            layer, call = waiting.pop(key)
            visit(layer, call._replace(gradient=gradient))

        def tap(layer: Dense, forward: Forward, input: Tensor) -> Tensor:
            output = forward(input)
            if not output.numel():
                return output
            call = LayerCall(input.detach(), output.detach())
            if not torch.is_grad_enabled():
                visit(layer, call)
                return output
            key = len(anchors)
            waiting[key] = layer, call
            # Autograd visits only what leads to a requested gradient. A dummy scalar input makes it
            # visit this output, without computing any weight's gradient.
            anchors.append(output.new_zeros((), requires_grad=True))
            tapped: Tensor = _Tap.apply(output, anchors[key], partial(finish, key))
            nodes[tapped.grad_fn] = layer
            return tapped

        probe = None
        try:
            with intercepted(self._layers, tap), torch.set_grad_enabled(self.works):
                probe = self._probe(output_tensors(batch.run(self._model))) * share**0.5
                if anchors:
                    self.last |= _last_layers(probe, nodes)
                    torch.autograd.grad(probe, list(anchors), allow_unused=True)
        except RuntimeError as error:  # a reentrant checkpoint, or an operation with no derivative
            if not self.works:
                raise
            self.works = False
            warn(
                "calibration could not run the model backward, so every layer and output counts "
                f"alike, which costs accuracy: {error}"
            )
            if probe is None:  # even the forward pass failed under autograd
                return self.run(batch, share, visit)
        for key in list(waiting):
            finish(key, None)

    def _probe(self, outputs: list[Tensor]) -> Tensor:
        terms = []
        for value in self._emphasis.weigh(outputs, outputs):
            signs = torch.empty_like(value, dtype=torch.int8, device="cpu")
            signs = signs.random_(2, generator=self.generator).to(value.device) * 2 - 1
            terms.append((value * signs).sum())
        probe = torch.stack(terms).sum()
        if not probe.isfinite():
            raise ValueError("the model's outputs on the calibration inputs are NaN or infinite")
        return probe


def _last_layers(output: Tensor, nodes: Mapping[Any, Dense]) -> set[Dense]:
    """The layers that reach ``output`` through no further weights.

    ``nodes`` gives the layer for each node of autograd's graph that is a layer's output.
    """

    def has_weights(node: Any) -> bool:
        return node in nodes or bool(_WEIGHTED.search(node.name()))

    return {nodes[node] for node in nodes_behind(output, has_weights) if node in nodes}


class _Tap(torch.autograd.Function):
    """Passes a layer's output on, and hands its gradient to a function."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, anchor: Tensor, take: Any) -> Tensor:
        ctx.take = take
        ctx.channels_last = output.ndim == 4 and output.stride(1) == 1
        ctx.mark_dirty(output)  # so that no copy is made, and later layers may work in place
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        gradient = gradients[0]
        if ctx.channels_last:  # the convolution's backward and our sampling are faster so
            gradient = gradient.contiguous(memory_format=torch.channels_last)
        ctx.take(gradient)
        return gradient, None, None
