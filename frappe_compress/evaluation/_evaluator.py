"""What a runnable loses against the dense model, with an upper bound, from all the evidence.

The inputs are in two parts. The search sees one, and its winner is confirmed on the other.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from frappe_compress._state import seeded
from frappe_compress.core import Batch, Drawn, Pool, Reader, outputs_on, take
from frappe_compress.evaluation._folds import split_into_folds
from frappe_compress.evaluation._runnable import Runnable
from frappe_compress.evaluation._scores import Scorer
from frappe_compress.evaluation._verdict import reference_on, verdict
from frappe_compress.fidelity import RARE_INPUT_MARGIN_POINTS, Fidelity, Judge, as_class_scores
from frappe_compress.sampling import Samples, draw_grouped, few_distinct, split_groups, wrong_scale

_LOSS_OF_A_POINT = 0.01  # about the fidelity loss at which a classifier loses one
# The estimate is more often too low than too high, so a ceiling needs more than its interval.
_UNDERESTIMATE = 1.6
_COSTLY_MARGIN = 0.1  # of drop
_ENOUGH = 256  # of the user's own inputs in a part, for the estimate
MOST_COMPARED = 4096  # samples of the user's own data
_MOST_ELEMENTS = 2**27  # in those samples, or in their outputs
_LIKE_THE_WHOLE = 0.25  # how far the folds' mean score may be from the whole's, as a share of it


class Loss(NamedTuple):
    """The true loss should be below ``bound``. Of that, more inputs would remove ``margin``."""

    estimate: float
    bound: float
    margin: float = 0.0


class Evaluator(ABC):
    """Judges runnables against one dense model, in the terms of the user's ``drop``.

    Attributes
    ----------
    unit, inputs
        What a loss counts, and how many inputs there are to judge on.
    floor
        The loss of a runnable that changes nothing.
    doubts
        Why the bounds are wider, or cannot be given.
    first_guess
        A fidelity loss at which to start looking for the limit, if one is known.
    hint
        What to warn of, if the outputs may have been taken for the wrong thing.
    """

    unit: str
    inputs: int
    floor = Loss(0.0, 0.0)
    doubts: tuple[str, ...] = ()
    first_guess: float | None = None
    hint = ""

    def why_no_room(self) -> str:
        """Why the ``floor`` is as high as it is."""
        return "; and ".join(self.doubts) or f"{self.inputs} inputs are too few to judge on"

    def advice(self, losses: Sequence[Loss], drop: float, gain: str) -> list[str]:
        """What the user should know after a search that measured these ``losses``."""
        if losses and all(math.isnan(loss.estimate) for loss in losses):
            raise ValueError(f"{self.unit} gave NaN for every candidate, so none can be judged")
        margins = [loss.margin for loss in losses if loss.estimate <= drop]
        if not margins or max(margins) <= _COSTLY_MARGIN * drop:
            return []
        return [
            f"The margin for judging on only {self.inputs} inputs takes up to "
            f"{min(max(margins) / (drop or 1), 1):.0%} of drop, so more inputs would buy {gain}."
        ]

    @abstractmethod
    def loss(self, runnable: Runnable) -> Loss: ...

    @abstractmethod
    def confirm(self, runnable: Runnable) -> Loss:
        """The loss with the inputs that ``loss`` never uses."""


def evaluator_for(
    dense: Runnable, samples: Samples | None, reader: Reader, limit: Any, seed: int
) -> Evaluator:
    """``limit`` has the ``drop``, ``data`` and ``metric`` of a ``Tolerance``."""
    labels = None
    if limit.metric is None and limit.data is not None:
        labels = reader.first(limit.data).target
    if limit.metric is not None or (samples is None and labels is not None):
        return ByMetric(dense, Scorer(limit.metric, reader.forward), reader, limit, seed)
    if samples is None or (limit.data is None and not samples.plan):
        raise ValueError(
            "Tolerance has no inputs to compare the models on: give it data, or pass calibration= "
            "with three samples or more, or example_input="
        )
    has_classes = _are_class_labels(labels) and _gives_rows(dense, samples)
    by_outputs = ByOutputs(dense, samples, reader, limit, seed, labelled=has_classes)
    if labels is None or has_classes or by_outputs.floor.bound == math.inf:
        return by_outputs
    return ByMetric(dense, Scorer(None, reader.forward), reader, limit, seed)


def _are_class_labels(labels: Any) -> bool:
    if not isinstance(labels, Tensor) or labels.ndim != 1:
        return False
    return not labels.is_floating_point() or bool(((labels == 0) | (labels == 1)).all())


def _gives_rows(dense: Runnable, samples: Samples) -> bool:
    output = dense.answer(samples.source.example).logits[0]
    return output.ndim > 0 and math.prod(output.shape[2:]) == 1


class ByOutputs(Evaluator):
    """By the estimate from the outputs, together with any class labels."""

    def __init__(
        self,
        dense: Runnable,
        samples: Samples,
        reader: Reader,
        limit: Any,
        seed: int,
        labelled: bool = False,
    ) -> None:
        self._dense, self._labelled = dense, labelled
        if labelled:
            meaning = replace(samples.judge.meaning, classes=(0,))
            samples = replace(samples, judge=replace(samples.judge, meaning=meaning))
        if limit.data is not None:
            samples = self._with_own(samples, reader, limit, seed)
        self._samples = samples
        self._reference = reference_on(dense, samples.batches(samples.plan), samples.judge)
        unchanged = self._reference.unchanged()
        unseen = unchanged.samples * len(samples.verdict) // len(samples.plan)
        self.doubts, self.inputs = unchanged.doubts, unchanged.samples + unseen
        # The search needs only the allowance for rare inputs that its confirmation will have.
        allowance = self._loss(unchanged, 0.0).bound
        self.floor = Loss(0.0, allowance * min(unchanged.samples / max(unseen, 1), 1))
        self._spared = allowance - self.floor.bound if unchanged.checked else 0.0
        if samples.judge.meaning.in_doubt and not labelled:
            self.hint = (
                "The model gives one row of scores, which were taken for values, so drop limits "
                "their change in percent. If they are a classifier's, pass outputs='classes' for "
                "points of accuracy; outputs='values' confirms that they are not."
            )
        self.unit, self.first_guess = "% of deviation", (limit.drop / 100) ** 2
        if samples.judge.meaning.classes:
            self.unit, self.first_guess = "points", _LOSS_OF_A_POINT * limit.drop
        if labelled and unchanged.checked:
            _check_labels(dense, samples.batches(self._own, "streamed"), limit.drop)

    def _with_own(self, samples: Samples, reader: Reader, limit: Any, seed: int) -> Samples:
        """Half of the user's data in each part. If they are few, calibration inputs join them."""
        drawn, groups, judge = draw_own(samples, reader, limit.data, seed)
        self._own = drawn
        first, _, second = split_groups(groups, (len(drawn) // 2, 0))
        plan, unseen = (list(take(drawn, places, groups)) for places in (first, second))
        if judge.meaning.classes and samples.source.kind == "real" and len(plan) < _ENOUGH:
            plan = list(map(_on_cpu, [*plan, *map(_apart, samples.plan)]))
            unseen = list(map(_on_cpu, [*unseen, *map(_apart, samples.verdict)]))
            judge = replace(judge, doubts=judge.doubts or samples.judge.doubts)
        return replace(samples, plan=plan or unseen, verdict=unseen or plan, judge=judge)

    def _loss(self, fidelity: Fidelity, floor: float) -> Loss:
        if not fidelity.checked:
            return Loss(math.inf, math.inf)
        losses = []
        rare = RARE_INPUT_MARGIN_POINTS / (fidelity.distinct or 1)
        if fidelity.drop is not None and fidelity.drop_interval is not None:
            bound = max(fidelity.drop_interval[1], _UNDERESTIMATE * fidelity.drop + rare)
            losses.append(Loss(fidelity.drop, bound, floor))
        if fidelity.scaled_error is not None and fidelity.scaled_interval and not self._labelled:
            error, bound = fidelity.scaled_error, fidelity.scaled_interval[1]
            losses.append(Loss(error, bound, bound - error))
        return max(losses, key=lambda loss: loss.bound)

    def loss(self, runnable: Runnable) -> Loss:
        fidelity = self._reference.compare(runnable.answer, runnable.is_trained)
        loss = self._loss(fidelity, self.floor.bound)
        return loss._replace(bound=max(loss.bound - self._spared, loss.estimate))

    def confirm(self, runnable: Runnable) -> Loss:
        return self._loss(verdict(runnable, self._dense, self._samples), self.floor.bound)


def _on_cpu(sample: Batch) -> Batch:
    return replace(sample.map(Tensor.cpu), target=sample.target_on(torch.device("cpu")))


def _apart(sample: Batch) -> Batch:
    """A calibration sample among the user's own: in other groups, and with a void label."""
    groups = tuple(MOST_COMPARED + group for group in sample.groups)
    return replace(sample, groups=groups, target=torch.full((len(sample),), -1, device="cpu"))


def draw_own(
    samples: Samples, reader: Reader, data: Any, seed: int
) -> tuple[Drawn, list[int], Judge]:
    """Samples of a rule's own ``data``, their groups, and a judge who knows their faults."""
    pool, model, joinable = Pool(reader, data), reader.model, samples.source.joinable
    probe = pool.first[:1] if joinable else pool.first
    elements = max(probe.elements(), sum(value.numel() for value in outputs_on(model, probe)))
    count = min(max(_MOST_ELEMENTS * len(probe) // max(elements, 1), 8), MOST_COMPARED)
    drawn, groups = draw_grouped(pool, count, seed, joinable)
    doubts = few_distinct(groups) + wrong_scale(model, next(samples.batches(drawn)), "real")
    judge = replace(samples.judge, inputs="real", doubts=tuple(doubts), from_training_set=False)
    return drawn, groups, judge


def _check_labels(dense: Runnable, batches: Iterable[Batch], drop: float) -> None:
    """A ruined model guesses. Labels by which that costs no more than ``drop`` cannot judge."""
    right = count = classes = 0
    for batch in batches:
        scores = as_class_scores(dense.answer(batch).logits[0]).cpu()
        right += int((scores.argmax(1) == batch.target.cpu()).sum())
        count, classes = count + len(batch), scores.shape[1]
    chance = 1 / classes
    noise = math.sqrt(chance * (1 - chance) / count)
    if right / count - chance <= drop / 100 + noise:
        raise ValueError(
            f"the dense model gets {right / count:.0%} of the labels in data right, and guessing "
            f"gets {chance:.0%}, so even a ruined model would lose at most drop={drop:g}. The "
            "labels are probably numbered in another way than its outputs, as when the folder of "
            "one class is missing"
        )


class ByMetric(Evaluator):
    """By the fall of a score. Where the data can be split, its spread over folds is the margin."""

    def __init__(
        self, dense: Runnable, scorer: Scorer, reader: Reader, limit: Any, seed: int
    ) -> None:
        self._scorer, self._reader, self._seed, self._drop = scorer, reader, seed, limit.drop
        self.unit = "points" if limit.metric is None else scorer.name
        self.first_guess = _LOSS_OF_A_POINT * limit.drop if limit.metric is None else None
        whole = self._merit(dense, limit.data)
        if not math.isfinite(whole):
            raise ValueError(f"metric gave {whole} for the dense model; it must be finite")
        folds, self.inputs = split_into_folds(limit.data)
        self._folds, self._dense = [limit.data], np.array([whole])
        with suppress(Exception):  # it may need all of its data, or take no notice of them
            scores = np.array([self._merit(dense, fold) for fold in folds])
            if folds and abs(scores.mean() - whole) <= _LIKE_THE_WHOLE * abs(whole):
                self._folds, self._dense = folds, scores
        self._step = self._check_can_fail(dense, whole, limit) / max(self.inputs, 1)
        self._seen: WeakKeyDictionary[Runnable, np.ndarray] = WeakKeyDictionary()

    def _merit(self, runnable: Runnable, data: Any) -> float:
        with seeded(self._seed):
            score = self._scorer.score_of(runnable, data, self._reader)
        return score if self._scorer.higher_is_better else -score

    def _check_can_fail(self, dense: Runnable, whole: float, limit: Any) -> float:
        """What a ruined model loses, which must be more than is allowed."""
        try:
            ruin = whole - self._merit(dense.ruined(), limit.data)
        except Exception:
            return 0.0
        if not ruin <= limit.drop:
            return ruin if math.isfinite(ruin) else 0.0
        if limit.metric is None:
            cause = "The labels probably do not match the outputs, or drop is too large"
        elif ruin < 0:
            cause = "Its sign is probably wrong: higher must be better, so negate an error"
        elif ruin == 0:
            cause = "It must score the model that it is given, and its labels must match"
        else:
            cause = "drop is in the metric's units, so one point of a score from 0 to 1 is 0.01"
        raise ValueError(
            f"{self._scorer.name} is {whole:.4g} for the dense model and {whole - ruin:.4g} for "
            f"one that was ruined on purpose, which would pass drop={limit.drop:g}. {cause}"
        )

    def _falls(self, runnable: Runnable, half: int) -> np.ndarray:
        scores = [self._merit(runnable, fold) for fold in self._folds[half::2]]
        return np.asarray(self._dense[half::2] - scores)

    def _loss(self, falls: np.ndarray) -> Loss:
        """With the margin that all the folds will have together."""
        from scipy.special import stdtrit

        estimate, count = float(falls.mean()), len(self._folds)
        if math.isnan(estimate):
            return Loss(math.nan, math.inf)
        margin = 0.0
        if count > 1 and math.isfinite(estimate):
            margin = float(stdtrit(count - 1, 0.9) * falls.std(ddof=1)) / math.sqrt(count)
            if (falls == 0).any():  # it counts right answers, and one more may turn at any time
                margin += self._step
        return Loss(estimate, estimate + margin, margin)

    def loss(self, runnable: Runnable) -> Loss:
        self._seen[runnable] = self._falls(runnable, 0)
        return self._loss(self._seen[runnable])

    def confirm(self, runnable: Runnable) -> Loss:
        """All the folds must pass together, and those that the search never saw by themselves."""
        unseen = self._falls(runnable, 1)
        loss = self._loss(np.concatenate([self._seen[runnable], unseen]))
        return loss._replace(bound=max(loss.bound, unseen.mean())) if len(unseen) else loss
