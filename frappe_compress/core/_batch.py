"""One batch, in a form that can be run, split and joined whatever its layout was."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._checks import check_size
from frappe_compress.core._tree import (
    ARRAY,
    join_rows,
    leaves,
    map_leaves,
    map_tensors,
    outline_of,
    take_rows,
)

Forward = Callable[[Any, Any], Any]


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
    indices
        If known, the indices in a loader's data set that its samples are among.
    """

    args: tuple[Any, ...]
    count: int
    kwargs: dict[str, Any] = field(default_factory=dict)
    target: Any = None
    forward: Forward | None = None
    observe: Forward | None = None
    groups: tuple[int, ...] = ()
    indices: tuple[Any, ...] = ()

    def __len__(self) -> int:
        return self.count

    def tensors(self) -> list[Tensor]:
        """The input tensors."""
        inputs = leaves((self.args, self.kwargs))
        return [value for value in inputs if isinstance(value, Tensor) and value.ndim]

    def elements(self) -> int:
        inputs = leaves((self.args, self.kwargs))
        return sum(math.prod(value.shape) for value in inputs if isinstance(value, ARRAY))

    def describe(self) -> str:
        return ", ".join(str(tuple(value.shape)) for value in self.tensors()[:4])

    def map(self, change: Callable[[Tensor], Tensor]) -> Batch:
        """Change each input tensor."""
        args, kwargs = map_tensors(change, (self.args, self.kwargs))
        return replace(self, args=args, kwargs=kwargs)

    def __getitem__(self, rows: slice | list[int]) -> Batch:
        args, kwargs, target = take_rows((self.args, self.kwargs, self.target), self.count, rows)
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
        return outline_of((self.args, self.kwargs), self.count)

    @staticmethod
    def join(parts: Sequence[Batch]) -> Batch:
        """Several batches of one outline as one. Of their targets, only class labels are kept."""
        first = parts[0]
        args, kwargs = join_rows([(part.args, part.kwargs) for part in parts], first.count)
        labelled = all(getattr(part.target, "ndim", 0) == 1 for part in parts)
        target = torch.cat([part.target for part in parts]) if labelled else None
        count = sum(map(len, parts))
        groups = tuple(group for part in parts for group in part.groups)
        return replace(first, args=args, count=count, kwargs=kwargs, target=target, groups=groups)

    def to(self, model: nn.Module, copy: bool = False) -> Batch:
        """Move the inputs to the model's device, and floats to its dtype."""
        like = next((weight for weight in model.parameters() if weight.is_floating_point()), None)

        def move(value: Tensor) -> Tensor:
            if like is None:
                return value.clone() if copy else value
            dtype = like.dtype if value.is_floating_point() else None
            return value.to(like.device, dtype, copy=copy)

        return self.map(move)

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        args, kwargs = map_leaves(lambda leaf: leaf, (self.args, self.kwargs), unpack=True)
        return args, kwargs

    def target_on(self, device: torch.device) -> Any:
        return map_tensors(lambda value: value.to(device), self.target, unpack=True)

    def call(self, model: Any) -> Any:
        """Run the model on the inputs just as they are."""
        args, kwargs = self.arguments()
        return model(*args, **kwargs) if self.forward is None else self.forward(model, *args)

    def run(self, model: nn.Module) -> Any:
        """Run the model on a copy of the inputs, since some models change them in place."""
        call = partial(self.to(model, copy=True).call, model)
        return call() if self.observe is None else self.observe(model, call)
