"""Running a block on a large input strip by strip, for inference in eager torch on a CPU.

A block does little arithmetic for each value, so on a large input its time goes to allocating the
values between its layers and moving them through memory. A strip's values stay in the cache.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from frappe_compress._state import is_capturing

_STRIP = 2**19  # values between two layers of one strip
_LARGE = 2**22  # with fewer in all, strips gain nothing


def suits(block: Any, input: Any) -> bool:
    """Whether strips give the same result, sooner, and nothing would notice the difference."""
    if type(input) is not Tensor or is_capturing():
        return False
    if torch.is_grad_enabled() or len(block) != 3 or input.ndim != 4 or not input.is_cpu:
        return False
    first, kernel, _ = block
    plain = (type(s) is nn.Conv2d and not (s._forward_hooks or s._forward_pre_hooks) for s in block)
    return (
        all(plain)
        and input.numel() // max(input.shape[1], 1) * first.out_channels >= _LARGE
        and input.dtype == first.weight.dtype == torch.float32
        and first.groups == 1
        and first.bias is None
        and kernel.padding_mode == "zeros"
        and not isinstance(kernel.padding, str)
        and kernel.padding[0] < kernel.kernel_size[0]
        and not torch.is_autocast_enabled("cpu")
        # A mode, such as the FLOP counter, should see the block as it is written.
        and not (torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack())
    )


def run(block: Any, input: Tensor) -> Tensor:
    first, kernel, last = block
    count, _, height, width = input.shape
    reach = [d * (k - 1) + 1 for k, d in zip(kernel.kernel_size, kernel.dilation, strict=True)]
    (step, _), (above, beside) = kernel.stride, kernel.padding
    rows = (height + 2 * above - reach[0]) // step + 1
    columns = (width + 2 * beside - reach[1]) // kernel.stride[1] + 1
    channels_last = (input.stride(1) == 1 and not input.is_contiguous()) or first.weight.stride(
        -1
    ) > 1
    layout = torch.channels_last if channels_last else torch.contiguous_format
    output = torch.empty(
        (count, last.out_channels, rows, columns),
        dtype=input.dtype,
        device="cpu",
        memory_format=layout,
    )
    tall = max(_STRIP // (first.out_channels * width * step), 4 * reach[0])
    together = max(1, tall // rows)
    for sample in range(0, count, together):
        samples = slice(sample, sample + together)
        for row in range(0, rows, tall):
            stop = min(row + tall, rows)
            top, bottom = row * step - above, (stop - 1) * step - above + reach[0]
            part = input[samples, :, max(top, 0) : bottom]
            # A matrix product turns any layout into channels-last, where depthwise layers are fast.
            inner = part.flatten(2).mT @ first.weight.flatten(1).T
            inner = inner.unflatten(1, (-1, width)).permute(0, 3, 1, 2)
            if top < 0 or bottom > height:
                inner = F.pad(inner, (0, 0, max(-top, 0), max(bottom - height, 0)))
            inner = F.conv2d(
                inner,
                kernel.weight,
                kernel.bias,
                kernel.stride,
                (0, beside),
                kernel.dilation,
                kernel.groups,
            )
            if channels_last or last.bias is None:
                output[samples, :, row:stop] = F.conv2d(inner, last.weight, last.bias)
            else:
                weight = last.weight.flatten(1).expand(len(inner), -1, -1)
                flat = torch.baddbmm(last.bias[:, None], weight, inner.flatten(2))
                output[samples, :, row:stop] = flat.unflatten(2, (-1, columns))
    return output
