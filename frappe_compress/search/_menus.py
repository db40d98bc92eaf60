"""A job's costs and losses as menus for the search, and its plans as ranks."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from frappe_compress._limits import MAX_RANK
from frappe_compress._settings import FORMS
from frappe_compress.backends import RUNTIMES
from frappe_compress.blocks import Layout
from frappe_compress.search._job import Job, Rank
from frappe_compress.search._knapsack import (
    Menu,
    Option,
    Plan,
    cheapest,
    least_cost,
    least_loss,
    spent,
)

_WORTHWHILE = 0.7  # of a dense layer's MACs or weights; a costlier block tends to be slower
_USE = 0.97  # of a budget, at least
_FASTER = 0.9  # of its time; a smaller gain may be an error of measurement
_LONG_KERNEL = 5  # from this side on, splitting the kernel too may save time


def is_aligned(rank: int) -> bool:
    """Whether a rank fills the CPU's vectors."""
    if rank > 32:
        return rank % 16 == 0
    return rank <= 8 or rank % 4 == 0


class Menus:
    """For each layer that can be made cheaper, the dense layer and every rank that costs less.

    Parameters
    ----------
    lowest
        The lowest rank on offer for each layer. A layer that is left out stays dense.
    any_saving
        Whether a block that is not preferred is better than a model that stays all dense.

    Attributes
    ----------
    dense, fixed
        The cost of the dense model, and the part of it that no choice changes.
    """

    def __init__(
        self, job: Job, unit: str, lowest: Mapping[str, int] | None = None, any_saving: bool = False
    ) -> None:
        self._job = job
        self._unit = unit
        self._any_saving = any_saving
        self.dense = job.total({}, unit)
        self._options: dict[str, list[Option]] = {}
        offer = self._timed if unit in RUNTIMES else self._counted
        if lowest is None:
            lowest = dict.fromkeys(job.layers, 1)
        for name, least in lowest.items():
            dense = job.cost(name, None, unit)
            options = offer(name, least, dense)
            if options:
                self._options[name] = [*options, Option(None, dense, 0.0)]
            else:
                job.skipped[name] = self._why_none(least, dense)
        self.fixed = self.dense - sum(options[-1].cost for options in self._options.values())

    def _why_none(self, least: int, dense: float) -> str:
        if not dense:
            return "it is never called"
        if self._unit in RUNTIMES:
            return f"a block would be no faster in {self._unit}"
        if least > 1:
            return f"at rank {least} a block would save nothing"
        return "no rank would save anything"

    def _ranks(self, name: str, least: int, form: str) -> range:
        largest = Layout.of(self._job.layers[name], form).largest_saving_rank
        return range(least, min(largest, MAX_RANK) + 1)

    def _counted(self, name: str, least: int, dense: float) -> list[Option]:
        """Counts say nothing of speed, so prefer aligned ranks and a clear saving."""
        options = []
        for rank in self._ranks(name, least, self._job.form):
            cost = self._job.cost(name, rank, self._unit)
            preferred = cost <= _WORTHWHILE * dense and (is_aligned(rank) or rank == least)
            if cost < dense:
                options.append(Option(rank, cost, 0.0, preferred))
        return options

    def _timed(self, name: str, least: int, dense: float) -> list[Option]:
        options = []
        for form in self._forms(name):
            for rank in self._ranks(name, least, form):
                if rank % 8 and rank not in (1, 2, 4):
                    continue
                cost = self._job.cost(name, (rank, form), self._unit)
                if cost < _FASTER * dense:
                    options.append(Option((rank, form), cost, 0.0))
        return options

    def _forms(self, name: str) -> Sequence[str]:
        layer = self._job.layers[name]
        long_kernel = min(layer.weight.shape[2:], default=0) >= _LONG_KERNEL
        layouts = {Layout.of(layer, form) for form in FORMS}
        return FORMS if long_kernel and len(layouts) > 1 else [self._job.form]

    def cheapest(self) -> dict[str, Rank]:
        """The plan that costs least. It needs no losses, which are slow to estimate."""
        return self.ranks(cheapest(list(self._options.values())))

    @property
    def smallest(self) -> float:
        """The share of the dense cost that remains at the cheapest ranks."""
        least = self.fixed + spent(cheapest(list(self._options.values())))
        return least / self.dense if self.dense else 1.0

    def within_cost(self, cost: float) -> dict[str, Rank]:
        """The plan with the least estimated loss. A count is nearly used up, where ranks allow."""
        enough = -math.inf if self._unit in RUNTIMES else _USE * cost - self.fixed
        return self.ranks(least_loss(self._with_losses(), cost - self.fixed, enough))

    def within_loss(self, loss: float) -> dict[str, Rank]:
        menus = self._with_losses()
        plan = least_cost(menus, loss)
        if self._any_saving and all(option.choice is None for option in plan):
            every = [[option._replace(preferred=True) for option in menu] for menu in menus]
            plan = least_cost(every, loss)
        return self.ranks(plan)

    def share_within_loss(self, loss: float) -> float:
        """The share of the dense cost that remains, by the layers' costs. No model is timed."""
        return (self.fixed + spent(least_cost(self._with_losses(), loss))) / (self.dense or 1)

    def cost(self, ranks: Mapping[str, Rank]) -> float:
        return self._job.total(ranks, self._unit)

    def share(self, ranks: Mapping[str, Rank]) -> float:
        """The plan's cost as a share of the dense model's."""
        return self.cost(ranks) / self.dense

    def _with_losses(self) -> list[Menu]:
        """The menus, with the job's losses as they now stand."""
        menus: list[Menu] = []
        for name, options in self._options.items():
            menu = []
            for option in options:
                loss = self._job.loss(name, option.choice, self._unit)
                menu.append(option._replace(loss=loss))
            menus.append(menu)
        return menus

    def ranks(self, plan: Plan) -> dict[str, Rank]:
        return {name: option.choice for name, option in zip(self._options, plan, strict=True)}


def estimated_loss(job: Job, ranks: Mapping[str, Rank], unit: str = "macs") -> float:
    return sum(job.loss(name, rank, unit) for name, rank in ranks.items())


def explain(job: Job, ranks: Mapping[str, Rank], reason: str) -> None:
    """Give ``reason`` for each layer that stays dense and has none yet."""
    for name in job.layers:
        if ranks.get(name) is None:
            job.skipped.setdefault(name, reason)
