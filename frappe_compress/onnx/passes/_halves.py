"""A signal as two rows that overlap, since onnxruntime's float kernels give each thread a row."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute
from frappe_compress.onnx.passes._rewrite import scaling
from frappe_compress.onnx.passes._rows import Lines
from frappe_compress.onnx.passes._view import FOLLOWING


def lines_as_halves(graph: Graph) -> None:
    if any(_reach(graph, node) for node in graph.nodes):
        _fuse_leaks(graph)
        _Halves(graph).apply()


def _identity(graph: Graph, source: str, channels: int, sides: int) -> Node:
    """A sum or a leaky ReLU stays in the fast kernels' layout only after a convolution."""
    return scaling(graph, source, graph.new_name(f"{source}_same"), np.ones(channels), sides)


def _fuse_leaks(graph: Graph) -> None:
    readers = graph.only_readers()
    fused = {node.output[0] for node in graph.nodes if node.op_type == "Conv"} & readers.keys()
    signals = {node.input[0] for node in graph.nodes if _reach(graph, node)}
    for node in [node for node in graph.nodes if node.op_type == "LeakyRelu"]:
        source, shape = node.input[0], graph.shape(node.output[0])
        if source not in fused and node.output[0] in signals and shape[1]:
            same = _identity(graph, source, shape[1], 1)
            node.input[0] = same.output[0]
            graph.replace(node, [same, node])


def _length(graph: Graph, name: str) -> int:
    """Of a signal, if it is fixed. onnxruntime keeps its layout only across sums of known shape."""
    shape = graph.shape(name)
    return shape[2] or 0 if len(shape) == 3 else 0


def _reach(graph: Graph, node: Node) -> int | None:
    """How far to either side it reads, if it is a 1D convolution that keeps the length."""
    conv = Product.of(graph, node)
    if conv is None or conv.strides != [1] or _length(graph, node.input[0]) < 2:
        return None
    span = attribute(node, "dilations", [1])[0] * (conv.kernel[0] - 1)
    return max(conv.pads) if sum(conv.pads) == span else None


class _Halves(Lines):
    """The rows' outer ends are the signal's, and what is wrong at their inner ends is cut off."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph)
        reaches: dict[str, int] = {}
        for node in graph.nodes:
            if self.takes(node) or node.op_type in FOLLOWING:
                earlier = max(reaches.get(name, 0) for name in node.input)
                reaches[node.output[0]] = earlier + (_reach(graph, node) or 0)
        self._overlap = max(reaches.values(), default=0) + 1
        self._lengths: dict[str, int] = {}
        self._summed = {n for node in graph.nodes if node.op_type == "Add" for n in node.input}

    def takes(self, node: Node) -> bool:
        return _reach(self.graph, node) is not None

    def enter(self, name: str) -> str:
        graph, number = self.graph, self.graph.integers
        self._lengths[name] = length = _length(graph, name)
        width = min(length // 2 + self._overlap, length)
        row = super().enter(name)
        first = graph.append("Slice", [row, number(0), number(width), number(3)])
        last = graph.append("Slice", [row, number(-width), number(length), number(3)])
        rows, channels = graph.append("Concat", [first, last], axis=2), graph.shape(name)[1]
        if name not in self._summed or not channels:
            return rows
        graph.nodes.append(_identity(graph, rows, channels, 2))
        return str(graph.nodes[-1].output[0])

    def leave(self, name: str, source: str) -> None:
        graph, number, rows = self.graph, self.graph.integers, self.held[name]
        self._lengths[name] = length = self._lengths[source]
        middle, axes = length // 2, number(2, 3)
        first = graph.append("Slice", [rows, number(0, 0), number(1, middle), axes])
        last = graph.append("Slice", [rows, number(1, middle - length), number(2, length), axes])
        graph.append("Squeeze", [graph.append("Concat", [first, last], axis=3), number(2)], name)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        return super().constant(value) if value.shape[-1] == 1 else None

    def joins(self, node: Node, viewed: list[str]) -> bool:
        return len({self._lengths[name] for name in viewed}) == 1
