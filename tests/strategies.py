import torch
from hypothesis import strategies as st
from torch import nn


@st.composite
def convolutions(draw):
    """A convolution with any options, and an input for it."""
    torch.manual_seed(draw(st.integers(0, 99)))
    axes, groups = draw(st.integers(1, 3)), draw(st.integers(1, 3))

    def each(low, high):
        return draw(st.tuples(*[st.integers(low, high)] * axes))

    padding = draw(st.sampled_from(["same", "valid", each(0, 2)]))
    conv = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[axes - 1](
        groups * draw(st.integers(2, 4)),
        groups * draw(st.integers(1, 4)),
        each(1, 4),
        1 if padding == "same" else each(1, 3),
        padding,
        each(1, 3),
        groups,
        draw(st.booleans()),
        draw(st.sampled_from(["zeros", "reflect", "replicate", "circular"])),
        dtype=draw(st.sampled_from([torch.float32, torch.float64])),
    )
    return conv, torch.randn(2, conv.in_channels, *each(10, 12), dtype=conv.weight.dtype)


forms = st.sampled_from(["cp3", "cp4"])
