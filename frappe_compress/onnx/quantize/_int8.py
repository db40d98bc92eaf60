"""Measuring a float graph's values, for the grids and the weights of its int8 form."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch

from frappe_compress.core import Batch
from frappe_compress.onnx import Graph, Node, products, values_in
from frappe_compress.onnx.quantize._gptq import Rounded, Rounding
from frappe_compress.onnx.quantize._nodes import (
    ACTIVATIONS,
    candidates,
    is_move,
    limits,
    operands,
    telling_range,
)
from frappe_compress.onnx.quantize._ranges import equalise
from frappe_compress.onnx.quantize._writer import Grid, Writer, levels_of

if TYPE_CHECKING:
    from onnx import ModelProto

_WITH_MACS = ("Conv", "ConvTranspose", "Gemm", "MatMul")


def _grid(low: float, high: float) -> Grid:
    step = float(np.float32((high - low) / 255))
    if not 1e-30 < step < math.inf:
        return 1.0, 0
    return step, round(-low / step)


def _within(grid: Grid, held: tuple[float, float]) -> Grid:
    """The runtime drops an activation only if the grid after it ends within its limits."""
    step, zero = grid
    low, high = held
    zero = 0 if low == 0 else 255 if high == 0 else zero
    most = min(-low / zero if zero else math.inf, high / (255 - zero) if zero < 255 else math.inf)
    return (float(np.float32(most * (1 - 1e-6))) if step > most > 0 else step), zero


class Quantiser:
    """Measures the values in a graph once, and then quantises any set of its ``nodes``.

    Activations are unsigned, with one range for each tensor. Weights are signed, with a step for
    each output. A node is known by the name of its output.

    Channels are equalised on the ``first`` batches, and ranges are measured on ``batches``. Those
    must hold further inputs, or every channel would just reach its limit, and new inputs would pass
    it. Without ``first``, the graph is rough, and good only to time. For a runtime whose kernels
    have the following nodes ``fused`` into them, only what the nodes read is rounded.
    """

    def __init__(
        self,
        graph: Graph,
        batches: Sequence[Batch],
        first: Sequence[Batch] = (),
        fused: bool = False,
    ) -> None:
        self._fused = fused
        self._graph = graph = graph.copy()
        rough = not first
        if not rough:
            equalise(graph, first, fused)
        nodes = candidates(graph, fused)
        self.nodes = [node.output[0] for node in nodes]
        self._grids: dict[str, Grid] = {}
        self._weights: dict[str, Rounded] = {}
        self._example = min(batches, key=len)
        self._calibrate(nodes, batches, rough)

    def _calibrate(self, nodes: list[Node], batches: Sequence[Batch], rough: bool) -> None:
        names = {name for node in nodes for name in operands(node)}
        names.update(() if self._fused else (node.output[0] for node in nodes))
        roundings = {product: Rounding(product) for product in products(self._graph)}
        names -= {node.output[0] for node in nodes if is_move(self._graph, node)}
        names |= {product.node.input[0] for product in roundings if not rough}
        lows, highs = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)
        generator = torch.Generator("cpu").manual_seed(0)
        for name, value in values_in(self._graph, names, batches):
            low, high = value.aminmax() if value.numel() else (0.0, 0.0)
            lows[name] = min(lows[name], float(low))
            highs[name] = max(highs[name], float(high))
            for product, rounding in roundings.items():
                if product.node.input[0] == name and not rough:
                    places = math.ceil(rounding.places / len(batches))
                    rounding.add(product.patches(value, places, generator))
        readers = self._graph.readers()
        for name in lows:
            low, high = telling_range(self._graph, name, readers[name])
            self._grids[name] = _grid(max(lows[name], min(low, 0)), min(highs[name], max(high, 0)))
        for node in nodes:
            if node.op_type in ACTIVATIONS:
                name = node.output[0]
                self._grids[name] = _within(self._grids[name], limits(self._graph, node))
        self._pass_on_grids(nodes)
        self._share_grids(nodes)
        self._pass_on_grids(nodes)
        for product, rounding in roundings.items():
            input_step, _ = self._grids[product.node.input[0]]
            self._weights[product.node.output[0]] = rounding.finish(input_step)

    def _share_grids(self, nodes: list[Node]) -> None:
        """On one grid, the runtime moves the bytes as they are, and nothing is rounded twice."""
        grids, readers = self._grids, self._graph.readers()
        held = {node.output[0]: limits(self._graph, node) for node in self._graph.nodes}
        for node in reversed(nodes):
            if node.op_type != "Concat":
                continue
            joint = grids[node.output[0]]
            for name in node.input:
                alike = (grids[name][1] == 0) == (joint[1] == 0)
                if (
                    len(readers[name]) == 1
                    and alike
                    and _within(joint, held.get(name, (-math.inf, math.inf))) == joint
                ):
                    grids[name] = joint

    def _pass_on_grids(self, nodes: list[Node]) -> None:
        for node in nodes:
            if is_move(self._graph, node):
                self._grids[node.output[0]] = self._grids[node.input[0]]

    def _with_macs(self) -> list[Node]:
        return [node for node in self._graph.nodes if node.op_type in _WITH_MACS]

    @cached_property
    def _macs(self) -> dict[str, int]:
        probe = self._graph.copy()
        shape_of: dict[str, str] = {}
        probe.nodes = []
        for node in self._graph.nodes:
            probe.nodes.append(node)
            if node.op_type in _WITH_MACS:  # at once, or each value would be held to the end
                for name in {*node.input[:2], node.output[0]} - shape_of.keys():
                    shape_of[name] = probe.new_name(f"{name}_shape")
                    probe.nodes.append(probe.new_node("Shape", [name], shape_of[name]))
        shapes = dict(values_in(probe, shape_of.values(), [self._example]))
        macs = {}
        for node in self._with_macs():
            names = *node.input[:2], node.output[0]
            given, weight, result = (shapes[shape_of[name]].tolist() for name in names)
            each = math.prod(weight[1:]) if "Conv" in node.op_type else given[-1]
            places = math.prod(given if node.op_type == "ConvTranspose" else result)
            macs[node.output[0]] = each * places
        return macs

    def share_of_macs(self, nodes: Collection[str]) -> float:
        return sum(self._macs.get(name, 0) for name in nodes) / (sum(self._macs.values()) or 1)

    def float_share(self, read: Collection[str]) -> float:
        """The share of the MACs in float, if a runtime's integer kernels ``read`` just these."""
        names = (node.output[0] for node in self._with_macs())
        floats = [name for name in names if levels_of(name) not in read]
        return self.share_of_macs(floats) if floats else 0.0  # counting them takes a run

    def graph(self, nodes: Collection[str] | None = None) -> ModelProto:
        chosen = set(self.nodes if nodes is None else nodes)
        return Writer(self._graph.copy(), chosen, self._grids, self._weights).write(self._fused)
