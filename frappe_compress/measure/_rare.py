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
from frappe_compress.objective._emphasis import is_off

_WEIGHTED = re.compile("Conv|[Mm]m|Norm")  # in the name of a node of autograd's graph


def last_layers(output: Tensor, nodes: Mapping[Any, Dense]) -> set[Dense]:
    """The layers that reach ``output`` through no further weights.

    ``nodes`` gives the layer for each node of autograd's graph that is a layer's output.
    """
    seen, pending = set(), [output.grad_fn]
    while pending:
        if (node := pending.pop()) is not None and node not in seen:
            seen.add(node)
            if node not in nodes and not _WEIGHTED.search(node.name()):
                pending += [earlier for earlier, _ in node.next_functions]
    return {nodes[node] for node in seen if node in nodes}


def rare_outputs(layer: Dense, mean: Tensor | None) -> Tensor:
    """Given a last layer's mean input, which outputs are usually off, as (groups, outputs)."""
    weights = dense_groups(layer, Layout.of(layer, "cp3").shape).flatten(2)
    means = (weights * (0 if mean is None else mean)).sum(2)
    return is_off(means if layer.bias is None else means + layer.bias.view_as(means))
