"""The calibration data that may be trained on: all but the inputs that judge, and their copies.

Augmentation changes a sample from pass to pass, so only an index can tell that it is the same.
"""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.utils.data import DataLoader

from frappe_compress._progress import Progress
from frappe_compress.core import (
    Batch,
    BySample,
    Pool,
    Reader,
    batch_indices,
    batch_size,
    fetch,
    take_rows,
    with_sampler,
)
from frappe_compress.data import Batches
from frappe_compress.sampling._groups import NearCopies
from frappe_compress.sampling._samples import Samples

_STEPS = 32  # in an epoch; few inputs get smaller batches, to come near that
_SMALLEST_BATCH = 8


def indexed(reader: Reader, data: Any) -> Any:
    """``data`` as a loader whose samples have indices. A stream is read into memory for that."""
    source: Any = reader.source(data)
    if isinstance(source, Batches):
        return _loader(range(len(source.images)), source.batch_size, partial(_augmented, source))
    if isinstance(source, Batch):
        return _loader(range(len(source)), batch_size(source), source.__getitem__)
    if batch_indices(source) is not None:
        return with_sampler(source, collate_fn=BySample(source.collate_fn))
    batches = Pool(reader, source).in_memory()
    ends = [0, *itertools.accumulate(map(len, batches))]
    places = [(number, row) for number, batch in enumerate(batches) for row in range(len(batch))]
    loader = _loader(places, 1, partial(_from_batches, batches))
    whole = [list(range(*pair)) for pair in itertools.pairwise(ends)]
    return with_sampler(loader, batch_size=None, batch_sampler=whole)


def _loader(items: Any, size: int, collate: Any) -> DataLoader[Any]:
    return DataLoader(items, size, collate_fn=BySample(collate))


def _augmented(data: Batches, rows: list[int]) -> Any:
    parts = take_rows({"images": data.images, "labels": data.labels}, len(data.images), rows)
    return next(iter(replace(data, **parts, batch_size=len(rows), shuffle=False, seed=None)))


def _from_batches(batches: list[Batch], places: list[tuple[int, int]]) -> list[Batch]:
    rows = defaultdict(list)
    for number, row in places:
        rows[number].append(row)
    return [
        batches[n] if len(own) == len(batches[n]) else batches[n][own] for n, own in rows.items()
    ]


@dataclass(frozen=True)
class TrainingSet:
    """Some of the samples of an ``indexed`` loader, as a batch sampler with a new order each pass.

    Attributes
    ----------
    regroups
        Whether any samples can share a batch. If not, only the order of the ``batches`` changes.
    """

    reader: Reader
    source: Any
    batches: list[list[Any]]
    regroups: bool

    @classmethod
    def of(
        cls, reader: Reader, source: Any, samples: Samples, own: Iterable[Batch], progress: Progress
    ) -> TrainingSet:
        """Without the ``samples`` that judge, or near copies of those or of one's ``own`` data."""
        held = {
            i for sample in itertools.chain(samples.plan, samples.verdict) for i in sample.indices
        }
        batches = batch_indices(source) or []
        if samples.source.joinable:
            copies = NearCopies(itertools.chain(samples.plan, samples.verdict, own))
            singles = [[index] for index in dict.fromkeys(itertools.chain(*batches))]
            with progress.stage("setting aside the inputs that judge", len(singles)) as tick:
                for sample in fetch(reader, source, singles):
                    held.update(sample.indices if sample in copies else ())
                    tick(1)
        batches = [[index for index in batch if index not in held] for batch in batches]
        regroups = source.batch_size is not None and samples.source.joinable
        rest = list(itertools.chain(*batches))
        if regroups and rest:
            fitting = int(samples.room("backward") / samples.source.single.elements())
            size = min(source.batch_size, max(min(fitting, len(rest) // _STEPS), _SMALLEST_BATCH))
            size = min(size, max(2 * fitting, 2))
            count = math.ceil(len(rest) / size)
            batches = [rest[start::count] for start in range(count)]
        return cls(reader, source, list(filter(None, batches)), regroups)

    @property
    def size(self) -> int:
        return sum(map(len, self.batches))

    def __len__(self) -> int:
        return len(self.batches)

    def __iter__(self) -> Iterator[list[Any]]:
        if not self.regroups:
            order = torch.randperm(len(self), device="cpu").tolist()
            return (self.batches[place] for place in order)
        indices = list(itertools.chain(*self.batches))
        order = torch.randperm(len(indices), device="cpu").tolist()
        return (
            [indices[place] for place in order[start :: len(self)]] for start in range(len(self))
        )

    def head(self, count: int) -> TrainingSet:
        return replace(self, batches=self.batches[:count])

    def loader(self, labelled: bool) -> Any:
        collate = self.source.collate_fn
        if not labelled:
            collate = partial(_unlabelled, self.reader, collate)
        return with_sampler(self.source, batch_sampler=self, collate_fn=collate)


def _unlabelled(reader: Reader, collate: Any, samples: list[Any]) -> list[Batch]:
    return [replace(batch, target=None) for batch in reader.unpack(collate(samples))]
