"""One layer or block as an ONNX graph to time. Exporting it would take a thousand times longer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from torch import nn

if TYPE_CHECKING:
    from onnx import ModelProto


def layer_graph(
    stages: Sequence[nn.Module], shape: Sequence[int], spatial: bool, int8: bool
) -> ModelProto:
    """Stock layers in a row, with made-up weights, for inputs of ``shape``.

    Inside a model, values come and go in the runtime's own layout, and a layer that cannot use it
    pays for two conversions. So in float the layers stand between two poolings, which do use it.
    In int8 that layout is channels-last, and the graph takes and gives ``uint8`` in it.
    """
    from onnx import TensorProto, helper, numpy_helper

    nodes: list[Any] = []
    constants: list[Any] = []

    def constant(value: Any, dtype: Any) -> str:
        constants.append(numpy_helper.from_array(np.asarray(value, dtype), f"c{len(constants)}"))
        return str(constants[-1].name)

    def node(kind: str, *inputs: str, **options: Any) -> str:
        nodes.append(helper.make_node(kind, inputs, [name := f"v{len(nodes)}"], **options))
        return name

    def convert(kind: str, name: str) -> str:
        return (
            node(kind, name, constant(0.1, np.float32), constant(128, np.uint8)) if int8 else name
        )

    value, axes = "input", range(2, len(shape)) if spatial else ()
    if axes and int8:
        shape = [shape[0], *shape[2:], shape[1]]
        value = node("Transpose", value, perm=[0, len(shape) - 1, *range(1, len(shape) - 1)])
    elif axes:
        value = node("MaxPool", value, kernel_shape=[1] * len(axes))
    for stage in stages:
        kind, options = _operation(stage)
        size = tuple(stage.get_parameter("weight").shape)[:: -1 if kind == "MatMul" else 1]
        if int8:
            count = size[axis := int(kind != "Conv")]
            scales = constant(np.full(count, 0.01), np.float32), constant(np.zeros(count), np.int8)
            weight = node("DequantizeLinear", constant(np.ones(size), np.int8), *scales, axis=axis)
        else:
            weight = constant(np.full(size, 0.01), np.float32)
        value = convert(
            "QuantizeLinear", node(kind, convert("DequantizeLinear", value), weight, **options)
        )
    if axes:
        value = (
            node("Transpose", value, perm=[0, *axes, 1])
            if int8
            else node("GlobalAveragePool", value)
        )
    elif not stages:
        value = node("Identity", value)
    dtype = TensorProto.UINT8 if int8 else TensorProto.FLOAT
    ends = (
        [helper.make_tensor_value_info("input", dtype, shape)],
        [helper.make_tensor_value_info(value, dtype, None)],
    )
    graph = helper.make_graph(nodes, "layer", *ends, constants)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 18)], ir_version=9)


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
