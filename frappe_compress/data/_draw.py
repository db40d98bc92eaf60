"""A random draw of samples from the whole of a data set, however it is ordered."""

from __future__ import annotations

import copy
import heapq
import itertools
import warnings
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset, default_collate

from frappe_compress.data._batch import Batch
from frappe_compress.data._reader import Reader

# A source that can only be read in order is read this far at most, so it may be endless.
_MOST_BATCHES = 4096
_MOST_SAMPLES = 2**16
_MOST_ELEMENTS = 2**29
_MOST_KEPT = 2**27  # values that a draw from it holds in memory
_MOST_INDICES = 2**22  # taken from a sampler, which may be endless too
_CHOICE = 4  # samples that are read for each one drawn, where a loader's batches must stay whole


def with_sampler(loader: Any, **samplers: Any) -> Any:
    """The user's loader with other samplers, and with every other setting as it is."""
    twin = copy.copy(loader)
    vars(twin).update(samplers, _iterator=None, persistent_workers=False)
    return twin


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
        loader = with_sampler(self.loader, batch_sampler=[[index] for index in self.indices])
        for place, sample in enumerate(self.reader.batches(loader)):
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
        self._reader, self._source = reader, reader.source(data)
        self._groups = _groups(self._source)
        self.size = None if self._groups is None else sum(map(len, self._groups))
        if isinstance(self._source, Batch):
            batches: Iterator[Batch] = iter([self._source])
        elif self._groups is not None:
            batches = reader.batches(with_sampler(self._source, batch_sampler=self._groups[:1]))
        else:
            batches = reader.batches(self._source)
        if (first := next(batches, None)) is None or not len(first):
            raise reader.empty()
        self.first, self._rest = first, batches

    def draw(self, count: int, seed: int, split: bool = True) -> Drawn:
        """Up to ``count`` single samples in random order, or whole batches if not ``split``.

        Each sample gets a random key, and the lowest keys win. The same samples in the same order
        therefore give the same draw, whether they come as a tensor, a data set or a loader.
        """
        keys, batches = np.random.default_rng(seed), self._stream()
        loader: Any = self._source
        if self._groups is not None:
            if split and loader.collate_fn in (default_collate, self._reader.collate):
                indices = list(itertools.chain(*self._groups))  # each is the same in any batch
                chosen = np.argsort(keys.random(len(indices)))[:count]
                return Fetched(self._reader, loader, [indices[index] for index in chosen])
            chosen = keys.permutation(len(self._groups))[: _CHOICE * count // len(self.first) + 1]
            groups = [self._groups[index] for index in chosen]
            batches = self._reader.batches(with_sampler(loader, batch_sampler=groups))
        if not isinstance(self._source, Batch | list | tuple):
            count = min(count, _MOST_KEPT * len(self.first) // max(self.first.elements(), 1) + 2)
        held: list[tuple[float, int, Batch]] = []
        room, order = count if split else max(3, count // len(self.first)), itertools.count()
        for batch in batches:
            drawn = keys.random(len(batch) if split else 1)
            for row in np.argsort(drawn)[:room].tolist():
                if len(held) == room and -drawn[row] <= held[0][0]:
                    break
                part = batch[row : row + 1] if split else batch
                kept = _kept(part, copy=not isinstance(self._source, Batch | list | tuple))
                entry = -drawn[row], next(order), kept
                (heapq.heappush if len(held) < room else heapq.heapreplace)(held, entry)
        return [batch for _, _, batch in sorted(held, reverse=True)]

    def _stream(self) -> Iterator[Batch]:
        samples = elements = 0
        for number, batch in enumerate(itertools.chain([self.first], self._rest), 1):
            yield batch
            samples, elements = samples + len(batch), elements + batch.elements()
            full = number >= _MOST_BATCHES or samples >= _MOST_SAMPLES or elements >= _MOST_ELEMENTS
            if full and batch is not self._source:
                if _is_longer(self._source, number):
                    warnings.warn(
                        f"{self._reader.name} can only be read in order, so samples come from its "
                        f"first {samples:,}; if it is sorted, shuffle it or pass a Dataset",
                        stacklevel=2,
                    )
                return
        self.size = samples


def _is_longer(source: Any, batches: int) -> bool:
    try:
        return isinstance(source, Sized) and len(source) > batches
    except TypeError:  # a loader over a stream of unknown length
        return False


def _groups(source: Any) -> list[Any] | None:
    """The indices of each batch in one pass of a loader, if samples can be fetched by index."""
    if (
        not isinstance(source, DataLoader)
        or type(source).__iter__ is not DataLoader.__iter__
        or isinstance(source.dataset, IterableDataset)
        or source.batch_sampler is None
    ):
        return None
    groups, count = [], 0
    for group in source.batch_sampler:
        groups.append(list(group))
        if (count := count + len(groups[-1])) >= _MOST_INDICES:
            break
    return groups


def _kept(batch: Batch, copy: bool = True) -> Batch:
    """Usually a copy, since a loader may reuse its buffers. Of targets, only class labels stay."""
    labels = batch.target
    usable = getattr(labels, "shape", None) == (len(batch),)
    return replace(batch, target=labels.clone() if usable else None).map(
        lambda value: value.detach().clone() if copy else value.detach()
    )
