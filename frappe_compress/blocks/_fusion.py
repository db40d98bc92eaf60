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
    if not isinstance(norm := rest[0], nn.ReLU):
        block, rest = copy.deepcopy(block), rest[1:]
        with torch.no_grad():
            gain = (norm.running_var + norm.eps).rsqrt() * (
                1 if norm.weight is None else norm.weight
            )
            bias = (0 if block.bias is None else block.bias) - norm.running_mean
            block._scale_filters(gain)
            block.bias = nn.Parameter(bias * gain + (0 if norm.bias is None else norm.bias))
    return nn.Sequential(block, *rest).eval() if rest else block


def register(kinds: Iterable[type]) -> None:
    with suppress(ImportError):  # torch.ao is deprecated
        from torch.ao.quantization.fuser_method_mappings import _DEFAULT_OP_LIST_TO_FUSER_METHOD

        for kind in kinds:
            _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, nn.ReLU] = _fuse
            for norm in (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d):
                _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, norm] = _fuse
                _DEFAULT_OP_LIST_TO_FUSER_METHOD[kind, norm, nn.ReLU] = _fuse
