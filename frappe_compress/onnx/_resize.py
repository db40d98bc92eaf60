"""Making a graph round as torch does when it resizes, where onnxruntime would round otherwise."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from frappe_compress.onnx._graph import Graph, Node, attribute

_FLOAT, _INT64, _DOUBLE = 1, 7, 11  # ONNX's numbers for them
_ARITHMETIC = ("Mul", "Div", "Add", "Sub", "Floor", "Ceil", "Round", "Sqrt")
_SIDES = np.arange(1, 2**14)  # on which a factor is tried


def round_as_torch(graph: Graph, floats: Iterable[float]) -> None:
    """``floats`` are the numbers in the model's source, in their full precision."""
    with np.errstate(over="ignore"):
        doubles = {float(np.float32(value)): value for value in floats}
    _compute_sizes_in_double(graph, doubles)
    for node in [node for node in graph.nodes if node.op_type == "Resize"]:
        _mend(_Nodes(graph, node.output[0]), node, doubles)
    graph.prune()


class _Nodes:
    """New nodes in the order in which they run. An input that is no name becomes a constant."""

    def __init__(self, graph: Graph, hint: str) -> None:
        self.graph = graph
        self._hint = hint
        self._nodes: list[Node] = []

    def __call__(self, kind: str, *inputs: Any, **attributes: Any) -> str:
        graph, hint = self.graph, self._hint
        names = [v if isinstance(v, str) else graph.new_constant(f"{hint}_part", v) for v in inputs]
        self._nodes.append(graph.new_node(kind, names, graph.new_name(hint), **attributes))
        return str(self._nodes[-1].output[0])

    def append(self, node: Node) -> None:
        self._nodes.append(node)

    def replace(self, old: Node, output: str) -> None:
        self._nodes[-1].output[0] = output
        self.graph.replace(old, self._nodes)


def _compute_sizes_in_double(graph: Graph, doubles: dict[float, float]) -> None:
    """Python's int(90 * 0.7) is 62. In single precision it is 63."""
    makers = {node.output[0]: node for node in graph.nodes}
    sizes = set(graph.constants)
    for node in graph.nodes:
        if node.op_type == "Shape" or sizes.issuperset(filter(None, node.input)):
            sizes.update(node.output)

    def in_double(name: str, add: _Nodes, inexact: list[bool]) -> str:
        if name in graph.constants and graph.constants[name].shape == ():
            single = float(graph.constants[name])
            inexact.append(doubles.get(single, single) != single)
            return graph.new_constant(name, np.float64(doubles.get(single, single)))
        node = makers[name]
        if node.op_type == "Cast" and attribute(node, "to") == _FLOAT and not graph.shape(name):
            return add("Cast", node.input[0], to=_DOUBLE)
        if node.op_type not in _ARITHMETIC:
            raise KeyError(name)
        inexact.append(node.op_type == "Div" and node.input[1] not in graph.constants)
        return add(node.op_type, *(in_double(each, add, inexact) for each in node.input))

    for node in list(graph.nodes):
        if node.op_type == "Cast" and attribute(node, "to") == _INT64 and node.input[0] in sizes:
            add = _Nodes(graph, node.output[0])
            inexact: list[bool] = []
            try:
                add("Cast", in_double(node.input[0], add, inexact), to=_INT64)
            except KeyError:  # it is more than arithmetic on sizes
                continue
            if any(inexact):
                add.replace(node, node.output[0])


def _same_sources(count: int, torch_step: float, runtime_factor: float) -> bool:
    """For each of ``count`` new places, torch multiplies by a step, and onnxruntime divides."""
    places = np.arange(count, dtype=np.float32)
    ours, theirs = places * np.float32(torch_step), places / np.float32(runtime_factor)
    return np.array_equal(np.floor(ours), np.floor(theirs))


def _runtime_sides(sides: np.ndarray, factor: float) -> Any:
    return np.floor(sides.astype(np.float32) * np.float32(factor))


def _is_exact(factor: float, old: int | None, nearest: bool) -> bool:
    sides = _SIDES if old is None else np.array([old])
    new = np.floor(sides * factor)
    same_sizes = np.array_equal(new, _runtime_sides(sides, factor))
    return same_sizes and (not nearest or _same_sources(int(new[-1]), 1 / factor, factor))


def _mend(add: _Nodes, node: Node, doubles: dict[float, float]) -> None:
    graph, source, target = add.graph, node.input[0], node.output[0]
    before, after = graph.shape(source), graph.shape(target)
    nearest = attribute(node, "mode", "nearest") == "nearest"
    if attribute(node, "axes") or (nearest and attribute(node, "nearest_mode") != "floor"):
        return
    by_sizes = any(node.input[3:])
    factors: dict[int, float] = {}
    if by_sizes:
        pairs = dict(enumerate(zip(before, after, strict=False)))
        axes = list(pairs)[2:]
        known = all(None not in pairs[axis] for axis in axes)
        sides: Any = (pairs[axis] for axis in axes)
        if not nearest or (known and all(_same_sources(n, o / n, n / o) for o, n in sides)):
            return
    else:
        scales = graph.constants.get(node.input[2], np.ones(1))
        factors = {a: doubles.get(s, s) for a, s in enumerate(scales.tolist()) if s != 1}
        axes = list(factors)
        if all(_is_exact(factors[a], before[a] if before else None, nearest) for a in axes):
            return
    shape = add("Shape", source)

    def new_side(axis: int) -> str:
        if by_sizes:
            return add("Gather", node.input[3], np.int64(axis))
        old = add("Cast", add("Gather", shape, np.int64(axis)), to=_DOUBLE)
        return add("Cast", add("Mul", old, np.float64(factors[axis])), to=_INT64)

    if nearest:
        value = source
        for axis in reversed(axes):  # the last axis is the slowest, so it gets the smallest map
            old, new = add("Gather", shape, np.int64(axis)), new_side(axis)
            step: Any = np.float32(1 / factors.get(axis, 1))
            if by_sizes:
                step = add("Div", add("Cast", old, to=_FLOAT), add("Cast", new, to=_FLOAT))
            places = add("Cast", add("Range", np.int64(0), new, np.int64(1)), to=_FLOAT)
            rows = add("Cast", add("Mul", places, step), to=_INT64)
            value = add("Gather", value, add("Min", rows, add("Sub", old, np.int64(1))), axis=axis)
        add.replace(node, target)
        return
    first = np.zeros(1, np.int64)
    ends = add("Concat", *(add("Unsqueeze", new_side(axis), first) for axis in axes), axis=0)
    if attribute(node, "coordinate_transformation_mode") == "align_corners":
        node.input[2:] = ["", add("ScatterElements", shape, np.array(axes, np.int64), ends)]
        add.append(node)
    else:  # the factor sets the places too, so it stays, rounded up, and any extra row is cut
        raised = scales.copy()
        for axis, factor in factors.items():
            if (_runtime_sides(_SIDES, factor) < np.floor(_SIDES * factor)).any():
                raised[axis] = np.nextafter(scales[axis], np.float32(np.inf))
        node.input[2] = graph.new_constant(f"{target}_scales", raised)
        node.output[0] = graph.new_name(f"{target}_uncut")
        add.append(node)
        add("Slice", node.output[0], first.repeat(len(axes)), ends, np.array(axes, np.int64))
    add.replace(node, target)
