"""The points of accuracy that a classifier loses, estimated without labels.

An answer is right while its score leads its rivals'. Noise in that lead turns more right answers
wrong than wrong ones right, and for a normal lead the net loss is in proportion to the noise's
variance over the lead's mean square. The factor hardly changes between 70% and 95% accuracy.
Unlike a count of changed answers, this ratio is steady on few inputs, and is the same on training
images, whose answers seldom change.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from frappe_compress.core import is_distribution

_RIVALS = 4  # the dense model's next likeliest classes
# The points lost at a ratio of 1, and the factor by which nine networks in ten stay within that.
_POINTS = {"real": 40.0, "synthetic": 80.0}
_DOUBT = {"real": 1.3, "synthetic": 2.5}
# Below and above, after training. Part of the change may then be a gain on the teacher, and
# distillation removes the very noise that is measured faster than it mends answers.
_TRAINED_DOUBT = 3.0, 2.5
# With fewer classes an answer has fewer rivals, and the same ratio costs less: 0.4 times with two.
_MANY_CLASSES = 10
_FEW_CLASSES_POWER = 0.6
_USUAL_LEAD = 50.0  # its mean square on real inputs, in logits
_WIDEST = math.log(10)
_FEWEST_ERRORS = 5  # of the dense model, to show that labelled inputs are new to it
RARE_INPUT_MARGIN_POINTS = 25.0  # over the number of inputs, for those that the sample lacks


def as_class_scores(output: Tensor) -> Tensor:
    """A row for each input. A single logit stands for two classes."""
    scores = output.reshape(len(output), -1).float()
    return scores if scores.shape[1] > 1 else torch.cat([-scores / 2, scores / 2], 1)


def evidence(got: Tensor, dense: Tensor, labels: Any) -> Tensor:
    """From rows of scores, a row for each input.

    It holds the squared change of the lead, the squared lead, whether the answer changed,
    whether each model is right, which is NaN without a label, and how unsure the dense one is.
    """
    got = got.cpu().double().nan_to_num(0, 1e30, -1e30)
    dense = dense.cpu().double()
    if is_distribution(dense):
        got, dense = (scores.clamp_min(1e-12).log() for scores in (got, dense))
    elif ((dense >= 0) & (dense <= 1)).all():  # from a sigmoid that we could not look behind
        got, dense = got.logit(1e-7), dense.logit(1e-7)
    top, classes = dense.topk(min(1 + _RIVALS, dense.shape[1]))
    change = (got - dense).gather(1, classes)
    noise = (change[:, :1] - change[:, 1:]).square().mean(1)
    lead = top[:, 0] - top[:, 1]
    answers = torch.stack([dense.argmax(1), got.argmax(1)], 1)
    right = torch.full_like(top[:, :2], math.nan)
    if isinstance(labels, Tensor) and labels.shape == lead.shape:
        right = (answers == labels.cpu()[:, None]).double()
        right[labels.cpu() < 0] = math.nan
    changed, unsure = answers[:, 0] != answers[:, 1], 1 - dense.softmax(1).amax(1)
    return torch.column_stack([noise, lead.square(), changed, right, unsure])


def without_labels(rows: Tensor) -> Tensor:
    return rows.index_fill(1, torch.tensor([3, 4], device="cpu"), math.nan)


def agreement(rows: Tensor) -> float:
    """The percentage of the inputs in the ``evidence`` that keep their answer."""
    return 100 * (1 - float(rows[:, 2].mean()))


def margin(parts: Tensor, whole: Tensor, groups: Tensor | None = None) -> float:
    """How far, nine times in ten, the logarithm of a ratio of two means is from its true value.

    ``groups`` numbers the inputs from 0. Those with the same number count as one.
    """
    from scipy.special import stdtrit

    if groups is not None:
        parts, whole = groups.bincount(parts), groups.bincount(whole)
    if len(parts) < 2:
        return _WIDEST
    shares = parts / (parts.mean() or 1) - whole / (whole.mean() or 1)
    error = float(shares.std()) / math.sqrt(len(parts))
    return min(float(stdtrit(len(parts) - 1, 0.95)) * error, _WIDEST)


def estimate(
    rows: Tensor,
    inputs: str,
    groups: Tensor | None = None,
    widening: float = 1.0,
    classes: int = _MANY_CLASSES,
    trained: bool = False,
) -> tuple[float, tuple[float, float]]:
    """The drop and its interval, from the ``evidence`` on ``"real"`` or ``"synthetic"`` inputs."""
    noise, lead, changed = rows[:, :3].T
    count = len(rows) if groups is None else int(groups.max()) + 1
    flips = float(changed.mean()) * count
    most = min(100 * (flips + 2 * math.sqrt(flips) + 3) / count, 100)  # answers that may change
    scale = float(lead.mean()) or 1e-300
    if inputs != "real":  # a network may be far more or far less sure of those than of real ones
        scale *= min(max(math.sqrt(_USUAL_LEAD / scale), 1 / 4), 4)
    discount = min(classes / _MANY_CLASSES, 1) ** _FEW_CLASSES_POWER
    drop = min(discount * _POINTS[inputs] * float(noise.mean()) / scale, most)
    doubts = _TRAINED_DOUBT if trained else (_DOUBT[inputs],) * 2
    spread = margin(noise, lead, groups)
    below, above = (widening * math.exp(math.hypot(math.log(each), spread)) for each in doubts)
    low = drop / below - RARE_INPUT_MARGIN_POINTS / count
    high = drop * above + RARE_INPUT_MARGIN_POINTS / count
    if discount < 1:  # such a task may be so easy that nothing is lost, or need no discount
        low, high = 0.0, high / discount
    # Labels that the dense model mostly misses may be numbered in another way, so they are ignored.
    labelled = rows[~rows[:, 3].isnan()]
    if len(labelled) and labelled[:, 3].mean() >= 0.5:
        low, drop, high = _with_labels(low, drop, high, labelled, count / len(rows))
    return max(drop, 0.0), (max(low, 0.0), min(high, 100.0))


def _with_labels(
    low: float, drop: float, high: float, rows: Tensor, distinct: float
) -> list[float]:
    """The estimate is the prior, and the labelled ``rows`` count by their precision.

    The prior has heavy tails, so that many labels can overrule it.
    """
    from scipy.special import stdtrit

    before, after, unsure = rows[:, 3:].T
    counted = 100 * float((before - after).mean())
    count = len(rows) * distinct
    disputed = float((before != after).double().mean()) * count
    deviation = 100 * math.sqrt(disputed + 1) / count
    steps = np.sinh(np.linspace(-6, 6, 4001))  # of Student's t with three degrees of freedom
    prior = np.sqrt(1 + steps**2) / (1 + steps**2 / 3) ** 2
    losses = drop + steps / stdtrit(3, 0.95) * np.where(steps > 0, high - drop, max(drop - low, 0))
    misses = (counted - losses) / deviation
    # A model errs less than it doubts only on inputs that it has learnt, whose answers hardly
    # change. Their labels can show that the loss is larger, but not that it is smaller.
    if (1 - before).sum() < max(float(unsure.sum()), _FEWEST_ERRORS):
        misses = misses.clip(min=0)
    weights = np.cumsum(prior * np.exp((misses**2).min() / 2 - misses**2 / 2))
    return [float(np.interp(share * weights[-1], weights, losses)) for share in (0.05, 0.5, 0.95)]
