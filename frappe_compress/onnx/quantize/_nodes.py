"""Which nodes run in int8, and which of their values matter."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute, products

# These are quantised only between products, to spare the conversions.
ACTIVATIONS = ("Relu", "Clip")  # the rounding's own limits do their work
MOVES = (
    *("MaxPool", "Resize", "Slice", "Transpose", "DepthToSpace"),
    *("Reshape", "Squeeze", "Unsqueeze"),
)
_OTHERS = ("LeakyRelu", "Sigmoid", "AveragePool", "GlobalAveragePool", "Pad")
_UNARY = (*ACTIVATIONS, *MOVES, *_OTHERS)
_JOINS = ("Concat", "Add", "Mul")
# Beyond these, an activation changes by less than 0.003.
_FLAT = {"HardSwish": (-3.0, math.inf), "Elu": (-6.0, math.inf), "Mish": (-8.0, math.inf)}
_SILU = -8.0


def feeding_products(graph: Graph) -> set[str]:
    """The values that some product depends on."""
    feeding = {product.node.input[0] for product in products(graph)}
    for node in reversed(graph.nodes):
        if node.op_type != "Shape" and feeding.intersection(node.output):
            feeding.update(node.input)
    return feeding


def candidates(graph: Graph, fused: bool) -> list[Node]:
    """The nodes worth quantising, in the order in which they run.

    That leaves out the arithmetic inside normalisations, where 8 bits cannot hold a square or a sum
    with a constant. It also leaves out what follows the heads, so each output keeps its own range.
    """
    if fused:
        return _products_and_moves(graph)
    feeding, copies = feeding_products(graph), _copies(graph)
    quantised: set[str] = set()
    nodes = []
    for node in graph.nodes:
        if node.op_type in _JOINS:
            linked = len(set(node.input)) > 1 and quantised.issuperset(node.input)
        else:
            low, high = limits(graph, node)  # every grid holds 0, so it cannot do other limits
            linked = node.op_type in _UNARY and node.input[0] in quantised and low <= 0 <= high
        linked = linked or node.output[0] in copies
        wanted = node.output[0] in feeding or node.op_type in (*ACTIVATIONS, *MOVES)
        if Product.of(graph, node) or (linked and wanted and len(node.output) == 1):
            nodes.append(node)
            quantised.add(node.output[0])
    return nodes


def _products_and_moves(graph: Graph) -> list[Node]:
    """For a runtime that does activations and sums inside a product's kernel, before it rounds."""
    nodes: list[Node] = []
    wanted: set[str] = set()
    for node in reversed(graph.nodes):
        moves = node.op_type in ("Concat", "MaxPool", "Resize") and len(node.output) == 1
        moves = moves and node.output[0] in wanted and not graph.constants.keys() & operands(node)
        if moves or Product.of(graph, node):
            nodes.append(node)
            wanted.update(operands(node))
    return nodes[::-1]


def _copies(graph: Graph) -> set[str]:
    """The values on the way from a volume to its joined slices, which are best copied as bytes."""
    makers = {node.output[0]: node for node in graph.nodes}
    copies: set[str] = set()
    for node in graph.nodes:
        chain = []
        maker = makers.get(node.input[0]) if Product.of(graph, node) else None
        while maker is not None and maker.op_type in ("Reshape", "Transpose", "Gather", "Pad"):
            chain.append(maker)
            maker = makers.get(maker.input[0])
        if any(n.op_type == "Gather" for n in chain) and all(is_move(graph, n) for n in chain):
            copies.update(each.output[0] for each in chain)
    return copies


def is_move(graph: Graph, node: Node) -> bool:
    """Whether it only moves values, or adds zeros, so that its output keeps its input's grid."""
    if node.op_type == "Pad":
        value = graph.constants.get(node.input[2]) if any(node.input[2:3]) else np.zeros(())
        return attribute(node, "mode", "constant") == "constant" and bool(value == 0)
    if node.op_type == "Gather":
        return not graph.constants.keys() & {*node.input}
    return node.op_type in MOVES


def limits(graph: Graph, node: Node) -> tuple[float, float]:
    """Between which an activation holds its values. They are NaN if they are not constant."""
    both = [-math.inf, math.inf]
    if node.op_type == "Relu":
        both[0] = 0.0
    elif node.op_type == "Clip":
        for place, name in enumerate(node.input[1:]):
            if name:
                both[place] = float(graph.constants.get(name, np.array(math.nan)).item())
    return both[0], both[1]


def telling_range(graph: Graph, name: str, readers: Sequence[Node]) -> tuple[float, float]:
    """Beyond it, a value's readers give the same, so its grid need not reach there."""
    readers = [node for node in readers if node.op_type != "Shape"]
    if name in graph.outputs or not 1 <= len(readers) <= 2:
        return -math.inf, math.inf
    first, last = readers[0], readers[-1]
    if first is not last:
        is_silu = (first.op_type, last.op_type) == ("Sigmoid", "Mul")
        return _SILU if is_silu and first.output[0] in last.input else -math.inf, math.inf
    if first.op_type == "HardSigmoid":
        slope, shift = attribute(first, "alpha", 0.2), attribute(first, "beta", 0.5)
        return (-shift / slope, (1 - shift) / slope) if slope > 0 else (-math.inf, math.inf)
    return _FLAT.get(first.op_type) or limits(graph, first)


def operands(node: Node) -> list[str]:
    return list(node.input if node.op_type in _JOINS else node.input[:1])
