"""Ranks that meet a budget for the whole model."""

from __future__ import annotations

import logging
import math
import numbers
from dataclasses import dataclass, field
from typing import Any

from frappe_compress.blocks._cost import profile
from frappe_compress.data._inputs import read_example
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._planner import Planner

_log = logging.getLogger("frappe_compress")


@dataclass(frozen=True, kw_only=True)
class Budget:
    """Keep a share of the whole model's cost, spent where it does the most good.

    The budget is never exceeded, and at least 97% of it is used where whole ranks allow.

    Parameters
    ----------
    macs, params
        The share that remains, above 0 and at most 1. Give one of the two.
    example_input
        A batch at whose size MACs are counted. The default is the calibration inputs.
    """

    macs: float | None = None
    params: float | None = None
    example_input: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if (self.macs is None) == (self.params is None):
            raise ValueError(
                "Budget takes exactly one of macs= and params=, as in Budget(macs=0.5)"
            )
        unit, share = self._target()
        if isinstance(share, bool) or not isinstance(share, numbers.Real):
            raise TypeError(f"{unit} must be a number, got {share!r}")
        if not 0 < float(share) <= 1:
            raise ValueError(
                f"{unit} is the share that remains, above 0 and at most 1 "
                f"(1/3 for three times fewer); got {share}"
            )

    def _target(self) -> tuple[str, Any]:
        return ("params", self.params) if self.macs is None else ("macs", self.macs)

    def ranks(self, job: Job) -> Ranks:
        unit, share = self._target()
        calibrator = job._calibrator
        if unit == "params":
            costs = None
        elif self.example_input is not None:
            costs = profile(job.model, read_example(job.model, self.example_input))
        elif calibrator is not None:
            costs = calibrator.profile
        else:
            raise ValueError(
                "Budget(macs=) needs the input size: pass calibration= to compress, "
                "or example_input= to Budget"
            )
        planner = Planner(job, costs)
        if share < planner.smallest:
            raise ValueError(
                f"Budget({unit}={float(share):.4g}) is impossible: the smallest possible is "
                f"{unit}={math.ceil(planner.smallest * 1e4 + 1e-9) / 1e4:.4f}, with every selected "
                "layer at rank 1. Raise it, or select more layers (linear ones must be named)"
            )
        plans = [planner.allocated(float(share))]
        if calibrator is not None and (even := planner.even(float(share))) != plans[0]:
            # Losses are estimated layer by layer, and can mislead. Let held-out inputs decide.
            plans.append(even)
            scores = [calibrator.rehearse(job._by_layer(plan)) for plan in plans]
            _log.info("held-out divergence: %.3g allocated, %.3g at the same share", *scores)
            if scores[1] < scores[0]:
                plans.reverse()
        for name, rank in plans[0].items():
            if rank is None:
                job._notes[job.layers[name]] = "the budget is better saved on other layers"
        return plans[0]
