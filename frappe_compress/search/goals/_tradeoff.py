"""Several budgets in time beside the dense model, with no winner: each is scored and timed."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator, Sequence

from frappe_compress._warn import warn
from frappe_compress.backends import HARMLESS_OPS, INT8, OnnxRuntime, Runtime, Target, Torch
from frappe_compress.evaluation import Runnable
from frappe_compress.search import Goal, Job, Plan, Ranks, Trial, choose_ranks
from frappe_compress.search.goals._budget import Budget

_log = logging.getLogger("frappe_compress")


class Tradeoff(Goal):
    """A trial measures ``score(runnable)``. ``labels`` has each one's budget, or "dense"."""

    def __init__(
        self,
        job: Job,
        budgets: Sequence[Budget],
        target: Target,
        score: Callable[[Runnable], float],
    ) -> None:
        super().__init__(job, -math.inf)
        self._budgets, self._target, self._score = budgets, target, score
        self.labels: list[str] = []

    def propose(self) -> Iterator[Plan]:
        int8 = (self._target if isinstance(self._target, Runtime) else OnnxRuntime()).at(INT8)
        yield from self._plans("dense", {}, self._target, int8)
        for budget in self._budgets:
            self.job.skipped = dict(self.job.selection.skipped)
            try:
                ranks = choose_ranks(self.job, budget)
            except ValueError as error:
                warn(str(error))
                continue
            targets = [self._target] if isinstance(self._target, Torch) else [self._target, int8]
            yield from self._plans(f"{budget.latency:.2g}", ranks, *targets)

    def _plans(self, label: str, ranks: Ranks, *targets: Target) -> Iterator[Plan]:
        _log.info("measuring %s", label)
        self.labels += [label] * len(targets)
        return (Plan(ranks, target, HARMLESS_OPS) for target in targets)

    def evaluate(self, plan: Plan, runnable: Runnable) -> Trial:
        return Trial(plan, runnable, self._score(runnable), math.nan)
