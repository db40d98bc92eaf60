"""The one loop behind every rule: plan from estimates, measure the plan, and plan again."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss

_log = logging.getLogger("frappe_compress")
_MOST_STEP = 8.0  # the factor by which one plan's bound may differ from the last one's
_MOST_FITS = 3  # of plans that meet a limit on cost
_WORTH_A_FIT = 0.75  # a new plan must promise less than this share of the last one's loss

Point = tuple[float, float]  # a bound on the estimates, and what the plan within it measured


@dataclass(frozen=True)
class Goal:
    """A limit on one measure of a plan: either on its cost, or on the harm that it does.

    Attributes
    ----------
    start, most
        The first bound, and the highest, on the estimated cost, or on the estimated loss.
    near
        A plan that uses this share of the limit ends the search.
    tries
        The most plans that are measured.
    """

    on_cost: bool
    measure: Callable[[Ranks], float]
    limit: float
    start: float
    near: float
    tries: int
    most: float = math.inf


def settle(job: Job, menus: Menus, goal: Goal) -> Ranks | None:
    """The best plan that was measured to be within the limit, if any was."""
    choose = menus.within_cost if goal.on_cost else menus.within_loss
    tried: list[tuple[Ranks, float]] = []
    points: list[Point] = []
    fitted: list[Ranks] = []
    bound = goal.start
    for _ in range(3 * goal.tries):  # nearby bounds may give the same plan
        ranks = choose(bound)
        if (measured := next((m for plan, m in tried if plan == ranks), None)) is None:
            if len(tried) == goal.tries:
                break
            tried.append((ranks, measured := goal.measure(ranks)))
            _log.debug("a plan within %.3g measures %.3g of %.3g", bound, measured, goal.limit)
            if not goal.on_cost and not measured <= goal.limit and job.correct(ranks):
                points = [(estimated_loss(job, plan), m) for plan, m in tried[:-1]]
                bound = estimated_loss(job, ranks)
        points.append((bound, measured))
        if not goal.near * goal.limit <= measured <= goal.limit:
            bound = min(next_bound(points, goal.limit, goal.near), goal.most)
            continue
        fitted.append(ranks)
        if not goal.on_cost or len(fitted) == _MOST_FITS or not (wrong := job.correct(ranks)):
            break
        if estimated_loss(job, choose(bound)) >= _WORTH_A_FIT * estimated_loss(job, ranks):
            break
        _log.info("planning again, since the loss was underestimated in %s", ", ".join(wrong))
    passed = [plan for plan, measured in tried if measured <= goal.limit]
    if not goal.on_cost:
        return min(passed, key=menus.cost, default=None)
    if len(fitted) > 1:
        return min(fitted, key=lambda plan: found.loss if (found := job.fidelity(plan)) else 0.0)
    return min(fitted or passed, key=lambda plan: estimated_loss(job, plan), default=None)


def next_bound(points: list[Point], wanted: float, near: float) -> float:
    """Follow the line, in logarithms, through the nearest plans on either side of the limit."""
    limit = max(wanted, 1e-12)
    aim = math.log(limit * (1 + near) / 2)

    def logs(bound: float, measured: float) -> Point:
        within = (
            min(max(measured, limit / 100), limit * 100) if measured == measured else limit * 100
        )
        return math.log(max(bound, 1e-300)), math.log(within)

    below = sorted(logs(*point) for point in points if point[1] <= wanted)
    above = sorted(logs(*point) for point in points if not point[1] <= wanted)
    if below and above:
        (x, y), (far_x, far_y) = below[-1], above[0]
        return math.exp(x + (far_x - x) * min(max((aim - y) / max(far_y - y, 1e-9), 0.2), 0.8))
    (x, y), *others = above or below[::-1]
    slope = (y - others[0][1]) / ((x - others[0][0]) or 1) if others else 1.0
    step = (aim - y) / min(max(slope, 0.25), 2)
    return math.exp(x + min(max(step, -math.log(_MOST_STEP)), math.log(_MOST_STEP)))
