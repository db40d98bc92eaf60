"""Three sets of inputs that share no sample: to fit on, to plan with, and for the verdict."""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

from frappe_compress._settings import Settings
from frappe_compress._state import seeded
from frappe_compress.blocks._layout import outputs_of
from frappe_compress.data._batch import Batch
from frappe_compress.data._draw import Drawn, Pool, take
from frappe_compress.data._logits import answer_on
from frappe_compress.data._outputs import outputs_on
from frappe_compress.model._cost import Profile
from frappe_compress.model._patches import positions_needed
from frappe_compress.objective._compare import Judge, Reference
from frappe_compress.objective._doubts import WITHHELD, Doubt
from frappe_compress.objective._meaning import EVIDENCE, decide, is_row
from frappe_compress.sampling._augment import is_photograph
from frappe_compress.sampling._excite import excite, recognises
from frappe_compress.sampling._groups import few_distinct, find_groups
from frappe_compress.sampling._scale import wrong_scale
from frappe_compress.sampling._source import Source, check_finite, to_channels_last
from frappe_compress.sampling._synthetic import like

# The work of one dense pass over a set, in MACs, at an effort of 1.
_FIT, _VERDICT, _BACKWARD = 1.2e12, 6e11, 1e11
_SYNTHETIC = 0.25  # of the first two, since making a sample takes several passes
_NAMED = 0.025  # for a few named layers with synthetic inputs, where a call should take seconds
_MACS_FOR_EACH_VALUE = 30  # what moving an activation through memory costs, counted in MACs
_MACS_TO_DRAW = 5000  # and what generating one synthetic value costs
FEWEST, _MOST = 8, 1024
_VARIED = 64  # samples, however many positions each has
_OVERSUPPLY = 2  # neighbouring positions are alike, so layers get more than they sample
_MOST_VIEWS = 10  # of one photograph
_MOST_ELEMENTS = 2**26  # of the inputs in a set that is held in memory
# Values in a batch's layers: in all, as a backward pass holds them; in the largest one, where the
# allocator still reuses memory; and those alive at once, in a batch that blocks are solved on.
_BACKWARD_VALUES, _STREAMED_VALUES, HELD_VALUES = 2**26, 7.5e6, 200_000_000
_UNVOUCHED = (
    "nothing in the model vouches for the guessed scale of its inputs; "
    "pass one real batch as example_input="
)


@dataclass(frozen=True)
class Samples:
    """Inputs in random order, as single samples or, if those do not run, as the user's batches.

    Attributes
    ----------
    fit, plan, verdict
        The last two are empty if there are too few samples to spare any.
    few
        How many of a set can be afforded in a backward pass.
    views
        How many augmented copies the fit should add to its samples.
    judge
        What the outputs were taken for, and any doubts about the inputs.
    """

    source: Source
    fit: Drawn
    plan: list[Batch]
    verdict: Drawn
    few: int
    views: int = 0
    judge: Judge = field(default_factory=Judge.blank)

    def room(self, purpose: str) -> float:
        """How many input values a batch may have: for "backward", "streamed" or "held"."""
        values = self.source.profile.activations or [1]
        loads = {
            "backward": sum(values) / _BACKWARD_VALUES,
            "streamed": max(values) / _STREAMED_VALUES,
            "held": min(sum(values), 6 * max(values)) / HELD_VALUES,
        }
        return self.source.example.elements() / max(loads[purpose], 1e-9)

    def groups(self, samples: Iterable[Batch], purpose: str = "backward") -> Iterator[list[Batch]]:
        """The samples in groups that can be joined. No more than a batch is read ahead."""
        room, held = self.room(purpose) * self.source.joinable, 0
        waiting: dict[Any, list[Batch]] = defaultdict(list)
        for sample in samples:
            if waiting and held + sample.elements() > room:
                yield (group := waiting.pop(max(waiting, key=lambda key: len(waiting[key]))))
                held -= sum(map(Batch.elements, group))
            waiting[sample.outline()].append(sample)
            held += sample.elements()
        yield from waiting.values()

    def join(self, group: Sequence[Batch]) -> Batch:
        batch = Batch.join(group) if self.source.joinable else group[0]
        check_finite([batch])
        batch = to_channels_last(batch) if self.source.channels_last else batch
        return replace(batch, observe=self.source.example.observe)

    def batches(self, samples: Iterable[Batch], purpose: str = "backward") -> Iterator[Batch]:
        return map(self.join, self.groups(samples, purpose))

    def checks(self) -> list[Batch]:
        """A few batches for a quick check, held out if any are."""
        return list(self.batches(self.plan[: self.few] or self.fit[:FEWEST]))

    def reference(self, model: nn.Module) -> Reference:
        return Reference(self.checks(), partial(answer_on, model), self.judge)

    @property
    def usage(self) -> dict[str, int | None]:
        """How many of the user's inputs were used, and how many there are if that is known."""
        if not isinstance(pool := self.source.origin, Pool):
            return {}
        sets: tuple[Any, ...] = self.fit, self.plan, self.verdict
        used = sum(len(s) if self.source.joinable else sum(map(len, s)) for s in sets)
        return {"used": used, "available": pool.size}


def sample(
    model: nn.Module,
    layers: Collection[nn.Module],
    source: Source,
    settings: Settings,
    *,
    planned: bool,
    named: bool = False,
    least: int = FEWEST,
) -> Samples:
    """Draw as many samples as the layers need and the effort allows.

    Only a ``planned`` call gets samples to plan with. One with ``named`` layers gets few synthetic
    ones. The fit gets ``least`` samples or more, if they can be afforded.
    """
    example, outputs = source.example, outputs_on(model, source.example)
    rows = is_row(outputs[0])
    needed = max(needed_by(layers, source.profile, len(example), settings.effort), least)
    share = 1.0 if source.kind == "real" else _NAMED if named else _SYNTHETIC
    wanted = _wanted(source, needed, share, settings.effort, rows)
    wanted = wanted._replace(plan=wanted.plan // (3 if share == _NAMED else 1) * planned)
    origin = source.origin
    draw = origin.draw if isinstance(origin, Pool) else partial(like, origin)
    drawn = draw(sum(wanted[:3]), settings.seed, source.joinable)
    if not source.joinable:
        wanted = _Counts(*(math.ceil(count / len(example)) for count in wanted))
    groups = groups_of(drawn, source.joinable and source.kind == "real")
    fit, plan, verdict = (
        take(drawn, places, groups) for places in _split(groups, _divided(len(drawn), wanted, rows))
    )
    samples = Samples(source, fit, list(plan), verdict, wanted.few)
    if recognises(outputs) and source.kind == "synthetic":
        samples = _excited(model, samples, settings)
    elif recognises(outputs) and is_photograph(example):
        # A view tells less than a new picture, so it is worth its time only where pictures are few.
        views = min(max(wanted.fit // 2 - len(fit), 0), (_MOST_VIEWS - 1) * len(fit))
        samples = replace(samples, views=views)
    return replace(samples, judge=_judge(model, samples, groups, rows, settings.outputs))


def sample_for_verdict(model: nn.Module, source: Source, settings: Settings) -> Samples:
    """Real samples for a comparison alone. No block is fitted, so none need be kept apart."""
    assert isinstance(source.origin, Pool)
    rows = is_row(outputs_on(model, source.example)[0])
    wanted = _wanted(source, _VARIED, 1.0, settings.effort, rows)
    drawn = source.origin.draw(wanted.verdict, settings.seed, source.joinable)
    groups = groups_of(drawn, source.joinable)
    drawn = take(drawn, range(len(drawn)), groups)
    samples = Samples(source, drawn, [], drawn, wanted.few)
    return replace(samples, judge=_judge(model, samples, groups, rows, settings.outputs))


def groups_of(drawn: Drawn, single: bool) -> list[int]:
    """Alike samples get the same number. Anything but ``single`` real ones counts as distinct."""
    if not single:
        return list(range(len(drawn)))
    with seeded(0):
        return find_groups(drawn)


def _split(groups: Sequence[int], sizes: tuple[int, int]) -> list[list[int]]:
    """The places of each set's samples: whole groups, and about ``sizes`` for the first two."""
    counts = Counter(groups)
    if len(counts) == 1:  # nothing can be held out, which a doubt will say
        groups = range(len(groups))
        counts = Counter(groups)
    ends = list(itertools.accumulate(counts.values()))

    def nearest(total: int, least: int, most: int) -> int:
        """How many groups hold about ``total`` samples."""
        return min(range(least, max(most, least) + 1), key=lambda n: abs(ends[n - 1] - total))

    fit, plan = sizes
    planned = int(plan > 0 and len(counts) > 2)
    held = int(fit + plan < len(groups))
    first = nearest(fit, 1, len(counts) - planned - held)
    second = nearest(fit + plan, first + 1, len(counts) - held) if planned else first
    owners = {group: (n >= first) + (n >= second) for n, group in enumerate(counts)}
    return [[place for place, g in enumerate(groups) if owners[g] == owner] for owner in range(3)]


def _judge(
    model: nn.Module, samples: Samples, groups: Sequence[int], rows: bool, declared: str | None
) -> Judge:
    """Decide what the outputs are, and collect the doubts about the inputs."""
    source = samples.source
    batches = list(samples.batches(samples.fit[:EVIDENCE])) if rows else samples.checks()
    meaning = decide(batches, [answer_on(model, batch) for batch in batches], source.kind, declared)
    if source.guess is None:
        doubts = few_distinct(groups) + wrong_scale(model, max(batches, key=len), source.kind)
    elif source.guess.vouched:
        doubts = []
    else:
        doubts = [Doubt(_UNVOUCHED, WITHHELD)]
    return Judge(meaning, source.kind, tuple(doubts))


class _Counts(NamedTuple):
    fit: int
    plan: int
    verdict: int
    few: int


def _wanted(source: Source, needed: int, share: float, effort: float, rows: bool) -> _Counts:
    """How many samples each set can afford, with this ``share`` of the usual work."""
    example, real = source.example, source.kind == "real"
    work = source.profile.macs + _MACS_FOR_EACH_VALUE * sum(source.profile.activations)
    work += 0 if real else _MACS_TO_DRAW * example.elements()
    held = _MOST_ELEMENTS * len(example) // max(example.elements(), 1)
    most = min(_MOST * effort * share**0.5, math.inf if real else held)

    def afforded(macs: float, most: float, least: int = FEWEST) -> int:
        return int(max(min(effort * macs * len(example) / max(work, 1), most), least))

    fit = afforded(_FIT * share, min(needed, most))
    few = afforded(_BACKWARD, min(held, fit))
    if rows:
        verdict = afforded(_VERDICT * share, most)
    else:  # a map holds many answers
        verdict = afforded(_VERDICT * share, max(fit / 4, 32 * share), FEWEST // 2)
    return _Counts(fit, min(256, held, max(few, verdict // 2) if real else few), verdict, few)


def _divided(count: int, wanted: _Counts, rows: bool) -> tuple[int, int]:
    """How many of ``count`` samples go to the fit and to the plan. The rest are the verdict's.

    If they are too few, outputs in ``rows`` need many for the verdict. Maps need them for the plan,
    since what matters in a map, such as a small object, may be missing from most samples.
    """
    shares = (1 / 4, 1 / 12) if rows else (1 / 8, 1 / 4)
    for_verdict, for_plan = (math.ceil(count * share) for share in shares)
    verdict = min(wanted.verdict, count - 1, max(for_verdict, count - wanted.fit - wanted.few))
    plan = min(wanted.plan, count - verdict - 1, max(for_plan, count - verdict - wanted.fit))
    return count - verdict - plan, plan


def needed_by(layers: Iterable[Any], found: Profile, samples: int, effort: float) -> int:
    """How many samples give each layer its positions. The profile is of so many ``samples``."""
    needed = _VARIED * effort
    for layer in layers:
        if values := sum(math.prod(call.after) for call in found.calls.get(layer, ())):
            positions = values / outputs_of(layer) / samples
            needed = max(needed, _OVERSUPPLY * positions_needed(layer, effort) / positions)
    return math.ceil(needed)


def _excited(model: nn.Module, samples: Samples, settings: Settings) -> Samples:
    generator = torch.Generator("cpu").manual_seed(settings.seed)
    sets: dict[str, Any] = {"fit": [], "plan": [], "verdict": []}
    total = sum(len(getattr(samples, name)) for name in sets)
    with settings.progress.stage("making synthetic inputs", total) as tick:
        for name, made in sets.items():
            for group in samples.groups(getattr(samples, name)):
                batch = excite(model, samples.join(group), generator)
                made += batch.split(1) if samples.source.joinable else [batch]
                tick(len(group))
    return replace(samples, **sets)
