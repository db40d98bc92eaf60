"""Telling from outputs and targets which kind of classification a task is, if it is any."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.core import is_distribution

MULTICLASS, BINARY, REGRESSION = "multi-class", "binary", "regression"
IGNORED = -100
_VOID = (IGNORED, -1, 255)  # the usual marks of a sample or pixel without a label


def task_of(output: Tensor, target: Any) -> str | None:
    """Binary covers multi-label tasks too. None means that the two do not fit together."""
    if not isinstance(target, Tensor) or not output.ndim:
        return None
    classes = output.shape[1] if output.ndim > 1 else 1
    if _sides(target) == _sides(output):
        if classes > 1 and target.shape == output.shape and is_distribution(target):
            return MULTICLASS
        known = target[~is_void(target, 2)]
        # Float targets of -1 or 255 are more likely real values than marks for void.
        marked = target.is_floating_point() and len(known) < target.numel() and not known.any()
        return BINARY if ((known == 0) | (known == 1)).all() and not marked else REGRESSION
    whole = not target.is_floating_point() or bool((target == target.round()).all())
    fits = classes > 1 and _sides(target) == _sides(output[:, 0])
    return MULTICLASS if whole and fits else None


def upsampled(output: Tensor, target: Any) -> Tensor:
    """A segmenter's logits at the size of its labels, if those are finer by one whole stride."""
    sides = output.shape[2:]
    if not isinstance(target, Tensor) or len(sides) not in (2, 3) or target.ndim <= len(sides):
        return output
    size = target.shape[-len(sides) :]
    stride = round(size[-1] / sides[-1])
    pairs = zip(sides, size, strict=True)
    fits = stride > 1 and all(side > 1 and abs(full / stride - side) < 1 for side, full in pairs)
    if not fits or (target.is_floating_point() and not target.equal(target.round())):
        return output
    return F.interpolate(output, size, mode="bilinear" if len(sides) == 2 else "trilinear")


def _sides(value: Tensor) -> list[int]:
    return [side for side in value.shape if side != 1]


def is_void(labels: Tensor, classes: int) -> Tensor:
    marks = [mark for mark in _VOID if not 0 <= mark < classes]
    return torch.isin(labels.float(), torch.tensor(marks, device=labels.device).float())


def class_numbers(output: Tensor, target: Tensor) -> Tensor:
    """Labels shaped like ``output`` without its class axis, with ``IGNORED`` where void."""
    if target.shape == output.shape:
        return target.float().argmax(1)
    classes = output.shape[1]
    labels = target.reshape(output[:, 0].shape).long()
    labels = labels.masked_fill(is_void(labels, classes), IGNORED)
    strays = labels[(labels >= classes) | ((labels < 0) & (labels != IGNORED))]
    if strays.numel():
        raise ValueError(
            f"a label is {int(strays[0])}, but the model has {classes} classes, counted from 0; "
            f"only {', '.join(map(str, _VOID))} are read as void"
        )
    return labels


def mismatch(output: Tensor, target: Any, remedy: str) -> ValueError:
    kind = f"of shape {tuple(target.shape)}" if isinstance(target, Tensor) else "that are no tensor"
    return ValueError(
        f"outputs of shape {tuple(output.shape)} with labels {kind} are not plainly "
        f"classification; pass {remedy}"
    )
