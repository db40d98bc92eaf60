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

import torch
from torch import Tensor

from frappe_compress.objective._tasks import is_distribution

_RIVALS = 4  # the dense model's next likeliest classes
# The points lost at a ratio of 1, and the factor by which nine networks in ten stay within that.
_POINTS = {"real": 40.0, "synthetic": 80.0}
_DOUBT = {"real": 1.3, "synthetic": 2.5}
_USUAL_LEAD = 50.0  # its mean square on real inputs, in logits
_UNSEEN = 25.0  # points, over the number of inputs: for rare ones that the sample lacks


def evidence(got: Tensor, dense: Tensor, labels: Any) -> Tensor:
    """From rows of scores, a row for each input.

    It holds the squared change of the lead, the squared lead, whether the answer changed, and
    whether each model is right, which is NaN without a label.
    """
    got, dense = got.cpu().double().nan_to_num(0, 1e30, -1e30), dense.cpu().double()
    if is_distribution(dense):
        got, dense = (scores.clamp_min(1e-12).log() for scores in (got, dense))
    top, classes = dense.topk(min(1 + _RIVALS, dense.shape[1]))
    change = (got - dense).gather(1, classes)
    noise, lead = (change[:, :1] - change[:, 1:]).square().mean(1), top[:, 0] - top[:, 1]
    answers = torch.stack([dense.argmax(1), got.argmax(1)], 1)
    right = torch.full_like(top[:, :2], math.nan)
    if isinstance(labels, Tensor) and labels.shape == lead.shape:
        right = (answers == labels.cpu()[:, None]).double()
    return torch.column_stack([noise, lead.square(), answers[:, 0] != answers[:, 1], right])


def margin(parts: Tensor, whole: Tensor) -> float:
    """How far, nine times in ten, the logarithm of a ratio of two means is from its true value."""
    from scipy.special import stdtrit

    if len(parts) < 2:
        return math.log(10)
    shares = parts / (parts.mean() or 1) - whole / (whole.mean() or 1)
    return min(
        float(stdtrit(len(parts) - 1, 0.95) * shares.std()) / len(parts) ** 0.5, math.log(10)
    )


def estimate(rows: Tensor, inputs: str) -> tuple[float, tuple[float, float]]:
    """The drop and its interval, from the ``evidence`` on ``"real"`` or ``"synthetic"`` inputs."""
    noise, lead, changed, before, after = rows.T
    count, flips = len(rows), float(changed.sum())
    most = min(100 * (flips + 2 * math.sqrt(flips) + 3) / count, 100)  # answers that may change
    scale = float(lead.mean()) or 1e-300
    if inputs != "real":  # a network may be far more or far less sure of those than of real ones
        scale *= min(max(math.sqrt(_USUAL_LEAD / scale), 1 / 4), 4)
    drop = min(_POINTS[inputs] * float(noise.mean()) / scale, most)
    factor = math.exp(math.hypot(math.log(_DOUBT[inputs]), margin(noise, lead)))
    low, high = drop / factor - _UNSEEN / count, drop * factor + _UNSEEN / count
    # Labels that the dense model mostly misses may be numbered in another way, so they are ignored.
    if before.mean() >= 0.5:
        counted = 100 * float((before - after).mean())
        variances = (
            ((high - low) / 3.29) ** 2,
            (100 / count) ** 2 * (int((before != after).sum()) + 1),
        )
        drop += (counted - drop) * variances[0] / sum(variances)
        # On training images labels can mislead, so they may move the interval but never narrow it.
        reach = 1.645 * math.sqrt(math.prod(variances) / sum(variances))
        low, high = min(low, drop - reach), max(high, drop + reach)
    return max(drop, 0.0), (max(low, 0.0), min(high, 100.0))
