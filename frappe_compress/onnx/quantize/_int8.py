"""A float graph as a standard quantise/dequantise graph."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from frappe_compress.core import Batch
from frappe_compress.onnx import Graph, Node, Product, integer_operands, products, values_in
from frappe_compress.onnx.quantize._gptq import Rounded, Rounding
from frappe_compress.onnx.quantize._ranges import equalise, feeding_products

if TYPE_CHECKING:
    from onnx import ModelProto

# These are quantised only between products, to spare the conversions.
_ACTIVATIONS = ("Relu", "Clip")  # the rounding's own limits do their work
_MOVES = ("MaxPool", "Resize", "Slice", "Transpose", "Reshape", "DepthToSpace")
_OTHERS = ("LeakyRelu", "Sigmoid", "AveragePool", "GlobalAveragePool", "Pad")
_UNARY = (*_ACTIVATIONS, *_MOVES, *_OTHERS)
_JOINS = ("Concat", "Add", "Mul")

_SHARE = 0.15  # of the loss, which a node must cause to be kept in float
_MOST_TRIALS = 24

Grid = tuple[float, int]  # a tensor's step, and the level that stands for 0


def _candidates(graph: Graph) -> list[Node]:
    """The nodes worth quantising, in the order in which they run.

    That leaves out the arithmetic inside normalisations, where 8 bits cannot hold a square or a sum
    with a constant. It also leaves out what follows the heads, so each output keeps its own range.
    """
    feeding = feeding_products(graph)
    quantised: set[str] = set()
    nodes = []
    for node in graph.nodes:
        if node.op_type in _JOINS:
            linked = len(set(node.input)) > 1 and quantised.issuperset(node.input)
        else:
            low, high = _limits(graph, node)  # every grid holds 0, so it cannot do other limits
            linked = node.op_type in _UNARY and node.input[0] in quantised and low <= 0 <= high
        wanted = node.output[0] in feeding or node.op_type in (*_ACTIVATIONS, *_MOVES)
        if Product.of(graph, node) or (linked and wanted and len(node.output) == 1):
            nodes.append(node)
            quantised.add(node.output[0])
    return nodes


def _limits(graph: Graph, node: Node | None) -> tuple[float, float]:
    """Between which an activation holds its values. They are NaN if they are not constant."""
    limits = [-math.inf, math.inf]
    if node is not None and node.op_type == "Relu":
        limits[0] = 0.0
    elif node is not None and node.op_type == "Clip":
        for place, name in enumerate(node.input[1:]):
            if name:
                limits[place] = float(graph.constants.get(name, np.array(math.nan)).item())
    return limits[0], limits[1]


def _operands(node: Node) -> list[str]:
    return list(node.input if node.op_type in _JOINS else node.input[:1])


def _levels(product: str) -> str:
    """The name of a product's rounded weights."""
    return f"{product}_int8_weight"


def _grid(low: float, high: float) -> Grid:
    step = float(np.float32((high - low) / 255))
    if not 1e-30 < step < math.inf:
        return 1.0, 0
    return step, round(-low / step)


def _within(grid: Grid, limits: tuple[float, float]) -> Grid:
    """The runtime drops an activation only if the grid after it ends within its limits."""
    step, zero = grid
    low, high = limits
    zero = 0 if low == 0 else 255 if high == 0 else zero
    most = min(-low / zero if zero else math.inf, high / (255 - zero) if zero < 255 else math.inf)
    return (float(np.float32(most * (1 - 1e-6))) if step > most > 0 else step), zero


class Quantiser:
    """Measures the values in a graph once, and then quantises any set of its ``nodes``.

    Activations are unsigned, with one range for each tensor. Weights are signed, with a step for
    each output. A node is known by the name of its output.

    Channels are equalised on the ``first`` batches, and ranges are measured on ``batches``. Those
    must hold further inputs, or every channel would just reach its limit, and new inputs would pass
    it. Without ``first``, the graph is rough, and good only to time.
    """

    def __init__(self, graph: Graph, batches: Sequence[Batch], first: Sequence[Batch] = ()) -> None:
        self._graph = graph = graph.copy()
        rough = not first
        if not rough:
            equalise(graph, first)
        candidates = _candidates(graph)
        self.nodes = [node.output[0] for node in candidates]
        self._grids: dict[str, Grid] = {}
        self._weights: dict[str, Rounded] = {}
        self._example = min(batches, key=len)
        self._calibrate(candidates, batches, rough)

    def _calibrate(self, candidates: list[Node], batches: Sequence[Batch], rough: bool) -> None:
        names = [name for node in candidates for name in (*_operands(node), node.output[0])]
        lows, highs = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
        roundings = {product: Rounding(product) for product in products(self._graph)}
        generator = torch.Generator("cpu").manual_seed(0)
        for name, value in values_in(self._graph, names, batches):
            low, high = value.aminmax() if value.numel() else (0.0, 0.0)
            lows[name] = min(lows[name], float(low))
            highs[name] = max(highs[name], float(high))
            for product, rounding in roundings.items():
                if product.node.input[0] == name and not rough:
                    places = math.ceil(rounding.places / len(batches))
                    rounding.add(product.patches(value, places, generator))
        readers = self._graph.only_readers()
        for name in lows:
            low, high = _limits(self._graph, readers.get(name))  # what lies beyond is cut anyway
            self._grids[name] = _grid(max(lows[name], min(low, 0)), min(highs[name], max(high, 0)))
        for node in candidates:
            name = node.output[0]
            self._grids[name] = _within(self._grids[name], _limits(self._graph, node))
        self._share_grids(candidates)
        for product, rounding in roundings.items():
            input_step, _ = self._grids[product.node.input[0]]
            self._weights[product.node.output[0]] = rounding.finish(input_step)

    def _share_grids(self, candidates: list[Node]) -> None:
        """On one grid, the runtime moves the bytes as they are, and nothing is rounded twice."""
        grids, readers = self._grids, self._graph.readers()
        limits = {node.output[0]: _limits(self._graph, node) for node in self._graph.nodes}
        for node in reversed(candidates):
            if node.op_type != "Concat":
                continue
            joint = grids[node.output[0]]
            for name in node.input:
                alike = (grids[name][1] == 0) == (joint[1] == 0)
                if len(readers[name]) == 1 and alike and _within(joint, limits[name]) == joint:
                    grids[name] = joint
        for node in candidates:
            if node.op_type in _MOVES:
                grids[node.output[0]] = grids[node.input[0]]

    @cached_property
    def _macs(self) -> dict[str, int]:
        kinds = ("Conv", "ConvTranspose", "Gemm", "MatMul")
        nodes = [node for node in self._graph.nodes if node.op_type in kinds]
        probe = self._graph.copy()
        shape_of: dict[str, str] = {}
        probe.nodes = []
        for node in self._graph.nodes:
            probe.nodes.append(node)
            if node.op_type in kinds:  # at once, or each value would be held to the end
                for name in {*node.input[:2], node.output[0]} - shape_of.keys():
                    shape_of[name] = probe.new_name(f"{name}_shape")
                    probe.nodes.append(probe.new_node("Shape", [name], shape_of[name]))
        shapes = dict(values_in(probe, shape_of.values(), [self._example]))
        macs = {}
        for node in nodes:
            names = *node.input[:2], node.output[0]
            given, weight, result = (shapes[shape_of[name]].tolist() for name in names)
            each = math.prod(weight[1:]) if "Conv" in node.op_type else given[-1]
            places = math.prod(given if node.op_type == "ConvTranspose" else result)
            macs[node.output[0]] = each * places
        return macs

    def share_of_macs(self, nodes: Collection[str]) -> float:
        return sum(self._macs.get(name, 0) for name in nodes) / (sum(self._macs.values()) or 1)

    def float_share(self, graph: ModelProto) -> float:
        """The share of the MACs in one of its graphs that onnxruntime will really run in float."""
        operands = integer_operands(graph)
        return self.share_of_macs([name for name in self._macs if _levels(name) not in operands])

    def graph(self, nodes: Collection[str] | None = None) -> ModelProto:
        chosen = set(self.nodes if nodes is None else nodes)
        return _Writer(self._graph.copy(), chosen, self._grids, self._weights).write()

    def harmful_nodes(self, loss: Callable[[ModelProto], float], limit: float) -> list[str]:
        """The nodes to keep in float, if rounding all of them takes ``loss`` past ``limit``.

        A node has to cause a larger share of the loss than its share of the MACs.
        """
        total = loss(self.graph())
        if total <= limit:
            return []
        notable = max(_SHARE * min(total, 1), limit / 4)
        # Halve the stretch of nodes that loses most, until single ones are left.
        stretches = [(total, self.nodes)]
        floats = []
        for _ in range(_MOST_TRIALS // 2):
            stretches.sort(key=lambda stretch: stretch[0])
            if not stretches or stretches[-1][0] < notable:
                break
            _, nodes = stretches.pop()
            for half in (nodes[: len(nodes) // 2], nodes[len(nodes) // 2 :]):
                lost = loss(self.graph(half))
                if len(half) > 2:
                    stretches.append((lost, half))
                elif lost >= max(notable, self.share_of_macs(half) * min(total, 1)):
                    floats += half
        others = [node for node in self.nodes if node not in floats]
        if floats and loss(self.graph(others)) < (1 - _SHARE) * total:
            return floats
        return []


class _Writer:
    """Puts the conversions around the ``chosen`` nodes of a graph."""

    def __init__(
        self, graph: Graph, chosen: set[str], grids: dict[str, Grid], weights: dict[str, Rounded]
    ) -> None:
        self._graph = graph
        self._chosen = chosen
        self._grids = grids
        self._weights = weights
        self._nodes: list[Node] = []
        self._rounded: dict[str, str] = {}  # the name that a value has once it is rounded

    def write(self) -> ModelProto:
        graph = self._graph
        fused = self._fused()
        wanted = {n for node in graph.nodes if self._is_chosen(node) for n in _operands(node)}
        for node in graph.nodes:
            if not self._is_chosen(node):
                self._nodes.append(node)
                continue
            output = node.output[0]
            product = Product.of(graph, node)
            if product is not None:
                self._round_weights(product)
            for place, name in enumerate(_operands(node)):
                node.input[place] = name if name in fused else self._rounded_input(name)
            self._nodes.append(node)
            # A linear layer can give floats at no cost, and so loses nothing to a range.
            gives_floats = node.op_type in ("Gemm", "MatMul") and output not in wanted
            if output not in fused and not gives_floats:
                node.output[0] = graph.new_name(f"{output}_exact")
                self._round(node.output[0], output, self._grids[output])
                self._rounded[output] = output
        graph.nodes = self._nodes
        return graph.to_proto()

    def _is_chosen(self, node: Node) -> bool:
        return node.output[0] in self._chosen

    def _fused(self) -> set[str]:
        """The values that are rounded only after their activation."""
        arithmetic = {n.output[0] for n in self._graph.nodes if n.op_type not in _MOVES}
        return {
            name
            for name, reader in self._graph.only_readers().items()
            if reader.op_type in _ACTIVATIONS
            and self._is_chosen(reader)
            and name in self._chosen & arithmetic
        }

    def _rounded_input(self, name: str) -> str:
        if name not in self._rounded:
            self._rounded[name] = self._graph.new_name(f"{name}_rounded")
            self._round(name, self._rounded[name], self._grids[name])
        return self._rounded[name]

    def _round(self, source: str, target: str, grid: Grid) -> None:
        graph = self._graph
        step = graph.new_constant(f"{target}_step", np.float32(grid[0]))
        zero = graph.new_constant(f"{target}_zero", np.uint8(grid[1]))
        levels = graph.new_name(f"{target}_levels")
        self._nodes.append(graph.new_node("QuantizeLinear", [source, step, zero], levels))
        self._nodes.append(graph.new_node("DequantizeLinear", [levels, step, zero], target))

    def _round_weights(self, product: Product) -> None:
        node = product.node
        levels, steps, bias = self._weights[node.output[0]]
        stored = product.as_stored(levels)
        node.input[1] = self._constant(_levels(node.output[0]), stored, steps, product.output_axis)
        if product.takes_bias:
            input_step, _ = self._grids[node.input[0]]
            bias_steps = steps * np.float32(input_step)
            bias_levels = np.round(bias / bias_steps).astype(np.int32)
            node.input[2:] = [
                self._constant(f"{node.output[0]}_int32_bias", bias_levels, bias_steps, 0)
            ]

    def _constant(self, hint: str, levels: np.ndarray, steps: np.ndarray, axis: int) -> str:
        graph = self._graph
        parts = {"": levels, "_step": steps, "_zero": np.zeros(len(steps), levels.dtype)}
        inputs = [graph.new_constant(f"{hint}{role}", part) for role, part in parts.items()]
        name = graph.new_name(f"{hint}_rounded")
        self._nodes.append(graph.new_node("DequantizeLinear", inputs, name, axis=axis))
        return name
