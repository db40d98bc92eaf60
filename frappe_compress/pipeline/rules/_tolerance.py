"""The smallest model that is still good enough."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from frappe_compress._checks import check_drop
from frappe_compress._state import seeded
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._reader import Reader, repeatable
from frappe_compress.objective._fidelity import HARMLESS, Fidelity
from frappe_compress.objective._scores import Metric, Scorer, check_metric
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline._needs import Needs
from frappe_compress.pipeline.rules._loop import Trials, cheapest_within_harm
from frappe_compress.pipeline.rules._menus import Menus, explain

_TRIALS = 6


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The model with the fewest MACs that loses at most ``drop``.

    It tries up to six plans, and keeps the very blocks that passed. If none passes,
    the model stays dense. Where the inputs are in doubt, the upper end of the verdict's interval
    has to pass.

    Parameters
    ----------
    drop
        With labels or a ``metric``, how far the score may fall. With neither, it limits
        ``Fidelity.drop`` for competing classes, and ``Fidelity.scaled_error`` for other outputs.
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

    @property
    def _needs(self) -> Needs:
        return Needs(spare_example=self._example)

    def _example(self, model: nn.Module, forward: Forward | None) -> Batch | None:
        """The first batch of ``data``, unless only the user's metric can read that."""
        if self.data is None:
            return None
        try:
            batch = Reader(model, forward, "data").first(self.data)
            if self.metric is not None:
                batch[:2].run(model)
        except Exception:
            if self.metric is None:
                raise
            return None
        return batch

    def _is_scored(self, model: nn.Module, forward: Forward | None) -> bool:
        """Whether plans are judged by labels or a metric, and not against the dense model."""
        if self.metric is not None:
            return True
        if self.data is None:
            return False
        return Reader(model, forward, "data").first(self.data).target is not None

    def _by_score(self, job: Job) -> Callable[[Ranks], float]:
        scorer = Scorer(self.metric, job.forward)

        def score(ranks: Ranks) -> float:
            with job.trial(ranks) as model, seeded(job.seed):
                return scorer.merit(model, self.data)

        dense = check_dense_score(score({}))
        return lambda ranks: dense - score(ranks)

    def _compared(self, job: Job, ranks: Ranks) -> Fidelity:
        fidelity = job.fidelity(ranks, "all" if self.data is None else self.data)
        if fidelity is None or job.inputs == "guessed":
            raise ValueError(
                "Tolerance has no inputs to compare the models on: give it data, "
                "or pass calibration= with two samples or more, or example_input=, to compress"
            )
        return fidelity

    def _doubts(self, job: Job, scored: bool) -> tuple[tuple[str, ...], bool]:
        """The doubts about the inputs, and whether even the dense model passes under them."""
        if not scored:
            dense = self._compared(job, {})
            return dense.doubts, largest_figure(dense) <= self.drop
        # Labels count as they are, unless the model cannot read their inputs.
        labelled = job.fidelity({}, self.data) if self.metric is None else None
        if labelled is None or labelled.checked:
            return (), True
        return labelled.doubts, False

    def ranks(self, job: Job) -> Ranks:
        scored = self._is_scored(job.model, job.forward)
        doubts, passable = self._doubts(job, scored)
        causes = "; and ".join(doubts)
        if not passable:
            explain(job, {}, f"no plan can be shown to lose at most {self.drop:g}, as {causes}")
            return {}

        def unscored(ranks: Ranks) -> float:
            return largest_figure(self._compared(job, ranks))

        measure = self._by_score(job) if scored else unscored
        # A metric with data of its own may leave the input size unknown; count parameters then.
        unit = "macs" if job.inputs in ("real", "synthetic") else "params"
        menus = Menus(job, unit, any_saving=True)
        trials = Trials(measure=measure, limit=self.drop + 1e-9, near=0.9, most=_TRIALS)
        best = cheapest_within_harm(job, menus, trials, 2 * HARMLESS)
        reason = f"needed dense to lose at most {self.drop:g}"
        if doubts:
            reason += f", with a margin because {causes}"
        explain(job, best, reason)
        return best


def check_dense_score(score: float) -> float:
    if not math.isfinite(score):
        raise ValueError(f"metric gave {score} for the dense model; it must be finite")
    return score


def largest_figure(fidelity: Fidelity) -> float:
    """The largest figure in a verdict, or under a doubt the largest end of an interval."""
    if not fidelity.checked:
        return math.inf
    if fidelity.doubts:
        intervals = fidelity.drop_interval, fidelity.scaled_interval
        return max(interval[1] for interval in intervals if interval is not None)
    return max(fidelity.drop or 0.0, fidelity.scaled_error or 0.0)
