"""Telling whether a sweep's file is from the same model, data and settings."""

from __future__ import annotations

import hashlib
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from frappe_compress._state import seeded
from frappe_compress.core import BATCH, Batch, Reader, leaves
from frappe_compress.storage import checksum

_MOST_BATCHES = 4096  # of a source, which may be endless


def fingerprint(reader: Reader, settings: Any, sources: Sequence[Any]) -> str:
    """A digest of the weights, the settings, and every input and label."""
    sums = [_checksum(_weights(reader))]
    for source in sources:
        batches = () if source is None else reader.batches(source)
        with seeded(0):
            for batch in itertools.islice(batches, _MOST_BATCHES):
                sums.append(_checksum(dict(enumerate(_tensors(batch)))))
        sums.append(0)
    return _digest((settings, sums))


def first_fingerprint(reader: Reader, settings: Any, sources: Sequence[Any]) -> str:
    """The digest of the first release, which saw only each source's size and first inputs."""
    tensors = _weights(reader)
    sizes = []
    for index, source in enumerate(sources):
        if source is not None:
            read = reader.source(source)
            if isinstance(source, torch.utils.data.Dataset) and isinstance(read, DataLoader):
                read = DataLoader(source, BATCH)
            first = read[:BATCH] if isinstance(read, Batch) else reader.first(read)
            tensors[f"data {index}"] = next(iter(first.tensors()), torch.empty(0))
            whole = isinstance(read, Batch) and isinstance(source, tuple)
            sizes.append(operator.length_hint(source[0] if whole else source))
    return _digest((settings, sizes, _checksum(tensors)))


def _weights(reader: Reader) -> dict[Any, Tensor]:
    state = reader.model.state_dict()
    return {name: value for name, value in state.items() if isinstance(value, Tensor)}


def _tensors(batch: Batch) -> Iterator[Tensor]:
    yield from batch.tensors()
    yield from (value for value in leaves(batch.target) if isinstance(value, Tensor))


def _checksum(tensors: dict[Any, Tensor]) -> int:
    return checksum(
        {str(name): value.detach().cpu().contiguous() for name, value in tensors.items()}
    )


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]
