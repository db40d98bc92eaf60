"""Finding the outputs that stand for rare classes, of which a few samples say little.

A detector's last layer has a logit for each class, and most of those are off in all the samples. A
block of low rank can drop their filters and still follow the dense model on those samples.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from frappe_compress.blocks._layout import Dense, Layout, dense_groups
from frappe_compress.model._autograd import nodes_behind
from frappe_compress.objective._emphasis import is_off

_WEIGHTED = re.compile("Conv|[Mm]m|Norm")  # in the name of a node of autograd's graph


def last_layers(output: Tensor, nodes: Mapping[Any, Dense]) -> set[Dense]:
    """The layers that reach ``output`` through no further weights.

    ``nodes`` gives the layer for each node of autograd's graph that is a layer's output.
    """

    def has_weights(node: Any) -> bool:
        return node in nodes or bool(_WEIGHTED.search(node.name()))

    return {nodes[node] for node in nodes_behind(output, has_weights) if node in nodes}


def rare_outputs(layer: Dense, mean: Tensor | None) -> Tensor:
    """Given a last layer's mean input, which outputs are usually off, as (groups, outputs)."""
    filters = dense_groups(layer, Layout.of(layer, "cp3").shape).flatten(2)
    typical = filters.new_zeros(filters.shape[:2]) if mean is None else (filters * mean).sum(2)
    if layer.bias is not None:
        typical = typical + layer.bias.view_as(typical)
    return is_off(typical)
