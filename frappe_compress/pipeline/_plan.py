"""From the ``rank`` argument to a rank and a form for each layer."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

from frappe_compress._checks import check_rank
from frappe_compress.blocks._layout import Choice, Layout
from frappe_compress.model._names import named_layers
from frappe_compress.model._select import matching, select
from frappe_compress.pipeline._job import Job, Rank, RankRule, choice_of

RankSpec = int | Mapping[str, int] | RankRule


def check_ranks(rank: Any) -> None:
    """Check what can be checked without a model."""
    if isinstance(rank, type):
        raise TypeError(f"rank must be a rule, not its class; write {rank.__name__}(...)")
    if isinstance(rank, Mapping):
        for name, value in rank.items():
            check_rank(value, f"rank[{name!r}]")
    elif not isinstance(rank, RankRule):
        check_rank(rank)


def plan(job: Job, rank: RankSpec, insist: bool = False) -> dict[str, Choice]:
    """Return the rank of each layer to replace, and note why the others stay dense.

    With ``insist``, an int is obeyed even where its block would be larger than the layer.
    """
    wanted: dict[str, Rank]
    if isinstance(rank, RankRule):
        wanted, insist = dict(rank.ranks(job)), False
        if unknown := [name for name in wanted if name not in job.layers]:
            raise ValueError(f"the rank rule returned layers that were not selected: {unknown}")
    elif isinstance(rank, Mapping):
        select(job.model, list(rank))  # for its errors
        names = {m: name for name, m in (*named_layers(job.model).items(), *job.layers.items())}
        wanted = {
            names[layer]: value
            for pattern, value in rank.items()
            for layer in matching(job.model, pattern)
            if names[layer] not in job.skipped
        }
        insist = True
        if odd := sorted(wanted.keys() ^ job.layers.keys()):
            raise ValueError(f"rank and layer must cover the same layers, but differ in {odd}")
    else:
        wanted = dict.fromkeys(job.layers, rank)
    ranks: dict[str, Choice] = {}
    for name, layer in job.layers.items():
        if (choice := choice_of(name, wanted.get(name), job.form)) is None:
            job.skipped.setdefault(name, "the rank rule left it dense")
            continue
        chosen, form = choice
        if chosen > (largest := Layout.of(layer, form).largest_saving_rank):
            reason = (
                f"at rank {chosen} the block is larger than the layer (it saves up to {largest})"
            )
            if not insist:
                job.skipped[name] = reason
                continue
            warnings.warn(f"layer {name!r}: {reason}", stacklevel=4)
        ranks[name] = choice
    return ranks
