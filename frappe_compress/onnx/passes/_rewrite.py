"""Exact rewrites of a float graph that spare a runtime work other than arithmetic."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, extended, products, set_attribute
from frappe_compress.onnx.passes._rows import turn_columns
from frappe_compress.onnx.passes._stem import widen_stem
from frappe_compress.onnx.passes._view import ELEMENTWISE

_FLOAT_VECTOR, _INT8_VECTOR = 4, 16  # channels


def simplify(graph: Graph, int8: bool) -> None:
    """The passes that pay in any runtime, in float or once the graph is quantised."""
    fold_pads(graph)
    delay_pads(graph)
    delay_upsampling(graph)
    turn_columns(graph)
    fill_vectors(graph, int8)
    graph.prune()


def rewrite(graph: Graph, int8: bool) -> None:
    """Simplify it, and write it with the operations that onnxruntime is fast at."""
    take_roots_for_powers(graph)
    pool_globally(graph)
    write_norms_as_convolutions(graph)
    write_prelus_as_convolutions(graph)
    simplify(graph, int8)
    if int8:
        widen_stem(graph)
    graph.prune()


def _nodes(graph: Graph, kind: str) -> list[Node]:
    return [node for node in graph.nodes if node.op_type == kind]


def take_roots_for_powers(graph: Graph) -> None:
    """Write x^0.75, the power in a local response norm, as √x · √√x."""
    for node in _nodes(graph, "Pow"):
        power = graph.constants.get(node.input[1])
        if power is None or power.ndim or power != 0.75:
            continue
        name = node.output[0]
        half = graph.new_node("Sqrt", node.input[:1], graph.new_name(f"{name}_half"))
        quarter = graph.new_node("Sqrt", half.output, graph.new_name(f"{name}_quarter"))
        both = graph.new_node("Mul", [*half.output, *quarter.output], name)
        graph.replace(node, [half, quarter, both])


def pool_globally(graph: Graph) -> None:
    """A mean over a whole map needs no change of layout if it is written as a pooling."""
    for node in _nodes(graph, "ReduceMean"):
        axes = graph.constants.get(node.input[-1])
        if axes is None or len(graph.shape(node.input[0])) != 4 or sorted(axes % 4) != [2, 3]:
            continue
        if attribute(node, "keepdims", 1):
            pooling = graph.new_node("GlobalAveragePool", node.input[:1], node.output[0])
            graph.replace(node, [pooling])


def scaling(graph: Graph, source: str, target: str, scales: np.ndarray, sides: int) -> Node:
    """A depthwise 1×1 convolution. It runs in any layout and in int8, and fuses with a sum."""
    weight = scales.astype(np.float32).reshape(-1, 1, *[1] * sides)
    inputs = [source, graph.new_constant(f"{target}_weight", weight)]
    return graph.new_node("Conv", inputs, target, group=len(weight), kernel_shape=[1] * sides)


def write_norms_as_convolutions(graph: Graph) -> None:
    """For the batch norms that the exporter could not fold, such as those after a ReLU."""
    for node in _nodes(graph, "BatchNormalization"):
        sides = len(graph.shape(node.input[0])) - 2
        if sides < 1 or len(node.output) > 1 or not graph.constants.keys() >= {*node.input[1:]}:
            continue
        gain, shift, mean, variance = (graph.constants[name] for name in node.input[1:])
        if gain.dtype != np.float32:
            continue
        scales = gain / np.sqrt(variance + attribute(node, "epsilon", 1e-5))
        conv = scaling(graph, node.input[0], node.output[0], scales, sides)
        Product(graph, conv).bias = shift - mean * scales
        graph.replace(node, [conv])


def write_prelus_as_convolutions(graph: Graph) -> None:
    """One slope is a leaky ReLU. Several give slopes · x + (1 - slopes) · relu(x)."""
    for node in _nodes(graph, "PRelu"):
        slopes = graph.constants.get(node.input[1])
        if slopes is None or slopes.dtype != np.float32:
            continue
        source, name = node.input[0], node.output[0]
        if slopes.size == 1:
            graph.replace(node, [graph.new_node("LeakyRelu", [source], name, alpha=slopes.item())])
            continue
        if len(graph.shape(source)) != 4 or slopes.shape[-3:] != (slopes.size, 1, 1):
            continue
        # A ReLU costs nothing after a convolution, and a positive factor may come before it.
        scaled = scaling(graph, source, graph.new_name(f"{name}_scaled"), abs(1 - slopes), 2)
        nodes = [scaled, graph.new_node("Relu", scaled.output, graph.new_name(f"{name}_bend"))]
        if (slopes > 1).any():
            signed = graph.new_name(f"{name}_signed")
            nodes.append(scaling(graph, nodes[-1].output[0], signed, np.sign(1 - slopes), 2))
        line = scaling(graph, source, graph.new_name(f"{name}_line"), slopes, 2)
        total = graph.new_node("Add", [*nodes[-1].output, *line.output], name)
        graph.replace(node, [*nodes, line, total])


def _add_pads(conv: Product, pads: list[int]) -> None:
    set_attribute(conv.node, "pads", np.add(conv.pads, pads).tolist())


def fold_pads(graph: Graph) -> None:
    """Let a convolution do the zero padding that comes before it."""
    readers = graph.only_readers()
    for node in _nodes(graph, "Pad"):
        conv = Product.of(graph, readers.get(node.output[0]))
        if conv is None or not conv.is_conv or attribute(node, "mode", "constant") != "constant":
            continue
        pads, *rest = (graph.constants.get(name) for name in node.input[1:3] if name)
        zeros = all(value is not None and not value.any() for value in rest)
        if pads is None or not zeros or any(node.input[3:]) or (pads < 0).any():
            continue
        sides = pads.reshape(2, -1)
        if sides[:, :2].any():
            continue
        _add_pads(conv, sides[:, 2:].ravel().tolist())
        conv.node.input[0] = node.input[0]
        graph.replace(node, [])


def delay_pads(graph: Graph) -> None:
    """A 1×1 without a bias turns zeros into zeros, so the next convolution can pad for it."""
    readers = graph.only_readers()
    for first in products(graph):
        if not first.is_pointwise or not any(first.pads) or first.bias.any():
            continue
        second = Product.of(graph, readers.get(first.node.output[0]))
        if second is None or not second.is_conv:
            continue
        _add_pads(second, first.pads)
        set_attribute(first.node, "pads", [0] * len(first.pads))
        graph.forget_shape(first.node.output[0])


def _scales_of(graph: Graph, resize: Node) -> np.ndarray | None:
    """The factor for each axis, if the node only repeats the places of a map."""
    scales = graph.constants.get(resize.input[2]) if len(resize.input) == 3 else None
    if scales is None or attribute(resize, "axes") or attribute(resize, "mode") != "nearest":
        return None
    return scales if (scales[:2] == 1).all() else None


def delay_upsampling(graph: Graph) -> None:
    """A 1×1 that narrows a map may as well do so before the map is enlarged."""
    readers = graph.only_readers()
    for node in _nodes(graph, "Resize"):
        conv = Product.of(graph, readers.get(node.output[0]))
        if conv is None or not conv.is_pointwise or any(conv.pads) or conv.groups > 1:
            continue
        scales = _scales_of(graph, node)
        if scales is None or scales.prod() * conv.weight.shape[1] <= len(conv.weight):
            continue
        source, between, target = node.input[0], node.output[0], conv.node.output[0]
        conv.node.input[0], conv.node.output[0] = source, between
        node.input[0], node.output[0] = between, target
        graph.forget_shape(between)
        graph.replace(conv.node, [])
        graph.replace(node, [conv.node, node])


def filled(rank: int, int8: bool) -> int:
    """The number of channels that a block with a kernel has in a file."""
    return rank + -rank % (_INT8_VECTOR if int8 else _FLOAT_VECTOR)


class _Chain:
    """A convolution, the nodes after it that keep its channels apart, and the ``last`` reader."""

    def __init__(self, first: Product, readers: dict[str, Node]) -> None:
        self._first, graph = first, first.graph
        self._nodes = nodes = [first.node]
        while _keeps_channels_apart(graph, readers.get(nodes[-1].output[0])):
            nodes.append(readers[nodes[-1].output[0]])
        self.depthwise = [Product(graph, node) for node in nodes[1:] if node.op_type == "Conv"]
        last = Product.of(graph, readers.get(nodes[-1].output[0]))
        self.last = last if last is not None and last.is_conv and last.groups == 1 else None

    def add_idle_channels(self, count: int) -> None:
        if count <= 0:
            return
        graph, width = self._first.graph, len(self._first.weight)
        for conv in (self._first, *self.depthwise):
            bias = extended(conv.bias, 0, count)
            conv.weight = extended(conv.weight, 0, count)
            conv.bias = bias
        for conv in self.depthwise:
            set_attribute(conv.node, "group", width + count)
        for node in self._nodes:
            graph.forget_shape(node.output[0])
        if self.last is None:
            _keep_channels(graph, self._nodes[-1], width)
        else:
            self.last.weight = extended(self.last.weight, 1, count)


def _full_convolutions(graph: Graph) -> list[Product]:
    return [conv for conv in products(graph) if conv.is_conv and conv.groups == 1]


def fill_vectors(graph: Graph, int8: bool) -> None:
    """Add idle channels to convolutions whose number of outputs misses the fast kernels."""
    readers = graph.only_readers()
    for first in _full_convolutions(graph):
        chain, width = _Chain(first, readers), len(first.weight)
        if chain.last is None:
            continue
        if chain.depthwise and (width > _INT8_VECTOR or not int8):
            chain.add_idle_channels(filled(width, int8) - width)
        elif width > _INT8_VECTOR and not first.is_pointwise:
            chain.add_idle_channels(-width % (_INT8_VECTOR // 2 if int8 else _FLOAT_VECTOR))


def widen_thin_layers(graph: Graph, fused: bool = False) -> None:
    """In int8, a kernel with less than a vector of outputs is far slower than one with a vector.

    Idle channels that no weights drop need a slice, which would split a ``fused`` kernel.
    """
    readers = graph.only_readers()
    for first in _full_convolutions(graph):
        chain = _Chain(first, readers)
        wide = not first.is_pointwise and first.weight.shape[1] >= _INT8_VECTOR
        if fused and chain.last is None:
            continue
        if wide or (chain.depthwise and chain.last is not None):
            chain.add_idle_channels(_INT8_VECTOR - len(first.weight))


def _keeps_channels_apart(graph: Graph, node: Node | None) -> bool:
    if node is None or len(node.output) > 1:
        return False
    if node.op_type == "Resize":
        return _scales_of(graph, node) is not None
    conv = Product.of(graph, node)
    return node.op_type in (*ELEMENTWISE, "MaxPool") if conv is None else conv.is_depthwise


def _keep_channels(graph: Graph, node: Node, count: int) -> None:
    name = node.output[0]
    node.output[0] = graph.new_name(f"{name}_wide")
    inputs = map(graph.integers, (0, count, 1))  # the start, the end and the axis
    graph.replace(node, [node, graph.new_node("Slice", [node.output[0], *inputs], name)])
