"""The smallest model that is still good enough."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import nn

from frappe_compress._checks import check_drop
from frappe_compress._warn import warn
from frappe_compress.core import Batch, Forward, Reader, repeatable
from frappe_compress.evaluation import (
    Evaluator,
    Metric,
    Runnable,
    TorchModel,
    check_metric,
    evaluator_for,
)
from frappe_compress.fidelity import HARMLESS
from frappe_compress.sampling import Samples
from frappe_compress.search import (
    Job,
    Menus,
    Needs,
    Plan,
    Ranks,
    SmallestWithinLoss,
    Trial,
    explain,
    search,
)


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The model with the fewest MACs that loses at most ``drop``.

    ``drop`` is a ceiling that holds nine times in ten. Of about six plans, the smallest whose upper
    bound passes is confirmed on other inputs, and its very blocks are kept. If none passes, the
    model stays dense.

    Parameters
    ----------
    drop
        Points of accuracy for competing classes, with labels or without. For other outputs it
        limits ``Fidelity.scaled_error``, and with a ``metric`` the fall of that score.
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
        return Needs(spare_example=self._example, confirms=self.metric is None)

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

    def _evaluator(self, job: Job, dense: Runnable, samples: Samples | None) -> Evaluator:
        if job.inputs == "guessed":
            samples = None
        evaluator = evaluator_for(
            dense, samples, Reader(job.model, job.forward, "data"), self, job.seed
        )
        if evaluator.hint:
            warn(evaluator.hint)
        return evaluator

    def ranks(self, job: Job) -> Ranks:
        evaluator = self._evaluator(job, TorchModel(job.model), job.samples)
        if evaluator.floor.bound > self.drop:
            cause = evaluator.why_no_room()
            explain(job, {}, f"no plan can be shown to lose at most {self.drop:g}, as {cause}")
            return {}
        # A metric with data of its own may leave the input size unknown; count parameters then.
        unit = "macs" if job.inputs in ("real", "synthetic") else "params"
        goal = _Smallest(job, Menus(job, unit, any_saving=True), evaluator, self.drop)
        best = search(goal)
        ranks = {} if best is None else best.plan.ranks
        reason = f"needed dense to lose at most {self.drop:g}"
        if evaluator.doubts:
            reason += f", with a margin because {'; and '.join(evaluator.doubts)}"
        explain(job, ranks, reason)
        losses = [trial.loss for trial in goal.trials if trial.loss is not None]
        for advice in evaluator.advice(losses, self.drop, "a smaller model"):
            job.settings.progress.say(advice)
        return ranks


class _Smallest(SmallestWithinLoss):
    near, most, bound = 0.9, 6, 2 * HARMLESS

    def __init__(self, job: Job, menus: Menus, evaluator: Evaluator, drop: float) -> None:
        super().__init__(job, menus, drop + 1e-9)
        self._evaluator = evaluator

    def evaluate(self, plan: Plan, runnable: Runnable) -> Trial:
        loss = self._evaluator.loss(runnable)
        return Trial(plan, runnable, loss.bound, self.menus.cost(plan.ranks), loss)

    def confirm(self, trial: Trial) -> float:
        if trial.runnable is None or not any(trial.plan.ranks.values()):
            return 0.0
        return self._evaluator.confirm(trial.runnable).bound
