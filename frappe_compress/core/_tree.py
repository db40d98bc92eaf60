"""Nested tuples, lists and dicts of tensors.

torch's pytree takes a mapping that it does not know, such as a tokenizer's, for a leaf.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

ARRAY = Tensor | np.ndarray


@dataclass(frozen=True)
class Items:
    """A list with one item for each sample, such as images of different sizes."""

    values: list[Any]


_CONTAINER = (Items, Mapping, tuple, list)


def parts_of(tree: Any) -> list[Any]:
    if isinstance(tree, Items):
        return tree.values
    return list(tree.values() if isinstance(tree, Mapping) else tree)


def leaves(tree: Any) -> Iterator[Any]:
    """Everything that is no container, in order."""
    if isinstance(tree, _CONTAINER):
        for part in parts_of(tree):
            yield from leaves(part)
    else:
        yield tree


def rebuilt(tree: Any, parts: list[Any]) -> Any:
    """A container of the same kind as ``tree`` that holds ``parts``."""
    if isinstance(tree, Items):
        return Items(parts)
    if isinstance(tree, Mapping):
        plain = dict(zip(tree, parts, strict=True))
        try:
            return type(tree)(plain)  # type: ignore[call-arg]
        except TypeError:
            return plain
    return type(tree)(*parts) if hasattr(tree, "_fields") else type(tree)(parts)


def map_leaves(change: Callable[[Any], Any], tree: Any, unpack: bool = False) -> Any:
    """Apply ``change`` to every leaf. With ``unpack``, ``Items`` become plain lists again."""
    if not isinstance(tree, _CONTAINER):
        return change(tree)
    parts = [map_leaves(change, part, unpack) for part in parts_of(tree)]
    return parts if unpack and isinstance(tree, Items) else rebuilt(tree, parts)


def map_tensors(change: Callable[[Tensor], Tensor], tree: Any, unpack: bool = False) -> Any:
    return map_leaves(lambda leaf: change(leaf) if isinstance(leaf, Tensor) else leaf, tree, unpack)


def _has_rows(value: Any, count: int) -> bool:
    """Whether ``value`` is an array with a row for each of ``count`` samples."""
    return isinstance(value, ARRAY) and value.shape[:1] == (count,)


def take_rows(tree: Any, count: int, rows: Any) -> Any:
    """Some ``rows`` of a tree that holds ``count`` samples."""
    if isinstance(tree, Items):
        chosen = range(count)[rows] if isinstance(rows, slice) else rows
        return Items([tree.values[row] for row in chosen])
    if isinstance(tree, _CONTAINER):
        return rebuilt(tree, [take_rows(part, count, rows) for part in parts_of(tree)])
    return tree[rows] if _has_rows(tree, count) else tree


def outline_of(tree: Any, count: int) -> Any:
    """What two trees must have in common to be joined."""
    if isinstance(tree, Items):
        return Items
    if isinstance(tree, _CONTAINER):
        keys = tuple(tree) if isinstance(tree, Mapping) else ()
        return keys, tuple(outline_of(part, count) for part in parts_of(tree))
    if _has_rows(tree, count):
        return tuple(tree.shape[1:]), str(tree.dtype)
    return tree if isinstance(tree, str | int | float) else id(tree)


def join_rows(trees: Sequence[Any], count: int) -> Any:
    """Trees of one outline as one. The first holds ``count`` samples."""
    first = trees[0]
    if isinstance(first, Items):
        return Items([value for tree in trees for value in tree.values])
    if isinstance(first, _CONTAINER):
        columns = zip(*map(parts_of, trees), strict=True)
        return rebuilt(first, [join_rows(column, count) for column in columns])
    if not _has_rows(first, count):
        return first
    if isinstance(first, np.ndarray):
        return np.concatenate(trees)
    # Flat, so that the memory layout does not depend on where the samples came from.
    return torch.cat([tree.flatten() for tree in trees]).view(-1, *first.shape[1:])
