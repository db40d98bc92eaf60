"""A random draw of samples from the whole of a data set, however it is ordered."""

from __future__ import annotations

import heapq
import itertools
import warnings
from collections.abc import Iterable, Iterator, Sized
from dataclasses import replace
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from frappe_compress.data._batch import Batch
from frappe_compress.data._reader import Reader

# A source that can only be read in order is read this far at most, so it may be endless.
_MOST_BATCHES = 4096
_MOST_SAMPLES = 2**16
_MOST_ELEMENTS = 2**29
_MOST_INDICES = 2**22  # taken from a sampler, which may be endless too


class Pool:
    """Data that samples can be drawn from, once.

    Attributes
    ----------
    first
        A first batch, to find out from it how many samples are needed.
    """

    def __init__(self, reader: Reader, data: Any) -> None:
        self._reader, self._source = reader, reader.source(data)
        self._indices = _indices(self._source)
        if isinstance(self._source, Batch):
            batches: Iterator[Batch] = iter([self._source])
        elif self._indices is not None:
            batches = self._fetch(self._indices[: self._batch_size])
        else:
            batches = reader.batches(self._source)
        if (first := next(batches, None)) is None or not len(first):
            raise reader.empty()
        self.first, self._rest = first, batches

    @property
    def _batch_size(self) -> int:
        loader: Any = self._source
        return int(loader.batch_size or getattr(loader.batch_sampler, "batch_size", None) or 8)

    def _fetch(self, indices: list[Any]) -> Iterator[Batch]:
        loader: Any = self._source
        size = self._batch_size
        groups = [indices[start : start + size] for start in range(0, len(indices), size)]
        for raw in DataLoader(loader.dataset, batch_sampler=groups, collate_fn=loader.collate_fn):
            yield from self._reader.unpack(raw)

    def draw(self, count: int, seed: int, split: bool = True) -> list[Batch]:
        """Up to ``count`` single samples in random order, or whole batches if not ``split``.

        Each sample gets a random key, and the lowest keys win. The same samples in the same order
        therefore give the same draw, whether they come as a tensor, a data set or a loader.
        """
        keys = np.random.default_rng(seed)
        if self._indices is not None:
            chosen = np.argsort(keys.random(len(self._indices)))[:count]
            batches = self._fetch([self._indices[index] for index in chosen])
            return [_kept(part) for b in batches for part in (b.split(1) if split else [b])]
        held: list[tuple[float, int, Batch]] = []
        room, order = count if split else max(1, count // len(self.first)), itertools.count()
        for batch in self._stream():
            drawn = keys.random(len(batch) if split else 1)
            for row in np.argsort(drawn)[:room].tolist():
                if len(held) == room and -drawn[row] <= held[0][0]:
                    break
                part = batch[row : row + 1] if split else batch
                entry = -drawn[row], next(order), _kept(part, copy=batch is not self._source)
                (heapq.heappush if len(held) < room else heapq.heapreplace)(held, entry)
        return [batch for _, _, batch in sorted(held, reverse=True)]

    def _stream(self) -> Iterator[Batch]:
        samples = elements = 0
        for number, batch in enumerate(itertools.chain([self.first], self._rest), 1):
            yield batch
            samples, elements = samples + len(batch), elements + batch.elements()
            if number >= _MOST_BATCHES or samples >= _MOST_SAMPLES or elements >= _MOST_ELEMENTS:
                if _is_longer(self._source, number):
                    warnings.warn(
                        f"{self._reader.name} can only be read in order, so samples come from its "
                        f"first {samples:,}; if it is sorted, shuffle it or pass a Dataset",
                        stacklevel=2,
                    )
                return


def _is_longer(source: Any, batches: int) -> bool:
    try:
        return isinstance(source, Sized) and not isinstance(source, Batch) and len(source) > batches
    except TypeError:  # a loader over a stream of unknown length
        return False


def _indices(source: Batch | Iterable[Any]) -> list[Any] | None:
    """What a loader's sampler would visit in one pass, if samples can be fetched by index."""
    if (
        not isinstance(source, DataLoader)
        or type(source).__iter__ is not DataLoader.__iter__
        or isinstance(source.dataset, IterableDataset)
        or source.batch_sampler is None
    ):
        return None
    visited = itertools.chain.from_iterable(source.batch_sampler)
    return list(itertools.islice(visited, _MOST_INDICES))


def _kept(batch: Batch, copy: bool = True) -> Batch:
    """The inputs alone, usually as a copy, since a loader may reuse its buffers."""
    return replace(batch, target=None).map(
        lambda value: value.detach().clone() if copy else value.detach()
    )
