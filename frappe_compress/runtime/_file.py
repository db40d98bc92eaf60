"""An ONNX file, before or after it is written: run it, time it, judge it, save it."""

from __future__ import annotations

import copy
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

from torch import nn

from frappe_compress._files import PathLike, replacing
from frappe_compress._state import same_noise
from frappe_compress.data._batch import Batch
from frappe_compress.data._logits import from_values
from frappe_compress.data._outputs import Answer
from frappe_compress.objective._compare import Judge, Reference
from frappe_compress.objective._fidelity import Fidelity
from frappe_compress.runtime._clock import Timer, timed
from frappe_compress.runtime._onnx import Session, comparable, feed
from frappe_compress.sampling._samples import Samples

if TYPE_CHECKING:
    from onnx import ModelProto

FLOAT, INT8 = PRECISIONS = ("float32", "int8")

_BURST_MS = 40.0


def plain_answer(model: nn.Module, batch: Batch) -> Answer:
    """A torch model's answer as its file would give it, to a batch that is for files."""
    with same_noise():
        output = batch.run(model)
    return output if isinstance(output, Answer) else from_values(comparable(output))


def plain_reference(model: nn.Module, batches: Iterable[Batch], judge: Judge) -> Reference:
    """What to compare files with."""
    moved = [batch.to(model) for batch in batches]
    return Reference(moved, map(partial(plain_answer, model), moved), judge)


def graph_timer(graph: ModelProto, batch: Batch, burst_ms: float) -> Timer:
    """Each time is the median of the runs in a burst.

    A deployed file runs again and again. After a pause, its threads and the CPU's caches take
    several short runs to warm up.
    """
    session = Session(graph)
    run = partial(session.session.run, None, feed(session.names, batch))
    run()  # onnxruntime plans its memory in the first run, and allocates it anew in the second

    def burst() -> float:
        times = [timed(run)]
        while sum(times) < burst_ms:
            times.append(timed(run))
        return statistics.median_low(times)

    return burst


@dataclass(frozen=True, eq=False)
class File:
    """``floats`` are the nodes of an int8 file that were kept in float since rounding harms them.

    ``float_share`` is the share of the MACs that run in float, for whatever reason.
    """

    graph: ModelProto
    precision: str = FLOAT
    floats: tuple[str, ...] = ()
    float_share: float = 1.0

    @cached_property
    def session(self) -> Session:
        return Session(self.graph, keep_memory=False)

    def answer(self, batch: Batch) -> Answer:
        outputs = self.session.outputs(batch)
        if batch.observe is None:
            return from_values(outputs)
        answer: Answer = batch.observe(None, lambda: outputs)
        return answer

    def timer(self, batch: Batch) -> Timer:
        return graph_timer(self.graph, batch, _BURST_MS)

    def verdict(self, model: nn.Module, samples: Samples) -> Fidelity:
        """Compare it with ``model`` on the verdict's share of ``samples``, which are for files."""
        batches = (batch.to(model) for batch in samples.batches(samples.verdict, "streamed"))
        runs = ((batch, self.answer(batch), plain_answer(model, batch)) for batch in batches)
        return samples.verdict_on(runs)

    def save(self, path: PathLike, metadata: Mapping[str, str] | None = None) -> None:
        graph = copy.deepcopy(self.graph) if metadata else self.graph
        for key, value in (metadata or {}).items():
            graph.metadata_props.add(key=key, value=value)
        with replacing(path) as scratch:
            scratch.write_bytes(graph.SerializeToString())
