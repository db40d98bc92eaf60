"""The one search: propose a plan, build it, evaluate it, and confirm the best that passed."""

from __future__ import annotations

import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from frappe_compress.backends import Coverage, Target
from frappe_compress.evaluation import Loss, Runnable
from frappe_compress.search._job import Job, Ranks
from frappe_compress.search._menus import Menus, estimated_loss

_log = logging.getLogger("frappe_compress")
_MOST_STEP = math.log(8)  # by which one plan's bound may differ from the last one's

Point = tuple[float, float]  # a bound on the estimates, and what the plan within it measured


class Plan(NamedTuple):
    """Without a ``target`` it stays a torch model.

    One ``of_reference`` is made from the model that losses count against, and not from the job's.
    """

    ranks: Ranks
    target: Target | None = None
    coverage: Coverage = 1.0
    trained: bool = False
    of_reference: bool = False


@dataclass(eq=False)
class Trial:
    """Of those whose ``measured`` is within the goal's limit, the least ``cost`` wins."""

    plan: Plan
    runnable: Runnable | None
    measured: float
    cost: float
    loss: Loss | None = None


class Goal(ABC):
    """What a search looks for."""

    def __init__(self, job: Job, limit: float) -> None:
        self.job, self.limit = job, limit
        self.trials: list[Trial] = []

    @abstractmethod
    def propose(self) -> Iterator[Plan]:
        """Plans, each of which is in ``trials`` before the next is asked for.

        After a winner has failed its confirmation, this is called again.
        """

    def build(self, plan: Plan) -> Runnable | None:
        """Fit it, and export it if it has a target."""
        return self.job.build(plan.ranks, plan.target, plan.coverage)

    @abstractmethod
    def evaluate(self, plan: Plan, runnable: Any) -> Trial: ...

    def confirm(self, trial: Trial) -> float:
        """The winner's measure on evidence that played no part in choosing it."""
        return trial.measured

    def passed(self) -> list[Trial]:
        return [trial for trial in self.trials if trial.measured <= self.limit]

    def best(self) -> Trial | None:
        return min(self.passed(), key=lambda trial: trial.cost, default=None)


def search(goal: Goal) -> Trial | None:
    while True:
        for plan in goal.propose():
            goal.trials.append(goal.evaluate(plan, goal.build(plan)))
            _log.debug("a plan measures %.3g of %.3g", goal.trials[-1].measured, goal.limit)
        best = goal.best()
        if best is None:
            return None
        measured = goal.confirm(best)
        if measured <= goal.limit:
            return best
        best.measured = measured


class Approach(Goal):
    """Moves a bound on the estimates until a plan within it measures just under the limit.

    Attributes
    ----------
    near, most
        The share of the limit that is near enough, and how many plans with blocks may be tried.
    bound, highest
        The first and the highest bound.
    """

    near: float
    most: int
    bound: float
    highest = math.inf

    def __init__(self, job: Job, limit: float) -> None:
        super().__init__(job, limit)
        self._bounds: list[tuple[float, Trial]] = []

    @abstractmethod
    def within(self, bound: float) -> Ranks: ...

    def corrected(self, trial: Trial) -> bool:
        """Whether the estimates were mended after this trial had failed."""
        return False

    def _is_near(self, trial: Trial) -> bool:
        return self.near * self.limit <= trial.measured <= self.limit

    def propose(self) -> Iterator[Plan]:
        most = self.most + (2 if self._bounds else 0)  # a failed winner earns further tries
        for _ in range(3 * most):  # nearby bounds may give the same plan
            if any(map(self._is_near, self.trials)):
                return
            if self._bounds:
                points = [(bound, trial.measured) for bound, trial in self._bounds]
                self.bound = min(next_bound(points, self.limit, self.near), self.highest)
            plan = Plan(self.within(self.bound))
            trial = next((trial for trial in self.trials if trial.plan == plan), None)
            if trial is None:
                if sum(any(trial.plan.ranks.values()) for trial in self.trials) >= most:
                    return
                yield plan
                trial = self.trials[-1]
                if not trial.measured <= self.limit and self.corrected(trial):
                    job = self.job
                    self._bounds = [(estimated_loss(job, t.plan.ranks), t) for t in self.trials]
                    continue
            self._bounds.append((self.bound, trial))


class SmallestWithinLoss(Approach):
    """The cheapest plan on the ``menus`` whose loss passes."""

    def __init__(self, job: Job, menus: Menus, limit: float) -> None:
        super().__init__(job, limit)
        self.menus = menus

    def within(self, bound: float) -> Ranks:
        return self.menus.within_loss(bound)

    def corrected(self, trial: Trial) -> bool:
        return bool(self.job.correct(trial.plan.ranks))


def next_bound(points: list[Point], wanted: float, near: float) -> float:
    """Follow the line, in logarithms, through the nearest plans on either side of the limit."""
    limit = max(wanted, 1e-12)
    aim = math.log(limit * (1 + near) / 2)

    def logs(bound: float, measured: float) -> Point:
        measured = math.inf if math.isnan(measured) else measured
        return math.log(max(bound, 1e-300)), math.log(_clip(measured, limit / 100, limit * 100))

    below = sorted(logs(bound, measured) for bound, measured in points if measured <= wanted)
    above = sorted(logs(bound, measured) for bound, measured in points if not measured <= wanted)
    if below and above:
        (x, y), (far_x, far_y) = below[-1], above[0]
        share = (aim - y) / max(far_y - y, 1e-9)
        return math.exp(x + (far_x - x) * _clip(share, 0.2, 0.8))
    (x, y), *others = above or below[::-1]
    slope = 1.0
    if others:
        far_x, far_y = others[0]
        slope = _clip((y - far_y) / ((x - far_x) or 1), 0.25, 2)
    return math.exp(x + _clip((aim - y) / slope, -_MOST_STEP, _MOST_STEP))


def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)
