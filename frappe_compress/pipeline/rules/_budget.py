"""Ranks that meet a budget for the whole model."""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline._select import listed
from frappe_compress.pipeline.rules._deadline import Deadline
from frappe_compress.pipeline.rules._menus import Menus, estimated_loss, explain
from frappe_compress.pipeline.rules._search import least_loss
from frappe_compress.runtime._stopwatch import TORCH, check_runtime

_log = logging.getLogger("frappe_compress")
_USE = 0.97  # of a budget, at least
_PLANS = 3  # the most that are fitted
_WORTH_A_FIT = 0.75  # a new plan must promise less than this share of the last one's loss


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Keep a share of the whole model's cost, spent where it does the most good.

    A budget in MACs or parameters is never exceeded, and at least 97% of it is used where whole
    ranks allow. One in time is met to within a few percent. If it cannot be met, ``compress``
    raises a ``ValueError`` that gives the best share.

    Parameters
    ----------
    macs, params, latency
        The share that remains, above 0 and at most 1. Give one of the three.
    runtime
        Where ``latency`` is measured, on this machine and at the example's batch size: ``"torch"``
        (the default), ``"onnxruntime"`` or ``"onnxruntime-int8"``.
    example_input
        The same as the argument of ``compress``.
    """

    macs: float | None = None
    params: float | None = None
    latency: float | None = None
    runtime: str | None = None
    example_input: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if [self.macs, self.params, self.latency].count(None) != 2:
            raise ValueError(
                "Budget takes exactly one of macs=, params= and latency=, as in Budget(macs=0.5)"
            )
        if self.runtime is not None:
            if self.latency is None:
                raise ValueError(
                    "runtime= goes with latency=; MACs and parameters do not depend on it"
                )
            check_runtime(self.runtime)
        unit, share = self._target()
        if isinstance(share, bool) or not isinstance(share, numbers.Real):
            raise TypeError(f"{unit} must be a number, got {share!r}")
        if not 0 < float(share) <= 1:
            raise ValueError(
                f"{unit} is the share that remains, above 0 and at most 1 "
                f"(1/3 for three times fewer); got {share}"
            )

    def _target(self) -> tuple[str, Any]:
        return next(
            (n, v) for n in ("macs", "params", "latency") if (v := getattr(self, n)) is not None
        )

    def ranks(self, job: Job) -> Ranks:
        unit, share = self._target()
        if unit == "latency":
            deadline = Deadline(job, self.runtime or TORCH, float(share))
            deadline.confirm(ranks := checked(job, deadline.plan, deadline.draft))
        else:
            ranks = self._counted(job, unit, float(share))
        explain(job, ranks, "the budget is better saved on other layers")
        return ranks

    @staticmethod
    def _counted(job: Job, unit: str, share: float) -> Ranks:
        menus = Menus(job, unit)
        if share < menus.smallest:
            skipped = f". These stay dense: {listed(job.skipped)}" if job.skipped else ""
            raise ValueError(
                f"Budget({unit}={share:.4g}) is impossible: the smallest possible is "
                f"{unit}={math.ceil(menus.smallest * 1e4 + 1e-9) / 1e4:.4f}, with every selected "
                "layer at rank 1. Raise it, or select more layers (linear ones must be named)"
                + skipped
            )
        budget = share * menus.dense
        limits = budget - menus.fixed, _USE * budget - menus.fixed
        return checked(job, lambda: menus.ranks(least_loss(menus.with_losses(), *limits)))


def checked(job: Job, plan: Callable[[], Ranks], draft: Callable[[], Ranks] | None = None) -> Ranks:
    """Plan, and plan again for as long as a check finds wrong estimates. Keep the best.

    If ``plan`` is slow, ``draft`` foresees its result well enough to tell whether it is worth it.
    """
    plans = [plan()]
    while len(plans) < _PLANS and (wrong := job.correct(plans[-1])):
        ranks = (draft or plan)()
        if estimated_loss(job, ranks) >= _WORTH_A_FIT * estimated_loss(job, plans[-1]):
            break
        _log.info("planning again, since the loss was underestimated in %s", ", ".join(wrong))
        plans.append(plan() if draft else ranks)
    return min(plans, key=lambda ranks: found.loss if (found := job.fidelity(ranks)) else 0.0)
