"""How much a file loses, in the terms of the user's tolerance."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

from torch import Tensor, nn

from frappe_compress._state import seeded
from frappe_compress.data._batch import Batch
from frappe_compress.data._reader import Reader
from frappe_compress.data._tree import map_tensors
from frappe_compress.objective._scores import Scorer
from frappe_compress.pipeline.rules._tolerance import Tolerance, check_dense_score, largest_figure
from frappe_compress.runtime._file import File, plain_reference
from frappe_compress.sampling._samples import Samples, draw_own

_LOSS_OF_A_POINT = 0.01  # about the fidelity loss at which a classifier loses one


class Gauge(Protocol):
    """One way to judge files.

    Attributes
    ----------
    scored, unit
        Whether ``loss`` is the fall of a real score, and what it counts.
    doubts
        Why the figures get a margin, or cannot be given.
    floor
        What ``loss`` gives for a file that loses nothing. It is that margin.
    first_guess
        A fidelity loss at which to start looking for the limit. For a metric none is known.
    """

    scored: bool
    unit: str
    doubts: tuple[str, ...]
    floor: float
    first_guess: float | None

    def loss(self, file: File) -> float: ...


class Compared:
    """By the file's outputs against the dense model's."""

    scored = False
    first_guess: float | None

    def __init__(self, model: nn.Module, samples: Samples, limit: Tolerance, seed: int) -> None:
        batches, judge = list(samples.batches(samples.plan)), samples.judge
        if limit.data is not None:
            reader = Reader(model, samples.source.example.forward, "data")
            batches, judge = draw_own(model, samples, reader, limit.data, seed)
        if not batches:
            raise ValueError("calibration has too few samples to compare files on; give more")
        self._reference = plain_reference(model, batches, judge)
        unchanged = self._reference.unchanged()
        self.doubts = unchanged.doubts
        self.floor = largest_figure(unchanged)
        if judge.meaning.classes:
            self.unit = "points"
            self.first_guess = _LOSS_OF_A_POINT * limit.drop
        else:
            self.unit = "% of deviation"
            self.first_guess = (limit.drop / 100) ** 2

    def loss(self, file: File) -> float:
        return largest_figure(self._reference.compare(file.answer))


class Scored:
    """By labels or a metric, against the score of the dense float file."""

    scored = True

    def __init__(
        self, model: nn.Module, samples: Samples, limit: Tolerance, seed: int, dense: File
    ) -> None:
        example = samples.source.example
        self._data, self._seed = limit.data, seed
        self._reader = Reader(model, example.forward, "data")
        self._output = replace(example, observe=None).run(model)
        self._scorer = Scorer(limit.metric, None if example.forward is None else self._forward)
        self.unit = "points" if limit.metric is None else self._scorer.name
        self.doubts: tuple[str, ...] = ()
        self.floor = 0.0
        self.first_guess: float | None = None
        if limit.metric is None:  # labels count, unless the model cannot read their inputs
            self.first_guess = _LOSS_OF_A_POINT * limit.drop
            compared = Compared(model, samples, limit, seed)
            if compared.floor == math.inf:
                self.doubts, self.floor = compared.doubts, math.inf
        self._dense = check_dense_score(self._merit(dense))

    def _forward(self, module: AsModule, batch: Any) -> Any:
        return module.run(self._reader.batch(batch))  # the file holds the user's forward already

    def _merit(self, file: File) -> float:
        with seeded(self._seed):
            return self._scorer.merit(AsModule(file, self._output), self._data)

    def loss(self, file: File) -> float:
        loss = self._dense - self._merit(file)
        return math.inf if math.isnan(loss) else loss


class AsModule(nn.Module):
    """A file that is called like its model, and answers in the form of the model's ``output``."""

    def __init__(self, file: File, output: Any) -> None:
        super().__init__()
        self._file, self._output, self.training = file, output, False

    def run(self, batch: Batch) -> Any:
        batch = batch.map(lambda value: value.float() if value.is_floating_point() else value)
        try:
            tensors: Iterator[Tensor] = iter(self._file.session.run(batch))
        except Exception as error:
            cause = " ".join(str(error).split())[:200]
            raise ValueError(
                f"the file cannot run on inputs of shape {batch.describe()} ({cause}). If their "
                "size differs from the example's, pass any_size=True"
            ) from error
        if not isinstance(self._output, Tensor | tuple | list | dict):
            return list(tensors)
        return map_tensors(lambda _: next(tensors), self._output)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.run(Batch(args, 1, kwargs))
