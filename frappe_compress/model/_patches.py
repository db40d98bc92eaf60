"""A layer seen as a matrix product: sampled input patches and the outputs that they give."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress.blocks import Dense, Layout, Padded, outputs_of

_POSITIONS_FOR_EACH_INPUT = 96
_POSITIONS = (32768, 65536)
_WORK = 2.25e10  # MACs for one layer's covariance, if that leaves four positions for each input


def patch_size(layer: Dense) -> int:
    """How many input values each output depends on."""
    return math.prod(Layout.of(layer, "cp3").shape[1:])


def positions_needed(layer: Dense, effort: float) -> int:
    """How many input patches pin down the layer's regression, if they can be afforded."""
    size = patch_size(layer)
    wanted = min(max(_POSITIONS_FOR_EACH_INPUT * size, _POSITIONS[0]), _POSITIONS[1])
    return math.ceil(effort * min(wanted, max(4 * size, _WORK / size**2)))


def per_channel(layer: Dense, values: Tensor) -> Tensor:
    """Shape one value for each output channel so that it broadcasts over the layer's output."""
    return values.view(-1, *(1,) * (layer.weight.ndim - 2))


def as_rows(layer: Dense, activation: Tensor) -> Tensor:
    """(positions, channels), without a copy where the memory is channels-last."""
    moved = activation.movedim(1 - layer.weight.ndim, -1)
    return moved.reshape(-1, moved.shape[-1])


def sample_positions(
    layer: Dense,
    output: Tensor,
    count: int,
    generator: torch.Generator,
    importance: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """About ``count`` output positions, spread evenly, and the weight that each stands for.

    With an ``importance`` for every position, the more important ones are drawn more often.
    """
    total = output.numel() // outputs_of(layer)
    if importance is not None and len(importance) != total:
        importance = None
    offsets = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
    places = (torch.arange(count, device="cpu") + offsets) / count  # one in each equal stretch
    every = torch.arange(min(total, count), device="cpu")
    if importance is None:
        positions = every if total <= count else (places * total).long()
        weights = torch.ones(len(positions), device="cpu") * (count / max(len(positions), 1))
    elif total <= count:
        positions = every
        weights = importance * (count / importance.sum())
    else:
        ends = importance.cumsum(0, dtype=torch.float64)
        drawn = torch.searchsorted(ends, places * ends[-1]).clamp_max(total - 1)
        positions, weights = drawn.unique_consecutive(return_counts=True)
    return positions.to(output.device), weights.to(output.device, torch.float32)


def sample_rows(layer: Dense, activation: Tensor, positions: Tensor) -> Tensor:
    """(groups, positions, channels in a group), in at least single precision."""
    rows = as_rows(layer, activation).index_select(0, positions)
    return _by_group(layer, rows[..., None])


def sample_patches(layer: Dense, inputs: Tensor, positions: Tensor, shape: Sequence[int]) -> Tensor:
    """(groups, positions, inputs in a group × kernel), ordered like a flattened filter.

    ``shape`` is that of the layer's output. Borders are found by arithmetic, since padding the
    inputs would copy them all.
    """
    if isinstance(layer, nn.Linear):
        return sample_rows(layer, inputs, positions)
    if isinstance(layer, Padded):
        inputs = layer.padded(inputs)
    # For each tap of each position: the input's index within its sample, and whether it exists.
    index = positions.new_zeros(len(positions), 1)
    inside = positions.new_ones(len(positions), 1)
    rest = positions
    step = 1
    for axis in reversed(range(-len(layer.kernel_size), 0)):
        places, valid = _sources(layer, axis, rest % shape[axis], inputs.shape[axis])
        index = (places[:, :, None] * step + index[:, None]).flatten(1)
        inside = (valid[:, :, None] * inside[:, None]).flatten(1)
        rest = rest // shape[axis]
        step *= inputs.shape[axis]
    rows = as_rows(layer, inputs).index_select(0, (index + (rest * step)[:, None]).flatten())
    rows.index_fill_(0, (inside.flatten() == 0).nonzero().flatten(), 0)
    return _by_group(layer, rows.view(*index.shape, -1).mT)


def _sources(layer: Any, axis: int, outputs: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Along one axis, the input that each tap of each output reads, and whether it exists."""
    taps = torch.arange(layer.kernel_size[axis], device=outputs.device) * layer.dilation[axis]
    stride = layer.stride[axis]
    padding = layer._reversed_padding_repeated_twice[-2 * axis - 2]
    if layer.transposed:
        strided = outputs[:, None] + padding - taps
        places = strided // stride
        valid = strided % stride == 0
    else:
        places = outputs[:, None] * stride - padding + taps
        valid = torch.ones_like(places, dtype=torch.bool)
    if layer.padding_mode == "zeros":
        valid &= (places >= 0) & (places < side)
    elif layer.padding_mode == "circular":
        places = places % side
    elif layer.padding_mode == "reflect":
        places = side - 1 - (side - 1 - places.abs()).abs()
    return places.clamp(0, side - 1), valid


def _by_group(layer: Dense, values: Tensor) -> Tensor:
    values = values.to(torch.promote_types(values.dtype, torch.float32))
    return values.reshape(len(values), getattr(layer, "groups", 1), -1).transpose(0, 1)
