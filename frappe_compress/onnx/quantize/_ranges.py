"""Exact changes that let a tensor's channels share one range."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from frappe_compress.core import Batch
from frappe_compress.onnx import Graph, Node, Product, products, values_in
from frappe_compress.onnx.quantize._nodes import candidates, feeding_products
from frappe_compress.onnx.quantize._streams import Stream, streams

_MOST = 30.0  # the factor by which a channel is widened, so that an idle one does not blow up
_UNEVEN = 4.0  # ranges that differ by less are not worth more operations
_SMOOTH = ("HardSwish", "Elu", "Selu", "Mish", "Softplus")


class Range(NamedTuple):
    low: np.ndarray
    high: np.ndarray


def last_products(graph: Graph) -> list[Product]:
    """The heads: those whose outputs reach no other product."""
    feeding = feeding_products(graph)
    return [product for product in products(graph) if product.node.output[0] not in feeding]


def equalise(graph: Graph, batches: Sequence[Batch], fused: bool = False) -> None:
    """Scale and shift the outputs of products, and undo that in the weights that read them.

    A head has no such weights, and no factor passes through a smooth activation. There it is done
    and undone in float.
    """
    scalable, readers = streams(graph), graph.readers()
    heads = [product for product in last_products(graph) if product.is_conv and not fused]
    scaled = {maker.node.output[0] for stream in scalable for maker in stream.makers}
    bends = [bend for bend in _smooth_bends(graph, fused) if bend.input[0] not in scaled]
    axes = {head.node.output[0]: head.channel_axis for head in heads}
    axes |= {name: 1 for bend in bends for name in (bend.input[0], bend.output[0])}
    for stream in scalable:
        axes |= dict.fromkeys(_values_of(stream), stream.makers[0].channel_axis)
    ranges = _channel_ranges(graph, axes, batches)
    for stream in scalable:
        _equalise_stream(stream, readers, ranges)
    for head in heads:
        _equalise_head(head, ranges[head.node.output[0]])
    makers = {conv.node.output[0]: conv for conv in products(graph) if conv.is_conv and not fused}
    for bend in bends:
        source, name = bend.input[0], bend.output[0]
        users = [Product(graph, node) for node in readers[name]]
        if _equalise_after(bend, users, ranges[name]) and source in makers:
            _equalise_head(makers[source], ranges[source])
    graph.prune()


def _smooth_bends(graph: Graph, fused: bool) -> list[Node]:
    """Those that run in float, and that only convolutions read."""
    readers, in_int8 = graph.readers(), {node.output[0] for node in candidates(graph, fused)}
    convs = {conv.node.output[0] for conv in products(graph) if conv.is_conv}
    return [
        node
        for node in graph.nodes
        if node.op_type in (*_SMOOTH, *(("Mul", "Clip") if fused else ()))
        and node.input[0] in convs
        and node.output[0] not in {*in_int8, *graph.outputs}
        and all(reader.output[0] in convs for reader in readers[node.output[0]])
    ]


def _values_of(stream: Stream) -> list[str]:
    """Those whose ranges decide its factors."""
    return stream.sums or [stream.makers[0].node.output[0]]


def _channel_ranges(
    graph: Graph, axes: Mapping[str, int], batches: Sequence[Batch]
) -> dict[str, Range]:
    """``axes`` has each value's name, and the axis of its channels."""
    ranges: dict[str, Range] = {}
    for name, value in values_in(graph, axes, batches):
        channels = value.movedim(axes[name], 0)[..., None]  # a vector has no other axis
        others = list(range(1, channels.ndim))
        low, high = channels.amin(others).numpy(), channels.amax(others).numpy()
        seen = ranges.get(name, Range(low, high))
        ranges[name] = Range(np.minimum(seen.low, low), np.maximum(seen.high, high))
    return ranges


def _scales(peaks: np.ndarray) -> np.ndarray:
    """The factors that bring each channel's peak to the typical one."""
    if not np.isfinite(peaks).all() or not (peaks > 0).any():
        return np.ones_like(peaks)
    typical = np.median(peaks[peaks > 0])
    return np.asarray(typical / np.maximum(peaks, typical / _MOST))


def _equalise_stream(
    stream: Stream, readers: Mapping[str, list[Node]], ranges: Mapping[str, Range]
) -> None:
    names = _values_of(stream)
    kinds = {node.op_type for name in names for node in readers[name]}
    direct = kinds <= {"Conv", "Gemm"} and stream.makers[0].takes_bias and not stream.sums
    low = np.min([ranges[name].low for name in names], axis=0)
    high = np.max([ranges[name].high for name in names], axis=0)
    shifts = np.zeros_like(low)
    if direct and not any(any(user.pads) for user in stream.users):
        shifts = np.nan_to_num((low + high) / 2, posinf=0, neginf=0)
    peaks = high - shifts
    if kinds != {"Relu"}:
        peaks = np.maximum(peaks, shifts - low)
    scales = _scales(peaks)
    if not direct:  # the peak of a channel that is mostly off is uncertain, so go only half way
        scales = np.sqrt(scales)
    for maker in stream.makers:
        maker.scale_outputs(scales, shifts)
    for user in stream.users:
        user.unscale_inputs(scales, shifts)


def _equalise_after(bend: Node, users: list[Product], seen: Range) -> bool:
    """If that spares the typical filter most of its rounding error."""
    graph, name, peaks = users[0].graph, bend.output[0], np.maximum(seen.high, -seen.low)
    shares = []
    for user in users:
        weights = np.square(user.filters).sum(3) + 1e-30
        own = weights * np.square(peaks).reshape(user.groups, 1, -1)
        shares.append(np.median(own.sum(2) / weights.sum(2)))
    if not _UNEVEN * np.sqrt(min(shares)) < peaks.max() < np.inf:
        return False
    scales = _scales(peaks)
    for user in users:
        user.unscale_inputs(scales, np.zeros_like(scales))
    factors = scales.astype(np.float32).reshape(-1, *[1] * len(users[0].kernel))
    bend.output[0] = graph.new_name(f"{name}_uneven")
    inputs = bend.output[0], graph.new_constant(f"{name}_factors", factors)
    graph.replace(bend, [bend, graph.new_node("Mul", inputs, name)])
    return True


def _equalise_head(head: Product, seen: Range) -> None:
    spans = seen.high - seen.low
    whole = max(seen.high.max(), 0) - min(seen.low.min(), 0)
    if not np.isfinite(whole) or whole <= _UNEVEN * spans.min(initial=whole, where=spans > 0):
        return
    shifts = (seen.low + seen.high) / 2
    scales = 1 / np.where(spans > 0, spans, 1)
    head.scale_outputs(scales, shifts)
    graph, name = head.graph, head.node.output[0]
    each_channel = -1, *[1] * len(head.kernel)
    span = graph.new_constant(f"{name}_span", (1 / scales).reshape(each_channel))
    middle = graph.new_constant(f"{name}_middle", shifts.reshape(each_channel))
    head.node.output[0] = graph.new_name(f"{name}_even")
    scaled = graph.new_node("Mul", [head.node.output[0], span], graph.new_name(f"{name}_centred"))
    shifted = graph.new_node("Add", [scaled.output[0], middle], name)
    graph.replace(head.node, [head.node, scaled, shifted])
