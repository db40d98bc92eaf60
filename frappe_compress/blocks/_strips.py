"""Running a block strip by strip in oneDNN, for inference in eager torch on a CPU.

A block does little arithmetic for each value. Run layer by layer, most of its time goes to
allocating the values between its layers, moving them through memory, and converting them to and
from oneDNN's layout. A strip's values stay in the cache, and are converted only at the two ends.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from frappe_compress._state import is_capturing

_STRIP = 2**19  # values between two layers of one strip
_LARGE = 2**21  # with fewer in all, strips gain nothing


def suits(block: Any, input: Any) -> bool:
    """Whether strips give the same result, sooner, and nothing would notice the difference."""
    if type(input) is not Tensor or is_capturing():
        return False
    if torch.is_grad_enabled() or len(block) != 3 or input.ndim != 4 or not input.is_cpu:
        return False
    first, kernel, _ = block
    plain = (type(s) is nn.Conv2d and not (s._forward_hooks or s._forward_pre_hooks) for s in block)
    return bool(
        all(plain)
        and input.shape[1] == first.in_channels
        and input.numel() // input.shape[1] * first.out_channels >= _LARGE
        and torch.backends.mkldnn.is_available()
        and torch.backends.mkldnn.enabled
        and input.dtype == first.weight.dtype == torch.float32
        and first.bias is None
        and kernel.padding_mode == "zeros"
        and not isinstance(kernel.padding, str)
        and kernel.padding[0] < kernel.kernel_size[0]
        and not torch.is_autocast_enabled("cpu")
        and not torch._C._are_functorch_transforms_active()  # such as vmap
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
    # Like torch, answer in channels-last if the input or the weights have it.
    channels_last = input.stride(1) == 1 and not input.is_contiguous()
    channels_last |= first.weight.stride(-1) > 1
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
            if top < 0 or bottom > height:  # the first layer has no bias, so it keeps these zeros
                part = F.pad(part, (0, 0, max(-top, 0), max(bottom - height, 0)))
            part = part.contiguous(memory_format=layout)
            part = part if channels_last else part.to_mkldnn()
            for stage, padding in ((first, 0), (kernel, beside), (last, 0)):
                options = (0, padding), stage.stride, stage.dilation, stage.groups
                part = torch.mkldnn_convolution(part, stage.weight, stage.bias, *options)
            output[samples, :, row:stop] = part.to_dense()
    return output
