"""Scoring a model on labelled data: by accuracy, or by the user's metric."""

from __future__ import annotations

import copy
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from frappe_compress.core import TARGET_KEYS, Forward, Reader, all_tensors, output_tensors
from frappe_compress.evaluation._accuracy import Accuracy
from frappe_compress.evaluation._runnable import Runnable, TorchModel
from frappe_compress.evaluation._tasks import upsampled

Metric = Any  # metric(model, data) -> float, or a torchmetrics Metric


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


class _Detaching(TorchFunctionMode):
    """Lets ``deepcopy`` copy what autograd has computed, as a metric keeps from a training step."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))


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
        sign = 1 if self.higher_is_better else -1
        return sign * self.score(model, data)

    def score(self, model: nn.Module, data: Any) -> float:
        return self.score_of(TorchModel(model), data, Reader(model, self.forward, "data"))

    def score_of(self, runnable: Runnable, data: Any, reader: Reader) -> float:
        if self.metric is None:
            accuracy = Accuracy()
            for output, target in self._pairs(runnable, data, reader):
                accuracy.add(upsampled(output_tensors(output)[0], target), target)
            return accuracy.percent()
        if not _is_torchmetric(self.metric):
            with runnable.as_module() as module:
                return self._number(self.metric(module, data))
        with _Detaching():
            metric = copy.deepcopy(self.metric)  # so that the user's keeps its state
        metric.reset()
        metric.sync_on_compute = metric._to_sync = False  # each process sees all the data
        for output, target in self._pairs(runnable, data, reader):
            metric.to(all_tensors(output)[0].device)
            if isinstance(target, Tensor):
                output = upsampled(output_tensors(output)[0], target)
            metric.update(output, target)
        return self._number(metric.compute())

    def _number(self, value: Any) -> float:
        if isinstance(value, Mapping) and "map" in value:  # MeanAveragePrecision gives many
            value = value["map"]
        try:
            return float(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"metric {self.name} must give one number, got {value!r}") from error

    def _pairs(self, runnable: Runnable, data: Any, reader: Reader) -> Iterator[tuple[Any, Any]]:
        empty = True
        for batch in reader.batches(data):
            if batch.target is None:
                raise no_labels("data")
            empty = False
            output = runnable.output(batch)
            yield output, batch.target_on(output_tensors(output)[0].device)
        if empty:
            raise reader.empty()
