"""ONNX graphs with made-up weights, to time. Exporting them would take far longer."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

from frappe_compress.blocks import CPBlock, same_sides
from frappe_compress.onnx import attribute

if TYPE_CHECKING:
    from onnx import ModelProto

_MODES = {"constant": "constant", "reflect": "reflect"}  # the others cost as much as "edge"


class _Builder:
    def __init__(self, int8: bool) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self._int8 = int8

    def constant(self, value: Any, dtype: Any) -> str:
        from onnx import numpy_helper

        name = f"made_up_constant_{len(self.constants)}"
        self.constants.append(numpy_helper.from_array(np.asarray(value, dtype), name))
        return name

    def node(self, kind: str, *inputs: str, **options: Any) -> str:
        from onnx import helper

        name = f"made_up_value_{len(self.nodes)}"
        self.nodes.append(helper.make_node(kind, inputs, [name], **options))
        return name

    def convert(self, kind: str, name: str) -> str:
        if not self._int8:
            return name
        return self.node(kind, name, self.constant(0.1, np.float32), self.constant(128, np.uint8))

    def _pad(self, value: str, sides: Sequence[int], mode: str) -> str:
        pads = self.constant([0, 0, *sides[-2::-2], 0, 0, *sides[::-2]], np.int64)
        return self.node("Pad", value, pads, mode=_MODES.get(mode, "edge"))

    def padding_before(self, layer: Any, node: Any) -> str:
        """The node's input, with any padding that the exporter folded into it from outside."""
        own = _operation(layer)[1]["pads"]
        extra = np.subtract(attribute(node, "pads", own), own).reshape(2, -1)
        if layer.transposed or not extra.any():
            return str(node.input[0])
        pads = np.pad(extra, [(0, 0), (2, 0)]).ravel()
        return self.node("Pad", node.input[0], self.constant(pads, np.int64))

    def layer(self, layer: Any, value: str, shape: Sequence[int]) -> str:
        """Add a dense layer or a block, with any padding of its own."""
        stages: list[Any] = list(layer) if isinstance(layer, CPBlock) else [layer]
        kernel = stages[1] if len(stages) > 2 else stages[0]
        for stage in stages:
            if stage is kernel and hasattr(layer, "extra_padding"):
                sides = layer.extra_padding or same_sides(list(shape), layer.reach, layer.steps)
                value = self._pad(value, sides, layer.extra_mode)
            kind, options = _operation(stage)
            if getattr(stage, "padding_mode", "zeros") != "zeros":
                value = self._pad(value, stage._reversed_padding_repeated_twice, stage.padding_mode)
                del options["pads"]
            weight = self._weight(stage, kind)
            value = self.convert("DequantizeLinear", value)
            value = self.node(kind, value, weight, **options)
            value = self.convert("QuantizeLinear", value)
        return value

    def _weight(self, stage: Any, kind: str) -> str:
        shape = tuple(stage.weight.T.shape if kind == "MatMul" else stage.weight.shape)
        if not self._int8:
            return self.constant(np.full(shape, 1 / np.prod(shape[1:])), np.float32)
        axis = 0 if kind == "Conv" else 1  # of the outputs
        levels = self.constant(np.ones(shape), np.int8)
        steps = self.constant(np.full(shape[axis], 0.01), np.float32)
        zeros = self.constant(np.zeros(shape[axis]), np.int8)
        return self.node("DequantizeLinear", levels, steps, zeros, axis=axis)


def layer_graph(
    layer: nn.Module | None, shape: Sequence[int], spatial: bool, int8: bool, fused: bool
) -> ModelProto:
    """One dense layer, one block or nothing, for inputs of ``shape`` with a free batch size.

    Inside a model, values come and go in the runtime's own layout, and a layer that cannot use it
    pays for two conversions. So in float the layers stand between two poolings, which do use it.
    In int8 that layout is channels-last, and the graph takes and gives ``uint8`` in it. A runtime
    with ``fused`` kernels uses int8 only on values that it has rounded itself, so it takes floats.
    """
    from onnx import TensorProto, helper

    builder = _Builder(int8)
    takes_levels = int8 and not fused
    given: list[int | str] = ["batch", *shape[1:]]
    value = "input" if takes_levels else builder.convert("QuantizeLinear", "input")
    axes = range(2, len(shape)) if spatial else ()
    if axes and takes_levels:
        given = ["batch", *shape[2:], shape[1]]
        value = builder.node(
            "Transpose", value, perm=[0, len(shape) - 1, *range(1, len(shape) - 1)]
        )
    elif axes and int8:
        kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(axes) - 1]
        scaling = kind(shape[1], shape[1], 1, groups=shape[1], device="meta")
        value = builder.layer(scaling, value, shape)
    elif axes:
        value = builder.node("MaxPool", value, kernel_shape=[1] * len(axes))
    value = builder.node("Identity", value) if layer is None else builder.layer(layer, value, shape)
    if axes and takes_levels:
        value = builder.node("Transpose", value, perm=[0, *axes, 1])
    elif not takes_levels:
        value = builder.convert("DequantizeLinear", value)
        value = builder.node("GlobalAveragePool", value) if axes else value
    dtype = TensorProto.UINT8 if takes_levels else TensorProto.FLOAT
    inputs = [helper.make_tensor_value_info("input", dtype, given)]
    outputs = [helper.make_tensor_value_info(value, dtype, None)]
    graph = helper.make_graph(builder.nodes, "layer", inputs, outputs, builder.constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)


def spliced(
    dense: ModelProto, calls: Sequence[Any], blocks: Mapping[Any, CPBlock]
) -> ModelProto | None:
    """The dense model's graph with blocks in it, or None unless its nodes match its ``calls``.

    Those are the model's convolutions, in the order in which they run.
    """
    shapes = {value.name: tuple(value.dims) for value in dense.graph.initializer}
    convs = [node for node in dense.graph.node if node.op_type in ("Conv", "ConvTranspose")]
    for layer in blocks:
        if layer not in calls or layer.padding_mode != "zeros" or hasattr(layer, "reach"):
            return None
    if [shapes.get(node.input[1]) for node in convs] != [layer.weight.shape for layer in calls]:
        return None
    layers = {node.output[0]: layer for node, layer in zip(convs, calls, strict=True)}
    builder = _Builder(int8=False)
    for node in dense.graph.node:
        layer = layers.get(node.output[0])
        if layer in blocks:
            builder.layer(blocks[layer], builder.padding_before(layer, node), ())
            builder.nodes[-1].input.extend(node.input[2:])  # the bias
            builder.nodes[-1].output[0] = node.output[0]
        else:
            builder.nodes.append(node)
    result = copy.deepcopy(dense)
    del result.graph.node[:]
    result.graph.node.extend(builder.nodes)
    result.graph.initializer.extend(builder.constants)
    return result


def _operation(stage: Any) -> tuple[str, dict[str, Any]]:
    if isinstance(stage, nn.Linear):
        return "MatMul", {}
    sides = stage._reversed_padding_repeated_twice
    options = {
        "kernel_shape": stage.kernel_size,
        "strides": stage.stride,
        "dilations": stage.dilation,
        "group": stage.groups,
        "pads": [*sides[-2::-2], *sides[::-2]],
    }
    if stage.transposed:
        return "ConvTranspose", options | {"output_padding": stage.output_padding}
    return "Conv", options
