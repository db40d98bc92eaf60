"""Scoring."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._state import in_eval, seeded
from frappe_compress.core import Forward
from frappe_compress.evaluation._scores import Metric, Scorer
from frappe_compress.model import unwrap


def evaluate(
    model: nn.Module, data: Any, *, metric: Metric | None = None, forward: Forward | None = None
) -> float:
    """Score the model in eval mode. Its modes are left as they were.

    Parameters
    ----------
    data
        An iterable of labelled batches, a data set, or a pair of tensors (inputs, labels).
    metric
        A torchmetrics ``Metric``, or ``metric(model, data)``, for which higher must be better. The
        default is accuracy in percent: top-1 for classes, and for each label where a task is
        binary or multi-label. Void labels are left out. Any other task needs a ``metric``.
    forward
        As for ``compress``; what it returns is scored against the batch's labels.
    """
    check_model(model)
    with seeded(0), torch.no_grad(), in_eval(model):
        return Scorer(metric, forward).score(unwrap(model), data)
