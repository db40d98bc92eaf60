"""The user's data as batches, whether they come as tensors, a data set, a loader or a list."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate

from frappe_compress._state import seeded
from frappe_compress._warn import warn
from frappe_compress.core._batch import Batch, Forward
from frappe_compress.core._layouts import BatchReader, as_tensor
from frappe_compress.core._outputs import output_tensors
from frappe_compress.core._tree import ARRAY, leaves

BATCH = 128  # the most samples in a batch that we form ourselves
_BATCH_ELEMENTS = 2**20  # and the most input values, so that large images come in small batches


def repeatable(data: Any) -> Any:
    """``data`` in a form that can be read more than once."""
    return list(data) if isinstance(data, Iterator) else data


def batch_size(sample: Batch) -> int:
    """How many samples like these to put in a batch, where the user has not said."""
    fitting = _BATCH_ELEMENTS * len(sample) // max(sample.elements(), 1)
    return max(2, min(BATCH, fitting))


class Reader(BatchReader):
    """Reads the whole of the argument called ``name``, for one model."""

    def __init__(
        self,
        model: nn.Module,
        forward: Forward | None,
        name: str,
        needs_labels: bool = True,
        example: Batch | None = None,
    ) -> None:
        super().__init__(model, forward, name, example)
        self._needs_labels = needs_labels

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
            batch = next(self.batches(data), None)
        if batch is None:
            raise self.empty()
        return batch

    def empty(self) -> ValueError:
        return ValueError(f"{self.name} is empty; an iterator may have been used up already")

    def source(self, data: Any, shuffle: bool = False) -> Batch | Iterable[Any]:
        """One ``Batch`` with all the samples, or else something whose items ``unpack`` reads."""
        if isinstance(data, Batch | DataLoader):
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
        if isinstance(data, ARRAY | Mapping) or self._is_one_batch(data):
            return self.batch(data)
        if isinstance(data, str) or not isinstance(data, Iterable):
            raise TypeError(
                f"{self.name} must be a tensor, a data set or an iterable of batches, "
                f"got {type(data).__name__}"
            )
        return data

    def unpack(self, raw: Any) -> list[Batch]:
        """The batches in one item of a source; usually one."""
        if isinstance(raw, list) and raw and all(isinstance(part, Batch) for part in raw):
            return raw
        batch = self.batch(raw)
        return [batch] if len(batch) else []

    def collate(self, samples: list[Any]) -> list[Batch]:
        """Stack samples. Those of different sizes stay a list, or go one by one."""
        first = samples[0]
        if self.forward is None and self.is_image_list([_first_leaf(first)]):
            if isinstance(first, ARRAY):
                return [self.batch(samples)]
            if isinstance(first, tuple | list):
                columns = tuple(map(list, zip(*samples, strict=True)))
                return [self.batch(columns)]
        with suppress(RuntimeError):
            return [self.batch(default_collate(samples))]
        return [self.batch(default_collate([sample])) for sample in samples]

    def _loader(self, data: Any, sample: Any, shuffle: bool) -> DataLoader[Any]:
        size = batch_size(self.collate([sample])[0])
        return DataLoader(data, size, shuffle, collate_fn=self.collate)

    def _lists_samples(self, data: Any) -> bool:
        """Whether ``data`` is a plain list of single samples, which is a data set."""
        if not isinstance(data, tuple | list) or not data:
            return False
        head = data[0]
        nested = isinstance(head, tuple | list) and head and isinstance(head[0], tuple | list)
        if nested or self.is_image_list(head):
            return False  # its items are batches, each with a list of images
        if not (self.is_sample(_first_leaf(head)) and self.is_sample(_first_leaf(data[-1]))):
            return False
        # With one channel, a sample and a batch of one without a channel axis look the same.
        sample = as_tensor(_first_leaf(head))
        return len(sample) > 1 or (self.forward is None and self.runs_on(sample[None]))

    def _is_one_batch(self, data: Any) -> bool:
        """Whether a tuple or list is ``(inputs, targets)``, and not a list of batches."""
        if not isinstance(data, tuple | list) or len(data) < 2:
            return False
        first, second = data[:2]
        if self.is_image_list(first):
            if len(second) != len(first):
                return False
            return not (self.is_image_list(second) or self.is_image_list(second[0]))
        if isinstance(first, tuple | list | Mapping):  # ((a, b), labels)
            return isinstance(second, ARRAY)
        if not isinstance(first, ARRAY):
            return False
        if not all(isinstance(part, ARRAY) for part in data):
            return True
        if not all(part.ndim and len(part) == len(first) for part in data):
            return False
        kinds = {(part.ndim, part.shape[1:2], str(part.dtype)) for part in data}
        if len(kinds) > 1 or len(self.required) > 1:
            return True
        if isinstance(data, tuple) and self.reads_item([part[:2] for part in data], 1):
            return True
        return len(data) == 2 and self._is_pair(data)

    def _is_pair(self, data: Sequence[Any]) -> bool:
        """Whether two arrays of one kind are inputs and targets. They could be two batches too."""
        first, second = map(as_tensor, data)
        as_tuple = isinstance(data, tuple)
        if not (self._needs_labels or self._could_answer(first, second, as_tuple)):
            return False
        expected = as_tuple and self.name != "calibration"  # where labels are usual
        if not (expected or _correspond(first, second)):
            warn(
                f"{self.name} holds two tensors of one length, which are read as (inputs, "
                "targets). To say so, pass [(inputs, targets)]; for two batches, [(a,), (b,)]"
            )
        return True

    def _could_answer(self, inputs: Tensor, targets: Tensor, as_tuple: bool) -> bool:
        with suppress(Exception):
            output = output_tensors(self.try_out(self.batch([inputs[:2], targets[:2]])))[0]
            paired = as_tuple or _correspond(inputs, targets)
            return paired and output.shape == targets[:2].shape and not inputs.equal(targets)
        return False


def _first_leaf(tree: Any) -> Any:
    return next(leaves(tree), None)


def _correspond(first: Tensor, second: Tensor) -> bool:
    """Whether each sample of ``second`` resembles the same sample of ``first``."""
    common_size = tuple(map(min, first.shape[2:], second.shape[2:]))

    def unit_rows(samples: Tensor) -> Tensor:
        rows = samples[:16].detach().cpu().float()
        if first.ndim > 2:
            rows = F.interpolate(rows, common_size)
        rows = rows.reshape(len(rows), -1)
        centre = rows.mean(0) if len(rows) > 1 else rows.mean()
        return F.normalize(rows - centre)

    correlations = (unit_rows(first) * unit_rows(second)).sum(1)
    return float(correlations.mean()) > 0.3
