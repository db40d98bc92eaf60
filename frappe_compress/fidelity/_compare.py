"""Comparing one model's answers with another's, batch by batch."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from frappe_compress.core import Answer, Batch
from frappe_compress.fidelity import _drop
from frappe_compress.fidelity._doubts import WITHHELD, Doubt, few_classes, huge_logits
from frappe_compress.fidelity._emphasis import Emphasis, change_of
from frappe_compress.fidelity._fidelity import Fidelity, Interval
from frappe_compress.fidelity._meaning import Meaning, beats_chance

Run = Callable[[Batch], Answer]


@dataclass(frozen=True)
class Judge:
    """What a comparison must know: the outputs' meaning, and the inputs' kind and faults.

    Attributes
    ----------
    trained
        Whether the model has learnt since it was fitted.
    from_training_set
        Whether the inputs are held out from that training. The dense model knows their labels by
        heart and the trained one does not, so those would overstate the loss.
    """

    meaning: Meaning
    inputs: str = "real"
    doubts: tuple[Doubt, ...] = ()
    trained: bool = False
    from_training_set: bool = False

    @classmethod
    def blank(cls) -> Judge:
        """One for outputs that have not been seen yet."""
        return cls(Meaning((), Emphasis([], [])))

    def compare(self, runs: Iterable[tuple[Batch, Answer, Answer]]) -> Fidelity:
        """Sum up batches, each with a model's answer and the dense model's."""
        tally = _Tally(self.meaning)
        for batch, got, dense in runs:
            tally.add(batch, got, dense)
        groups = torch.tensor(tally.groups, device="cpu").unique(return_inverse=True)[1]
        distinct = int(groups.max()) + 1
        doubts = self._doubts(tally, distinct)
        factor = math.prod(doubt.factor for doubt in doubts)
        widening = 1.0 if factor == WITHHELD else factor
        error, interval = self._ratio(tally.squares, groups, widening)
        fidelity = Fidelity(
            error=error,
            agreement=None,
            loss=tally.loss / len(groups),
            samples=len(groups),
            inputs=self.inputs,
            error_interval=interval,
            outputs=str(self.meaning),
            distinct=distinct,
            doubts=tuple(doubt.cause for doubt in doubts),
        )
        if tally.scaled:
            ratios = (self._ratio(squares, groups, widening) for squares in tally.scaled.values())
            error, interval = max(ratios)
            fidelity = replace(fidelity, scaled_error=error, scaled_interval=interval)
        if tally.evidence:
            fidelity = self._with_drop(fidelity, tally, groups, widening)
        return fidelity.withheld() if factor == WITHHELD else fidelity

    def _doubts(self, tally: _Tally, distinct: int) -> list[Doubt]:
        doubts = list(self.doubts)
        if self.inputs != "real" or not tally.answers:
            return doubts
        answers = torch.cat(tally.answers)
        doubts += few_classes(answers, tally.classes[self.meaning.classes[0]], distinct)
        if not any(doubt.of_scale for doubt in doubts):
            doubts += huge_logits(torch.cat(tally.heights))
        labels = torch.cat(tally.labels)
        if (labels >= 0).any() and beats_chance(answers[labels >= 0], labels[labels >= 0]):
            return [doubt for doubt in doubts if not doubt.of_scale]
        return doubts

    def _with_drop(
        self, fidelity: Fidelity, tally: _Tally, groups: Tensor, widening: float
    ) -> Fidelity:
        """Report the worst head."""
        heads = []
        for index, parts in tally.evidence.items():
            rows = torch.cat(parts)
            if self.trained and self.from_training_set:
                rows = _drop.without_labels(rows)
            own_groups = groups if len(rows) == len(groups) else None
            drop, interval = _drop.estimate(
                rows, self.inputs, own_groups, widening, tally.classes[index], self.trained
            )
            heads.append((drop, interval, _drop.agreement(rows)))
        drop, interval, agreement = max(heads)
        return replace(fidelity, drop=drop, drop_interval=interval, agreement=agreement)

    def _ratio(
        self, squares: list[Tensor], groups: Tensor, widening: float
    ) -> tuple[float, Interval]:
        """The root of a ratio of two sums of squares, in percent, with its interval."""
        rows = torch.cat(squares)
        moved, size = rows.mean(0).tolist()
        if not math.isfinite(moved):
            return math.inf, (math.inf, math.inf)
        error = 100 * math.sqrt(moved / (size or 1.0))
        margin = _drop.margin(rows[:, 0], rows[:, 1], groups)
        factor = math.sqrt(math.exp(margin) * widening)
        return error, (error / factor, error * factor * (1 if self.inputs == "real" else 2))


class _Tally:
    """A few numbers for each input, so that no outputs need to be held."""

    def __init__(self, meaning: Meaning) -> None:
        self._meaning = meaning
        self.loss = 0.0
        self.groups: list[int] = []
        self.squares: list[Tensor] = []
        # By the output's place.
        self.scaled: dict[int, list[Tensor]] = defaultdict(list)
        self.evidence: dict[int, list[Tensor]] = defaultdict(list)
        self.classes: dict[int, int] = {}
        # Of the dense model's first head.
        self.answers: list[Tensor] = []
        self.heights: list[Tensor] = []
        self.labels: list[Tensor] = []

    def add(self, batch: Batch, got: Answer, dense: Answer) -> None:
        count = len(batch)
        emphasis = self._meaning.emphasis
        alone = range(-len(self.groups) - count, -len(self.groups))  # no group is negative
        self.groups += batch.groups or alone
        pairs = zip(got.logits, dense.logits, strict=False)
        logits = [mine.to(theirs.device) for mine, theirs in pairs]
        loss = emphasis.loss(logits, dense.logits).nan_to_num(math.inf, math.inf)
        self.loss += count * float(loss)
        pairs = zip(got.values, dense.values, strict=False)
        squares = [_squares(change_of(mine, theirs), theirs, count) for mine, theirs in pairs]
        self.squares.append(torch.stack(squares).sum(0))
        for index, mine, theirs in zip(range(len(emphasis)), logits, dense.logits, strict=False):
            if index in self._meaning.classes:
                self._add_scores(index, mine, theirs, batch)
            else:
                standardised = emphasis.standardise(index, change_of(mine, theirs), theirs.float())
                self.scaled[index].append(_squares(*standardised, count))

    def _add_scores(self, index: int, got: Tensor, dense: Tensor, batch: Batch) -> None:
        first = index == self._meaning.classes[0]
        scores = _drop.as_class_scores(dense).cpu()
        mine = _drop.as_class_scores(got) if got.shape == dense.shape else -scores
        self.evidence[index].append(_drop.evidence(mine, scores, batch.target if first else None))
        self.classes[index] = scores.shape[1]
        if not first:
            return
        self.answers.append(scores.argmax(1))
        self.heights.append(scores.amax(1) - scores.mean(1))
        labelled = isinstance(batch.target, Tensor) and batch.target.shape == (len(scores),)
        self.labels.append(batch.target.cpu() if labelled else -torch.ones_like(self.answers[-1]))


def _squares(change: Tensor, whole: Tensor, samples: int) -> Tensor:
    """For each sample, the squared norms of a change and of what it is measured against."""
    rows = samples if whole.ndim and len(whole) == samples else 1
    sums = [part.float().square().reshape(rows, -1).sum(1) for part in (change, whole)]
    return torch.stack(sums, 1).cpu().double().expand(samples, 2) * (rows / samples)


class Reference:
    """The dense model's answers on some batches, to compare other models with."""

    def __init__(self, batches: Sequence[Batch], answers: Iterable[Answer], judge: Judge) -> None:
        self.batches, self.judge = batches, judge
        self._answers = list(answers)
        if not all(value.isfinite().all() for each in self._answers for value in each.logits):
            raise ValueError(
                f"the model's outputs on the {judge.inputs} inputs are NaN or infinite"
            )

    def compare(self, run: Run, trained: bool = False) -> Fidelity:
        runs = zip(self.batches, map(run, self.batches), self._answers, strict=True)
        return replace(self.judge, trained=trained).compare(runs)

    def unchanged(self) -> Fidelity:
        """The verdict on the dense model itself, which holds only the doubts and their margins."""
        return self.judge.compare(zip(self.batches, self._answers, self._answers, strict=True))
