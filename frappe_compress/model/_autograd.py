"""Walking back through the operations that made a tensor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import Tensor


def nodes_behind(value: Tensor, stops_at: Callable[[Any], bool] = lambda node: False) -> set[Any]:
    """The nodes of autograd's graph that lead to ``value``, as far back as those it stops at."""
    seen = set()
    pending = [value.grad_fn]
    while pending:
        node = pending.pop()
        if node is None or node in seen:
            continue
        seen.add(node)
        if not stops_at(node):
            pending += [earlier for earlier, _ in node.next_functions]
    return seen
