"""The values of a block's components, before its last stage mixes them into outputs."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from frappe_compress.blocks import Dense, empty_block
from frappe_compress.cp import Factors
from frappe_compress.model import Forward


def component_values(
    layer: Dense, form: str, groups: Sequence[Factors], forward: Forward, input: Tensor
) -> Tensor:
    """Run the inner factors in the layer's place. Gradients reach those factors."""
    rank = groups[0][0].shape[1]
    block = empty_block(layer, rank, form, bias=False)
    dtype = torch.promote_types(input.dtype, torch.float32)
    weights = block._stage_weights(groups)
    block[-1] = nn.Identity()
    for stage, weight in zip(block[:-1], weights, strict=False):
        del stage.weight  # a parameter could not lead back to the factors
        stage.weight = weight.to(dtype)
    return forward(input.to(dtype), block)
