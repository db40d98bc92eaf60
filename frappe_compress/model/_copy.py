"""A copy of a model to deploy from."""

from __future__ import annotations

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode


class _CopyingToCpu(TorchFunctionMode):
    """Makes ``deepcopy`` do for every tensor what ``cpu().float()`` does only for the weights.

    It also copies what autograd has computed, such as the side outputs of a training step.
    """

    def __init__(self, dtypes: set[torch.dtype]) -> None:
        super().__init__()
        self._dtypes = dtypes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__deepcopy__:
            return func(*args, **(kwargs or {}))
        value = args[0]
        dtype = torch.float32 if value.dtype in self._dtypes else value.dtype
        return value.detach().to("cpu", dtype, copy=True)


def float_dtypes(model: nn.Module) -> set[torch.dtype]:
    return {weight.dtype for weight in model.parameters() if weight.is_floating_point()}


def float_copy(model: nn.Module) -> nn.Module:
    """In float32 and on the CPU, as onnxruntime computes."""
    with _CopyingToCpu(float_dtypes(model)):
        twin = copy.deepcopy(model)
    return twin.cpu().float()
