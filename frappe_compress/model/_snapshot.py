"""All that a forward pass can change in a model, so that it can be found and put back."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress.model._names import plain_name

_REGISTRIES = ("_modules", "_parameters", "_buffers")  # their entries read as attributes


def _contents(model: nn.Module) -> Iterator[tuple[str, Any]]:
    """Every container and value in the model, and in helper objects from its modules' packages."""
    packages = {_package(module) for module in model.modules()} - {"torch"}
    seen = set()
    pending: deque[tuple[str, Any]] = deque([("", model)])
    while pending:
        name, value = pending.popleft()
        own = isinstance(value, nn.Module) or _package(value) in packages
        if own and hasattr(value, "__dict__"):
            value = vars(value)
        if isinstance(value, Tensor | np.ndarray | dict | list | tuple | deque):
            if id(value) in seen:
                continue
            seen.add(id(value))
        yield name, value
        if isinstance(value, dict):
            for key, part in value.items():
                inside = name if key in _REGISTRIES else f"{name}.{key}".lstrip(".")
                pending.append((inside, part))
        elif isinstance(value, list | tuple | deque):
            pending += ((f"{name}[{index}]", part) for index, part in enumerate(value))


def _package(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _has_values(value: Any) -> bool:
    if not isinstance(value, Tensor) or nn.parameter.is_lazy(value):
        return False
    return value.layout == torch.strided and not (value.is_meta or value.is_quantized)


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.tobytes() == second.tobytes()
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return type(first) is type(second) and bool(first == second)
    if (first.shape, first.dtype, first.device) != (second.shape, second.dtype, second.device):
        return False
    return first.equal(second) or first.allclose(second, 0, 0, equal_nan=True)


class Snapshot:
    """A model's attributes, and the values in its tensors, at one moment."""

    def __init__(self, model: nn.Module) -> None:
        self._model = model
        self._containers: list[tuple[Any, Any]] = []
        self._arrays: list[tuple[Any, Any, Any]] = []  # each with its memory, and a copy of that
        self._values: dict[str, Any] = {}
        for name, value in _contents(model):
            if isinstance(value, dict | list | deque):
                held = dict(value) if isinstance(value, dict) else list(value)
                self._containers.append((value, held))
            elif isinstance(value, np.ndarray):
                self._values[name] = value.copy()
                self._arrays.append((value, value, self._values[name]))
            elif _has_values(value):
                self._values[name] = value.detach().clone()
                self._arrays.append((value, value.data, self._values[name]))
            elif isinstance(value, int | float):
                self._values[name] = value

    def changes(self) -> dict[str, Any]:
        """The tensors, arrays and numbers that are new or have other values now, by name.

        All items of a list count if one does, since they may be on their way through it.
        """
        values = {
            name: value
            for name, value in _contents(self._model)
            if _has_values(value) or isinstance(value, np.ndarray | int | float)
        }
        changed = {
            name.partition("[")[0]
            for name, value in values.items()
            if not _same(value, self._values.get(name))
        }
        return {plain_name(n): v for n, v in values.items() if n.partition("[")[0] in changed}

    def restore(self) -> None:
        for container, held in self._containers:
            if _identities(container) != _identities(held):
                container.clear()
                (container.update if isinstance(held, dict) else container.extend)(held)
        for array, memory, values in self._arrays:
            if not _same(memory, values):
                memory[...] = values
            if isinstance(array, Tensor) and array.data_ptr() != memory.data_ptr():
                array.data = memory


def _identities(container: Any) -> list[Any]:
    if isinstance(container, dict):
        return [(key, id(value)) for key, value in container.items()]
    return list(map(id, container))


@contextmanager
def restored(model: nn.Module) -> Iterator[Snapshot]:
    """Leave ``model`` as it was, whatever its ``forward`` stores or updates."""
    snapshot = Snapshot(model)
    try:
        yield snapshot
    finally:
        snapshot.restore()
