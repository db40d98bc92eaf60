"""The values inside a graph, a few at a time, so that memory does not grow with its depth."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from frappe_compress._memory import release_memory
from frappe_compress.core import Batch
from frappe_compress.onnx._graph import Graph, Node, read_by
from frappe_compress.onnx._session import Session, feed

_AT_ONCE = 4  # wanted values that one stage gives


@dataclass
class _Stage:
    """Some nodes in a row. ``alive`` are the values that later stages read."""

    nodes: list[Node] = field(default_factory=list)
    wanted: list[str] = field(default_factory=list)
    alive: set[str] = field(default_factory=set)
    session: Session | None = None

    def run(self, graph: Graph, values: dict[str, Any]) -> dict[str, Any]:
        made = [name for node in self.nodes for name in node.output]
        outputs = [name for name in made if name in self.alive or name in self.wanted]
        if self.session is None:  # only a run shows the inputs' types
            read = {name for node in self.nodes for name in read_by(node)}
            inputs = {name: value for name, value in values.items() if name in read}
            self.session = Session(graph.part(self.nodes, inputs, outputs), keep_memory=False)
        given = {name: values[name] for name in self.session.names}
        return dict(zip(outputs, self.session.session.run(None, given), strict=True))


def _stages(graph: Graph, names: set[str]) -> list[_Stage]:
    stages: list[_Stage] = []
    for node in graph.needed_by(names)[0]:
        if not stages or len(stages[-1].wanted) >= _AT_ONCE:
            stages.append(_Stage())
        stages[-1].nodes.append(node)
        stages[-1].wanted += [name for name in node.output if name in names]
    read: set[str] = set()
    for stage in reversed(stages):
        stage.alive = set(read)
        read.update(name for node in stage.nodes for name in read_by(node))
    return stages


def values_in(
    graph: Graph, names: Iterable[str], batches: Sequence[Batch]
) -> Iterator[tuple[str, Tensor]]:
    """Each of these values with its name, batch after batch."""
    wanted = set(names)
    stages = _stages(graph, wanted)
    for index, batch in enumerate(batches):
        values = feed(graph.inputs, batch)
        yield from ((name, torch.from_numpy(values[name])) for name in values if name in wanted)
        for stage in stages:
            values |= stage.run(graph, values)
            yield from ((name, torch.from_numpy(values[name])) for name in stage.wanted)
            values = {name: value for name, value in values.items() if name in stage.alive}
            if not index:  # new sessions split the heap; later it would only cost page faults
                release_memory()
    release_memory()
