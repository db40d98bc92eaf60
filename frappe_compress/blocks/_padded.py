"""Stock convolutions behind a padding that their own options cannot express."""

from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F


def pad(input: Tensor, sides: list[int], mode: str, reach: list[int], steps: list[int]) -> Tensor:
    """Pad by ``sides``, as ``F.pad`` does. Without them, pad as TensorFlow's "same" does."""
    if len(sides) == 0:
        sides = same_sides(list(input.shape), reach, steps)
    return F.pad(input, sides, mode)


def same_sides(shape: list[int], reach: list[int], steps: list[int]) -> list[int]:
    """What gives an output of the input's size over the stride, for a kernel of this ``reach``."""
    amounts: list[int] = []
    for axis in range(1, len(reach) + 1):
        size, step = shape[-axis], steps[-axis]
        outputs = (size + step - 1) // step
        missing = max((outputs - 1) * step + reach[-axis] - size, 0)
        amounts += [missing // 2, missing - missing // 2]
    return amounts


def reach_of(conv: Any) -> list[int]:
    """How many inputs the kernel spans along each axis."""
    axes = zip(conv.kernel_size, conv.dilation, strict=True)
    return [dilation * (taps - 1) + 1 for taps, dilation in axes]


class Padded(nn.Module):
    """Stands in for a subclass that pads and then convolves, such as timm's ``Conv2dSame``."""

    def padding_by(self: Any, sides: list[int], mode: str) -> Any:
        self.extra_padding = list(sides)
        self.extra_mode = mode
        self.steps = list(self.stride)
        self.reach = reach_of(self)
        return self

    def padded(self: Any, input: Tensor) -> Tensor:
        return pad(input, self.extra_padding, self.extra_mode, self.reach, self.steps)

    def forward(self: Any, input: Tensor) -> Tensor:
        output: Tensor = self._conv_forward(self.padded(input), self.weight, self.bias)
        return output


class PaddedConv1d(Padded, nn.Conv1d):
    pass


class PaddedConv2d(Padded, nn.Conv2d):
    pass


class PaddedConv3d(Padded, nn.Conv3d):
    pass


PADDED = {1: PaddedConv1d, 2: PaddedConv2d, 3: PaddedConv3d}
