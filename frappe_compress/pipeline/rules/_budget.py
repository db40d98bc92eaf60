"""Ranks that meet a budget for the whole model."""

from __future__ import annotations

import math
import numbers
import statistics
from dataclasses import dataclass, field
from typing import Any

from frappe_compress._warn import warn
from frappe_compress.model._select import listed
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline._needs import Needs
from frappe_compress.pipeline.rules._loop import Trials, best_within_cost
from frappe_compress.pipeline.rules._menus import Menus, explain
from frappe_compress.runtime._stopwatch import TORCH, check_runtime

_WINDOW = (0.96, 1.02)  # a time within these multiples of the budget ends the search
_NEAR = 0.08  # a plan this close to the budget is timed three times; further above, it has missed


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
        shares = {"macs": self.macs, "params": self.params, "latency": self.latency}
        return next((unit, share) for unit, share in shares.items() if share is not None)

    @property
    def _needs(self) -> Needs:
        unit, _ = self._target()
        size_for = {"macs": "macs", "latency": "time"}.get(unit)
        share = self.macs or self.latency
        return Needs(
            compares=False, size_for=size_for, share=share, example_input=self.example_input
        )

    def ranks(self, job: Job) -> Ranks:
        unit, share = self._target()
        if unit == "latency":
            ranks = _timed(job, self.runtime or TORCH, float(share)) if share < 1 else {}
        else:
            ranks = _counted(job, unit, float(share))
        explain(job, ranks, "the budget is better saved on other layers")
        return ranks


def _staying_dense(job: Job) -> str:
    return f" These stay dense: {listed(job.skipped)}" if job.skipped else ""


def _counted(job: Job, unit: str, share: float) -> Ranks:
    menus = Menus(job, unit)
    if share < menus.smallest:
        smallest = min(math.ceil(menus.smallest * 1e4 + 1e-9) / 1e4, 1)
        raise ValueError(
            f"Budget({unit}={share:.4g}) is impossible: the smallest possible is "
            f"{unit}={smallest:.4f}, with every selected layer at rank 1. Raise it, or select more "
            f"layers (linear ones must be named).{_staying_dense(job)}"
        )
    return menus.within_cost(share * menus.dense)


def _timed(job: Job, runtime: str, share: float) -> Ranks:
    """Runtimes fuse layers and change layouts, so each plan is timed as a whole."""
    menus = Menus(job, runtime)
    lowest, highest = _WINDOW
    limit = min(highest * share, 0.999)

    def measure(ranks: Ranks) -> float:
        first = menus.share(ranks)
        if abs(first / share - 1) > _NEAR:
            return first
        return statistics.median([first, menus.share(ranks), menus.share(ranks)])

    fastest = menus.cheapest()
    ranks = None
    # Estimating losses is slow, so first see whether even the fastest ranks miss the budget.
    if menus.smallest <= share or measure(fastest) <= limit:
        trials = Trials(measure=measure, limit=limit, near=lowest / highest, most=8)
        ranks = best_within_cost(job, menus, trials, share * menus.dense)
    if ranks is None:
        ranks = fastest
        least = measure(fastest)
        if least > limit:
            reached = min(math.ceil(100 * least) / 100, 1)
            raise ValueError(
                f"Budget(latency={share:.3g}) cannot be met in {runtime} on this machine: the best "
                f"share reached is latency={reached:.2f}, at the fastest ranks."
                + _staying_dense(job)
            )
    _time_again(menus, ranks, share)
    return ranks


def _time_again(menus: Menus, ranks: Ranks, share: float) -> None:
    """Taking turns cancels a slow spell only if it slows both models alike, so look once more."""
    missed = min((1 + _NEAR) * share, 1)
    if menus.share(ranks) <= missed:
        return
    later = menus.share(ranks)
    if later > missed:
        warn(
            f"the plan met Budget(latency={share:.3g}) when it was chosen, but took "
            f"{later:.2f} of the dense model's time a little later, so times on this machine are "
            "unsteady. Leave a margin, or measure on an idle machine or on one thread; setting "
            "FRAPPE_CACHE_DIR to an empty folder discards the times measured so far"
        )
