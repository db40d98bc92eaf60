"""The smallest model that is still good enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from frappe_compress._checks import check_drop
from frappe_compress._state import seeded
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._reader import Reader, repeatable
from frappe_compress.objective._fidelity import HARMLESS
from frappe_compress.objective._scores import Metric, Scorer, check_metric
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._loop import Goal, settle
from frappe_compress.pipeline.rules._menus import Menus, explain

_TRIALS = 6


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The model with the fewest MACs that loses at most ``drop``.

    It tries up to six plans, and keeps the very blocks that passed. If none passes,
    the model stays dense.

    Parameters
    ----------
    drop
        With labels or a ``metric``, how far the score may fall. With neither, a classifier's
        ``Fidelity.drop``, or for any other model the relative error of its outputs in percent.
    data
        Validation batches, never the test set. By default, held-out calibration inputs.
    metric
        As for ``evaluate``.
    """

    drop: float
    data: Any = field(default=None, repr=False)
    metric: Metric | None = None

    def __post_init__(self) -> None:
        check_drop(self.drop)
        check_metric(self.metric)
        object.__setattr__(self, "data", repeatable(self.data))  # every trial reads it again

    def _example(self, model: nn.Module, forward: Forward | None) -> Batch | None:
        """The first batch of ``data``, unless only the user's metric can read that."""
        if self.data is None:
            return None
        with suppress(*[Exception] * (self.metric is not None)):
            batch = Reader(model, forward, "data").first(self.data)
            if self.metric is not None:
                batch[:2].run(model)
            return batch
        return None

    def _measure(self, job: Job) -> Callable[[Ranks], float]:
        """A function that says how much a plan loses."""
        if self.metric is None and (
            self.data is None
            or Reader(job.model, job.forward, "data").first(self.data).target is None
        ):
            return self._against_the_dense_model(job)
        scorer = Scorer(self.metric, job.forward)

        def score(ranks: Ranks) -> float:
            with job.trial(ranks) as model, seeded(job.seed):
                return scorer.merit(model, self.data)

        if not math.isfinite(dense := score({})):
            raise ValueError(f"metric gave {dense} for the dense model; it must be finite")
        return lambda ranks: dense - score(ranks)

    def _against_the_dense_model(self, job: Job) -> Callable[[Ranks], float]:
        data = "all" if self.data is None else self.data
        if job.fidelity({}, data) is None or job.inputs == "guessed":
            raise ValueError(
                "Tolerance has no inputs to compare the models on: give it data, "
                "or pass calibration= with two samples or more, or example_input=, to compress"
            )

        def lost(ranks: Ranks) -> float:
            found = job.fidelity(ranks, data)
            assert found is not None
            return found.error if found.drop is None else found.drop

        return lost

    def ranks(self, job: Job) -> Ranks:
        measure = self._measure(job)
        # A metric with data of its own may leave the input size unknown; count parameters then.
        menus = Menus(job, "macs" if job.inputs in ("real", "synthetic") else "params")
        goal = Goal(False, measure, self.drop + 1e-9, 2 * HARMLESS, 0.9, _TRIALS)
        best = settle(job, menus, goal) or {}
        explain(job, best, f"needed dense to lose at most {self.drop:g}")
        return best
