"""Neighbouring pixels as channels, since int8 kernels are slow on few channels.

Those kernels have the channels last, so the view costs nothing. It does more MACs in less time.
"""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, set_attribute
from frappe_compress.onnx.passes._view import View, with_axes

_ENOUGH = 32  # channels
_NARROWEST = 32  # pixels
_LAST, _FIRST = (0, 2, 3, 1), (0, 3, 1, 2)


def pixels_as_channels(graph: Graph) -> None:
    for count in (4, 2):
        _Pixels(graph, count).apply()


class _Pixels(View):
    """(channels, height, width) is (count × channels, height, width / count)."""

    def __init__(self, graph: Graph, count: int) -> None:
        super().__init__(graph)
        self._count = count
        self._widths: dict[str, int] = {}

    def takes(self, node: Node) -> bool:
        conv, shape = Product.of(self.graph, node), self.graph.shape(node.output[0])
        width = shape[3] or 0 if len(shape) == 4 else 0
        if conv is None or not conv.is_conv or width < _NARROWEST or width % self._count:
            return False
        if conv.groups > 1:
            return conv.is_pointwise and conv.is_depthwise and self._stays_in_view(conv)
        if conv.strides[1] > 1 or sum(conv.pads[1::2]) != _dilation(conv) * (conv.kernel[1] - 1):
            return False
        if len(conv.weight) * self._count > _ENOUGH:
            return False
        self._widths[node.input[0]] = width
        return True

    def _stays_in_view(self, conv: Product) -> bool:
        return conv.node.input[0] in self.held and not any(conv.pads)

    def adapt(self, node: Node, source: str) -> None:
        conv, count = Product(self.graph, node), self._count
        bias = np.tile(conv.bias, count)
        if conv.groups > 1:
            conv.weight = np.tile(conv.weight, (count, 1, 1, 1))
            set_attribute(node, "group", len(bias))
        else:
            self._spread(conv)
        conv.bias = bias

    def _spread(self, conv: Product) -> None:
        count, (outputs, inputs, height, width) = self._count, conv.weight.shape
        top, left, bottom, right = conv.pads
        before, after = -(-left // count), -(-right // count)
        weight = np.zeros((count, outputs, count, inputs, height, before + 1 + after))
        for pixel, tap in np.ndindex(count, width):
            place, other = divmod(pixel + tap * _dilation(conv) - left, count)
            weight[pixel, :, other, :, :, before + place] = conv.weight[..., tap]
        conv.weight = weight.reshape(count * outputs, count * inputs, height, -1)
        set_attribute(conv.node, "kernel_shape", conv.kernel)
        set_attribute(conv.node, "pads", [top, before, bottom, after])
        set_attribute(conv.node, "dilations", [attribute(conv.node, "dilations", [1])[0], 1])

    def _reshaped(self, name: str, width: int, output: str = "") -> str:
        graph = self.graph
        last = graph.append("Transpose", [name], perm=_LAST)
        last = graph.append("Reshape", [last, graph.integers(0, 0, width, -1)])
        return graph.append("Transpose", [last], output, perm=_FIRST)

    def enter(self, name: str) -> str:
        return self._reshaped(name, self._widths[name] // self._count)

    def leave(self, name: str, source: str) -> None:
        self._widths[name] = self._widths[source]
        self._reshaped(self.held[name], self._widths[name], name)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        full = with_axes(value, 4)
        if full is None or full.shape[3] > 1:
            return None
        return np.tile(full, (1, self._count if full.shape[1] > 1 else 1, 1, 1))

    def joins(self, node: Node, viewed: list[str]) -> bool:
        shapes = {self.graph.shape(name)[1::2] for name in (*viewed, node.output[0])}
        return len(shapes) == 1 and all(shapes.pop() or [None])


def _dilation(conv: Product) -> int:
    return int(attribute(conv.node, "dilations", [1, 1])[1])
