"""The shape of a layer's decomposition, and its cost at each rank."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import nn

from frappe_compress.cp._decompose import form_shape

Conv = nn.Conv1d | nn.Conv2d | nn.Conv3d
Dense = Conv | nn.Linear


@dataclass(frozen=True)
class Layout:
    """``groups`` tensors of ``shape``: (outputs, inputs), then the kernel unless it is 1×1."""

    groups: int
    shape: tuple[int, ...]

    @classmethod
    def of(cls, layer: Dense, form: str) -> Layout:
        groups = getattr(layer, "groups", 1)
        outputs, inputs, *kernel = layer.weight.shape
        kernel = kernel if math.prod(kernel) > 1 else []
        return cls(groups, form_shape((outputs // groups, inputs, *kernel), form))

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
        if not kernel:
            return self.weights_per_rank * math.prod(after)
        # The first 1×1 runs before the stride, and each kernel axis shrinks only its own side.
        steps = (
            [after]
            if len(kernel) == 1
            else [after[: axis + 1] + before[axis + 1 :] for axis in range(len(kernel))]
        )
        spatial = sum(taps * math.prod(size) for taps, size in zip(kernel, steps, strict=True))
        return self.groups * (inputs * math.prod(before) + spatial + outputs * math.prod(after))
