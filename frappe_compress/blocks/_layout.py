"""The shape of a layer's decomposition, and its cost at each rank."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from frappe_compress.cp import form_shape

Conv = nn.Conv1d | nn.Conv2d | nn.Conv3d
Transposed = nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d
Dense = Conv | Transposed | nn.Linear
Choice = tuple[int, str]  # a block's rank and form
CONVS = {1: nn.Conv1d, 2: nn.Conv2d, 3: nn.Conv3d}
TRANSPOSED = {1: nn.ConvTranspose1d, 2: nn.ConvTranspose2d, 3: nn.ConvTranspose3d}


def outputs_first(layer: nn.Module, weight: Tensor) -> Tensor:
    """A weight of ``layer`` with its outputs first, or such a weight back in the layer's order.

    Only a transposed convolution stores its inputs first.
    """
    if not getattr(layer, "transposed", False):
        return weight
    grouped: Tensor = weight.unflatten(0, (layer.groups, -1))
    return grouped.transpose(1, 2).flatten(0, 1)


def outputs_of(layer: Dense) -> int:
    return layer.out_features if isinstance(layer, nn.Linear) else layer.out_channels


def dense_groups(layer: Dense, shape: tuple[int, ...]) -> Tensor:
    """The weight as (groups, *shape), in at least single precision."""
    weight = outputs_first(layer, layer.weight.detach())
    return weight.to(torch.promote_types(weight.dtype, torch.float32)).reshape(-1, *shape)


@dataclass(frozen=True)
class Layout:
    """``groups`` tensors of ``shape``: (outputs, inputs), then the kernel unless it is 1×1."""

    groups: int
    shape: tuple[int, ...]
    transposed: bool = False

    @classmethod
    def of(cls, layer: Dense, form: str) -> Layout:
        groups = getattr(layer, "groups", 1)
        first, second, *kernel = layer.weight.shape
        kernel = kernel if math.prod(kernel) > 1 else []
        if isinstance(layer, Transposed):
            return cls(groups, form_shape((second, first // groups, *kernel), "cp3"), True)
        return cls(groups, form_shape((first // groups, second, *kernel), form))

    @property
    def dense_weights(self) -> int:
        return self.groups * math.prod(self.shape)

    @property
    def weights_per_rank(self) -> int:
        return self.groups * sum(self.shape)

    @property
    def largest_saving_rank(self) -> int:
        """The largest rank with fewer weights than the dense layer; 0 if there is none."""
        return (self.dense_weights - 1) // self.weights_per_rank

    def macs_per_rank(self, before: tuple[int, ...], after: tuple[int, ...]) -> int:
        """MACs of one component, given the spatial sizes before and after the layer."""
        outputs, inputs, *kernel = self.shape
        if not kernel and not self.transposed:
            return self.weights_per_rank * math.prod(after)
        if self.transposed:  # its kernel is applied once for each input position
            spatial = sum(kernel) * math.prod(before)
        elif len(kernel) == 1:
            spatial = kernel[0] * math.prod(after)
        else:  # each kernel axis shrinks only its own side
            spatial = 0
            for done, taps in enumerate(kernel, 1):
                spatial += taps * math.prod(after[:done] + before[done:])
        # The first 1×1 runs before the stride.
        return self.groups * (inputs * math.prod(before) + spatial + outputs * math.prod(after))
