"""Signals as maps of one row. onnxruntime's fast kernels are for maps, and run along rows."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, set_attribute
from frappe_compress.onnx.passes._view import View, with_axes

_POOLS = ("MaxPool", "AveragePool")
_WINDOW = {"kernel_shape": 1, "strides": 1, "dilations": 1, "pads": 0}  # and what does nothing
_SWAP = (0, 1, 3, 2)


def turn_columns(graph: Graph) -> None:
    """Work on a map that is one column wide as on one row."""
    _Columns(graph).apply()


def lines_as_rows(graph: Graph) -> None:
    """Work on a 1D signal as on a map of one row."""
    Lines(graph).apply()


def _window_axes(graph: Graph, node: Node) -> int:
    """Along how many axes the node slides a window, if it does."""
    product = Product.of(graph, node)
    if product is not None:
        return len(product.kernel)
    return len(attribute(node, "kernel_shape")) if node.op_type in _POOLS else 0


class _Columns(View):
    def takes(self, node: Node) -> bool:
        if _window_axes(self.graph, node) != 2 or any(attribute(node, "pads", [])[1::2]):
            return False
        shape = self.graph.shape(node.input[0])
        return node.input[0] in self.held or (len(shape) == 4 and shape[3] == 1 != shape[2])

    def adapt(self, node: Node, source: str) -> None:
        for name in _WINDOW:
            values = attribute(node, name)
            if values is not None:
                set_attribute(node, name, np.reshape(values, (-1, 2))[:, ::-1].ravel().tolist())
        if node.op_type == "Conv":
            conv = Product(self.graph, node)
            conv.weight = conv.weight.transpose(_SWAP)

    def enter(self, name: str) -> str:
        return self.graph.append("Transpose", [name], perm=_SWAP)

    def leave(self, name: str, source: str) -> None:
        self.graph.append("Transpose", [self.held[name]], name, perm=_SWAP)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        full = with_axes(value, 4)
        return None if full is None or full.shape[3] > 1 else full.transpose(_SWAP)


class Lines(View):
    def takes(self, node: Node) -> bool:
        if node.op_type == "InstanceNormalization":
            return node.input[0] in self.held
        return _window_axes(self.graph, node) == 1

    def adapt(self, node: Node, source: str) -> None:
        for name, idle in _WINDOW.items():
            values = attribute(node, name)
            if values is not None:
                set_attribute(node, name, [each for value in values for each in (idle, value)])
        if node.op_type == "Conv":
            conv = Product(self.graph, node)
            conv.weight = conv.weight[:, :, None]

    def enter(self, name: str) -> str:
        return self.graph.append("Unsqueeze", [name, self.graph.integers(2)])

    def leave(self, name: str, source: str) -> None:
        self.graph.append("Squeeze", [self.held[name], self.graph.integers(2)], name)

    def constant(self, value: np.ndarray) -> np.ndarray | None:
        full = with_axes(value, 3)
        return None if full is None else full[:, :, None]
