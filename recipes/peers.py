"""Peers that need no data: tensorly's CP and Tucker-2.

Both give the same share to every convolution with a kernel above 1×1, except the first.
"""

import copy
import math
from collections.abc import Callable, Sequence

import tensorly
import torch
from tensorly.decomposition import partial_tucker
from torch import nn

from frappe_compress import CPConv, compress
from recipes.common import convolutions, count_macs, for_inference

Shape = Sequence[int]
_CIFAR = (1, 3, 32, 32)


def spatial_layers(model: nn.Module) -> dict[str, nn.Conv2d]:
    later = list(convolutions(model).items())[1:]
    return {
        name: conv for name, conv in later if conv.kernel_size != (1, 1) and conv.out_channels > 1
    }


def _replaced(model: nn.Module, build: Callable[[nn.Conv2d], nn.Module]) -> nn.Module:
    model = copy.deepcopy(model)
    for name, conv in spatial_layers(model).items():
        model.set_submodule(name, build(conv))
    return for_inference(model)


def _largest(
    model: nn.Module, macs: float, shape: Shape, build: Callable[[float], nn.Module]
) -> float:
    """The largest share for which ``build`` keeps the whole model within ``macs``."""
    low, high, budget = 0.0, 1.0, macs * count_macs(model, shape)
    for _ in range(10):
        share = (low + high) / 2
        low, high = (share, high) if count_macs(build(share), shape) <= budget else (low, share)
    return low


def _share(
    model: nn.Module,
    macs: float,
    build: Callable[[nn.Conv2d, float], nn.Module],
    shape: Shape = _CIFAR,
) -> float:
    return _largest(
        model, macs, shape, lambda share: _replaced(model, lambda conv: build(conv, share))
    )


def cp_rank(conv: nn.Conv2d, share: float) -> int:
    """The cp3 rank that keeps ``share`` of the layer's weights."""
    return max(1, round(share * conv.weight.numel() / sum(conv.weight.flatten(2).shape)))


def same_share_ranks(model: nn.Module, macs: float, shape: Shape = _CIFAR) -> dict[str, int]:
    share = _share(model, macs, lambda conv, share: CPConv(conv, cp_rank(conv, share)), shape)
    return {name: cp_rank(conv, share) for name, conv in spatial_layers(model).items()}


def tensorly_cp(model: nn.Module, macs: float, shape: Shape = _CIFAR) -> nn.Module:
    return compress(
        copy.deepcopy(model),
        rank=same_share_ranks(model, macs, shape),
        solver="tensorly",
        progress=False,
    )


def _tucker_block(conv: nn.Conv2d, share: float) -> nn.Sequential:
    outputs, inputs, taps = conv.weight.flatten(2).shape
    ends, core = inputs**2 + outputs**2, inputs * outputs * taps
    scale = (math.sqrt(ends**2 + 4 * share * core**2) - ends) / (2 * core)
    first, second = max(1, round(scale * inputs)), max(1, round(scale * outputs))
    middle = nn.Conv2d(first, second, conv.kernel_size, conv.stride, conv.padding, bias=False)  # type: ignore[arg-type]
    last = nn.Conv2d(second, outputs, 1, bias=False)
    last.bias = conv.bias
    return nn.Sequential(nn.Conv2d(inputs, first, 1, bias=False), middle, last)


def tensorly_tucker(model: nn.Module, macs: float) -> nn.Module:
    share = _share(model, macs, _tucker_block)

    def build(conv: nn.Conv2d) -> nn.Module:
        block = _tucker_block(conv, share)
        weights = [block.get_parameter(f"{stage}.weight") for stage in range(3)]
        tensor = tensorly.tensor(conv.weight.detach().numpy())
        (core, (outer, inner)), _ = partial_tucker(tensor, weights[1].shape[:2], [0, 1])
        for weight, values in zip(weights, (inner.T, core, outer), strict=True):
            weight.data.copy_(torch.tensor(values).reshape(weight.shape))
        return block

    return _replaced(model, build)
