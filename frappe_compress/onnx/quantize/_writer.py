"""Writing a standard quantise/dequantise graph."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from frappe_compress.onnx import Graph, Node, Product, attribute
from frappe_compress.onnx.quantize._gptq import Rounded
from frappe_compress.onnx.quantize._nodes import ACTIVATIONS, is_move, operands

if TYPE_CHECKING:
    from onnx import ModelProto

Grid = tuple[float, int]  # a tensor's step, and the level that stands for 0


def levels_of(product: str) -> str:
    """The name of a product's rounded weights."""
    return f"{product}_int8_weight"


class Writer:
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
        self._levels: dict[str, list[str]] = {}  # by that name, its levels, its step and its zero

    def write(self, only_operands: bool) -> ModelProto:
        """With ``only_operands``, just what chosen nodes read is rounded, where it is made."""
        graph = self._graph
        fused = self._fused()
        wanted = {n for node in graph.nodes if self._is_chosen(node) for n in operands(node)}
        for node in graph.nodes:
            output, is_chosen = node.output[0], self._is_chosen(node)
            if is_chosen:
                product = Product.of(graph, node)
                if product is not None:
                    self._round_weights(product)
                for place, name in enumerate(operands(node)):
                    node.input[place] = name if name in fused else self._rounded_input(name)
            elif node.op_type == "Shape" and node.input[0] in self._levels:
                node.input[0] = self._levels[node.input[0]][0]  # which spares a conversion
            self._nodes.append(node)
            if only_operands:
                rounds = output in wanted and output not in graph.outputs
            else:  # a linear layer can give floats at no cost, and so loses nothing to a range
                gives_floats = node.op_type in ("Gemm", "MatMul") and output not in wanted
                rounds = is_chosen and output not in fused and not gives_floats
            if is_chosen and node.op_type == "Pad" and is_move(graph, node):
                self._pad_levels(node)
            elif only_operands and is_chosen and self._stays_on_its_grid(node):
                self._rounded[output] = output
            elif rounds:
                node.output[0] = graph.new_name(f"{output}_exact")
                self._round(node.output[0], output, self._grids[output])
                self._rounded[output] = output
        graph.nodes = self._nodes
        return graph.to_proto()

    def _stays_on_its_grid(self, node: Node) -> bool:
        """OpenVINO would round it again, in a kernel and a layout of its own."""
        repeats = node.op_type == "Resize" and attribute(node, "mode", "nearest") == "nearest"
        if not (repeats or node.op_type in ("MaxPool", "Concat")):
            return False
        grids = {self._grids.get(name) for name in operands(node)}
        return grids == {self._grids[node.output[0]]}

    def _pad_levels(self, pad: Node) -> None:
        """onnxruntime would convert to floats and back for it."""
        graph, output = self._graph, pad.output[0]
        levels, step, zero = self._levels[pad.input[0]]
        pad.input[:] = [levels, pad.input[1], zero, *pad.input[3:]]
        pad.output[0] = graph.new_name(f"{output}_levels")
        self._dequantise([pad.output[0], step, zero], output)
        self._rounded[output] = output

    def _is_chosen(self, node: Node) -> bool:
        return node.output[0] in self._chosen

    def _fused(self) -> set[str]:
        """The values that are rounded only after their activation."""
        arithmetic = {n.output[0] for n in self._graph.nodes if not is_move(self._graph, n)}
        return {
            name
            for name, reader in self._graph.only_readers().items()
            if reader.op_type in ACTIVATIONS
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
        self._dequantise([levels, step, zero], target)

    def _dequantise(self, inputs: list[str], target: str) -> None:
        self._levels[target] = inputs
        self._nodes.append(self._graph.new_node("DequantizeLinear", inputs, target))

    def _round_weights(self, product: Product) -> None:
        node = product.node
        levels, steps, bias = self._weights[node.output[0]]
        stored = product.as_stored(levels)
        node.input[1] = self._constant(
            levels_of(node.output[0]), stored, steps, product.output_axis
        )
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
