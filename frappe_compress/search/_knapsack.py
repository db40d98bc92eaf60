"""Choosing one option from each menu. It is pure arithmetic, and knows nothing of models."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_STEPS = 4096  # into which the budget is cut, at least
_STEPS_FOR_EACH_MENU = 200  # rounding a cost up wastes under one step of each menu


class Option(NamedTuple):
    """Costs are any real numbers, in any order. An option not ``preferred`` is a last resort."""

    choice: Any
    cost: float
    loss: float
    preferred: bool = True


Menu = Sequence[Option]
Plan = list[Option]


def cheapest(menus: Sequence[Menu]) -> Plan:
    return [min(menu, key=lambda option: (option.cost, option.loss)) for menu in menus]


def spent(plan: Plan) -> float:
    return sum(option.cost for option in plan)


def least_loss(menus: Sequence[Menu], budget: float, enough: float = -np.inf) -> Plan:
    """The plan with the least loss that costs at most ``budget``, and ``enough`` if it can.

    If even the cheapest plan costs more, that one is returned.
    """
    if budget <= spent(cheapest(menus)):
        return cheapest(menus)
    plan = _Table(_preferred(menus), budget).best()
    if plan is not None and spent(plan) >= enough:
        return plan
    # The preferred options cannot use the budget, so allow the others too. Each gets a small extra
    # loss, so that as few of them as possible are taken.
    penalty = 0.02 * sum(option.loss for option in plan or cheapest(menus)) + 1e-300

    def penalised(option: Option) -> Option:
        return option if option.preferred else option._replace(loss=option.loss + penalty)

    table = _Table([list(map(penalised, menu)) for menu in menus], budget)
    return table.best(enough) or table.most_expensive() or cheapest(menus)


def least_cost(menus: Sequence[Menu], loss: float) -> Plan:
    """The cheapest plan of preferred options that loses at most ``loss``, or else loses least."""
    menus = _preferred(menus)
    most_expensive = sum(max(option.cost for option in menu) for menu in menus)
    margin = 0.01 * (most_expensive - spent(cheapest(menus)))
    table = _Table(menus, most_expensive + margin)
    within = table.losses <= max(loss, table.losses.min())
    return table.plan(int(np.argmax(within)))


def _preferred(menus: Sequence[Menu]) -> list[Menu]:
    return [[option for option in menu if option.preferred] for menu in menus]


class _Table:
    """A knapsack by dynamic programming: the least loss at every step of cost up to a budget."""

    def __init__(self, menus: Sequence[Menu], budget: float) -> None:
        self._menus = menus
        floors = [option.cost for option in cheapest(menus)]
        steps = max(_STEPS, _STEPS_FOR_EACH_MENU * len(menus))
        self._base = sum(floors)
        self._step = (budget - self._base) / steps if budget > self._base else 1e-300
        self.losses = np.full(steps + 1, np.inf)
        self.losses[0] = 0.0 if budget >= self._base else np.inf
        self._sizes: list[list[int]] = []  # of each option of each menu, in steps
        self._picks: list[np.ndarray] = []  # from each menu, at each step
        for menu, floor in zip(menus, floors, strict=True):
            self._add(menu, floor)

    def _add(self, menu: Menu, floor: float) -> None:
        length = len(self.losses)
        sizes = [math.ceil(min((option.cost - floor) / self._step, length)) for option in menu]
        losses = np.full(length, np.inf)
        picks = np.zeros(length, np.int32)
        for index, (option, size) in enumerate(zip(menu, sizes, strict=True)):
            reached = self.losses[: length - size] + option.loss
            picks[size:][reached < losses[size:]] = index
            np.minimum(losses[size:], reached, out=losses[size:])
        self.losses = losses
        self._sizes.append(sizes)
        self._picks.append(picks)

    def best(self, least: float = -np.inf) -> Plan | None:
        """The plan with the least loss among those that surely cost ``least`` or more."""
        first = (least - self._base) / self._step + len(self._menus)
        losses = np.where(np.arange(len(self.losses)) >= first, self.losses, np.inf)
        # Among plans with the same estimated loss, the most expensive one is the safest.
        step = len(losses) - 1 - int(losses[::-1].argmin())
        return self.plan(step) if np.isfinite(losses[step]) else None

    def most_expensive(self) -> Plan | None:
        reached = np.flatnonzero(np.isfinite(self.losses))
        return self.plan(int(reached[-1])) if len(reached) else None

    def plan(self, step: int) -> Plan:
        plan = []
        for index in reversed(range(len(self._menus))):
            pick = self._picks[index][step]
            plan.append(self._menus[index][pick])
            step -= self._sizes[index][pick]
        return plan[::-1]
