"""A model's costs and losses, as menus for the allocator."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from frappe_compress._limits import MAX_RANK
from frappe_compress.blocks._cost import Profile, count_parameters
from frappe_compress.pipeline._job import Job
from frappe_compress.pipeline.rules._allocation import Menu, Plan, least_loss, same_share, spent
from frappe_compress.pipeline.rules._curves import loss_curve

_USE = 0.97  # of a budget, at least


class Planner:
    """Turns a share of the model's cost into ranks: of MACs given a profile, else parameters."""

    def __init__(self, job: Job, profile: Profile | None) -> None:
        self.job = job
        self.total = count_parameters(job.model) if profile is None else profile.macs
        self._costs: dict[str, np.ndarray] = {}
        for name, layer in job.layers.items():
            layout = job._layout(name)
            if profile is None:
                dense, each = count_parameters(layer), layout.weights_per_rank
                biased = layer.bias is not None or job._calibrator is not None
                fixed = len(layer.weight) if biased else 0
            else:
                dense, each = profile.macs_of(layer), profile.macs_per_rank(layer, job._form)
                fixed = 0
            costs = fixed + each * np.arange(1, min(layout.largest_saving_rank, MAX_RANK) + 1)
            if len(costs := costs[costs < dense]):
                self._costs[name] = np.append(costs, dense)
            else:
                job._notes[layer] = "no rank would save anything" if dense else "it is never called"
        self._fixed = self.total - sum(int(costs[-1]) for costs in self._costs.values())
        cheapest = self._fixed + sum(int(costs[0]) for costs in self._costs.values())
        self.smallest = cheapest / self.total if self.total else 1.0

    @cached_property
    def _menus(self) -> list[Menu]:
        return [
            Menu(costs, np.append(loss_curve(self.job, name)[1 : len(costs)], 0.0))
            for name, costs in self._costs.items()
        ]

    def allocated(self, share: float) -> dict[str, int | None]:
        menus = self._menus
        return self._ranks(menus, least_loss(menus, *self._limits(share)) if menus else [])

    def even(self, share: float) -> dict[str, int | None]:
        """The same share for every layer. One that reads the image is spared if possible."""
        spared = [
            Menu(menu.costs[-1:], menu.losses[-1:]) if self.job._reads_image(name) else menu
            for name, menu in zip(self._costs, self._menus, strict=True)
        ]
        budget, enough = self._limits(share)
        plan = same_share(spared, budget, enough)
        if enough <= spent(spared, plan) <= budget:
            return self._ranks(spared, plan)
        return self._ranks(self._menus, same_share(self._menus, budget, enough))

    def _limits(self, share: float) -> tuple[int, int]:
        budget = share * self.total
        return math.floor(budget) - self._fixed, math.ceil(_USE * budget) - self._fixed

    def _ranks(self, menus: list[Menu], plan: Plan) -> dict[str, int | None]:
        return {
            name: menu.rank(option)
            for name, menu, option in zip(self._costs, menus, plan, strict=True)
        }
