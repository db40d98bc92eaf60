"""An ONNX graph in a form that is easy to edit."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from onnx import ModelProto

Node = Any  # onnx's NodeProto; onnx is imported only when it is used
Shape = tuple[int | None, ...]  # None stands for a free side


def attribute(node: Node, name: str, default: Any = None) -> Any:
    from onnx import helper

    for entry in node.attribute:
        if entry.name == name:
            value = helper.get_attribute_value(entry)
            return value.decode() if isinstance(value, bytes) else value
    return default


def set_attribute(node: Node, name: str, value: Any) -> None:
    from onnx import helper

    for entry in list(node.attribute):
        if entry.name == name:
            node.attribute.remove(entry)
    node.attribute.append(helper.make_attribute(name, value))


def read_by(node: Node) -> Iterator[str]:
    """The node's inputs, and whatever the branches inside it read."""
    yield from filter(None, node.input)
    for entry in node.attribute:
        if entry.HasField("g"):
            yield from (output.name for output in entry.g.output)
            for inner in entry.g.node:
                yield from read_by(inner)


class Graph:
    """Constants are never changed in place, so nodes and copies of the graph can share them.

    Attributes
    ----------
    nodes
        In the order in which they run.
    inputs, outputs
        Their names.
    """

    def __init__(self, proto: ModelProto) -> None:
        from onnx import numpy_helper, shape_inference

        self._shell = shape_inference.infer_shapes(proto)
        graph = self._shell.graph
        self.nodes: list[Node] = [copy.deepcopy(node) for node in graph.node]
        self.constants = {value.name: numpy_helper.to_array(value) for value in graph.initializer}
        self.inputs = [value.name for value in graph.input]
        self.outputs = [value.name for value in graph.output]
        self._types = {value.name: copy.deepcopy(value) for value in graph.value_info}
        self._names = {*self.constants, *(value.name for value in graph.input)}
        for node in self.nodes:
            self._names.update([node.name, *node.output])
        for field in ("node", "initializer", "value_info"):
            graph.ClearField(field)
        self._shell = copy.deepcopy(self._shell)  # only a copy lets go of what was cleared

    def copy(self) -> Graph:
        twin = copy.copy(self)
        twin.nodes = copy.deepcopy(self.nodes)
        twin.constants = dict(self.constants)
        twin._types = dict(self._types)
        twin._names = set(self._names)
        return twin

    def shape(self, name: str) -> Shape:
        """The value's shape as it was exported, or () if that is not known."""
        ends = (*self._shell.graph.input, *self._shell.graph.output)
        value = self._types.get(name) or next((end for end in ends if end.name == name), None)
        if value is None:
            return ()
        return tuple(side.dim_value or None for side in value.type.tensor_type.shape.dim)

    def forget_shape(self, name: str) -> None:
        self._types.pop(name, None)

    def readers(self) -> dict[str, list[Node]]:
        """For each value, the nodes that read it as the graph now stands."""
        readers = defaultdict(list)
        for node in self.nodes:
            for name in dict.fromkeys(read_by(node)):
                readers[name].append(node)
        return readers

    def only_readers(self) -> dict[str, Node]:
        """The values that go to the first input of one node and nowhere else, with that node."""
        return {
            name: nodes[0]
            for name, nodes in self.readers().items()
            if len(nodes) == 1 and nodes[0].input[:1] == [name] and name not in self.outputs
        }

    def new_name(self, hint: str) -> str:
        name = hint
        number = 1
        while name in self._names:
            number += 1
            name = f"{hint}_{number}"
        self._names.add(name)
        return name

    def new_constant(self, hint: str, value: Any) -> str:
        name = self.new_name(hint)
        self.constants[name] = np.asarray(value)
        return name

    def new_node(self, kind: str, inputs: Iterable[str], output: str, **attributes: Any) -> Node:
        """The caller puts it in its place among ``nodes``."""
        from onnx import helper

        name = self.new_name(f"{kind}_{output}")
        return helper.make_node(kind, list(inputs), [output], name, **attributes)

    def append(self, kind: str, inputs: Iterable[str], output: str = "", **attributes: Any) -> str:
        """Add a node at the end, and return the name of its output."""
        output = output or self.new_name(kind.lower())
        self.nodes.append(self.new_node(kind, inputs, output, **attributes))
        return output

    def integers(self, *values: int) -> str:
        return self.new_constant("integers", np.array(values, np.int64))

    def replace(self, old: Node, new: Iterable[Node]) -> None:
        place = next(place for place, node in enumerate(self.nodes) if node is old)
        self.nodes[place : place + 1] = new

    def needed_by(self, outputs: Iterable[str]) -> tuple[list[Node], set[str]]:
        """The nodes that these outputs depend on, and the values that those read."""
        names = set(outputs)
        nodes = []
        for node in reversed(self.nodes):
            if names.intersection(node.output):
                names.update(read_by(node))
                nodes.append(node)
        return nodes[::-1], names

    def prune(self) -> None:
        """Drop what the outputs do not need."""
        self.nodes, names = self.needed_by(self.outputs)
        self.constants = {name: value for name, value in self.constants.items() if name in names}

    def to_proto(self) -> ModelProto:
        nodes, names = self.needed_by(self.outputs)
        proto = self._holding(nodes)
        inner = names.difference(self.outputs)
        proto.graph.value_info.extend(info for name, info in self._types.items() if name in inner)
        return proto

    def part(
        self, nodes: Sequence[Node], inputs: Mapping[str, Any], outputs: Sequence[str]
    ) -> ModelProto:
        """Some nodes as a graph of their own, for arrays or lists of arrays like ``inputs``."""
        from onnx import helper

        proto = self._holding(nodes)
        graph = proto.graph
        graph.ClearField("input")
        graph.ClearField("output")
        for name, value in inputs.items():
            if isinstance(value, list):
                dtype = helper.np_dtype_to_tensor_dtype(value[0].dtype)
                graph.input.append(helper.make_tensor_sequence_value_info(name, dtype, None))
            else:
                dtype = helper.np_dtype_to_tensor_dtype(value.dtype)
                known = self.shape(name)
                shape = known if len(known) == value.ndim == 1 else [None] * value.ndim
                graph.input.append(helper.make_tensor_value_info(name, dtype, shape))
        graph.output.extend(map(helper.make_empty_tensor_value_info, outputs))
        return proto

    def _holding(self, nodes: Sequence[Node]) -> ModelProto:
        from onnx import numpy_helper

        proto = copy.deepcopy(self._shell)
        proto.graph.node.extend(nodes)
        names = {*self.outputs, *(name for node in nodes for name in read_by(node))}
        for name, value in self.constants.items():
            if name in names:
                proto.graph.initializer.append(numpy_helper.from_array(value, name))
        return proto
