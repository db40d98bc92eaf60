"""The border at which users' data become ``Batch`` objects. Every guess at a layout is here."""

from __future__ import annotations

import inspect
import itertools
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules.conv import _ConvNd
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from frappe_compress._state import in_eval, seeded
from frappe_compress.data._batch import Batch, Forward, Items, leaves, map_leaves, rebuilt
from frappe_compress.data._outputs import output_tensors

_INPUT_KEYS = ("image", "images", "img", "pixel_values", "input", "inputs", "x", "data")
_LABEL_KEYS = ("label", "labels", "target", "targets", "y")
TARGET_KEYS = (*_LABEL_KEYS, "mask", "masks", "gt", "clean", "hr")
BATCH = 128  # the most samples in a batch that we form ourselves
_BATCH_ELEMENTS = 2**20  # and the most input values, so that large images come in small batches
_ARRAY = Tensor | np.ndarray


def repeatable(data: Any) -> Any:
    """``data`` in a form that can be read more than once."""
    return list(data) if isinstance(data, Iterator) else data


def batch_size(sample: Batch) -> int:
    """How many samples like these to put in a batch, where the user has not said."""
    return max(2, min(BATCH, _BATCH_ELEMENTS * len(sample) // max(sample.elements(), 1)))


class Reader:
    """Reads the argument called ``name`` for one model. docs/own-model.md lists the layouts."""

    def __init__(
        self, model: nn.Module, forward: Forward | None, name: str, needs_labels: bool = True
    ) -> None:
        if forward is not None and not callable(forward):
            raise TypeError(f"forward must be a function of (model, batch), got {forward!r}")
        self.model, self.forward, self.name = model, forward, name
        self._parameters = [
            p
            for p in inspect.signature(model.forward).parameters.values()
            if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
        ]
        self._required = [p.name for p in self._parameters if p.default is p.empty]
        self._stem = next((m for m in model.modules() if isinstance(m, _ConvNd)), None)
        self._takes_list: bool | None = None
        self._needs_labels, self._checked = needs_labels, False

    def batches(self, data: Any) -> Iterator[Batch]:
        """Every batch of a loader, of a data set, or of tensors that hold all the samples."""
        source = self.source(data)
        if isinstance(source, Batch):
            yield from source.split(batch_size(source))
        else:
            for raw in source:
                yield from self.unpack(raw)

    def first(self, data: Any) -> Batch:
        with seeded(0):
            if (batch := next(self.batches(data), None)) is None:
                raise self.empty()
        return batch

    def empty(self) -> ValueError:
        return ValueError(f"{self.name} is empty; an iterator may have been used up already")

    def source(self, data: Any, shuffle: bool = False) -> Batch | Iterable[Any]:
        """One ``Batch`` with all the samples, or else something whose items ``unpack`` reads."""
        if isinstance(data, Batch):
            return data
        if isinstance(data, DataLoader):
            return data
        if isinstance(data, IterableDataset):  # it may yield batches, or single samples
            with seeded(0):
                head = list(itertools.islice(data, 1))
            return self._loader(data, head[0], False) if self._lists_samples(head) else data
        if isinstance(data, Dataset) or self._lists_samples(data):
            if not len(data):
                raise self.empty()
            with seeded(0):
                return self._loader(data, data[0], shuffle)
        if isinstance(data, _ARRAY | Mapping) or self._is_one_batch(data):
            return self.batch(data)
        if isinstance(data, str) or not isinstance(data, Iterable):
            raise TypeError(
                f"{self.name} must be a tensor, a data set or an iterable of batches, "
                f"got {type(data).__name__}"
            )
        return data

    def _loader(self, data: Any, sample: Any, shuffle: bool) -> DataLoader[Any]:
        size = batch_size(self.collate([sample])[0])
        return DataLoader(data, size, shuffle, collate_fn=self.collate)

    def unpack(self, raw: Any) -> list[Batch]:
        """The batches in one item of a source; usually one."""
        if isinstance(raw, list) and raw and all(isinstance(part, Batch) for part in raw):
            return raw
        return [batch] if len(batch := self.batch(raw)) else []

    def example(self, raw: Any) -> Batch:
        """Read one batch. As elsewhere in torch, a tuple that fits ``forward`` is its arguments."""
        if self.forward is None and isinstance(raw, tuple) and not self._is_image_list(raw):
            with suppress(TypeError):
                inspect.signature(self.model.forward).bind(*raw)
                return self._finish(_as_tensors(raw), {}, None, raw)
        if not len(batch := self.batch(raw)):
            raise ValueError(f"{self.name} is empty")
        return batch

    def batch(self, raw: Any) -> Batch:
        if isinstance(raw, Batch):
            return raw
        if self.forward is not None:
            return self._finish((raw,), {}, _as_tensors(_target_of(raw)), raw)
        return self._finish(*self._separate(_as_tensors(raw)), raw)

    def _separate(self, raw: Any) -> tuple[tuple[Any, ...], dict[str, Any], Any]:
        """The model's arguments and keywords, and the target."""
        if isinstance(raw, Mapping):
            args, kwargs = self._from_mapping(raw)
            inputs = {*self._required, *kwargs}
            return args, kwargs, _target_of({k: v for k, v in raw.items() if k not in inputs})
        if not isinstance(raw, tuple | list) or not raw or self._is_image_list(raw):
            return (raw,), {}, None
        count = max(len(self._required), 1)
        if count > 1 and isinstance(raw[0], tuple | list | Mapping):
            return *self._separate(raw[0])[:2], _target_of(raw)
        if len(raw) < count:
            raise ValueError(
                f"a batch of {self.name} has {len(raw)} items, "
                f"but forward needs {', '.join(self._required)}"
            )
        self._check_rivals(tuple(raw[:count]), raw[count:])
        return tuple(raw[:count]), {}, _target_of(raw[count - 1 :])

    def _check_rivals(self, args: tuple[Any, ...], rest: Sequence[Any]) -> None:
        """The item after the inputs is the target, unless a later one could be the classes too."""
        whole = [v for v in rest if isinstance(v, Tensor) and v.ndim and not v.is_floating_point()]
        rivals = [v for v in whole if v is not rest[0] and not (v.flatten().diff() == 1).all()]
        if self.name != "data" or self._checked or not rivals:
            return
        self._checked = True
        with seeded(0), torch.no_grad(), in_eval(self.model):
            output = output_tensors(Batch(args, len(rivals[0])).run(self.model))[0]
        for rival in rivals if output.ndim > 1 and output.shape[1] > 1 else ():
            fits = (
                rival.shape == output[:, 0].shape
                and 0 <= rival.min() <= rival.max() < output.shape[1]
            )
            same = (
                isinstance(rest[0], Tensor)
                and rest[0].shape == rival.shape
                and (rest[0] == rival).all()
            )
            if fits and not same:
                raise ValueError(
                    f"a batch of data has {len(args) + len(rest)} items, and it is not plain which "
                    "one holds the labels; give (inputs, labels), or a dict with the key 'labels'"
                )

    def _from_mapping(self, raw: Mapping[str, Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        required = self._required
        named = {
            p.name: raw[p.name]
            for p in self._parameters
            if p.name in raw and (p.name in required or p.name not in _LABEL_KEYS)
        }
        if named and all(key in named for key in required):
            return tuple(named.pop(key) for key in required), named
        if len(required) > 1:
            raise ValueError(f"a batch has the keys {list(raw)}, but forward needs {required}")
        if not (self._parameters and _takes_mapping(self._parameters[0])):
            known = [key for key in _INPUT_KEYS if key in raw]
            floats = [
                key
                for key, value in raw.items()
                if isinstance(value, Tensor) and value.is_floating_point()
                if key not in TARGET_KEYS
            ]
            if known or len(floats) == 1:
                return (raw[(known or floats)[0]],), {}
        return (dict(raw),), {}

    def _finish(self, args: Any, kwargs: dict[str, Any], target: Any, raw: Any) -> Batch:
        """Count the samples, and mark the lists that have an item for each."""
        count = self._count((*args, *kwargs.values()))
        if count is None and self.forward is None:
            raise TypeError(
                f"a batch of {self.name} must be a tensor, or a tuple or dict of tensors; "
                f"got {type(raw).__name__}. For anything else, pass forward="
            )
        count = 1 if count is None else count
        if isinstance(target, tuple | list) and len(target) == count:
            numbers = all(isinstance(value, int | float) for value in target)
            target = torch.tensor(target, device="cpu") if numbers else Items(list(target))
        kwargs = {key: self._mark(value, count) for key, value in kwargs.items()}
        return Batch(tuple(self._mark(a, count) for a in args), count, kwargs, target, self.forward)

    def _count(self, parts: Iterable[Any]) -> int | None:
        """The length of a list of images, or else of the array with the most axes."""
        best, count = 0, None
        pending = list(parts)
        while pending:
            if self._is_image_list(part := pending.pop(0)):
                return len(part)
            if isinstance(part, Mapping | tuple | list):
                pending += part.values() if isinstance(part, Mapping) else part
            elif isinstance(part, _ARRAY) and part.ndim > best:
                best, count = part.ndim, len(part)
        return count

    def _mark(self, tree: Any, count: int) -> Any:
        if isinstance(tree, Mapping):
            return rebuilt(tree, [self._mark(value, count) for value in tree.values()])
        if not isinstance(tree, tuple | list):
            return tree
        records = len(tree) == count and all(isinstance(item, str | Mapping) for item in tree)
        if records or self._is_image_list(tree):
            return Items(list(tree))
        return rebuilt(tree, [self._mark(value, count) for value in tree])

    def _is_sample(self, value: Any) -> bool:
        """Whether ``value`` is shaped like one input of the first convolution, with no batch."""
        return (
            self._stem is not None
            and isinstance(value, _ARRAY)
            and value.ndim == len(self._stem.kernel_size) + 1
            and len(value) == self._stem.in_channels
        )

    def _is_image_list(self, value: Any) -> bool:
        """Whether ``value`` is a list of single inputs, and the model takes them as a list."""
        if not (isinstance(value, tuple | list) and value and all(map(self._is_sample, value))):
            return False
        if self._takes_list is None:
            self._takes_list = self.forward is not None or self._runs([_as_tensors(value[0])])
        return self._takes_list

    def _runs(self, value: Any) -> bool:
        try:
            with seeded(0), torch.no_grad(), in_eval(self.model):
                Batch((value,), 1).run(self.model)
        except Exception:
            return False
        return True

    def _lists_samples(self, data: Any) -> bool:
        """Whether ``data`` is a plain list of single samples, which is a data set."""
        if not isinstance(data, tuple | list) or not data:
            return False
        head = data[0]
        nested = isinstance(head, tuple | list) and head and isinstance(head[0], tuple | list)
        if nested or self._is_image_list(head):
            return False  # its items are batches, each with a list of images
        firsts = [next(leaves(item), None) for item in (head, data[-1])]
        if not all(map(self._is_sample, firsts)):
            return False
        # With one channel, a sample and a batch of one without a channel axis look the same.
        sample = _as_tensors(firsts[0])
        return len(sample) > 1 or (self.forward is None and self._runs(sample[None]))

    def collate(self, samples: list[Any]) -> list[Batch]:
        """Stack samples. Those of different sizes stay a list, or go one by one."""
        first = samples[0]
        if self.forward is None and self._is_image_list([next(leaves(first), None)]):
            if isinstance(first, _ARRAY):
                return [self.batch(samples)]
            if isinstance(first, tuple | list):
                return [self.batch(tuple(map(list, zip(*samples, strict=True))))]
        with suppress(RuntimeError):
            return [self.batch(default_collate(samples))]
        return [self.batch(default_collate([sample])) for sample in samples]

    def _is_one_batch(self, data: Any) -> bool:
        """Whether a tuple or list is ``(inputs, targets)``, and not a list of batches."""
        if not isinstance(data, tuple | list) or len(data) < 2:
            return False
        first, second = data[:2]
        if self._is_image_list(first):
            return len(second) == len(first) and not (
                self._is_image_list(second) or self._is_image_list(second[0])
            )
        if isinstance(first, tuple | list | Mapping):  # ((a, b), labels)
            return isinstance(second, _ARRAY)
        if not isinstance(first, _ARRAY):
            return False
        if not all(isinstance(part, _ARRAY) for part in data):
            return True
        if not all(part.ndim and len(part) == len(first) for part in data):
            return False
        if len({(part.ndim, part.shape[1:2], str(part.dtype)) for part in data}) > 1:
            return True
        if len(data) > 2 or len(self._required) > 1:
            return len(self._required) > 1
        if not (self._needs_labels or self._could_answer(data)):
            return False
        expected = isinstance(data, tuple) and self.name != "calibration"  # where labels are usual
        if not (expected or _correspond(*_as_tensors((first, second)))):
            warnings.warn(
                f"{self.name} holds two tensors of one length, which are read as (inputs, "
                "targets). To say so, pass [(inputs, targets)]; for two batches, [(a,), (b,)]",
                stacklevel=2,
            )
        return True

    def _could_answer(self, data: Any) -> bool:
        """Whether the second of two tensors can be the targets, where it can be a batch too."""
        first, second = _as_tensors(data)
        with suppress(Exception), seeded(0), torch.no_grad(), in_eval(self.model):
            output = output_tensors(self.batch([first[:2], second[:2]]).run(self.model))[0]
            paired = isinstance(data, tuple) or _correspond(first, second)
            return output.shape == second[:2].shape and paired and not first.equal(second)
        return False


def _correspond(first: Tensor, second: Tensor) -> bool:
    """Whether each sample of ``second`` resembles the same sample of ``first``."""
    rows = []
    for part in (first[:16], second[:16]):
        part = part.detach().cpu().float()
        if first.ndim > 2:
            part = F.interpolate(part, tuple(map(min, first.shape[2:], second.shape[2:])))
        part = part.reshape(len(part), -1)
        rows.append(F.normalize(part - part.mean(0) if len(part) > 1 else part - part.mean()))
    return float((rows[0] * rows[1]).sum(1).mean()) > 0.3


def _as_tensors(tree: Any) -> Any:
    def convert(value: Any) -> Any:
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "biuf"
        return torch.from_numpy(np.array(value, order="C")) if numeric else value

    return map_leaves(convert, tree)


def _target_of(raw: Any) -> Any:
    """The second item of a pair, or what a dict holds under one of the usual keys."""
    if isinstance(raw, Mapping):
        return next((raw[key] for key in TARGET_KEYS if key in raw), None)
    if not isinstance(raw, tuple | list) or len(raw) < 2:
        return None
    names = isinstance(raw[1], Sequence) and all(isinstance(item, str) for item in raw[1])
    return None if names else raw[1]


def _takes_mapping(parameter: inspect.Parameter) -> bool:
    annotation = str(parameter.annotation).lower()
    return parameter.name in ("batch", "sample") or "dict" in annotation or "mapping" in annotation
