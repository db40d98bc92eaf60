"""Reasons why a verdict deserves less trust than its inputs' number suggests."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

WITHHELD = math.inf

_FEWEST = 16  # distinct inputs; the interval for fewer is wide anyway, whatever their classes
_HUGE = 70.0  # logits between the top score and the mean; trained classifiers have 5 to 25


@dataclass(frozen=True)
class Doubt:
    """A ``cause`` in words, and the ``factor`` by which it widens the verdict's intervals.

    With the factor ``WITHHELD`` there is no figure. Labels that the dense model gets right dispel
    a doubt ``of_scale``.
    """

    cause: str
    factor: float = 1.0
    of_scale: bool = False


def few_classes(answers: Tensor, classes: int, distinct: int) -> list[Doubt]:
    """The blocks may have dropped what only the classes that were not seen need."""
    if distinct < _FEWEST:
        return []
    counts = answers.unique(return_counts=True)[1].double()
    shares = counts / counts.sum()
    effective = math.exp(-float((shares * shares.log()).sum()))
    expected = classes * (1 - (1 - 1 / classes) ** distinct)  # if all were equally common
    if effective - 1 >= (expected - 1) / 2:
        return []
    cause = (
        f"few classes were seen: the inputs show {len(counts)} of the model's {classes}, and "
        f"{float(shares.max()):.0%} of them get one and the same answer, so inputs of other "
        "classes may lose more"
    )
    return [Doubt(cause, WITHHELD if len(counts) == 1 else math.sqrt(expected / effective))]


def huge_logits(heights: Tensor) -> list[Doubt]:
    """Without batch norm, a classifier's logits grow with its inputs."""
    height = float(heights.median())
    if height <= _HUGE:
        return []
    cause = (
        f"the inputs' scale looks too large for this model, since its top score is typically "
        f"{height:.0f} above the others; check how they are normalised"
    )
    return [Doubt(cause, WITHHELD, of_scale=True)]
