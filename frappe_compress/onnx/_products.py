"""The nodes that multiply their input by constant weights: convolutions and linear layers."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.onnx._graph import Graph, Node, attribute


class Product:
    """One such node, whose weights can be read and replaced in the same way for every kind."""

    def __init__(self, graph: Graph, node: Node) -> None:
        self.graph = graph
        self.node = node
        self.is_conv: bool = node.op_type == "Conv"
        self.groups: int = attribute(node, "group", 1)
        self.channel_axis = 1 if self.is_conv else -1
        self.takes_bias = node.op_type != "MatMul"
        self._outputs_first = self.is_conv or bool(attribute(node, "transB"))

    @classmethod
    def of(cls, graph: Graph, node: Node | None) -> Product | None:
        if node is None or node.op_type not in ("Conv", "Gemm", "MatMul"):
            return None
        if not all(name in graph.constants for name in filter(None, node.input[1:])):
            return None
        weight = graph.constants[node.input[1]]
        if weight.dtype != np.float32 or (node.op_type != "Conv" and weight.ndim != 2):
            return None
        usual = {"auto_pad": "NOTSET", "alpha": 1.0, "beta": 1.0, "transA": 0}
        if any(attribute(node, name, value) != value for name, value in usual.items()):
            return None
        product = cls(graph, node)
        return product if product.bias.shape == product.weight.shape[:1] else None

    @property
    def weight(self) -> np.ndarray:
        """As (outputs, inputs of a group, *kernel)."""
        weight = self.graph.constants[self.node.input[1]]
        return weight if self._outputs_first else weight.T

    @weight.setter
    def weight(self, weight: np.ndarray) -> None:
        stored = self.as_stored(weight).astype(np.float32)
        self.node.input[1] = self.graph.new_constant(self.node.input[1], stored)

    def as_stored(self, weight: np.ndarray) -> np.ndarray:
        return weight if self._outputs_first else weight.T

    @property
    def output_axis(self) -> int:
        """The axis of the stored weight that counts the outputs."""
        return 0 if self._outputs_first else 1

    @property
    def bias(self) -> np.ndarray:
        if any(self.node.input[2:]):
            return self.graph.constants[self.node.input[2]]
        return np.zeros(len(self.weight), np.float32)

    @bias.setter
    def bias(self, bias: np.ndarray) -> None:
        name = self.graph.new_constant(f"{self.node.output[0]}_bias", bias.astype(np.float32))
        self.node.input[2:] = [name]

    @property
    def kernel(self) -> tuple[int, ...]:
        return self.weight.shape[2:]

    @property
    def pads(self) -> list[int]:
        """Before each spatial axis, and then after each."""
        return list(attribute(self.node, "pads", [0, 0] * len(self.kernel)))

    @property
    def strides(self) -> list[int]:
        return list(attribute(self.node, "strides", [1] * len(self.kernel)))

    @property
    def is_pointwise(self) -> bool:
        return self.is_conv and math.prod([*self.kernel, *self.strides]) == 1

    @property
    def is_depthwise(self) -> bool:
        return self.groups > 1 and self.weight.shape[:2] == (self.groups, 1)

    @property
    def filters(self) -> np.ndarray:
        """The weight as (groups, outputs of a group, inputs of a group, taps)."""
        weight = self.weight
        return weight.reshape(self.groups, -1, weight.shape[1], math.prod(self.kernel))

    def scale_outputs(self, scales: np.ndarray, shifts: np.ndarray) -> None:
        """Make it give (output - shifts) * scales."""
        bias = (self.bias - shifts) * scales
        filters = self.filters * scales.reshape(self.groups, -1, 1, 1)
        self.weight = filters.reshape(self.weight.shape)
        if self.takes_bias:
            self.bias = bias

    def unscale_inputs(self, scales: np.ndarray, shifts: np.ndarray) -> None:
        """Make it take (input - shifts) * scales. Zero padding would make a shift inexact."""
        each_input = self.groups, 1, -1, 1
        if shifts.any():
            self.bias = self.bias + (self.filters * shifts.reshape(each_input)).sum((2, 3)).ravel()
        self.weight = (self.filters / scales.reshape(each_input)).reshape(self.weight.shape)

    def patches(self, inputs: Tensor, most: int, generator: torch.Generator) -> Tensor:
        """What the filters see at random places, as (groups, places, inputs of a group, taps)."""
        sides = len(self.kernel)
        if self.is_conv:
            pairs = list(zip(self.pads[:sides], self.pads[sides:], strict=True))
            windows = F.pad(inputs, [pad for pair in reversed(pairs) for pad in pair])
            dilations = attribute(self.node, "dilations", [1] * sides)
            for axis in range(sides):
                reach = dilations[axis] * (self.kernel[axis] - 1) + 1
                windows = windows.unfold(2 + axis, reach, self.strides[axis])
                windows = windows[..., :: dilations[axis]]
            windows = windows.movedim(1, 1 + sides)
        else:
            windows = inputs.reshape(-1, inputs.shape[-1])
        places = windows.shape[: 1 + sides]
        count = math.prod(places)
        if count <= most:
            chosen = torch.arange(count, device="cpu")
        else:
            chosen = torch.randint(count, (most,), generator=generator, device="cpu")
        rows = windows[torch.unravel_index(chosen, places)]
        return rows.reshape(len(rows), self.groups, self.weight.shape[1], -1).transpose(0, 1)


def products(graph: Graph) -> list[Product]:
    candidates = (Product.of(graph, node) for node in graph.nodes)
    return [product for product in candidates if product is not None]


def extended(values: np.ndarray, axis: int, count: int) -> np.ndarray:
    """With ``count`` more zeros at the end of one axis."""
    return np.pad(values, [(0, count if each == axis else 0) for each in range(values.ndim)])
