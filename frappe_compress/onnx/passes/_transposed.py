"""A transposed convolution as an ordinary one and a shuffle, both of which run in int8."""

from __future__ import annotations

import math

import numpy as np

from frappe_compress.onnx import Graph, Node, attribute


def shuffle_transposed(graph: Graph) -> None:
    """Each place within a stride gets output channels of its own, which are then interleaved."""
    nodes, graph.nodes = graph.nodes, []
    for node in nodes:
        if not _rewritten(graph, node):
            graph.nodes.append(node)
    graph.prune()


def _is_plain(graph: Graph, node: Node) -> bool:
    if node.op_type != "ConvTranspose" or not graph.constants.keys() >= {*node.input[1:]} - {""}:
        return False
    usual = {"group": 1, "auto_pad": "NOTSET", "output_shape": None}
    return (
        all(attribute(node, name, value) == value for name, value in usual.items())
        and set(attribute(node, "dilations", [1])) == {1}
        and graph.constants[node.input[1]].dtype == np.float32
    )


def _rewritten(graph: Graph, node: Node) -> bool:
    if not _is_plain(graph, node):
        return False
    weight = graph.constants[node.input[1]]
    kernel = np.array(weight.shape[2:])
    strides = np.array(attribute(node, "strides", [1] * len(kernel)))
    idle = -kernel % strides  # taps, which fill the last stride
    front, back = np.reshape(attribute(node, "pads", [0, 0] * len(kernel)), (2, -1))
    back = back + idle - attribute(node, "output_padding", 0)
    if (back < 0).any():
        return False
    name = node.output[0]
    phases = _by_phase(np.pad(weight, [(0, 0), (0, 0), *((0, n) for n in idle)]), strides.tolist())
    inputs = [node.input[0], graph.new_constant(f"{name}_weight", phases)]
    if any(node.input[2:]):
        bias = np.tile(graph.constants[node.input[2]], strides.prod())
        inputs.append(graph.new_constant(f"{name}_bias", bias))
    taps = phases.shape[2:]
    value = graph.append("Conv", inputs, kernel_shape=taps, pads=[n - 1 for n in taps] * 2)
    value = _interleaved(graph, value, strides.tolist(), weight.shape[1])
    if front.any() or back.any():
        ends = [-n if n else np.iinfo(np.int64).max for n in back]
        limits = front, ends, range(2, weight.ndim)
        graph.append("Slice", [value, *(graph.integers(*limit) for limit in limits)])
    graph.nodes[-1].output[0] = name
    return True


def _by_phase(weight: np.ndarray, strides: list[int]) -> np.ndarray:
    """From (inputs, outputs, *kernel) to (phases × outputs, inputs, *taps)."""
    inputs, outputs, *kernel = weight.shape
    split = [n for side, step in zip(kernel, strides, strict=True) for n in (side // step, step)]
    tap_axes = tuple(range(2, 2 + len(split), 2))
    weight = np.flip(weight.reshape(inputs, outputs, *split), tap_axes)
    weight = weight.transpose(*(axis + 1 for axis in tap_axes), 1, 0, *tap_axes)
    return weight.copy().reshape(math.prod(strides) * outputs, inputs, *split[::2])


def _interleaved(graph: Graph, value: str, strides: list[int], channels: int) -> str:
    """With the channels last, as int8 kernels have them, it copies long runs or nothing."""
    count = len(strides)
    axes = range(1, count + 1)
    value = graph.append("Transpose", [value], perm=[0, *(axis + 1 for axis in axes), 1])
    shape = graph.integers(0, -1, channels)
    if count > 1:
        shape = graph.append(
            "Mul", [graph.append("Shape", [value]), graph.integers(1, *strides, 0)]
        )
        shape = graph.append("Add", [shape, graph.integers(0, *[0] * count, channels)])
        split = graph.integers(0, *[0] * count, *strides[:-1], -1)
        order = [0, *(each for axis in axes for each in (axis, axis + count))]
        value = graph.append("Transpose", [graph.append("Reshape", [value, split])], perm=order)
    value = graph.append("Reshape", [value, shape])
    return graph.append("Transpose", [value], perm=[0, count + 1, *axes])
