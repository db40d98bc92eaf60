"""A copy of a model to deploy from."""

from __future__ import annotations

import copy
from typing import Any

from torch import Tensor, nn


def float_copy(model: nn.Module) -> nn.Module:
    """In float32 and on the CPU, as onnxruntime computes."""
    # torch refuses to copy what a hook has computed, such as the weight under a weight norm.
    memo: dict[int, Any] = {}
    for module in model.modules():
        for value in vars(module).values():
            if isinstance(value, Tensor) and not value.is_leaf:
                memo[id(value)] = value.detach().clone()
    return copy.deepcopy(model, memo).cpu().float()
