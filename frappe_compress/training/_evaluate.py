"""Scoring."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._state import in_mode, seeded
from frappe_compress.blocks._support import unwrap
from frappe_compress.data._accuracy import accuracy


def evaluate(model: nn.Module, data: Any) -> float:
    """Top-1 accuracy in percent, in eval mode. The model's modes are left as they were.

    ``data`` is an iterable of labelled batches, a dataset, or a pair of tensors (inputs, labels).
    """
    check_model(model)
    with seeded(0), torch.no_grad(), in_mode(model, False):
        return accuracy(unwrap(model), data)
