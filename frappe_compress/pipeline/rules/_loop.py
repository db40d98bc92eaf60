"""The loops behind the rules: plan from estimates, measure the plan, and plan again."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field

from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss

_log = logging.getLogger("frappe_compress")
_MOST_STEP = math.log(8)  # by which one plan's bound may differ from the last one's

Point = tuple[float, float]  # a bound on the estimates, and what the plan within it measured


@dataclass(kw_only=True)
class Trials:
    """Plans that are measured against a limit, each of them once.

    Attributes
    ----------
    near
        A plan that uses this share of the limit ends the search.
    most
        How many plans may be measured. The dense model needs no fit, and does not count.
    """

    measure: Callable[[Ranks], float]
    limit: float
    near: float
    most: int
    results: list[tuple[Ranks, float]] = field(default_factory=list)

    @property
    def rounds(self) -> range:
        """There are more than plans, since nearby bounds may give the same plan."""
        return range(3 * self.most)

    def earlier(self, ranks: Ranks) -> float | None:
        return next((measured for plan, measured in self.results if plan == ranks), None)

    def result(self, ranks: Ranks) -> float | None:
        """What the plan measures, or None if it is new and no more may be measured."""
        measured = self.earlier(ranks)
        fitted = sum(any(plan.values()) for plan, _ in self.results)
        if measured is None and fitted < self.most:
            measured = self.measure(ranks)
            self.results.append((ranks, measured))
            _log.debug("a plan measures %.3g of %.3g", measured, self.limit)
        return measured

    def is_near(self, measured: float) -> bool:
        return self.near * self.limit <= measured <= self.limit

    def passed(self) -> list[Ranks]:
        return [plan for plan, measured in self.results if measured <= self.limit]


def best_within_cost(job: Job, menus: Menus, trials: Trials, bound: float) -> Ranks | None:
    """The plan that loses least among those whose measured cost passed, if any did.

    ``bound`` is the first one on the estimated cost.
    """
    points: list[Point] = []
    for _ in trials.rounds:
        ranks = menus.within_cost(bound)
        cost = trials.result(ranks)
        if cost is None:
            break
        if trials.is_near(cost):
            return ranks
        points.append((bound, cost))
        bound = next_bound(points, trials.limit, trials.near)
    return min(trials.passed(), key=lambda plan: estimated_loss(job, plan), default=None)


def cheapest_within_harm(
    job: Job, menus: Menus, trials: Trials, bound: float, highest: float = math.inf
) -> Ranks:
    """The cheapest plan whose measured harm passed, or else the dense model.

    ``bound`` and ``highest`` are the first and the highest bound on the estimated loss.
    """
    points: list[Point] = []
    for _ in trials.rounds:
        ranks = menus.within_loss(bound)
        is_new = trials.earlier(ranks) is None
        harm = trials.result(ranks)
        if harm is None or trials.is_near(harm):
            break
        if is_new and not harm <= trials.limit and job.correct(ranks):
            points = [(estimated_loss(job, plan), measured) for plan, measured in trials.results]
        else:
            points.append((bound, harm))
        bound = min(next_bound(points, trials.limit, trials.near), highest)
    return min(trials.passed(), key=menus.cost, default={})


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
