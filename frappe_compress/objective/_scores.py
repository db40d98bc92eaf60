"""Scoring a model on labelled data: by accuracy, or by the user's metric."""

from __future__ import annotations

import copy
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress.data._batch import Forward
from frappe_compress.data._outputs import all_tensors, output_tensors
from frappe_compress.data._reader import TARGET_KEYS, Reader
from frappe_compress.objective._tasks import (
    BINARY,
    IGNORED,
    MULTICLASS,
    class_numbers,
    is_void,
    mismatch,
    task_of,
)

Metric = Any  # metric(model, data) -> float, or a torchmetrics Metric

_ASK = "metric=, such as a torchmetrics Metric or a function of (model, data)"


def _is_torchmetric(metric: Metric) -> bool:
    library = sys.modules.get("torchmetrics")  # if it was never imported, metric is not one
    return library is not None and isinstance(metric, library.Metric)


def check_metric(metric: Metric | None) -> None:
    if metric is not None and (not callable(metric) or isinstance(metric, type)):
        raise TypeError(
            "metric must be a function of (model, data) that returns a number, or an instance of "
            f"a torchmetrics Metric; got {metric!r}"
        )


def no_labels(name: str, otherwise: str = "") -> ValueError:
    return ValueError(
        f"{name} has no labels; give batches of (inputs, labels), or dicts with one of the keys "
        f"{', '.join(TARGET_KEYS)}{otherwise}"
    )


@dataclass(frozen=True)
class Scorer:
    """Runs a model, in its current mode, over ``data``."""

    metric: Metric | None = None
    forward: Forward | None = None

    def __post_init__(self) -> None:
        check_metric(self.metric)

    @property
    def name(self) -> str:
        if self.metric is None:
            return "accuracy"
        function = getattr(self.metric, "func", self.metric)  # a partial
        name: str = getattr(function, "__name__", type(function).__name__)
        return "score" if name == "<lambda>" else name

    @property
    def higher_is_better(self) -> bool:
        direction = getattr(self.metric, "higher_is_better", None)
        if direction is None and _is_torchmetric(self.metric):
            raise ValueError(
                f"metric {self.name} does not say whether higher is better; set higher_is_better "
                "to True or False in its class, or in a subclass"
            )
        return direction is not False

    def merit(self, model: nn.Module, data: Any) -> float:
        """The score, negated if lower is better."""
        return (1 if self.higher_is_better else -1) * self.score(model, data)

    def score(self, model: nn.Module, data: Any) -> float:
        if self.metric is None:
            return _accuracy(self._pairs(model, data))
        if not _is_torchmetric(self.metric):
            return self._number(self.metric(model, data))
        metric = copy.deepcopy(self.metric)  # so that the user's keeps its state
        metric.reset()
        metric.sync_on_compute = metric._to_sync = False  # each process sees all the data
        for output, target in self._pairs(model, data):
            metric.to(all_tensors(output)[0].device)
            metric.update(
                output_tensors(output)[0] if isinstance(target, Tensor) else output, target
            )
        return self._number(metric.compute())

    def _number(self, value: Any) -> float:
        if isinstance(value, Mapping) and "map" in value:  # MeanAveragePrecision gives many
            value = value["map"]
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"metric {self.name} must give one number, got {value!r}") from error

    def _pairs(self, model: nn.Module, data: Any) -> Iterator[tuple[Any, Any]]:
        reader, empty = Reader(model, self.forward, "data"), True
        for batch in reader.batches(data):
            if batch.target is None:
                raise no_labels("data")
            output, empty = batch.run(model), False
            yield output, batch.target_on(output_tensors(output)[0].device)
        if empty:
            raise reader.empty()


def _accuracy(pairs: Iterator[tuple[Any, Any]]) -> float:
    """Percent of the labels that are not void and that the model gets right.

    One batch cannot tell one-hot labels from multi-label ones, or probabilities from logits. So
    every reading is counted, and one is chosen at the end.
    """
    from torchmetrics.functional.classification import binary_stat_scores, multiclass_stat_scores

    right: Counter[Any] = Counter()
    total: Counter[Any] = Counter()
    tasks, probabilities, positives, void = set(), True, False, False
    for raw, target in pairs:
        output = output_tensors(raw)[0]
        if (task := task_of(output, target)) not in (MULTICLASS, BINARY):
            raise mismatch(output, target, _ASK)
        tasks.add(task)
        if task == MULTICLASS:
            labels, classes = class_numbers(output, target), output.shape[1]
            answers = output.argmax(1).masked_fill(output.isnan().any(1), classes)
            counts = multiclass_stat_scores(
                answers, labels, classes + 1, "micro", ignore_index=IGNORED, validate_args=False
            )
            right[MULTICLASS] += int(counts[0])
            total[MULTICLASS] += int(counts[4])
        if target.numel() == output.numel():
            known = ~is_void(labels := target.reshape(output.shape), 2)
            scores, truth = output[known], (labels[known] > 0.5).long()
            probabilities &= bool(((scores >= 0) & (scores <= 1)).all())
            positives, void = positives or bool(truth.any()), void or not bool(known.all())
            for threshold in (0.0, 0.5) if len(truth) else ():
                answers = torch.where(scores.isnan(), 1 - truth, scores > threshold)
                counts = binary_stat_scores(answers, truth, validate_args=False)
                right[threshold] += int(counts[0] + counts[2])
                total[threshold] += len(truth)
    reading = MULTICLASS if BINARY not in tasks else 0.5 if probabilities else 0.0
    if BINARY in tasks and void and not positives:
        raise ValueError(
            "the labels hold no 1, and 255 and -1 are read as void; give yes and no as 1 and 0"
        )
    if not total[reading]:
        raise ValueError("every label in data is void")
    return 100 * right[reading] / total[reading]
