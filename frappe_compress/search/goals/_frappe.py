"""Ranks read from the weights alone."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from frappe_compress._checks import check_choice, check_rank
from frappe_compress._warn import warn
from frappe_compress.blocks import Layout, dense_groups
from frappe_compress.evaluation import Runnable
from frappe_compress.fidelity import HARMLESS, LARGE_DROP
from frappe_compress.rank import BASELINES, METHODS, RankWarning, baseline_rank, estimate_rank
from frappe_compress.search import (
    Job,
    Menus,
    Needs,
    Plan,
    Ranks,
    SmallestWithinLoss,
    Trial,
    explain,
    search,
)

_GUESSED = 0.5  # times the harmless loss is allowed, if the inputs are only a guess
_WEIGHT_LOSS = 0.02  # with no inputs: the layers' relative squared errors, added up


@dataclass(frozen=True, kw_only=True)
class Frappe:
    """Give each layer the rank that ``estimate_rank`` reads from its weight.

    Layers that are named one by one get exactly that rank, and a warning if it loses much. For a
    whole model or a glob, ranks that do harm are raised, or their layers stay dense.

    Parameters
    ----------
    max_rank, method, cache
        As for ``estimate_rank``.
    """

    max_rank: int | None = None
    method: str = "matched"
    cache: bool = True
    _needs: ClassVar[Needs] = Needs(ranks_named=True)

    def __post_init__(self) -> None:
        check_choice(self.method, "method", METHODS)
        if self.max_rank is not None:
            check_rank(self.max_rank, "max_rank")

    def ranks(self, job: Job) -> Ranks:
        def estimate(weight: Tensor) -> int:
            return estimate_rank(
                weight, max_rank=self.max_rank, method=self.method, seed=job.seed, cache=self.cache
            ).rank

        ranks = _each_layer(job, estimate)
        return ranks if job.named else _safeguarded(job, ranks)


@dataclass(frozen=True)
class Baseline:
    """One of the paper's baselines, which decompose the weight at many ranks.

    For a whole model, inputs check its ranks as they do those of ``Frappe``.

    Parameters
    ----------
    method
        ``"normo"``, ``"autoten"`` or ``"ard"``.
    max_rank
        The largest rank tried.
    """

    method: str
    max_rank: int = 100
    _needs: ClassVar[Needs] = Needs(ranks_named=True)

    def __post_init__(self) -> None:
        check_choice(self.method, "method", BASELINES)
        check_rank(self.max_rank, "max_rank")

    def estimate(self, tensor: object, seed: int = 0) -> int:
        """Return the baseline's rank for any tensor of order 3 or more."""
        return baseline_rank(tensor, self.method, self.max_rank, seed)

    def ranks(self, job: Job) -> Ranks:
        ranks = _each_layer(job, lambda weight: self.estimate(weight, job.seed))
        return ranks if job.named else _safeguarded(job, ranks)


def _each_layer(job: Job, estimate: Callable[[Tensor], int]) -> dict[str, int]:
    """The largest estimate over each layer's groups. Warnings get the layer's name."""
    ranks = {}
    for name, layer in job.layers.items():
        layout = Layout.of(layer, "cp3")
        shape = (*layout.shape[:2], *(layer.weight.shape[2:] or (1,)))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RankWarning)
            ranks[name] = max(map(estimate, dense_groups(layer, shape)))
        # For a whole model, inputs will check each rank, so a doubtful estimate needs no warning.
        if job.named:
            for warning in caught:
                warn(f"layer {name!r}: {warning.message}", warning.category)
    return ranks


def _safeguarded(job: Job, proposed: Mapping[str, int]) -> Ranks:
    """The cheapest plan, with no rank below its proposal, that stays close to the dense model."""
    menus = Menus(job, "params" if job.inputs is None else "macs", proposed)
    best: Ranks
    if job.inputs is None:
        best = menus.within_loss(_WEIGHT_LOSS)
    elif job.fidelity({}) is None:
        best = menus.within_loss(HARMLESS)
    else:
        trial = search(_Harmless(job, menus, _GUESSED if job.inputs == "guessed" else 1.0))
        best = {} if trial is None else trial.plan.ranks
    explain(job, best, "a block would change the model's outputs too much for what it saves")
    return best


class _Harmless(SmallestWithinLoss):
    """By a quick check, as a share of what is harmless. It makes no promise to confirm."""

    near, most = 0.4, 3

    def __init__(self, job: Job, menus: Menus, limit: float) -> None:
        super().__init__(job, menus, limit)
        self.bound = limit * HARMLESS
        self.highest = 8 * self.bound  # estimates also count harm that no sample shows

    def evaluate(self, plan: Plan, runnable: Runnable) -> Trial:
        fidelity = self.job.fidelity(plan.ranks)
        assert fidelity is not None
        harm = fidelity.loss / HARMLESS
        if fidelity.drop is not None:
            harm = fidelity.drop / (0.75 * LARGE_DROP)
        return Trial(plan, runnable, harm, self.menus.cost(plan.ranks))
