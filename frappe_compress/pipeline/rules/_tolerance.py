"""The smallest model that is still good enough."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from frappe_compress._checks import check_drop
from frappe_compress._state import seeded
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._reader import Reader, repeatable
from frappe_compress.data._scores import Metric, Scorer, check_metric
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._menus import Menus, explain
from frappe_compress.pipeline.rules._search import least_loss

_log = logging.getLogger("frappe_compress")
_TRIALS = 6


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The model with the fewest MACs that loses at most ``drop``.

    It bisects over budgets in six trials, and keeps the very blocks that passed. If none passes,
    the model stays dense.

    Parameters
    ----------
    drop
        With labels or a ``metric``, how far the score may fall. With neither, the percentage of
        inputs on which a classifier may change its answer, or for any other model the relative
        error of its outputs in percent.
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
        if (dense := job.fidelity({}, data)) is None or job.inputs == "guessed":
            raise ValueError(
                "Tolerance has no inputs to compare the models on: give it data, "
                "or pass calibration= with two samples or more, or example_input=, to compress"
            )
        if dense.agreement is not None and dense.samples * self.drop < 100 and self.drop:
            warnings.warn(
                f"{dense.samples} inputs are too few to show that at most {self.drop:g}% change "
                f"their answer; give Tolerance {math.ceil(300 / self.drop)} or more as data",
                stacklevel=2,
            )

        def lost(ranks: Ranks) -> float:
            found = job.fidelity(ranks, data)
            assert found is not None
            return found.error if found.agreement is None else 100 - found.agreement

        return lost

    def ranks(self, job: Job) -> Ranks:
        measure = self._measure(job)
        # A metric with data of its own may leave the input size unknown; count parameters then.
        menus = Menus(job, "macs" if job.inputs in ("real", "synthetic") else "params")
        low, high = menus.smallest, 1.0
        best: Ranks = {}
        for _ in range(_TRIALS):
            # Geometric, so that the search is as fine at 20× as at 2×.
            share = math.sqrt(low * high)
            ranks = menus.ranks(least_loss(menus.with_losses(), share * menus.dense - menus.fixed))
            lost = measure(ranks)
            _log.info("%.1f%% of the cost loses %.3g", 100 * share, lost)
            if lost <= self.drop + 1e-9:
                high, best = share, ranks
            else:
                low = share
                job.correct(ranks)
        explain(job, best, f"needed dense to lose at most {self.drop:g}")
        return best
