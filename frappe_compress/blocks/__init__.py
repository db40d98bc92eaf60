"""Modules made of CP factors. Private: the public names are in ``frappe_compress``."""

from frappe_compress.blocks._block import (
    OPTIONS,
    CPBlock,
    CPConv,
    CPLinear,
    empty_block,
    from_factors,
    has_blocks,
    placeholder,
    widened,
)
from frappe_compress.blocks._layout import (
    CONVS,
    TRANSPOSED,
    Choice,
    Conv,
    Dense,
    Layout,
    Transposed,
    dense_groups,
    outputs_first,
    outputs_of,
)
from frappe_compress.blocks._padded import PADDED, Padded, same_sides
