"""A ``forward`` for detectors whose outputs are selected boxes.

A tiny change in the model can change the number and the order of its boxes, so two models' boxes
cannot be subtracted. Nor does a gradient reach the boxes that were not selected. So we compare the
maps that the boxes are chosen from.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress.core import Batch, leaves
from frappe_compress.model._autograd import nodes_behind
from frappe_compress.model._intercept import Forward, intercepted
from frappe_compress.model._names import named_layers


def selects(output: Any) -> bool:
    """Whether ``output`` holds a record for each image, with whole numbers such as labels."""
    return (
        isinstance(output, list)
        and all(isinstance(record, Mapping) for record in output)
        and any(isinstance(v, Tensor) and not v.is_floating_point() for v in leaves(output))
    )


class Heads:
    """Runs a model, and returns the outputs of its last layers that still see whole images."""

    def __init__(self, model: nn.Module, batch: Batch) -> None:
        calls: list[tuple[nn.Module, Tensor]] = []
        read: set[int] = set()

        def cut(layer: nn.Module, forward: Forward, input: Tensor) -> Tensor:
            output = forward(input)
            if len(input) != len(batch) or output.ndim < 3:
                return output  # it works on proposals
            read.update(_leaves_behind(input))
            leaf = output.detach().requires_grad_()
            calls.append((layer, leaf))
            return leaf.clone()

        with intercepted(named_layers(model).values(), cut), torch.enable_grad():
            batch.run(model)
        last = {layer for layer, output in calls if id(output) not in read}
        self._names = [name for name, layer in named_layers(model).items() if layer in last]

    def __call__(self, model: nn.Module, run: Any) -> list[Tensor]:
        maps: list[Tensor] = []

        def keep(layer: nn.Module, forward: Forward, input: Tensor) -> Tensor:
            output = forward(input)
            maps.append(output)
            return output.clone()

        layers = named_layers(model)
        with intercepted([layers[name] for name in self._names], keep):
            run()
        return maps


def _leaves_behind(value: Tensor) -> set[int]:
    """The ids of the leaf tensors that ``value`` was computed from."""
    return {id(node.variable) for node in nodes_behind(value) if hasattr(node, "variable")}
