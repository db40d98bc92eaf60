"""Volumes as batches of their slices, since onnxruntime's fast kernels are for maps."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, set_attribute
from frappe_compress.onnx.passes._view import View, with_axes

_DEPTH_FIRST = (0, 2, 1, 3, 4)


def volumes_as_slices(graph: Graph) -> None:
    """The slices that a kernel covers are joined as channels, so one 2D convolution does it."""
    _Slices(graph).apply()


def _mixes_slices(conv: Product) -> bool:
    return conv.kernel[0] * conv.strides[0] > 1 or any(conv.pads[::3])


class _Slices(View):
    """(batch, channels, depth, height, width) is (batch × depth, channels, height, width)."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        self._counts: dict[str, str] = {}  # for each volume, the value that holds its batch size

    def takes(self, node: Node) -> bool:
        conv = Product.of(self.graph, node)
        if conv is None or len(conv.kernel) != 3:
            return False
        return conv.groups == 1 or not _mixes_slices(conv)

    def adapt(self, node: Node, source: str) -> None:
        conv = Product(self.graph, node)
        if _mixes_slices(conv):
            node.input[0] = self._neighbours(conv, self._stacked(source))
        weight = conv.weight.transpose(_DEPTH_FIRST)
        conv.weight = weight.reshape(len(weight), -1, *weight.shape[3:])
        for name in ("kernel_shape", "strides", "dilations", "pads"):
            values = attribute(node, name)
            if values is not None:
                set_attribute(node, name, np.reshape(values, (-1, 3))[:, 1:].ravel().tolist())

    def _neighbours(self, conv: Product, stacked: str) -> str:
        """For each slice of the output, the input's slices under the kernel."""
        graph = self.graph
        before, after = conv.pads[::3]
        if before or after:
            pads = graph.integers(0, before, 0, 0, 0, 0, after, 0, 0, 0)
            stacked = graph.append("Pad", [stacked, pads])
        offsets = np.arange(conv.kernel[0]) * attribute(conv.node, "dilations", [1])[0]
        zero, reach, stride = (
            graph.new_constant("slices", np.int64(n)) for n in (0, offsets[-1], conv.strides[0])
        )
        depth = graph.append("Squeeze", [graph.append("Shape", [stacked], start=1, end=2)])
        starts = graph.append("Range", [zero, graph.append("Sub", [depth, reach]), stride])
        starts = graph.append("Unsqueeze", [starts, graph.integers(1)])
        places = graph.append("Add", [starts, graph.integers(*offsets)])
        gathered = graph.append("Gather", [stacked, places], axis=1)
        return self._as_maps(gathered, graph.integers(conv.kernel[0] * conv.weight.shape[1]))

    def _as_maps(self, name: str, channels: str) -> str:
        graph = self.graph
        sides = graph.append("Shape", [name], start=-2)
        shape = graph.append("Concat", [graph.integers(-1), channels, sides], axis=0)
        return graph.append("Reshape", [name, shape])

    def _stacked(self, name: str) -> str:
        """As (batch, depth, channels, height, width)."""
        graph, maps = self.graph, self.held[name]
        sides = graph.append("Shape", [maps], start=1)
        shape = graph.append("Concat", [self._counts[name], graph.integers(-1), sides], axis=0)
        return graph.append("Reshape", [maps, shape])

    def enter(self, name: str) -> str:
        graph = self.graph
        self._counts[name] = graph.append("Shape", [name], end=1)
        stacked = graph.append("Transpose", [name], perm=_DEPTH_FIRST)
        return self._as_maps(stacked, graph.append("Shape", [name], start=1, end=2))

    def leave(self, name: str, source: str) -> None:
        self._counts[name] = self._counts[source]
        self.graph.append("Transpose", [self._stacked(name)], name, perm=_DEPTH_FIRST)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        full = with_axes(value, 5)
        return None if full is None or len(full) * full.shape[2] > 1 else full[:, :, 0]

    def pairs(self, first: str, second: str) -> bool:
        one, other = self.graph.shape(first), self.graph.shape(second)
        return len(one) == 5 and one[:3:2] == other[:3:2]
