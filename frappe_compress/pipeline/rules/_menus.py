"""A job's costs and losses as menus for the search, and its plans as ranks."""

from __future__ import annotations

import math
from collections.abc import Mapping

from frappe_compress._limits import MAX_RANK
from frappe_compress._settings import FORMS
from frappe_compress.blocks._layout import Layout
from frappe_compress.pipeline._job import Job, Rank
from frappe_compress.pipeline.rules._search import (
    Menu,
    Option,
    Plan,
    cheapest,
    least_cost,
    least_loss,
    spent,
)
from frappe_compress.runtime._stopwatch import RUNTIMES

_WORTHWHILE = 0.7  # of a dense layer's MACs or weights; a costlier block tends to be slower
_USE = 0.97  # of a budget, at least
_FASTER = 0.9  # of its time; a smaller gain may be an error of measurement
_LONG_KERNEL = 5  # from this side on, splitting the kernel too may save time


def is_aligned(rank: int) -> bool:
    """Whether a rank fills the CPU's vectors."""
    return rank % (16 if rank > 32 else 4 if rank > 8 else 1) == 0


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
        self._any_saving = any_saving
        self._job, self._unit, self.dense = job, unit, job.total({}, unit)
        self._options: dict[str, list[Option]] = {}
        for name, least in (dict.fromkeys(job.layers, 1) if lowest is None else lowest).items():
            dense = job.cost(name, None, unit)
            offer = self._timed if unit in RUNTIMES else self._counted
            if options := offer(name, least, dense):
                self._options[name] = [*options, Option(None, dense, 0.0)]
            elif unit in RUNTIMES and dense:
                job.skipped[name] = f"a block would be no faster in {unit}"
            elif least > 1 and dense:
                job.skipped[name] = f"at rank {least} a block would save nothing"
            else:
                job.skipped[name] = "no rank would save anything" if dense else "it is never called"
        self.fixed = self.dense - sum(options[-1].cost for options in self._options.values())

    def _ranks(self, name: str, least: int, form: str) -> range:
        return range(
            least, min(Layout.of(self._job.layers[name], form).largest_saving_rank, MAX_RANK) + 1
        )

    def _counted(self, name: str, least: int, dense: float) -> list[Option]:
        """Counts say nothing of speed, so prefer aligned ranks and a clear saving."""
        ranks = self._ranks(name, least, self._job.form)
        return [
            Option(
                rank, cost, 0.0, cost <= _WORTHWHILE * dense and (is_aligned(rank) or rank == least)
            )
            for rank in ranks
            if (cost := self._job.cost(name, rank, self._unit)) < dense
        ]

    def _timed(self, name: str, least: int, dense: float) -> list[Option]:
        layer, forms = self._job.layers[name], [self._job.form]
        if min(layer.weight.shape[2:], default=0) >= _LONG_KERNEL:
            forms = [
                form
                for form in FORMS
                if form == forms[0] or Layout.of(layer, form) != Layout.of(layer, forms[0])
            ]
        return [
            Option((rank, form), cost, 0.0)
            for form in forms
            for rank in self._ranks(name, least, form)
            if rank % 8 == 0 or rank in (1, 2, 4)
            if (cost := self._job.cost(name, (rank, form), self._unit)) < _FASTER * dense
        ]

    def plain(self) -> list[Menu]:
        """The menus without their losses, which are slow to estimate."""
        return list(self._options.values())

    @property
    def smallest(self) -> float:
        """The share of the dense cost that remains at the cheapest ranks."""
        least = self.fixed + spent(cheapest(self.plain()))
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

    def cost(self, ranks: Mapping[str, Rank]) -> float:
        return self._job.total(ranks, self._unit)

    def _with_losses(self) -> list[Menu]:
        """The menus, with the job's losses as they now stand."""
        return [
            [
                option._replace(loss=self._job.loss(name, option.choice, self._unit))
                for option in options
            ]
            for name, options in self._options.items()
        ]

    def ranks(self, plan: Plan) -> dict[str, Rank]:
        return {name: option.choice for name, option in zip(self._options, plan, strict=True)}


def estimated_loss(job: Job, ranks: Mapping[str, Rank]) -> float:
    return sum(job.loss(name, rank) for name, rank in ranks.items())


def explain(job: Job, ranks: Mapping[str, Rank], reason: str) -> None:
    """Give ``reason`` for each layer that stays dense and has none yet."""
    for name in job.layers:
        if ranks.get(name) is None:
            job.skipped.setdefault(name, reason)
