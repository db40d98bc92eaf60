"""How many samples each set needs, and how many the effort allows."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from frappe_compress.blocks import outputs_of
from frappe_compress.core import Batch
from frappe_compress.model import Profile, positions_needed
from frappe_compress.sampling._source import Source

# The work of one dense pass over a set, in MACs, at an effort of 1.
_FIT, _VERDICT, _BACKWARD = 1.2e12, 6e11, 1e11
SYNTHETIC = 0.25  # of the first two, since making a sample takes several passes
NAMED = 0.025  # for a few named layers with synthetic inputs, where a call should take seconds
_MACS_FOR_EACH_VALUE = 30  # what moving an activation through memory costs, counted in MACs
_MACS_TO_DRAW = 5000  # and what generating one synthetic value costs
FEWEST, _MOST = 8, 1024
_MOST_FOR_PLAN = 256
CONFIRMING = 0.3  # of few inputs to a classifier, on which a limit is confirmed
_SPARED = 20  # one in so many training samples is not missed
VARIED = 64  # samples, however many positions each has
_OVERSUPPLY = 2  # neighbouring positions are alike, so layers get more than they sample
_MOST_ELEMENTS = 2**26  # of the inputs in a set that is held in memory


class Counts(NamedTuple):
    fit: int
    plan: int
    verdict: int
    few: int


def _most_held(example: Batch) -> int:
    return _MOST_ELEMENTS * len(example) // max(example.elements(), 1)


def affordable(source: Source, needed: int, share: float, effort: float, rows: bool) -> Counts:
    """How many samples each set can afford, with this ``share`` of the usual work."""
    example = source.example
    real = source.kind == "real"
    work = source.profile.macs + _MACS_FOR_EACH_VALUE * sum(source.profile.activations)
    work += 0 if real else _MACS_TO_DRAW * example.elements()
    held = _most_held(example)
    most = min(_MOST * effort * share**0.5, math.inf if real else held)

    def afforded(macs: float, most: float, least: int = FEWEST) -> int:
        return int(max(min(effort * macs * len(example) / max(work, 1), most), least))

    fit = afforded(_FIT * share, min(needed, most))
    few = afforded(_BACKWARD, min(held, fit))
    if rows:
        verdict = afforded(_VERDICT * share, most)
    else:  # a map holds many answers
        verdict = afforded(_VERDICT * share, max(fit / 4, 32 * share), FEWEST // 2)
    plan = max(few, verdict // 2) if real else few
    return Counts(fit, min(plan, _MOST_FOR_PLAN, held), verdict, few)


def sparing(wanted: Counts, count: int, example: Batch) -> Counts:
    """With most of ``count`` samples left to train on.

    A winner that fails its confirmation costs another training, and judging is cheap beside that.
    So plans and the verdict get more samples than they otherwise would.
    """
    ample = min(count // _SPARED, 2 * _MOST, _most_held(example))
    plan = min(max(2 * wanted.plan, ample), math.ceil(CONFIRMING / 2 * count))
    verdict = min(max(wanted.verdict, ample), math.ceil(CONFIRMING * count))
    return wanted._replace(plan=plan, verdict=verdict)


def divided(count: int, wanted: Counts, rows: bool, confirms: bool = False) -> tuple[int, int]:
    """How many of ``count`` samples go to the fit and to the plan. The rest are the verdict's.

    If they are too few, outputs in ``rows`` need many for the verdict. Maps need them for the plan,
    since what matters in a map, such as a small object, may be missing from most samples.
    A search that ``confirms`` a limit needs more of both.
    """
    shares = (1 / 4, 1 / 12) if rows else (1 / 8, 1 / 4)
    if confirms:
        shares = (CONFIRMING, CONFIRMING / 2) if rows else (1 / 5, 1 / 5)
    for_verdict, for_plan = (math.ceil(count * share) for share in shares)
    verdict = min(wanted.verdict, count - 1, max(for_verdict, count - wanted.fit - wanted.few))
    plan = min(wanted.plan, count - verdict - 1, max(for_plan, count - verdict - wanted.fit))
    return count - verdict - plan, plan


def needed_by(layers: Iterable[Any], profile: Profile, samples: int, effort: float) -> int:
    """How many samples give each layer its positions. The profile is of so many ``samples``."""
    needed = VARIED * effort
    for layer in layers:
        values = sum(math.prod(call.after) for call in profile.calls.get(layer, ()))
        if values:
            positions = values / outputs_of(layer) / samples
            needed = max(needed, _OVERSUPPLY * positions_needed(layer, effort) / positions)
    return math.ceil(needed)
