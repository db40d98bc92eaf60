"""Channels that can be scaled where they are made, and scaled back where they are used."""

from __future__ import annotations

from dataclasses import dataclass, field

from frappe_compress.onnx import Graph, Node, Product, read_by

# A positive factor on a channel passes through these unchanged.
_BENDS = ("Relu", "LeakyRelu")
_ON_MAPS = ("MaxPool", "AveragePool", "GlobalAveragePool", "Resize")


@dataclass(eq=False)
class Stream:
    """The outputs of one product, or of several that are added up, as in a residual stage.

    Attributes
    ----------
    sums
        The names of the values that add them.
    users
        The products that read them.
    """

    makers: list[Product]
    sums: list[str] = field(default_factory=list)
    users: list[Product] = field(default_factory=list)

    @property
    def is_map(self) -> bool:
        return self.makers[0].is_conv

    def fits(self, other: Stream) -> bool:
        """Whether a sum of the two pairs their channels one to one."""
        mine, theirs = self.makers[0], other.makers[0]
        return mine.weight.ndim == theirs.weight.ndim and len(mine.weight) == len(theirs.weight)


def streams(graph: Graph) -> list[Stream]:
    """Those that can be scaled."""
    held: dict[str, Stream] = {}  # by the name of each value
    escaping = list(graph.outputs)
    for node in graph.nodes:
        if not _follow(graph, node, held):
            escaping += read_by(node)
    escaped = {held[name] for name in escaping if name in held}
    every = dict.fromkeys(held.values())
    return [stream for stream in every if stream.users and stream not in escaped]


def _follow(graph: Graph, node: Node, held: dict[str, Stream]) -> bool:
    """Note what the node does with streams. Return whether it can take them scaled."""
    kind: str = node.op_type
    name = node.output[0]
    stream = held.get(node.input[0]) if node.input else None
    scaled = [operand for operand in node.input if operand in held]
    if len(scaled) == 1 and (kind == "Mul" or (kind == "Div" and stream is not None)):
        held[name] = held[scaled[0]]  # as with a gate, or a mean of branches
        return held[name].is_map and graph.shape(name)[1:] == graph.shape(scaled[0])[1:] != ()
    product = Product.of(graph, node)
    if product is not None:
        held[name] = Stream([product])
    if stream is None:
        return False
    if product is not None:
        stream.users.append(product)
        return stream.is_map == product.is_conv
    if kind in _BENDS or (kind in _ON_MAPS and stream.is_map):
        held[name] = stream
        return True
    if kind == "Add" and node.input[1] in held and stream.fits(held[node.input[1]]):
        _merge(stream, held[node.input[1]], held)
        stream.sums.append(name)
        held[name] = stream
        return True
    return kind == "Shape"


def _merge(stream: Stream, other: Stream, held: dict[str, Stream]) -> None:
    if other is stream:
        return
    stream.makers += other.makers
    stream.sums += other.sums
    stream.users += other.users
    for name in held:
        if held[name] is other:
            held[name] = stream
