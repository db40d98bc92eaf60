"""Ranks that meet a budget for the whole model."""

from __future__ import annotations

import logging
import math
import numbers
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from frappe_compress.backends import (
    HARMLESS_OPS,
    INT8,
    Exporter,
    Target,
    Torch,
    compare,
    target_named,
)
from frappe_compress.model import listed
from frappe_compress.search import (
    Approach,
    Job,
    Menus,
    Needs,
    Plan,
    Ranks,
    Trial,
    estimated_loss,
    explain,
    search,
)

_log = logging.getLogger("frappe_compress")
_AIM = 0.985  # of the budget, since a file runs a little faster or slower at each loading
_TIMINGS = 5  # of a real file
_NEAR = 0.08  # a plan this close to the budget is timed three times; further above, it has missed


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Keep a share of the whole model's cost, spent where it does the most good.

    A budget in MACs or parameters is never exceeded, and at least 97% of it is used where whole
    ranks allow. One in time is confirmed on the exported file. If it cannot be met, ``compress``
    raises a ``ValueError`` that gives the best share.

    Parameters
    ----------
    macs, params, latency
        The share that remains, above 0 and at most 1. Give one of the three.
    runtime
        Where ``latency`` is measured, on this machine and at the example's batch size: ``"torch"``
        (the default), ``"onnxruntime"`` or ``"openvino"``, or one of those two with ``"-int8"``.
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
            target_named(self.runtime)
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
            ranks = _timed(job, self.runtime or Torch.name, float(share)) if share < 1 else {}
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
    goal = _WithinTime(job, target_named(runtime), share)
    best = search(goal)
    if best is None:
        least = min(trial.measured for trial in goal.trials)
        raise ValueError(
            f"Budget(latency={share:.3g}) cannot be met in {runtime} on this machine: the best "
            f"share reached is latency={min(math.ceil(100 * least) / 100, 1):.2f}, at the fastest "
            f"ranks.{_staying_dense(job)}"
        )
    return best.plan.ranks


class _WithinTime(Approach):
    """Runtimes fuse layers and change layouts, so each plan is timed as a whole.

    That needs no fit. Only a winner is fitted and exported, and timed as the user will get it. All
    plans' times are then corrected by as much as its time was off.
    """

    near, most = 0.94, 8

    def __init__(self, job: Job, target: Target, share: float) -> None:
        super().__init__(job, _AIM * share)
        self._target, self._menus = target, Menus(job, target.name)
        self.bound = self.limit * self._menus.dense
        self._correction = 1.0
        self._files: list[tuple[Ranks, Any]] = []

    def within(self, bound: float) -> Ranks:
        return self._menus.within_cost(bound)

    def propose(self) -> Iterator[Plan]:
        fastest = Plan(self._menus.cheapest())
        # Estimating losses is slow, so first see whether even the fastest ranks miss the budget.
        if self._menus.smallest > self.limit and not self.trials:
            yield fastest
            if not self.passed():
                return
        yield from super().propose()
        best = self.best()
        if best is not None and not self._files:  # its file may be faster too, and leave room
            self.confirm(best)
            yield from super().propose()
        if not self.passed() and all(trial.plan != fastest for trial in self.trials):
            yield fastest

    def build(self, plan: Plan) -> None:
        return None

    def evaluate(self, plan: Plan, runnable: None) -> Trial:
        shares = [self._menus.share(plan.ranks)]
        if abs(self._correction * shares[0] / self.limit - 1) <= _NEAR:
            shares += [self._menus.share(plan.ranks) for _ in range(2)]
        return Trial(plan, None, self._correction * statistics.median(shares), math.nan)

    def best(self) -> Trial | None:
        passed = self.passed()
        return min(passed, key=lambda t: estimated_loss(self.job, t.plan.ranks), default=None)

    def confirm(self, trial: Trial) -> float:
        share = statistics.median(self._real_share(trial.plan.ranks) for _ in range(_TIMINGS))
        factor = share / trial.measured
        self._correction *= factor
        for each in self.trials:
            each.measured *= factor
        _log.debug("the real file takes %.3f of the time, %.3f times its plan", share, factor)
        return share

    def _real_share(self, ranks: Ranks) -> float:
        if isinstance(self._target, Torch):
            return self._menus.share(ranks)
        timers = [self._file(each).timer(self._exporter.example) for each in ({}, ranks)]
        dense, planned = compare(timers)
        return planned / dense

    @cached_property
    def _exporter(self) -> Exporter:
        """A float file needs no samples, so it has only the example's size, as the user's has."""
        exporter = self.job.exporter
        return exporter if self._target.precision == INT8 else Exporter(exporter.example, False)

    def _file(self, ranks: Ranks) -> Any:
        if all(built != ranks for built, _ in self._files):
            file = self.job.build(ranks, self._target, HARMLESS_OPS, self._exporter)
            self._files.append((ranks, file))
        return next(file for built, file in self._files if built == ranks)
