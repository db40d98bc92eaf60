"""What a file needs to be handed to others: nothing private, and the lowest valid versions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from frappe_compress.onnx._graph import Node, attribute

if TYPE_CHECKING:
    from onnx import ModelProto

_LOWEST = 13  # the first set with a scale for each channel
_WRAP = 19  # the first set that has circular padding and deformable convolutions


def _graphs(graph: Any) -> Iterator[Any]:
    yield graph
    for node in graph.node:
        for entry in node.attribute:
            if entry.HasField("g"):
                yield from _graphs(entry.g)


def strip(message: Any) -> None:
    """Drop the exporter's notes, which hold stack traces with folders and lines of source."""
    for name, field in message.DESCRIPTOR.fields_by_name.items():
        if name in ("metadata_props", "doc_string"):
            message.ClearField(name)
        elif field.message_type is not None and name != "type":
            value = getattr(message, name)
            single = hasattr(value, "DESCRIPTOR")
            for part in ([value] if message.HasField(name) else []) if single else value:
                strip(part)


def _first_version(node: Node, opset: int) -> int:
    """The lowest operator set in which the node means what it does in ``opset``.

    torch writes a few nodes of set 19 into a graph of set 18. The two differ only by additions.
    """
    from onnx import defs

    if node.op_type == "Pad" and attribute(node, "mode") == "wrap":
        return max(_WRAP, defs.get_schema("Pad", opset).since_version)
    for version in (opset, _WRAP):
        try:
            return int(defs.get_schema(node.op_type, version).since_version)
        except defs.SchemaError:
            continue
    return opset


def with_lowest_versions(proto: ModelProto) -> ModelProto:
    from onnx import helper

    graphs = [part for top in (proto.graph, *proto.functions) for part in _graphs(top)]
    nodes = [node for graph in graphs for node in graph.node]
    domains = {"", *(node.domain for node in nodes)}
    for entry in list(proto.opset_import):
        if entry.domain not in domains:
            proto.opset_import.remove(entry)
        elif not entry.domain and not proto.functions:
            standard = (node for node in nodes if not node.domain)
            entry.version = max([_LOWEST, *(_first_version(n, entry.version) for n in standard)])
    lowest = helper.find_min_ir_version_for(list(proto.opset_import), ignore_unknown=True)
    proto.ir_version = max(lowest, 8 if proto.functions else 0)
    return proto
