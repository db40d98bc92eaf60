"""The smallest model that is still good enough."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

from torch import nn

from frappe_compress._checks import check_drop
from frappe_compress._state import seeded
from frappe_compress.blocks._cost import profile
from frappe_compress.data._accuracy import accuracy
from frappe_compress.data._inputs import read_batches
from frappe_compress.pipeline._job import Job, Ranks
from frappe_compress.pipeline.rules._planner import Planner

_log = logging.getLogger("frappe_compress")
_TRIALS = 6


@dataclass(frozen=True, eq=False)
class Tolerance:
    """The model with the fewest MACs that loses at most ``drop`` on ``data``.

    It bisects over budgets in six trials, and keeps the very blocks that passed. If none passes,
    the model stays dense.

    Parameters
    ----------
    drop
        In accuracy points, or in the units of ``metric``.
    data
        Validation batches, with labels unless ``metric`` needs none. Never the test set.
    metric
        ``metric(model, data)`` returns a score; higher is better. By default, accuracy.
    """

    drop: float
    data: Any = field(repr=False)
    metric: Callable[[nn.Module, Any], float] | None = None

    def __post_init__(self) -> None:
        check_drop(self.drop)
        if self.metric is not None and not callable(self.metric):
            raise TypeError("metric must be a function of (model, data) that returns a number")
        if isinstance(self.data, Iterator):  # every trial reads it again
            object.__setattr__(self, "data", list(self.data))

    def _score(self, job: Job) -> float:
        with seeded(job._seed):
            return float((self.metric or accuracy)(job.model, self.data))

    def ranks(self, job: Job) -> Ranks:
        dense = self._score(job)
        if not math.isfinite(dense):
            raise ValueError(f"metric gave {dense} for the dense model; it must be finite")
        if job._calibrator is not None:
            planner = Planner(job, job._calibrator.profile)
        elif self.data is None:  # a metric with data of its own: no input size, so count parameters
            planner = Planner(job, None)
        else:
            example = next(read_batches(job.model, self.data, "data"))[0][:2]
            planner = Planner(job, profile(job.model, example, "data"))
        low, high = planner.smallest, 1.0
        best: Ranks = {}
        for _ in range(_TRIALS):
            # Geometric, so that the search is as fine at 20× as at 2×.
            share = math.sqrt(low * high)
            ranks = planner.allocated(share)
            with job.trial(ranks):
                lost = dense - self._score(job)
            _log.info("%.1f%% of the cost loses %.3g", 100 * share, lost)
            if lost <= self.drop + 1e-9:
                high, best = share, ranks
            else:
                low = share
        for name, layer in job.layers.items():
            if best.get(name) is None:
                job._notes.setdefault(layer, f"needed dense to lose at most {self.drop:g}")
        return best
