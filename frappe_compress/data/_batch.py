"""One batch, in a form that can be run, split and joined whatever its layout was."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress._checks import check_size

Forward = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Items:
    """A list with one item for each sample, such as images of different sizes."""

    values: list[Any]


def leaves(tree: Any) -> Iterator[Any]:
    """Everything in nested tuples, lists and dicts, in order."""
    if isinstance(tree, Items | Mapping | tuple | list):
        for part in _parts(tree):
            yield from leaves(part)
    else:
        yield tree


def _parts(tree: Any) -> list[Any]:
    if isinstance(tree, Items):
        return tree.values
    return list(tree.values() if isinstance(tree, Mapping) else tree)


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
    if not isinstance(tree, Items | Mapping | tuple | list):
        return change(tree)
    parts = [map_leaves(change, part, unpack) for part in _parts(tree)]
    return parts if unpack and isinstance(tree, Items) else rebuilt(tree, parts)


def _take(tree: Any, count: int, rows: Any) -> Any:
    if isinstance(tree, Items):
        chosen = range(count)[rows] if isinstance(rows, slice) else rows
        return Items([tree.values[row] for row in chosen])
    if isinstance(tree, Mapping | tuple | list):
        return rebuilt(tree, [_take(part, count, rows) for part in _parts(tree)])
    per_sample = isinstance(tree, Tensor | np.ndarray) and tree.shape[:1] == (count,)
    return tree[rows] if per_sample else tree


def _outline(tree: Any, count: int) -> Any:
    """What two batches must have in common to be joined."""
    if isinstance(tree, Items):
        return Items
    if isinstance(tree, Mapping | tuple | list):
        keys = tuple(tree) if isinstance(tree, Mapping) else ()
        return keys, tuple(_outline(part, count) for part in _parts(tree))
    if isinstance(tree, Tensor | np.ndarray) and tree.shape[:1] == (count,):
        return tuple(tree.shape[1:]), str(tree.dtype)
    return tree if isinstance(tree, str | int | float) else id(tree)


def _join(trees: Sequence[Any], count: int) -> Any:
    first = trees[0]
    if isinstance(first, Items):
        return Items([value for tree in trees for value in tree.values])
    if isinstance(first, Mapping | tuple | list):
        columns = zip(*map(_parts, trees), strict=True)
        return rebuilt(first, [_join(column, count) for column in columns])
    if isinstance(first, Tensor | np.ndarray) and first.shape[:1] == (count,):
        if isinstance(first, np.ndarray):
            return np.concatenate(trees)
        # Flat, so that the memory layout does not depend on where the samples came from.
        return torch.cat([tree.flatten() for tree in trees]).view(-1, *first.shape[1:])
    return first


@dataclass(frozen=True)
class Batch:
    """The arguments of one call of a model, and what it should answer.

    Attributes
    ----------
    count
        The number of samples. Tensors whose first side has this length are split with them.
    forward
        The user's way to run the model. ``args`` then holds only their batch, as they gave it.
    observe
        ``observe(model, run)`` calls ``run()``, and returns tensors that stand for its outputs.
    groups
        If known, a number for each sample that it shares with those that are nearly its copies.
    """

    args: tuple[Any, ...]
    count: int
    kwargs: dict[str, Any] = field(default_factory=dict)
    target: Any = None
    forward: Forward | None = None
    observe: Forward | None = None
    groups: tuple[int, ...] = ()

    def __len__(self) -> int:
        return self.count

    def tensors(self) -> list[Tensor]:
        """The input tensors."""
        return [v for v in leaves((self.args, self.kwargs)) if isinstance(v, Tensor) and v.ndim]

    def elements(self) -> int:
        arrays = (v for v in leaves((self.args, self.kwargs)) if isinstance(v, Tensor | np.ndarray))
        return sum(v.numel() if isinstance(v, Tensor) else v.size for v in arrays)

    def describe(self) -> str:
        return ", ".join(str(tuple(value.shape)) for value in self.tensors()[:4])

    def map(self, change: Callable[[Tensor], Tensor]) -> Batch:
        """Change each input tensor."""
        args, kwargs = map_leaves(
            lambda v: change(v) if isinstance(v, Tensor) else v, (self.args, self.kwargs)
        )
        return replace(self, args=args, kwargs=kwargs)

    def __getitem__(self, rows: slice | list[int]) -> Batch:
        args, kwargs, target = _take((self.args, self.kwargs, self.target), self.count, rows)
        count = len(range(self.count)[rows] if isinstance(rows, slice) else rows)
        return replace(self, args=args, count=count, kwargs=kwargs, target=target, groups=())

    def repeated(self, count: int) -> Batch:
        """Exactly ``count`` samples, going round as often as needed."""
        check_size((count, self.elements() // self.count), f"a batch of {count:,}")
        return self[[row % self.count for row in range(count)]]

    def split(self, size: int) -> list[Batch]:
        return [self[start : start + size] for start in range(0, self.count, size)]

    def outline(self) -> Any:
        """Equal for batches that differ in nothing but their samples."""
        return _outline((self.args, self.kwargs), self.count)

    @staticmethod
    def join(parts: Sequence[Batch]) -> Batch:
        """Several batches of one outline as one. Of their targets, only class labels are kept."""
        args, kwargs = _join([(part.args, part.kwargs) for part in parts], parts[0].count)
        labelled = all(getattr(part.target, "ndim", 0) == 1 for part in parts)
        target = torch.cat([part.target for part in parts]) if labelled else None
        count = sum(map(len, parts))
        groups = tuple(group for part in parts for group in part.groups)
        return replace(
            parts[0], args=args, count=count, kwargs=kwargs, target=target, groups=groups
        )

    def to(self, model: nn.Module) -> Batch:
        """Move the inputs to the model's device, and floats to its dtype."""
        like = next((p for p in model.parameters() if p.is_floating_point()), None)
        if like is None:
            return self
        return self.map(lambda v: v.to(like.device, like.dtype if v.is_floating_point() else None))

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return map_leaves(lambda v: v, (self.args, self.kwargs), unpack=True)  # type: ignore[no-any-return]

    def target_on(self, device: torch.device) -> Any:
        return map_leaves(
            lambda v: v.to(device) if isinstance(v, Tensor) else v, self.target, unpack=True
        )

    def call(self, model: Any) -> Any:
        """Run the model on the inputs just as they are."""
        args, kwargs = self.arguments()
        return model(*args, **kwargs) if self.forward is None else self.forward(model, *args)

    def run(self, model: nn.Module) -> Any:
        """Run the model on a copy of the inputs, since some models change them in place."""
        call = partial(self.to(model).map(Tensor.clone).call, model)
        return call() if self.observe is None else self.observe(model, call)
