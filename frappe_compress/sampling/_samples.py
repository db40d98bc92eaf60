"""Three sets of inputs that share no sample: to fit on, to plan with, and for the verdict."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from frappe_compress._settings import CLASSES, VALUES, Settings
from frappe_compress.core import (
    Answer,
    Batch,
    Drawn,
    Pool,
    answer_on,
    outputs_on,
    take,
    undo_sigmoids,
    whole_sigmoids,
)
from frappe_compress.fidelity import (
    EVIDENCE,
    WITHHELD,
    Doubt,
    Fidelity,
    Judge,
    Meaning,
    Reference,
    decide,
    is_row,
)
from frappe_compress.sampling._counts import (
    FEWEST,
    NAMED,
    SYNTHETIC,
    VARIED,
    Counts,
    affordable,
    divided,
    needed_by,
    sparing,
)
from frappe_compress.sampling._excite import excite, recognises
from frappe_compress.sampling._groups import draw_grouped, few_distinct, groups_of, split_groups
from frappe_compress.sampling._scale import wrong_scale
from frappe_compress.sampling._source import Source, check_finite, to_channels_last
from frappe_compress.sampling._synthetic import like

# Values in a batch's layers: in all, as a backward pass holds them; in the largest one, where the
# allocator still reuses memory; and those alive at once, in a batch that blocks are solved on.
_BACKWARD_VALUES, _STREAMED_VALUES, HELD_VALUES = 2**26, 7.5e6, 140_000_000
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
    judge
        What the outputs were taken for, and any doubts about the inputs.
    """

    source: Source
    fit: Drawn
    plan: list[Batch]
    verdict: Drawn
    few: int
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
        room = self.room(purpose) if self.source.joinable else 0
        held = 0
        waiting: dict[Any, list[Batch]] = defaultdict(list)
        for sample in samples:
            if waiting and held + sample.elements() > room:
                group = waiting.pop(max(waiting, key=lambda outline: len(waiting[outline])))
                held -= sum(map(Batch.elements, group))
                yield group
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
        batches = self.checks()
        return Reference(batches, map(partial(answer_on, model), batches), self.judge)

    def for_files(self, model: nn.Module) -> Samples:
        """The same inputs and the same decision, for a model of which only outputs can be seen."""
        example = self.source.example
        if example.observe is None:
            return self
        places = whole_sigmoids(answer_on(model, example))
        observe = partial(undo_sigmoids, places) if places else None
        source = replace(self.source, example=replace(example, observe=observe))
        plain = replace(self, source=source)
        declared = CLASSES if self.judge.meaning.classes else VALUES
        rows = is_row(outputs_on(model, source.example)[0])
        meaning = _meaning(model, _evidence(plain, rows), source.kind, declared)
        meaning = replace(meaning, in_doubt=self.judge.meaning.in_doubt)
        return replace(plain, judge=replace(self.judge, meaning=meaning))

    def verdict_on(self, runs: Iterable[tuple[Batch, Answer, Answer]]) -> Fidelity:
        """The judge's comparison, with how many of the user's inputs were used."""
        fidelity = self.judge.compare(runs)
        pool = self.source.origin
        if not isinstance(pool, Pool):
            return fidelity
        sets: tuple[Drawn, ...] = self.fit, self.plan, self.verdict
        used = sum(map(len, sets if self.source.joinable else itertools.chain(*sets)))
        return replace(fidelity, used=used, available=pool.size)


def sample(
    model: nn.Module,
    layers: Collection[nn.Module],
    source: Source,
    settings: Settings,
    *,
    planned: bool,
    named: bool = False,
    confirms: bool = False,
    least: int = FEWEST,
) -> Samples:
    """Draw as many samples as the layers need and the effort allows.

    Only a ``planned`` call gets samples to plan with. One with ``named`` layers gets few synthetic
    ones. The fit gets ``least`` samples or more, if they can be afforded. One that ``confirms`` a
    limit holds out more, since few would cost it a wide margin.
    """
    example = source.example
    rows = is_row(outputs_on(model, example)[0])
    needed = max(needed_by(layers, source.profile, len(example), settings.effort), least)
    share = 1.0
    if source.kind == "synthetic":
        share = NAMED if named else SYNTHETIC
    wanted = affordable(source, needed, share, settings.effort, rows)
    if confirms and rows and source.kind == "real":
        many = affordable(source, needed, share, max(settings.effort, 1.0), rows)
        wanted = wanted._replace(plan=many.plan, verdict=many.verdict)
    if not planned:
        wanted = wanted._replace(plan=0)
    elif share == NAMED:
        wanted = wanted._replace(plan=wanted.plan // 3)
    origin = source.origin
    if settings.trains and isinstance(origin, Pool) and origin.size:
        wanted = sparing(wanted, origin.size, example)
    draw = origin.draw if isinstance(origin, Pool) else partial(like, origin)
    drawn = draw(wanted.fit + wanted.plan + wanted.verdict, settings.seed, source.joinable)
    if not source.joinable:
        wanted = Counts(*(math.ceil(count / len(example)) for count in wanted))
    groups = groups_of(drawn, source.joinable and source.kind == "real")
    sets = split_groups(groups, divided(len(drawn), wanted, rows, confirms))
    fit, plan, verdict = (take(drawn, places, groups) for places in sets)
    samples = Samples(source, fit, list(plan), verdict, wanted.few)
    if source.kind == "synthetic":
        samples = _excited(model, samples, settings)
    judge = _judge(model, samples, groups, rows, settings.outputs)
    return replace(samples, judge=replace(judge, from_training_set=settings.trains))


def sample_for_verdict(model: nn.Module, source: Source, settings: Settings) -> Samples:
    """Real samples for a comparison alone. No block is fitted, so none need be kept apart."""
    assert isinstance(source.origin, Pool)
    rows = is_row(outputs_on(model, source.example)[0])
    wanted = affordable(source, VARIED, 1.0, settings.effort, rows)
    drawn, groups = draw_grouped(source.origin, wanted.verdict, settings.seed, source.joinable)
    samples = Samples(source, drawn, [], drawn, wanted.few)
    return replace(samples, judge=_judge(model, samples, groups, rows, settings.outputs))


def _judge(
    model: nn.Module, samples: Samples, groups: Sequence[int], rows: bool, declared: str | None
) -> Judge:
    """Decide what the outputs are, and collect the doubts about the inputs."""
    source = samples.source
    batches = _evidence(samples, rows)
    meaning = _meaning(model, batches, source.kind, declared)
    if source.guess is None:
        doubts = few_distinct(groups) + wrong_scale(model, max(batches, key=len), source.kind)
    elif source.guess.vouched:
        doubts = []
    else:
        doubts = [Doubt(_UNVOUCHED, WITHHELD)]
    return Judge(meaning, source.kind, tuple(doubts))


def _evidence(samples: Samples, rows: bool) -> list[Batch]:
    return list(samples.batches(samples.fit[:EVIDENCE])) if rows else samples.checks()


def _meaning(model: nn.Module, batches: list[Batch], inputs: str, declared: str | None) -> Meaning:
    return decide(batches, [answer_on(model, batch) for batch in batches], inputs, declared)


def _excited(model: nn.Module, samples: Samples, settings: Settings) -> Samples:
    """Plain shapes tell too little of the outputs, so what they show serves the nudging alone."""
    meaning = _meaning(model, samples.checks(), "synthetic", settings.outputs)
    if not recognises(meaning):
        return samples
    generator = torch.Generator("cpu").manual_seed(settings.seed)
    sets: dict[str, Any] = {"fit": [], "plan": [], "verdict": []}
    total = sum(len(getattr(samples, name)) for name in sets)
    with settings.progress.stage("making synthetic inputs", total) as tick:
        for name, made in sets.items():
            for group in samples.groups(getattr(samples, name)):
                batch = excite(model, samples.join(group), meaning.emphasis, generator)
                made += batch.split(1) if samples.source.joinable else [batch]
                tick(len(group))
    return replace(samples, **sets)
