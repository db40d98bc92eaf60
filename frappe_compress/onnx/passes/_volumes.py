"""Volumes as batches of their slices, since onnxruntime's fast kernels are for maps."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, set_attribute
from frappe_compress.onnx.passes._view import View, with_axes

_DEPTH_FIRST = (0, 2, 1, 3, 4)


def volumes_as_slices(graph: Graph, channels_last: bool = False) -> None:
    """The slices that a kernel covers are joined as channels, so one 2D convolution does it.

    They are joined in the layout of the kernels that will read them.
    """
    _Slices(graph, channels_last).apply()


def _mixes_slices(conv: Product) -> bool:
    return conv.kernel[0] * conv.strides[0] > 1 or any(conv.pads[::3])


class _Slices(View):
    """(batch, channels, depth, height, width) is (batch × depth, channels, height, width)."""

    def __init__(self, graph: Graph, channels_last: bool) -> None:
        super().__init__(graph)
        self._channels_last = channels_last
        self._counts: dict[str, str] = {}  # for each volume, the value that holds its batch size

    def takes(self, node: Node) -> bool:
        conv = Product.of(self.graph, node)
        if conv is None or len(conv.kernel) != 3:
            return False
        return conv.groups == 1 or not _mixes_slices(conv)

    def adapt(self, node: Node, source: str) -> None:
        conv = Product(self.graph, node)
        if _mixes_slices(conv):
            node.input[0] = self._neighbours(conv, source)
        weight = conv.weight.transpose(_DEPTH_FIRST)
        conv.weight = weight.reshape(len(weight), -1, *weight.shape[3:])
        for name in ("kernel_shape", "strides", "dilations", "pads"):
            values = attribute(node, name)
            if values is not None:
                set_attribute(node, name, np.reshape(values, (-1, 3))[:, 1:].ravel().tolist())

    def _neighbours(self, conv: Product, source: str) -> str:
        """For each slice of the output, the input's slices under the kernel."""
        graph, maps = self.graph, self.held[source]
        if self._channels_last:
            maps = graph.append("Transpose", [maps], perm=(0, 2, 3, 1))
        stacked = self._stacked(maps, source)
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
        channels = graph.integers(conv.kernel[0] * conv.weight.shape[1])
        if not self._channels_last:
            return self._as_maps(gathered, channels)
        sides = graph.append("Shape", [maps], start=1, end=3)
        shape = graph.append("Concat", [graph.integers(-1), sides, channels], axis=0)
        joined = graph.append("Transpose", [gathered], perm=(0, 1, 3, 4, 2, 5))
        joined = graph.append("Reshape", [joined, shape])
        return graph.append("Transpose", [joined], perm=(0, 3, 1, 2))

    def _as_maps(self, name: str, channels: str) -> str:
        graph = self.graph
        sides = graph.append("Shape", [name], start=-2)
        shape = graph.append("Concat", [graph.integers(-1), channels, sides], axis=0)
        return graph.append("Reshape", [name, shape])

    def _stacked(self, maps: str, name: str) -> str:
        """The ``maps`` of a volume, with the batch and the depth apart."""
        graph = self.graph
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
        stacked = self._stacked(self.held[name], name)
        self.graph.append("Transpose", [stacked], name, perm=_DEPTH_FIRST)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        full = with_axes(value, 5)
        return None if full is None or len(full) * full.shape[2] > 1 else full[:, :, 0]

    def joins(self, node: Node, viewed: list[str]) -> bool:
        outer = {self.graph.shape(name)[:3:2] for name in viewed}
        return len(viewed) == 1 or (len(outer) == 1 and () not in outer)
