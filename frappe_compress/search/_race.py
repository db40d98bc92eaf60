"""The candidates so far. Each is a real file, timed in turns with the dense one."""

from __future__ import annotations

import statistics
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from torch import nn

from frappe_compress._progress import Progress
from frappe_compress.blocks._block import CPBlock
from frappe_compress.data._batch import Batch
from frappe_compress.runtime._file import FLOAT, File
from frappe_compress.runtime._stopwatch import compare
from frappe_compress.search._gauge import Gauge
from frappe_compress.search._result import Candidate

CLEAR = 0.97  # of the best time; a smaller gain may be an error of measurement


@dataclass(frozen=True)
class Entry:
    """A candidate's place in the list, its file, and its blocks by the layers that they replace."""

    place: int
    file: File
    blocks: Mapping[nn.Module, CPBlock] = field(default_factory=dict)


class Race:
    """Only the files that the final timing needs are kept."""

    def __init__(
        self, dense: File, example: Batch, gauge: Gauge, drop: float, progress: Progress
    ) -> None:
        self.gauge, self.drop = gauge, drop
        self.candidates: list[Candidate] = []
        self.notes: list[str] = []
        self._example, self._progress = example, progress
        self._dense = self.best = Entry(0, dense)
        self._rival: Entry | None = None
        (ms,) = compare([dense.timer(example)])
        self._show(Candidate("dense, float32", FLOAT, 1.0, ms, 0.0, True))

    @property
    def leader(self) -> Candidate:
        return self.candidates[self.best.place]

    def enter(
        self,
        name: str,
        file: File,
        blocks: Mapping[nn.Module, CPBlock] | None = None,
        macs: float = 1.0,
    ) -> Candidate:
        entry = Entry(len(self.candidates), file, blocks or {})
        loss = self.gauge.loss(file)
        (ms,) = self._times([entry])
        candidate = Candidate(name, file.precision, macs, ms, loss, loss <= self.drop + 1e-9)
        if candidate.passed and ms < CLEAR * self.leader.ms:
            self.best = entry
        if self._rival is None and not blocks:
            self._rival = entry
        self._show(candidate)
        return candidate

    def note(self, text: str) -> None:
        self.notes.append(text)
        self._progress.say(text)

    def time_again(self) -> None:
        """The winner's first time is the best of several, so it may owe something to luck."""
        finalists = self._rival, self.best
        entries = {entry.place: entry for entry in finalists if entry is not None and entry.place}
        if not entries:
            return
        measurements = [self._times(list(entries.values())) for _ in range(3)]
        for place, *times in zip(entries, *measurements, strict=True):
            self.candidates[place] = replace(self.candidates[place], ms=statistics.median(times))

    def _times(self, entries: list[Entry]) -> list[float]:
        """Milliseconds at the speed that the machine had when the dense file was first timed."""
        timers = [entry.file.timer(self._example) for entry in (self._dense, *entries)]
        dense, *times = compare(timers)
        return [self.candidates[0].ms * time / dense for time in times]

    def _show(self, candidate: Candidate) -> None:
        self.candidates.append(candidate)
        text = f"{candidate.name}, {candidate.macs:.0%} of the MACs: {candidate.ms:.2f} ms"
        if len(self.candidates) > 1:
            text += f", loses {candidate.loss:.3g} ({self.gauge.unit})"
        self._progress.say(text if candidate.passed else f"{text}, which is too much")
