"""The verdict on a runnable: its comparison with the dense model, on inputs that are held out."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

from frappe_compress._progress import Progress
from frappe_compress.core import Answer, Batch, Drawn
from frappe_compress.evaluation._runnable import Runnable
from frappe_compress.fidelity import Fidelity, Judge, Reference
from frappe_compress.sampling import Samples

_FEW = 8, 32  # samples that are judged at each other size: at first, and if those do worse
_WORSE = 1.25  # times the error at the usual size, from which another size speaks for a file


def reference_on(dense: Runnable, batches: Iterable[Batch], judge: Judge) -> Reference:
    batches = list(batches)
    return Reference(batches, map(dense.answer, batches), judge)


def verdict(
    runnable: Runnable,
    dense: Runnable,
    samples: Samples,
    resizings: Sequence[Callable[[Batch], Batch]] = (),
    progress: Progress | None = None,
) -> Fidelity:
    """On the verdict's share of ``samples``. It also covers a few after each of ``resizings``."""
    samples = replace(samples, judge=replace(samples.judge, trained=runnable.is_trained))

    def runs(drawn: Drawn) -> Iterator[tuple[Batch, Answer, Answer]]:
        with (progress or Progress()).stage("checking the result", len(drawn)) as tick:
            for group in samples.groups(drawn, "streamed"):
                batch = samples.join(group)
                yield batch, runnable.answer(batch), dense.answer(batch)
                tick(len(group))

    result = usual = samples.verdict_on(runs(samples.verdict))
    for resize in resizings:
        for count in _FEW:
            few = list(map(resize, samples.verdict[:count]))
            other = samples.verdict_on(runs(few))
            if other.error <= _WORSE * usual.error or count >= len(samples.verdict):
                break
        if other.error <= _WORSE * usual.error:
            result = _covering(result, other)
        elif other.error > result.error:
            doubt = (
                f"that is on inputs of {few[0].describe()}, and at the calibration inputs' size "
                f"the outputs differ by {usual.error:.1f}%; calibrate on inputs of all the sizes "
                "that the file will get"
            )
            result = replace(other, doubts=(*other.doubts, doubt))
    return result


def _covering(usual: Fidelity, other: Fidelity) -> Fidelity:
    """With intervals that reach the other verdict's errors."""
    changes: dict[str, Any] = {}
    for name, error in (("error_interval", other.error), ("scaled_interval", other.scaled_error)):
        interval = getattr(usual, name)
        if interval is not None and error is not None:
            changes[name] = interval[0], max(interval[1], error)
    return replace(usual, **changes)
