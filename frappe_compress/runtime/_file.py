"""An ONNX file, before or after it is written: run it, time it, judge it, save it."""

from __future__ import annotations

import copy
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

from torch import nn

from frappe_compress._files import PathLike, replacing
from frappe_compress._state import same_noise
from frappe_compress.data._batch import Batch
from frappe_compress.data._logits import from_values
from frappe_compress.data._outputs import Answer
from frappe_compress.objective._compare import Judge, Reference
from frappe_compress.objective._fidelity import Fidelity
from frappe_compress.runtime._axes import Sizes, resized
from frappe_compress.runtime._clock import Timer, timed
from frappe_compress.runtime._onnx import Session, comparable, feed
from frappe_compress.sampling._samples import Samples

if TYPE_CHECKING:
    from onnx import ModelProto

FLOAT, INT8 = PRECISIONS = ("float32", "int8")

_BURST_MS = 40.0
_FEW = 32  # samples that are judged at each other size
_WORSE = 1.25  # times the error at the usual size, from which another size speaks for the file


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
    """``floats`` are the nodes of an int8 file that stay in float since rounding harms them.

    ``other_sizes`` are those at which it is judged too, if it is for any size.
    """

    graph: ModelProto
    precision: str = FLOAT
    floats: tuple[str, ...] = ()
    other_sizes: tuple[Sizes, ...] = ()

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
        """Compare it with ``model`` on the verdict's share of ``samples``, which are for files.

        The verdict covers its ``other_sizes`` too.
        """

        def compared(batches: Iterable[Batch]) -> Fidelity:
            moved = (batch.to(model) for batch in batches)
            runs = ((batch, self.answer(batch), plain_answer(model, batch)) for batch in moved)
            return samples.verdict_on(runs)

        usual = compared(samples.batches(samples.verdict, "streamed"))
        verdict = usual
        for sizes in self.other_sizes:
            few = [resized(sample, sizes) for sample in samples.verdict[:_FEW]]
            other = compared(samples.batches(few, "streamed"))
            if other.error <= _WORSE * usual.error:
                verdict = _covering(verdict, other)
            elif other.error > verdict.error:
                doubt = (
                    f"that is on inputs of {few[0].describe()}, and at the calibration inputs' "
                    f"size the outputs differ by {usual.error:.1f}%; calibrate on inputs of "
                    "all the sizes that the file will get"
                )
                verdict = replace(other, doubts=(*other.doubts, doubt))
        return verdict

    def save(self, path: PathLike, metadata: Mapping[str, str] | None = None) -> None:
        graph = copy.deepcopy(self.graph) if metadata else self.graph
        for key, value in (metadata or {}).items():
            graph.metadata_props.add(key=key, value=value)
        with replacing(path) as scratch:
            scratch.write_bytes(graph.SerializeToString())


def _covering(usual: Fidelity, other: Fidelity) -> Fidelity:
    """With intervals that reach the other verdict's errors."""
    changes: dict[str, Any] = {}
    for name, error in (("error_interval", other.error), ("scaled_interval", other.scaled_error)):
        interval = getattr(usual, name)
        if interval is not None and error is not None:
            changes[name] = interval[0], max(interval[1], error)
    return replace(usual, **changes)
