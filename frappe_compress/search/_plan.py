"""From the ``rank`` argument to a rank and a form for each layer."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from frappe_compress._checks import check_rank
from frappe_compress._warn import warn
from frappe_compress.blocks import Choice, Layout
from frappe_compress.model import NOT, LayerSpec, matching, named_layers, select, split_patterns
from frappe_compress.search._job import Job, RankRule, Ranks, choice_of
from frappe_compress.search._needs import Needs, needs_of

RankSpec = int | Mapping[str, int] | RankRule


@dataclass(frozen=True)
class _OneRank:
    rank: int
    _needs: Needs

    def ranks(self, job: Job) -> Ranks:
        return dict.fromkeys(job.layers, self.rank)


@dataclass(frozen=True)
class _RankTable:
    by_pattern: Mapping[str, int]
    _needs: Needs

    def ranks(self, job: Job) -> Ranks:
        select(job.model, list(self.by_pattern))  # for its errors
        layers = *named_layers(job.model).items(), *job.layers.items()
        names = {layer: name for name, layer in layers}
        ranks = {}
        for pattern, rank in self.by_pattern.items():
            for layer in matching(job.model, pattern):
                if names[layer] not in job.skipped:
                    ranks[names[layer]] = rank
        unmatched = sorted(ranks.keys() ^ job.layers.keys())
        if unmatched:
            raise ValueError(
                f"rank and layer must cover the same layers, but differ in {unmatched}"
            )
        return ranks


def read_rank(rank: Any, layer: LayerSpec) -> tuple[RankRule, LayerSpec]:
    """Any ``rank`` argument as a rule, and the layers that it is for. No model is needed."""
    if isinstance(rank, type):
        raise TypeError(f"rank must be a rule, not its class; write {rank.__name__}(...)")
    if isinstance(rank, RankRule):
        return rank, layer
    if isinstance(rank, Mapping):
        for name, value in rank.items():
            check_rank(value, f"rank[{name!r}]")
        chosen, excluded = split_patterns(layer)
        if layer is not None:
            layer = [*(chosen or rank), *(NOT + pattern for pattern in excluded)]
        needs = Needs(chooses=False, ranks_named=True, insists=True)
        return _RankTable(rank, needs), list(rank) if layer is None else layer
    if isinstance(layer, Iterator):
        layer = list(layer)
    chosen, _ = split_patterns(layer)
    needs = Needs(chooses=False, ranks_named=True, insists=bool(chosen))
    return _OneRank(check_rank(rank), needs), layer


def choose_ranks(job: Job, rule: RankRule) -> dict[str, Choice]:
    """Return the rank of each layer to replace, and note why the others stay dense."""
    wanted = dict(rule.ranks(job))
    unknown = [name for name in wanted if name not in job.layers]
    if unknown:
        raise ValueError(f"the rank rule returned layers that were not selected: {unknown}")
    choices: dict[str, Choice] = {}
    for name, layer in job.layers.items():
        choice = choice_of(name, wanted.get(name), job.form)
        if choice is None:
            job.skipped.setdefault(name, "the rank rule left it dense")
            continue
        rank, form = choice
        largest = Layout.of(layer, form).largest_saving_rank
        if rank > largest:
            reason = f"at rank {rank} the block is larger than the layer (it saves up to {largest})"
            if not needs_of(rule).insists:
                job.skipped[name] = reason
                continue
            warn(f"layer {name!r}: {reason}")
        choices[name] = choice
    return choices
