"""One of the user's batches as a ``Batch``. Every guess at a batch's layout is here.

A batch is split at its top level into arguments and a target. Its samples are counted from the
shapes, and then it is rebuilt once, with tensors for arrays and with its lists of samples marked.
"""

from __future__ import annotations

import inspect
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress._state import in_eval, seeded
from frappe_compress.core._batch import Batch, Forward
from frappe_compress.core._outputs import output_tensors
from frappe_compress.core._tree import ARRAY, Items, map_leaves, map_tensors, parts_of, rebuilt

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")
TARGET_KEYS = (*_LABEL_KEYS, "mask", "masks", "gt", "clean", "hr")


class _Parts(NamedTuple):
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    target: Any


class BatchReader:
    """Reads batches of the argument called ``name``. docs/own-model.md lists the layouts.

    Attributes
    ----------
    required
        The arguments that the model's ``forward`` needs.
    """

    def __init__(
        self, model: nn.Module, forward: Forward | None, name: str, example: Batch | None = None
    ) -> None:
        """The user's ``example`` shows which optional arguments they give."""
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a function of (model, batch), got {forward!r}")
        self.model = model
        self.forward = forward
        self.name = name
        self._parameters = [
            parameter
            for parameter in inspect.signature(model.forward).parameters.values()
            if parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        ]
        self.required = [each.name for each in self._parameters if each.default is each.empty]
        self._stem = next((part for part in model.modules() if isinstance(part, _ConvNd)), None)
        self._takes_list: bool | None = None
        self._labels_checked = False
        self._shown = None if example is None else len(example.args)
        self._counts: dict[int, int] = {}  # of arguments, by the number of items in a batch

    def batch(self, raw: Any) -> Batch:
        if isinstance(raw, Batch):
            return raw
        if self.forward is not None:
            return self._build(_Parts((raw,), {}, _target_of(raw)), raw)
        return self._build(self._split(raw), raw)

    def example(self, raw: Any) -> Batch:
        """Read one batch. As elsewhere in torch, a tuple that fits ``forward`` is its arguments."""
        if self.forward is None and isinstance(raw, tuple) and not self.is_image_list(raw):
            with suppress(TypeError):
                inspect.signature(self.model.forward).bind(*raw)
                return self._build(_Parts(raw, {}, None), raw)
        batch = self.batch(raw)
        if not len(batch):
            raise ValueError(f"{self.name} is empty")
        return batch

    def is_sample(self, value: Any) -> bool:
        """Whether ``value`` is shaped like one input of the first convolution, with no batch."""
        return (
            self._stem is not None
            and isinstance(value, ARRAY)
            and value.ndim == len(self._stem.kernel_size) + 1
            and len(value) == self._stem.in_channels
        )

    def is_image_list(self, value: Any) -> bool:
        """Whether ``value`` is a list of single inputs, and the model takes them as a list."""
        if not (isinstance(value, tuple | list) and value and all(map(self.is_sample, value))):
            return False
        if self._takes_list is None:
            self._takes_list = self.forward is not None or self.runs_on([as_tensor(value[0])])
        return self._takes_list

    def runs_on(self, argument: Any) -> bool:
        try:
            self.try_out(Batch((argument,), 1))
        except Exception:
            return False
        return True

    def try_out(self, batch: Batch) -> Any:
        """Run the model, and leave no trace on it or on the random numbers."""
        with seeded(0), torch.no_grad(), in_eval(self.model):
            return batch.run(self.model)

    def _split(self, raw: Any) -> _Parts:
        if isinstance(raw, Mapping):
            args, kwargs = self._from_mapping(raw)
            inputs = {*self.required, *kwargs}
            others = {key: value for key, value in raw.items() if key not in inputs}
            return _Parts(args, kwargs, _target_of(others))
        if not isinstance(raw, tuple | list) or not raw or self.is_image_list(raw):
            return _Parts((raw,), {}, None)
        count = max(len(self.required), 1)
        if count > 1 and isinstance(raw[0], tuple | list | Mapping):
            return self._split(raw[0])._replace(target=_target_of(raw))
        if len(raw) < count:
            raise ValueError(
                f"a batch of {self.name} has {len(raw)} items, "
                f"but forward needs {', '.join(self.required)}"
            )
        if len(raw) not in self._counts:
            self._counts[len(raw)] = self._count_arguments(raw, count)
        count = self._counts[len(raw)]
        args = tuple(raw[:count])
        if self.name == "data" and not self._labels_checked and len(raw) > count + 1:
            self._check_rivals(args, list(map(as_tensor, raw[count:])))
        return _Parts(args, {}, _target_of(raw[count - 1 :]))

    def _count_arguments(self, raw: Sequence[Any], count: int) -> int:
        """Items after the required ones are arguments too if the model reads them, or targets."""
        count = max(count, min(self._shown or 0, len(raw)))
        while self.reads_item(raw, count):
            item = as_tensor(raw[count])
            is_last = not any(isinstance(later, ARRAY) for later in raw[count + 1 :])
            if is_last and _could_be_target(item, self._outputs_for(raw[:count])[0]):
                if self.name == "data" or self._shown is not None:
                    break
                raise ValueError(
                    f"item {count} of a batch of {self.name} could be forward's argument "
                    f"{self._parameters[count].name!r}, or a target. To use it, give all the "
                    "arguments as a tuple in example_input, or give dicts by their names; "
                    "otherwise leave it out"
                )
            count += 1
        return count

    def reads_item(self, raw: Sequence[Any], place: int) -> bool:
        """Whether the item at ``place`` changes the outputs, as an optional argument."""
        if self.forward is not None or place >= min(len(raw), len(self._parameters)):
            return False
        parameter = self._parameters[place]
        if parameter.default is not None or parameter.name in _LABEL_KEYS:
            return False
        with suppress(Exception):
            without, given = self._outputs_for(raw[:place]), self._outputs_for(raw[: place + 1])
            pairs = list(zip(without, given, strict=True))
            if not all(old.shape == new.shape for old, new in pairs):
                return False
            if not all(old.equal(new) for old, new in pairs):
                return True
            moved = map_tensors(torch.ones_like, map_leaves(as_tensor, raw[place]))  # of zeros
            return not all(map(torch.equal, without, self._outputs_for([*raw[:place], moved])))
        return False

    def _outputs_for(self, args: Sequence[Any]) -> list[Tensor]:
        return output_tensors(self.try_out(self._build(_Parts(tuple(args), {}, None), args)))

    def _from_mapping(self, raw: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        named = {}
        for parameter in self._parameters:
            key = parameter.name
            if key in raw and (key in self.required or key not in _LABEL_KEYS):
                named[key] = raw[key]
        if named and all(key in named for key in self.required):
            args = tuple(named.pop(key) for key in self.required)
            return args, named
        if len(self.required) > 1:
            raise ValueError(f"a batch has the keys {list(raw)}, but forward needs {self.required}")
        if not (self._parameters and _takes_mapping(self._parameters[0])):
            key = _input_key(raw)
            if key is not None:
                return (raw[key],), {}
        return (dict(raw),), {}

    def _check_rivals(self, args: tuple[Any, ...], rest: list[Any]) -> None:
        """The item after the inputs is the target, unless a later one could be the classes too."""
        target, *later = rest
        rivals = [item for item in later if item is not target and _could_be_labels(item)]
        if not rivals:
            return
        self._labels_checked = True
        batch = Batch(map_leaves(as_tensor, args), len(rivals[0]))
        output = output_tensors(self.try_out(batch))[0]
        if output.ndim < 2 or output.shape[1] < 2:
            return
        for rival in rivals:
            if rival.shape != output[:, 0].shape or rival.min() < 0:
                continue
            comparable = isinstance(target, Tensor) and target.shape == rival.shape
            if rival.max() < output.shape[1] and not (comparable and (target == rival).all()):
                raise ValueError(
                    f"a batch of data has {len(args) + len(rest)} items, and it is not plain which "
                    "one holds the labels; give (inputs, labels), or a dict with the key 'labels'"
                )

    def _build(self, parts: _Parts, raw: Any) -> Batch:
        count = self._count([*parts.args, *parts.kwargs.values()])
        if count is None and self.forward is None:
            raise TypeError(
                f"a batch of {self.name} must be a tensor, or a tuple or dict of tensors; "
                f"got {type(raw).__name__}. For anything else, pass forward="
            )
        if count is None:
            count = 1
        args = tuple(self._read(value, count) for value in parts.args)
        kwargs = {key: self._read(value, count) for key, value in parts.kwargs.items()}
        return Batch(args, count, kwargs, _read_target(parts.target, count), self.forward)

    def _count(self, inputs: Iterable[Any]) -> int | None:
        """The length of a list of images, or else of the array with the most axes."""
        count = None
        most_axes = 0
        pending = deque(inputs)
        while pending:
            part = pending.popleft()
            if self.is_image_list(part):
                return len(part)
            if isinstance(part, Mapping | tuple | list):
                pending += parts_of(part)
            elif isinstance(part, ARRAY) and part.ndim > most_axes:
                most_axes = part.ndim
                count = len(part)
        return count

    def _read(self, tree: Any, count: int) -> Any:
        """``tree`` with its lists of samples marked. A user's ``forward`` keeps its arrays."""
        if isinstance(tree, tuple | list) and self._lists_items(tree, count):
            items = Items(list(tree))
            return map_leaves(as_tensor, items) if self.forward is None else items
        if isinstance(tree, Mapping | tuple | list):
            return rebuilt(tree, [self._read(part, count) for part in parts_of(tree)])
        return as_tensor(tree) if self.forward is None else tree

    def _lists_items(self, values: Sequence[Any], count: int) -> bool:
        records = all(isinstance(value, str | Mapping) for value in values)
        return (records and len(values) == count) or self.is_image_list(values)


def as_tensor(value: Any) -> Any:
    """A NumPy array of numbers as a tensor, and anything else as it is."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return torch.from_numpy(np.array(value, order="C"))
    return value


def _input_key(raw: Mapping[str, Any]) -> Any:
    """The usual name for inputs, or else that of the only floats that are no target."""
    for key in _INPUT_KEYS:
        if key in raw:
            return key
    floats = [key for key, value in raw.items() if _is_float(value) and key not in TARGET_KEYS]
    return floats[0] if len(floats) == 1 else None


def _is_float(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(value.dtype.kind == "f")
    return isinstance(value, Tensor) and value.is_floating_point()


def _could_be_target(item: Any, output: Tensor) -> bool:
    if not isinstance(item, Tensor):
        return False
    return not item.is_floating_point() or item.numel() == output.numel()


def _could_be_labels(value: Any) -> bool:
    """Whole numbers, unless they count upwards as the samples' indices do."""
    if not isinstance(value, Tensor) or not value.ndim or value.is_floating_point():
        return False
    return not (value.flatten().diff() == 1).all()


def _target_of(raw: Any) -> Any:
    """The second item of a pair, or what a dict holds under one of the usual keys."""
    if isinstance(raw, Mapping):
        return next((raw[key] for key in TARGET_KEYS if key in raw), None)
    if not isinstance(raw, tuple | list) or len(raw) < 2:
        return None
    names = isinstance(raw[1], Sequence) and all(isinstance(item, str) for item in raw[1])
    return None if names else raw[1]


def _read_target(target: Any, count: int) -> Any:
    target = map_leaves(as_tensor, target)
    if not isinstance(target, tuple | list) or len(target) != count:
        return target
    if all(isinstance(value, int | float) for value in target):
        return torch.tensor(target, device="cpu")
    return Items(list(target))


def _takes_mapping(parameter: inspect.Parameter) -> bool:
    annotation = str(parameter.annotation).lower()
    return parameter.name in ("batch", "sample") or "dict" in annotation or "mapping" in annotation
