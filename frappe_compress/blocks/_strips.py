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
from frappe_compress.blocks._padded import reach_of

_STRIP = 2**19  # values between two layers of one strip
_LARGE = 2**21  # with fewer in all, strips gain nothing


def suits(block: Any, input: Any) -> bool:
    """Whether strips give the same result, sooner, and nothing would notice the difference."""
    if type(input) is not Tensor or is_capturing():
        return False
    if torch.is_grad_enabled() or len(block) != 3 or input.ndim != 4 or not input.is_cpu:
        return False
    first, kernel, _ = block
    return bool(
        all(map(_is_plain, block))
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


def _is_plain(stage: nn.Module) -> bool:
    return type(stage) is nn.Conv2d and not (stage._forward_hooks or stage._forward_pre_hooks)


def run(block: Any, input: Tensor) -> Tensor:
    first, kernel, last = block
    count, _, height, width = input.shape
    kernel_height, kernel_width = reach_of(kernel)
    stride = kernel.stride[0]
    above, beside = kernel.padding
    rows = (height + 2 * above - kernel_height) // stride + 1
    columns = (width + 2 * beside - kernel_width) // kernel.stride[1] + 1
    # Like torch, answer in channels-last if the input or the weights have it.
    channels_last = input.stride(1) == 1 and not input.is_contiguous()
    channels_last |= first.weight.stride(-1) > 1
    layout = torch.channels_last if channels_last else torch.contiguous_format
    shape = count, last.out_channels, rows, columns
    output = torch.empty(shape, dtype=input.dtype, device="cpu", memory_format=layout)
    strip_rows = max(_STRIP // (first.out_channels * width * stride), 4 * kernel_height)
    strip_samples = max(1, strip_rows // rows)
    for sample in range(0, count, strip_samples):
        samples = slice(sample, sample + strip_samples)
        for row in range(0, rows, strip_rows):
            stop = min(row + strip_rows, rows)
            top = row * stride - above
            bottom = (stop - 1) * stride - above + kernel_height
            strip = input[samples, :, max(top, 0) : bottom]
            if top < 0 or bottom > height:  # the first layer has no bias, so it keeps these zeros
                strip = F.pad(strip, (0, 0, max(-top, 0), max(bottom - height, 0)))
            strip = strip.contiguous(memory_format=layout)
            if not channels_last:
                strip = strip.to_mkldnn()
            for stage, padding in ((first, 0), (kernel, beside), (last, 0)):
                options = (0, padding), stage.stride, stage.dilation, stage.groups
                strip = torch.mkldnn_convolution(strip, stage.weight, stage.bias, *options)
            output[samples, :, row:stop] = strip.to_dense()
    return output
