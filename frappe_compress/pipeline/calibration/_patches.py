"""A layer seen as a matrix product: sampled input patches and the outputs that they give."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from frappe_compress.blocks._layout import Dense


def per_channel(layer: Dense, values: Tensor) -> Tensor:
    """Shape one value for each output channel so that it broadcasts over the layer's output."""
    return values.view(-1, *(1,) * (layer.weight.ndim - 2))


def as_rows(layer: Dense, activation: Tensor) -> Tensor:
    """(positions, channels), without a copy where the memory is channels-last."""
    moved = activation.movedim(1 - layer.weight.ndim, -1)
    return moved.reshape(-1, moved.shape[-1])


def sample_positions(
    layer: Dense, output: Tensor, count: int, generator: torch.Generator
) -> Tensor:
    """Up to ``count`` output positions: one at random from each of as many even stretches."""
    total = output.numel() // len(layer.weight)
    if total <= count:
        return torch.arange(total, device=output.device)
    offsets = torch.rand(count, generator=generator, dtype=torch.float64)
    return ((torch.arange(count) + offsets) * (total / count)).long().to(output.device)


def sample_rows(layer: Dense, activation: Tensor, positions: Tensor) -> Tensor:
    """(groups, positions, channels in a group), in at least single precision."""
    rows = as_rows(layer, activation).index_select(0, positions)
    return _by_group(layer, rows[..., None])


def sample_patches(layer: Dense, inputs: Tensor, positions: Tensor) -> Tensor:
    """(groups, positions, inputs in a group × kernel), ordered like a flattened filter."""
    if isinstance(layer, nn.Linear):
        return sample_rows(layer, inputs, positions)
    if any(padding := layer._reversed_padding_repeated_twice):
        mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
        inputs = F.pad(inputs, padding, mode)
    sides = inputs.shape[-len(layer.kernel_size) :]
    corner, rest = torch.zeros_like(positions), positions
    taps = positions.new_zeros(1)
    for axis in reversed(range(len(sides))):
        kernel, stride, dilation = layer.kernel_size[axis], layer.stride[axis], layer.dilation[axis]
        outputs = (sides[axis] - dilation * (kernel - 1) - 1) // stride + 1
        step = math.prod(sides[axis + 1 :])
        corner, rest = corner + rest % outputs * stride * step, rest // outputs
        taps = (
            torch.arange(kernel, device=taps.device)[:, None] * dilation * step + taps
        ).flatten()
    index = (corner + rest * math.prod(sides))[:, None] + taps
    rows = as_rows(layer, inputs).index_select(0, index.flatten())
    return _by_group(layer, rows.view(*index.shape, -1).mT)


def _by_group(layer: Dense, values: Tensor) -> Tensor:
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return values.reshape(len(values), getattr(layer, "groups", 1), -1).transpose(0, 1)


class Moments:
    """Running means and covariances of features x and targets y, for each group."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, x: Tensor, y: Tensor) -> None:
        count = x.shape[1]
        mean_x, mean_y = x.mean(1, keepdim=True), y.mean(1, keepdim=True)
        x, y = x - mean_x, y - mean_y
        if not self.count:
            self.mean_x, self.mean_y, self.xx, self.yx = mean_x, mean_y, x.mT @ x, y.mT @ x
        else:
            shift_x, shift_y = mean_x - self.mean_x, mean_y - self.mean_y
            share = count / (self.count + count)
            self.xx.baddbmm_(x.mT, x).baddbmm_(shift_x.mT, shift_x, alpha=share * self.count)
            self.yx.baddbmm_(y.mT, x).baddbmm_(shift_y.mT, shift_x, alpha=share * self.count)
            self.mean_x, self.mean_y = self.mean_x + share * shift_x, self.mean_y + share * shift_y
        self.count += count
