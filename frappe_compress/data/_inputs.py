"""From the batches that users bring to the arguments of their model's ``forward``."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")
BATCH = 128  # when the user gives whole tensors


@dataclass(frozen=True)
class Inputs:
    """The arguments of one call. Tensors among them have the batch as their first axis."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any] = field(default_factory=dict)

    def tensors(self) -> list[Tensor]:
        return [
            v for v in tree_leaves((self.args, self.kwargs)) if isinstance(v, Tensor) and v.ndim
        ]

    def __len__(self) -> int:
        return len(self.tensors()[0])

    def map(self, change: Callable[[Tensor], Tensor]) -> Inputs:
        def visit(value: Any) -> Any:
            return change(value) if isinstance(value, Tensor) else value

        return Inputs(*tree_map(visit, (self.args, self.kwargs)))

    def __getitem__(self, rows: slice | Tensor) -> Inputs:
        count = len(self)
        return self.map(lambda value: value[rows] if value.shape[:1] == (count,) else value)

    def repeated(self, count: int) -> Inputs:
        """Exactly ``count`` samples, going round as often as needed."""
        return self[torch.arange(count) % len(self)]

    def split(self, size: int) -> list[Inputs]:
        return [self[start : start + size] for start in range(0, len(self), size)]

    def joins(self, other: Inputs) -> bool:
        """Whether the two differ in nothing but their samples."""
        (mine, shape), (theirs, other_shape) = (
            tree_flatten((part.args, part.kwargs)) for part in (self, other)
        )
        return bool(shape == other_shape) and all(
            isinstance(b, Tensor)
            and (*a.shape[:1], *b.shape[:1]) == (len(self), len(other))
            and a.shape[1:] == b.shape[1:]
            if isinstance(a, Tensor)
            else a is b
            for a, b in zip(mine, theirs, strict=True)
        )

    @staticmethod
    def join(parts: list[Inputs]) -> Inputs:
        if len(parts) == 1:
            return parts[0]
        flat = [tree_flatten((part.args, part.kwargs)) for part in parts]
        columns = zip(*(leaves for leaves, _ in flat), strict=True)
        leaves = [torch.cat(c) if isinstance(c[0], Tensor) else c[0] for c in columns]
        return Inputs(*tree_unflatten(leaves, flat[0][1]))

    def to(self, model: nn.Module) -> Inputs:
        """Move to the model's device, and floats to its dtype."""
        like = next((p for p in model.parameters() if p.is_floating_point()), None)
        if like is None:
            return self
        return self.map(lambda v: v.to(like.device, like.dtype if v.is_floating_point() else None))

    def feed(self, model: nn.Module) -> Any:
        moved = self.to(model).map(Tensor.clone)  # some models work on their input in place
        return model(*moved.args, **moved.kwargs)


def output_tensors(output: Any) -> list[Tensor]:
    """The float tensors in whatever a model returns."""
    if hasattr(output, "__dataclass_fields__") and not isinstance(output, Mapping):
        output = vars(output)
    found = [v for v in tree_leaves(output) if isinstance(v, Tensor) and v.is_floating_point()]
    if not found:
        raise TypeError(f"the model must return float tensors, got {type(output).__name__}")
    return found


def split_batch(model: nn.Module, batch: Any, name: str) -> tuple[Inputs, Tensor | None]:
    """Separate a batch into the model's inputs and the labels, if it has any.

    A tuple gives as many leading items as ``forward`` requires. A dict gives the keys that
    ``forward`` names, or else its one image.
    """
    batch = tree_map(lambda v: torch.tensor(v) if isinstance(v, np.ndarray) else v, batch)
    parameters = [
        p
        for p in inspect.signature(model.forward).parameters.values()
        if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    ]
    required = [p.name for p in parameters if p.default is p.empty]
    labels = None
    if isinstance(batch, Mapping):
        labels = next((batch[key] for key in _LABEL_KEYS if key in batch), None)
        inputs = _from_mapping(batch, parameters, required)
    elif isinstance(batch, tuple | list) and batch:
        count = max(len(required), 1)
        if count > 1 and isinstance(batch[0], tuple | list | Mapping):
            inputs, count = split_batch(model, batch[0], name)[0], 1
        elif len(batch) < count:
            raise ValueError(
                f"a batch of {name} has {len(batch)} items, but forward needs {', '.join(required)}"
            )
        else:
            inputs = Inputs(tuple(batch[:count]))
        labels = batch[count] if len(batch) > count else None
    else:
        inputs = Inputs((batch,))
    if not inputs.tensors():
        raise TypeError(
            f"a batch of {name} must be a tensor, or a tuple or dict of tensors; "
            f"got {type(batch).__name__}"
        )
    return inputs, labels if isinstance(labels, Tensor) else None


def _from_mapping(
    batch: Mapping[str, Any], parameters: list[inspect.Parameter], required: list[str]
) -> Inputs:
    named = {
        p.name: batch[p.name]
        for p in parameters
        if p.name in batch and (p.name in required or p.name not in _LABEL_KEYS)
    }
    if named and all(key in named for key in required):
        return Inputs(tuple(named.pop(key) for key in required), named)
    if not (parameters and _takes_mapping(parameters[0])):
        known = [key for key in _INPUT_KEYS if key in batch]
        floats = [k for k, v in batch.items() if isinstance(v, Tensor) and v.is_floating_point()]
        if len(required) <= 1 and (known or len(floats) == 1):
            return Inputs((batch[(known or floats)[0]],))
    if len(required) > 1:
        raise ValueError(f"a batch has the keys {list(batch)}, but forward needs {required}")
    return Inputs((dict(batch),))


def _takes_mapping(parameter: inspect.Parameter) -> bool:
    annotation = str(parameter.annotation).lower()
    return parameter.name in ("batch", "sample") or "dict" in annotation or "mapping" in annotation


def read_batches(model: nn.Module, data: Any, name: str) -> Iterator[tuple[Inputs, Tensor | None]]:
    """Yield inputs and labels from a loader, a dataset, or tensors that hold all the samples."""
    if is_whole(data):
        inputs, labels = split_batch(model, data, name)
        for start in range(0, len(inputs), BATCH):
            rows = slice(start, start + BATCH)
            yield inputs[rows], None if labels is None else labels[rows]
        return
    if isinstance(data, torch.utils.data.Dataset) and not isinstance(data, Iterable):
        data = torch.utils.data.DataLoader(data, BATCH)
    if isinstance(data, str) or not isinstance(data, Iterable):
        raise TypeError(
            f"{name} must be a tensor or an iterable of batches, got {type(data).__name__}"
        )
    for batch in data:
        yield split_batch(model, batch, name)


def is_whole(data: Any) -> bool:
    """Whether ``data`` holds all samples at once, like ``(images, labels)``, and not in batches."""
    return isinstance(data, Tensor | np.ndarray | Mapping) or (
        isinstance(data, tuple)
        and all(isinstance(part, Tensor | np.ndarray) for part in data)
        and len({part.shape[1:] for part in data}) > 1
    )


def read_example(model: nn.Module, example: Any, name: str = "example_input") -> Inputs:
    """Read one batch. As elsewhere in torch, a tuple that fits ``forward`` is its arguments."""
    if isinstance(example, tuple) and (inputs := Inputs(example)).tensors():
        with suppress(TypeError):
            inspect.signature(model.forward).bind(*example)
            return inputs
    return split_batch(model, example, name)[0]
