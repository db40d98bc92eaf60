"""A random draw of samples from the whole of a data set, however it is ordered."""

from __future__ import annotations

import copy
import heapq
import itertools
from collections.abc import Callable, Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, default_collate

from frappe_compress._memory import release_memory
from frappe_compress._warn import warn
from frappe_compress.core._batch import Batch
from frappe_compress.core._reader import Reader

# A source that can only be read in order is read this far at most, so it may be endless.
_MOST_BATCHES = 4096
_MOST_SAMPLES = 2**16
_MOST_ELEMENTS = 2**29
_MOST_KEPT = 2**27  # values that a draw from it holds in memory
_MOST_INDICES = 2**22  # taken from a sampler, which may be endless too
_TRIM_EVERY = 2**24  # values read
_CHOICE = 4  # samples that are read for each one drawn, where a loader's batches must stay whole


def with_sampler(loader: Any, **samplers: Any) -> Any:
    """The user's loader with other samplers, and with every other setting as it is."""
    twin = copy.copy(loader)
    vars(twin).update(samplers, _iterator=None, persistent_workers=False)
    return twin


@dataclass(frozen=True)
class BySample:
    """A loader's ``collate_fn`` that may also be given one sample at a time."""

    collate: Callable[[list[Any]], Any]

    def __call__(self, samples: list[Any]) -> Any:
        return self.collate(samples)


def fetch(reader: Reader, loader: Any, indices: list[list[Any]]) -> Iterator[Batch]:
    """The loader's batches for these lists of indices."""
    for own, raw in zip(indices, with_sampler(loader, batch_sampler=indices), strict=False):
        for batch in reader.unpack(raw):
            yield replace(batch, indices=tuple(own))


@dataclass(frozen=True)
class Fetched:
    """Like a list of single samples, but each is read from its data set only when it is needed."""

    reader: Reader
    loader: Any
    indices: list[Any]
    groups: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, rows: slice) -> Fetched:
        return replace(self, indices=self.indices[rows], groups=self.groups[rows])

    def __iter__(self) -> Iterator[Batch]:
        if not self.indices:
            return
        singles = [[index] for index in self.indices]
        for place, sample in enumerate(fetch(self.reader, self.loader, singles)):
            yield replace(_kept(sample), groups=self.groups[place : place + 1])


Drawn = list[Batch] | Fetched


def take(drawn: Drawn, places: Sequence[int], groups: Sequence[int]) -> Drawn:
    """The samples at some ``places``, each marked with its entry in ``groups``."""
    if isinstance(drawn, Fetched):
        indices = [drawn.indices[place] for place in places]
        return replace(drawn, indices=indices, groups=tuple(groups[place] for place in places))
    return [replace(drawn[place], groups=(groups[place],) * len(drawn[place])) for place in places]


class Pool:
    """Data that samples can be drawn from, once.

    Attributes
    ----------
    first
        A first batch, to find out from it how many samples are needed.
    size
        How many samples there are, once that is known.
    """

    def __init__(self, reader: Reader, data: Any) -> None:
        self._reader = reader
        self._source = reader.source(data)
        self._in_memory = isinstance(self._source, Batch | list | tuple)
        self._indices = batch_indices(self._source)
        self.size = None if self._indices is None else sum(map(len, self._indices))
        self._rest: Iterator[Batch]
        if isinstance(self._source, Batch):
            self._rest = iter([self._source])
        elif self._indices is not None:
            self._rest = self._fetch(self._indices[:1])
        else:
            self._rest = reader.batches(self._source)
        first = next(self._rest, None)
        if first is None or not len(first):
            raise reader.empty()
        self.first = first

    def draw(self, count: int, seed: int, split: bool = True) -> Drawn:
        """Up to ``count`` single samples in random order, or whole batches if not ``split``.

        Each sample gets a random key, and the lowest keys win. The same samples in the same order
        therefore give the same draw, whether they come as a tensor, a data set or a loader.
        """
        rng = np.random.default_rng(seed)
        loader: Any = self._source
        if self._indices is None:
            batches = self._stream()
        elif split and self._is_by_sample(loader.collate_fn):
            indices = list(itertools.chain(*self._indices))  # each is the same in any batch
            chosen = np.argsort(rng.random(len(indices)))[:count]
            return Fetched(self._reader, loader, [indices[place] for place in chosen])
        else:
            wanted = _CHOICE * count // len(self.first) + 1
            chosen = rng.permutation(len(self._indices))[:wanted]
            batches = self._fetch([self._indices[place] for place in chosen])
        if not self._in_memory:
            fitting = _MOST_KEPT * len(self.first) // max(self.first.elements(), 1)
            count = min(count, fitting + 2)
        room = count if split else max(3, count // len(self.first))
        return self._lowest_keys(batches, room, rng, split)

    def _is_by_sample(self, collate: Any) -> bool:
        return isinstance(collate, BySample) or collate in (default_collate, self._reader.collate)

    def _fetch(self, indices: list[list[Any]]) -> Iterator[Batch]:
        return fetch(self._reader, self._source, indices)

    def _lowest_keys(
        self, batches: Iterator[Batch], room: int, rng: np.random.Generator, split: bool
    ) -> list[Batch]:
        """Reservoir sampling. The heap's top has the highest key that is still held."""
        heap: list[tuple[float, int, Batch]] = []
        arrivals, read = itertools.count(), 0
        for batch in batches:
            read += batch.elements()
            if read >= _TRIM_EVERY:  # the samples that are kept pin the freed batches around them
                release_memory()
                read = 0
            keys = rng.random(len(batch) if split else 1)
            for row in np.argsort(keys)[:room].tolist():
                full = len(heap) == room
                if full and -keys[row] <= heap[0][0]:
                    break
                part = batch[row : row + 1] if split else batch
                entry = -keys[row], next(arrivals), _kept(part, copy=not self._in_memory)
                if full:
                    heapq.heapreplace(heap, entry)
                else:
                    heapq.heappush(heap, entry)
        return [batch for _, _, batch in sorted(heap, reverse=True)]

    def in_memory(self) -> list[Batch]:
        """One pass over data that has no indices, in place of a draw."""
        if self._in_memory:
            return list(self._stream())
        return [
            copy.deepcopy(batch, {id(batch.forward): batch.forward}) for batch in self._stream()
        ]

    def _stream(self) -> Iterator[Batch]:
        samples = elements = 0
        for number, batch in enumerate(itertools.chain([self.first], self._rest), 1):
            yield batch
            samples += len(batch)
            elements += batch.elements()
            full = number >= _MOST_BATCHES or samples >= _MOST_SAMPLES or elements >= _MOST_ELEMENTS
            if full and batch is not self._source:
                if _is_longer(self._source, number):
                    warn(
                        f"{self._reader.name} can only be read in order, so samples come from its "
                        f"first {samples:,}; if it is sorted, shuffle it or pass a Dataset"
                    )
                return
        self.size = samples


def _is_longer(source: Any, batches: int) -> bool:
    try:
        return isinstance(source, Sized) and len(source) > batches
    except TypeError:  # a loader over a stream of unknown length
        return False


def batch_indices(source: Any) -> list[Any] | None:
    """The indices of each batch in one pass of a loader, if samples can be fetched by index."""
    if (
        not isinstance(source, DataLoader)
        or type(source).__iter__ is not DataLoader.__iter__
        or isinstance(source.dataset, IterableDataset)
        or source.batch_sampler is None
    ):
        return None
    batches = []
    count = 0
    for indices in source.batch_sampler:
        batches.append(list(indices))
        count += len(batches[-1])
        if count >= _MOST_INDICES:
            break
    return batches


def _kept(batch: Batch, copy: bool = True) -> Batch:
    """Usually a copy, since a loader may reuse its buffers. Of targets, only class labels stay."""
    labelled = getattr(batch.target, "shape", None) == (len(batch),)
    batch = replace(batch, target=batch.target.clone() if labelled else None)
    return batch.map(lambda value: value.detach().clone() if copy else value.detach())
