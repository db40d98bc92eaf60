"""Spending a budget on ranks. Pure arithmetic: no model is involved."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

_WORTHWHILE = 0.7  # of the dense cost; above it, three layers are slower than one

Plan = list[int]  # for each layer, an index into its menu


@dataclass(frozen=True)
class Menu:
    """One layer's options by rising cost. The last is the dense layer; option n is rank n + 1."""

    costs: np.ndarray
    losses: np.ndarray

    @property
    def dense(self) -> int:
        return len(self.costs) - 1

    def rank(self, option: int) -> int | None:
        return None if option == self.dense else option + 1

    def aligned(self) -> np.ndarray:
        """The options that run well: ranks that fill CPU vectors, and a clear saving or none."""
        ranks = np.arange(1, len(self.costs) + 1)
        width = np.where(ranks > 32, 16, np.where(ranks > 8, 8, 1))
        good = (ranks % width == 0) & (self.costs <= _WORTHWHILE * self.costs[-1])
        good[[0, -1]] = True
        return np.flatnonzero(good)


def spent(menus: Sequence[Menu], plan: Plan) -> int:
    return sum(int(menu.costs[option]) for menu, option in zip(menus, plan, strict=True))


def least_loss(menus: Sequence[Menu], budget: int, enough: int) -> Plan:
    """Minimise the summed loss, spending at most ``budget``, and ``enough`` if that can be done."""
    aligned = [menu.aligned() for menu in menus]
    scale = max(float(menu.losses[0]) for menu in menus) or 1.0

    def at(level: float) -> Plan:
        price = scale * np.exp(1 - 100 * level)
        return [
            int(options[np.argmin(menu.losses[options] + price * menu.costs[options])])
            for menu, options in zip(menus, aligned, strict=True)
        ]

    return _use_up(
        menus, _top_up(menus, _largest(menus, at, budget), aligned, budget), budget, enough
    )


def same_share(menus: Sequence[Menu], budget: int, enough: int) -> Plan:
    """Give every layer the same share of its dense cost."""

    def at(level: float) -> Plan:
        return [
            max(0, int(np.searchsorted(m.costs, level * m.costs[-1], "right")) - 1) for m in menus
        ]

    return _use_up(menus, _largest(menus, at, budget), budget, enough)


def _largest(menus: Sequence[Menu], at: Callable[[float], Plan], budget: int) -> Plan:
    """Bisect for the highest level in [0, 1] whose plan is within the budget."""
    low, high, best = 0.0, 1.0, [0] * len(menus)
    for _ in range(40):
        plan = at(level := (low + high) / 2)
        if spent(menus, plan) <= budget:
            low, best = level, plan
        else:
            high = level
    return best


def _top_up(
    menus: Sequence[Menu],
    plan: Plan,
    allowed: Sequence[np.ndarray],
    budget: int,
    stop: int | None = None,
) -> Plan:
    """Take the steps with the best gain for their cost, while any fits and ``stop`` is not met."""
    plan, total = list(plan), spent(menus, plan)

    def step(index: int) -> tuple[float, int, int]:
        menu, now = menus[index], plan[index]
        if now == menu.dense:
            return 0.0, budget + 1, now
        then = int(allowed[index][np.searchsorted(allowed[index], now, "right")])
        cost = int(menu.costs[then] - menu.costs[now])
        return float(menu.losses[now] - menu.losses[then]) / cost, cost, then

    steps = [step(index) for index in range(len(menus))]
    while stop is None or total < stop:
        fitting = [index for index, (_, cost, _) in enumerate(steps) if total + cost <= budget]
        if not fitting:
            break
        index = max(fitting, key=lambda index: steps[index][0])
        total, plan[index] = total + steps[index][1], steps[index][2]
        steps[index] = step(index)
    return plan


def _use_up(menus: Sequence[Menu], plan: Plan, budget: int, enough: int) -> Plan:
    """Reach ``enough`` with unaligned ranks, and failing that by trading ranks between layers."""
    if spent(menus, plan) > budget:  # even the cheapest plan is too dear
        return plan
    every = [np.arange(len(menu.costs)) for menu in menus]
    best = plan = _top_up(menus, plan, every, budget, enough)
    for shift, (index, other) in itertools.product(
        range(1, 9), itertools.islice(itertools.permutations(range(len(menus)), 2), 400)
    ):
        if spent(menus, best) >= enough:
            break
        traded = list(plan)
        traded[index] = max(0, plan[index] - shift)
        room = budget - spent(menus, traded) + menus[other].costs[plan[other]]
        traded[other] = int(np.searchsorted(menus[other].costs, room, "right")) - 1
        best = max(
            best, _top_up(menus, traded, every, budget, enough), key=lambda p: spent(menus, p)
        )
    return best
