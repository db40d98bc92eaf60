"""Exact rewrites of a network's first convolution. The fast int8 kernel takes channels by fours."""

from __future__ import annotations

import numpy as np

from frappe_compress.onnx import Graph, Product, attribute, extended, products, set_attribute


def widen_stem(graph: Graph) -> None:
    stem = next(iter(products(graph)), None)
    if stem is None or len(stem.kernel) != 2 or stem.groups > 1 or stem.weight.shape[1] >= 4:
        return
    if min(stem.kernel) > 1 and _halves_an_even_map(stem):
        _fold_stride(stem)
    elif stem.weight.shape[1] == 3 and not stem.is_pointwise:
        _add_channel(stem)


def _halves_an_even_map(conv: Product) -> bool:
    sides = conv.graph.shape(conv.node.input[0])[2:]
    even = len(sides) == 2 and all(side is not None and side % 2 == 0 for side in sides)
    return even and conv.strides == [2, 2] and attribute(conv.node, "dilations", [1, 1]) == [1, 1]


def _fold_stride(conv: Product) -> None:
    """Stack each 2×2 of pixels as channels. Then the kernel has half the side, and no stride."""
    kernel = np.array(conv.kernel)
    before, after = np.reshape(conv.pads, (2, 2))
    leading = before % 2  # zeros before the kernel, so that it starts on a whole 2×2
    trailing = (leading + kernel) % 2
    halved = (leading + kernel + trailing) // 2
    new_before = (before + leading) // 2
    new_after = (before + after - kernel) // 2 + halved - new_before  # gives the same outputs
    weight = np.pad(conv.weight, [(0, 0), (0, 0), *zip(leading, trailing, strict=True)])
    outputs, inputs = weight.shape[:2]
    weight = weight.reshape(outputs, inputs, halved[0], 2, halved[1], 2)
    conv.weight = weight.transpose(0, 3, 5, 1, 2, 4).reshape(outputs, 4 * inputs, *halved)
    set_attribute(conv.node, "kernel_shape", halved.tolist())
    set_attribute(conv.node, "strides", [1, 1])
    set_attribute(conv.node, "pads", [*new_before.tolist(), *new_after.tolist()])
    _put_before(conv, "SpaceToDepth", blocksize=2)


def _add_channel(conv: Product) -> None:
    conv.weight = extended(conv.weight, 1, 1)
    pads = conv.graph.integers(0, 0, 0, 0, 0, 1, 0, 0)
    _put_before(conv, "Pad", pads)


def _put_before(conv: Product, kind: str, *constants: str, **attributes: int) -> None:
    graph, source = conv.graph, conv.node.input[0]
    conv.node.input[0] = graph.new_name(f"{source}_wide")
    node = graph.new_node(kind, [source, *constants], conv.node.input[0], **attributes)
    graph.replace(conv.node, [node, conv.node])
