"""Changing a block, at next to no cost in float, so that rounding it to int8 does little harm."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from frappe_compress.blocks._block import CPBlock, CPPaddedConv
from frappe_compress.blocks._layout import turned
from frappe_compress.blocks._padded import pad

_ELEMENTS = 2**22  # of the inputs that are looked at
_MOST = 30.0  # the factor by which a component is scaled, so that an idle one does not blow up
_LEVELS = 63  # on each side of zero, in weights of 7 bits
_WIDEST = 2048  # inputs of a layer whose weights are rounded one by one


@torch.no_grad()
def prepare_for_int8(block: CPBlock, inputs: Tensor) -> None:
    """Give the values between the block's layers one range, and put its weights on the grid."""
    if inputs.ndim >= block[0].weight.ndim:
        inputs = inputs[:: -(-inputs.numel() // _ELEMENTS) or 1]
    _equalise(block, _values(block, inputs))
    values = _values(block, inputs)
    for stage, given in zip(block, values, strict=False):
        _snap(stage, _rows(stage, given))
    if block.bias is not None:
        block.bias.sub_(_rows(block[-1], _values(block, inputs)[-1] - values[-1]).mean(0))


def _steps(filters: Tensor) -> Tensor:
    return filters.abs().amax((2, 3), keepdim=True).clamp_min(1e-30) / _LEVELS


def _values(block: CPBlock, inputs: Tensor) -> list[Tensor]:
    """The input of each layer in the block, and then the block's output."""
    if isinstance(block, CPPaddedConv):
        inputs = pad(inputs, block.extra_padding, block.extra_mode, block.reach, block.steps)
    values = [inputs]
    for stage in block:
        values.append(stage.forward(values[-1]))
    return values


def _rows(stage: Any, value: Tensor) -> Tensor:
    moved = value.movedim(1 - stage.weight.ndim, -1)
    return moved.reshape(-1, moved.shape[-1])


def _filters(stage: Any) -> Tensor:
    """The weight as (groups, outputs, inputs, taps)."""
    filters = turned(stage, stage.weight)
    return filters.reshape(getattr(stage, "groups", 1), -1, filters.shape[1], filters[0, 0].numel())


def _assign(stage: Any, filters: Tensor) -> None:
    stage.weight.copy_(turned(stage, filters.reshape(turned(stage, stage.weight).shape)))


def _equalise(block: CPBlock, values: list[Tensor]) -> None:
    stages = list(block)
    for stage, following, value in zip(stages, stages[1:], values[1:], strict=False):
        peak = _rows(stage, value).abs().amax(0).float()
        if peak.isfinite().all() and (typical := peak.median()) > 0:
            scale = (typical / peak).clamp(1 / _MOST, _MOST)
            _assign(stage, (old := _filters(stage)) * scale.view(len(old), -1, 1, 1))
            _assign(following, (old := _filters(following)) / scale.view(len(old), 1, -1, 1))


def _snap(stage: Any, rows: Tensor) -> None:
    """Round each filter to its levels, as a quantiser with a scale for each channel would.

    Input channels are correlated, so those that are not yet rounded can make up for the error of
    each one that is (Frantar et al., "GPTQ").
    """
    filters = _filters(stage).double()
    groups, _, width, taps = filters.shape
    steps = _steps(filters)
    levels = filters / steps
    if taps == 1 and 1 < width <= _WIDEST:
        rows = rows[:: len(rows) // 8192 + 1].float()
        rows = (rows - rows.mean(0)).view(len(rows), groups, width).transpose(0, 1)
        covariance = (rows.mT @ rows).double()
        diagonal = covariance.diagonal(0, 1, 2)
        diagonal += 0.01 * diagonal.mean(1, keepdim=True) + 1e-200
        spread = torch.linalg.cholesky(torch.linalg.inv(covariance), upper=True)
        spread = spread / spread.diagonal(0, 1, 2)[..., None]
        levels = levels[..., 0].mT.contiguous()
        # A filter's largest weight sets the quantiser's scale, so it must stay at the last level.
        pinned = levels.abs() > _LEVELS - 1e-6
        lowest, highest = levels.where(pinned, -_LEVELS), levels.where(pinned, _LEVELS)
        for index in range(width):
            row = slice(index, index + 1)
            error = levels[:, row] - levels[:, row].round().clamp(lowest[:, row], highest[:, row])
            levels[:, index:].baddbmm_(spread[:, row, index:].mT, error, alpha=-1)
        levels = levels.mT[..., None]
    _assign(stage, levels.round() * steps)
