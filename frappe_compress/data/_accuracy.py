"""Top-1 accuracy."""

from __future__ import annotations

from typing import Any

from torch import Tensor, nn

from frappe_compress.data._inputs import Inputs, output_tensors, read_batches


def class_scores(model: nn.Module, inputs: Inputs) -> Tensor:
    """The model's first output, with classes along axis 1."""
    logits = output_tensors(inputs.feed(model))[0]
    if logits.ndim < 2 or logits.shape[1] < 2:
        raise ValueError(f"the model must return a score for each class, got {tuple(logits.shape)}")
    return logits


def check_labels(logits: Tensor, labels: Tensor) -> Tensor:
    """Return class numbers shaped like ``logits`` without its class axis."""
    if labels.shape == logits.shape:
        labels = labels.argmax(1)
    shape = (len(logits), *logits.shape[2:])
    if labels.numel() != logits.numel() // logits.shape[1]:
        raise ValueError(f"labels have shape {tuple(labels.shape)}, but the outputs need {shape}")
    return labels.to(logits.device).long().reshape(shape)


def accuracy(model: nn.Module, data: Any) -> float:
    """Percent of labels that the model, in its current mode, scores highest."""
    right = total = 0
    for inputs, labels in read_batches(model, data, "data"):
        if labels is None:
            raise ValueError("data has no labels; give batches of (inputs, labels)")
        logits = class_scores(model, inputs)
        labels = check_labels(logits, labels)
        right += int(((logits.argmax(1) == labels) & ~logits.isnan().any(1)).sum())
        total += labels.numel()
    if not total:
        raise ValueError("data is empty; an iterator may have been used up already")
    return 100 * right / total
