"""Teaching ``torch.ao.quantization.fuse_modules``, which looks layers up by type, about blocks."""

from __future__ import annotations

import copy
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import torch
from torch import nn


def _fuse(is_qat: bool, block: Any, *rest: Any) -> nn.Module:
    if is_qat or block.training:
        raise NotImplementedError(
            "a compressed layer fuses only in eval mode; for quantisation-aware training, "
            "fuse its last stage, as in ['conv.2', 'bn']"
        )
    if not isinstance(rest[0], nn.ReLU):
        block = _with_norm(block, rest[0])
        rest = rest[1:]
    return nn.Sequential(block, *rest).eval() if rest else block


@torch.no_grad()
def _with_norm(block: Any, norm: Any) -> Any:
    """A copy of ``block`` that does the batch norm's work too."""
    gain = (norm.running_var + norm.eps).rsqrt()
    if norm.weight is not None:
        gain = gain * norm.weight
    bias = -norm.running_mean
    if block.bias is not None:
        bias = bias + block.bias
    bias = bias * gain
    if norm.bias is not None:
        bias = bias + norm.bias
    fused = copy.deepcopy(block)
    fused._scale_filters(gain)
    fused.bias = nn.Parameter(bias)
    return fused


def register(kinds: Iterable[type]) -> None:
    with suppress(ImportError):  # torch.ao is deprecated
        from torch.ao.quantization.fuser_method_mappings import _DEFAULT_OP_LIST_TO_FUSER_METHOD

        for kind in kinds:
            _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, nn.ReLU] = _fuse
            for norm in (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d):
                _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, norm] = _fuse
                _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, norm, nn.ReLU] = _fuse
