"""The loss that ``finetune`` minimises: the user's, or the usual one for the task."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.batchnorm import _BatchNorm

from frappe_compress._state import in_eval
from frappe_compress.core import (
    Batch,
    all_tensors,
    explained,
    from_values,
    is_distribution,
    output_tensors,
)
from frappe_compress.evaluation import (
    BINARY,
    IGNORED,
    MULTICLASS,
    REGRESSION,
    class_numbers,
    is_void,
    mismatch,
    no_labels,
    task_of,
    upsampled,
)
from frappe_compress.fidelity import as_class_scores, decide
from frappe_compress.model import Forward, decided_outputs, intercepted
from frappe_compress.training._features import feature_error, recorded

Loss = Callable[[Any, Any], Tensor]

_log = logging.getLogger("frappe_compress")
_TEMPERATURE = 4.0
_LABEL_SHARE = 0.1  # of the loss, when there is a teacher too
_FEATURES = 6.0  # the weight of their error, in units of the variance of the teacher's logits
_ASK = "loss=, a function of (output, target)"


class Objective:
    """Decides on a loss from a few ``batches``, and then computes it for any batch.

    Attributes
    ----------
    task
        What the labels show, or None if there are none or the user gave a loss.
    feature_weight
        That of the error in the layers' inputs, or 0 if only the outputs are distilled.
    """

    def __init__(
        self,
        model: nn.Module,
        teacher: nn.Module | None,
        loss: Loss | None,
        batches: Sequence[Batch],
        features: bool = False,
    ) -> None:
        self._model = model
        self._teacher = teacher
        self._loss = loss
        self._norms = [module for module in model.modules() if isinstance(module, _BatchNorm)]
        self.task: str | None = None
        self.feature_weight = 0.0
        self._balance: float | None = None
        labelled = batches[0].target is not None
        if not labelled and teacher is None:
            raise no_labels("data", "; or pass teacher=")
        with torch.no_grad(), in_eval(model):
            if labelled and loss is None:
                self._choose([(self._first_run(model, batch)[0], batch) for batch in batches])
            if teacher is not None:
                answers = [from_values(self._first_run(teacher, batch)) for batch in batches]
                outputs = decided_outputs(model, lambda: answers[0].logits)
                self._meaning = decide(batches, answers, "real", outputs)
                if features and loss is None and (self.task == MULTICLASS or self._meaning.classes):
                    head = next(iter(self._meaning.classes), 0)
                    self.feature_weight = _FEATURES * _variance(answers[0].logits[head])

    @staticmethod
    def _first_run(model: nn.Module, batch: Batch) -> list[Tensor]:
        with explained(batch, "data"):
            output = batch.run(model)
        return output_tensors(output)

    def _choose(self, seen: list[tuple[Tensor, Batch]]) -> None:
        pairs = [(output, batch.target_on(output.device)) for output, batch in seen]
        pairs = [(upsampled(output, target), target) for output, target in pairs]
        tasks = {task_of(*pair) for pair in pairs}
        if None in tasks:
            raise mismatch(*pairs[0], _ASK)
        self.task = next(task for task in (REGRESSION, BINARY, MULTICLASS) if task in tasks)
        outputs = torch.cat([output.flatten().float() for output, _ in pairs])
        self._probabilities = all(is_distribution(output) for output, _ in pairs)
        if self.task == BINARY:
            targets = torch.cat([target.flatten() for _, target in pairs])
            if (targets == 255).any() and not (targets == 1).any():
                raise ValueError(f"the labels are 0 and 255, which is read as void; pass {_ASK}")
            self._probabilities = bool(((outputs >= 0) & (outputs <= 1)).all())
            no, yes = (float(outputs[targets == value].mean()) for value in (0, 1))
            if not self._probabilities and abs(no) < 0.25 and abs(yes - 1) < 0.4:
                self.task = REGRESSION  # the model answers with the values themselves
        elif self.task == REGRESSION:
            # Squared error is only a safe guess if the outputs are estimates of these targets.
            targets = torch.cat([target.flatten().float() for _, target in pairs])
            if not F.mse_loss(outputs, targets) < targets.var():
                raise ValueError(
                    "the model's outputs are no estimates of the targets yet, so it is not plain "
                    f"that the squared error is the right loss; pass {_ASK}"
                )
        _log.info("the labels look like a %s task; pass loss= if they are not", self.task)

    def __call__(self, batch: Batch) -> Tensor:
        with (
            intercepted(self._norms if len(batch) == 1 else (), _normalise),
            recorded(self._model, self.feature_weight > 0) as mine,
        ):
            output = batch.run(self._model)
        usable = batch.target is not None and (self._loss or self.task) is not None
        hard = self._against_labels(output, batch) if usable else None
        if self._teacher is None:
            if hard is None:
                raise no_labels("a batch of data", "; or pass teacher=")
            return hard
        with torch.no_grad(), recorded(self._teacher, self.feature_weight > 0) as theirs:
            wanted = batch.run(self._teacher)
        if hard is None and self._loss is not None:
            return _scalar(self._loss(output, wanted))
        soft = self._against_teacher(output_tensors(output), output_tensors(wanted))
        soft = soft + self.feature_weight * feature_error(mine, theirs)
        if hard is None:
            return soft
        if self._balance is None:  # other losses have other units, so start them at one size
            ratio = (abs(hard.item()) or 1.0) / max(soft.item(), 1e-4)
            self._balance = 1.0 if self.task == MULTICLASS else ratio
        label_share = _LABEL_SHARE if self._loss is None else 0.5
        return torch.lerp(soft * self._balance, hard, label_share)

    def _against_labels(self, raw: Any, batch: Batch) -> Tensor:
        target = batch.target_on(all_tensors(raw)[0].device)
        if self._loss is not None:
            return _scalar(self._loss(raw, target))
        output = upsampled(_single(output_tensors(raw)[0]), target)
        if self.task == REGRESSION:
            return F.mse_loss(output, target.reshape(output.shape).to(output))
        if task_of(output, target) not in (self.task, MULTICLASS):
            raise ValueError(
                f"the first labels were {self.task}, but later ones are not; pass {_ASK}"
            )
        if self.task == MULTICLASS:
            labels = class_numbers(output, target)
            total = F.cross_entropy(self._logits(output), labels, reduction="sum")
            return total / (labels != IGNORED).sum().clamp_min(1)
        target = target.reshape(output.shape)
        known = ~is_void(target, 2)
        logits = output.logit(1e-6) if self._probabilities else output
        losses = F.binary_cross_entropy_with_logits(logits, target.to(output), reduction="none")
        return losses[known].sum() / known.sum().clamp_min(1)

    def _logits(self, output: Tensor) -> Tensor:
        return output.clamp_min(1e-12).log() if self._probabilities else output

    def _against_teacher(self, outputs: list[Tensor], wanted: list[Tensor]) -> Tensor:
        outputs = list(map(_single, outputs))
        wanted = [theirs.to(outputs[0]) for theirs in wanted]
        if [value.shape for value in outputs] != [value.shape for value in wanted]:
            raise ValueError(
                "the model's outputs and the teacher's differ in shape; pass a forward= that "
                "returns tensors of a fixed shape, such as a detector's raw maps"
            )
        if self.task == MULTICLASS:
            return _divergence(self._logits(outputs[0]), self._logits(wanted[0]))
        outputs, wanted = from_values(outputs).logits, from_values(wanted).logits
        error = self._meaning.emphasis.loss(outputs, wanted)
        for index in self._meaning.classes:
            error = error + _divergence(outputs[index], wanted[index])
        return error


def _normalise(norm: nn.Module, forward: Forward, input: Tensor) -> Tensor:
    """One value in a channel has no statistics, so batch norm takes its running ones."""
    with in_eval(norm) if input.numel() == input.shape[1] else nullcontext():
        return forward(input)


def _variance(scores: Tensor) -> float:
    """Between the classes of one answer."""
    scores = as_class_scores(scores) if scores.ndim < 3 else scores
    return float(scores.var(1, correction=0).mean())


def _divergence(mine: Tensor, theirs: Tensor) -> Tensor:
    mine, theirs = (F.log_softmax(scores / _TEMPERATURE, 1) for scores in (mine, theirs))
    return (theirs.exp() * (theirs - mine)).sum(1).mean() * _TEMPERATURE**2


def _single(value: Tensor) -> Tensor:
    return value.to(torch.promote_types(value.dtype, torch.float32))


def _scalar(value: Any) -> Tensor:
    if not isinstance(value, Tensor) or value.numel() != 1:
        kind = f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"loss must return a tensor with one value, got {kind}")
    return _single(value.reshape(()))
