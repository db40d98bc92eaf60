"""The default score: the percentage of the labels that are not void and that a model gets right."""

from __future__ import annotations

from collections import Counter
from typing import Any

import torch
from torch import Tensor

from frappe_compress.evaluation._tasks import (
    BINARY,
    IGNORED,
    MULTICLASS,
    class_numbers,
    is_void,
    mismatch,
    task_of,
)

_ASK = "metric=, such as a torchmetrics Metric or a function of (model, data)"
_CLASSES, _LOGITS, _PROBABILITIES = "classes", "logits", "probabilities"


class Accuracy:
    """One batch cannot tell one-hot labels from multi-label ones, or probabilities from logits.

    So every reading is counted, and one is chosen at the end.
    """

    def __init__(self) -> None:
        self._right: Counter[str] = Counter()
        self._total: Counter[str] = Counter()
        self._binary = False
        self._all_probabilities = True
        self._any_yes = False
        self._any_void = False

    def add(self, output: Tensor, target: Any) -> None:
        task = task_of(output, target)
        if task not in (MULTICLASS, BINARY):
            raise mismatch(output, target, _ASK)
        if task == MULTICLASS:
            self._add_classes(output, class_numbers(output, target))
        else:
            self._binary = True
        if target.numel() == output.numel():
            self._add_yes_or_no(output, target.reshape(output.shape))

    def _add_classes(self, output: Tensor, labels: Tensor) -> None:
        right = (output.argmax(1) == labels) & ~output.isnan().any(1)
        self._count(_CLASSES, right[labels != IGNORED])

    def _add_yes_or_no(self, output: Tensor, labels: Tensor) -> None:
        known = ~is_void(labels, 2)
        scores = output[known]
        truth = labels[known] > 0.5
        self._all_probabilities &= bool(((scores >= 0) & (scores <= 1)).all())
        self._any_yes |= bool(truth.any())
        self._any_void |= not known.all()
        for reading, threshold in ((_LOGITS, 0.0), (_PROBABILITIES, 0.5)):
            self._count(reading, torch.eq(scores > threshold, truth) & ~scores.isnan())

    def _count(self, reading: str, right: Tensor) -> None:
        self._right[reading] += int(right.sum())
        self._total[reading] += right.numel()

    def percent(self) -> float:
        reading = _CLASSES
        if self._binary:
            reading = _PROBABILITIES if self._all_probabilities else _LOGITS
            if self._any_void and not self._any_yes:
                raise ValueError(
                    "the labels hold no 1, and 255 and -1 are read as void; "
                    "give yes and no as 1 and 0"
                )
        if not self._total[reading]:
            raise ValueError("every label in data is void")
        return 100 * self._right[reading] / self._total[reading]
