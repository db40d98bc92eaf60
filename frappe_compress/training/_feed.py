"""Training data of any kind as a sized loader that can be read again."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sized
from typing import Any, cast

import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, Subset

from frappe_compress.core import Batch, Reader, batch_size, repeatable

_CHECK_BATCHES = 16
_HELD_OUT = 10  # one part in this many


class Feed:
    """Yields this process's share of each pass over ``data``."""

    def __init__(self, reader: Reader, data: Any, hold_out: bool) -> None:
        """With ``hold_out``, unlabelled data that can be divided keeps a part back for checks."""
        self.reader = reader
        self.process = 0
        self.processes = 1
        data = repeatable(data)
        self.source: Any = cast(Any, reader.source(data, shuffle=True))
        self.held: Any = None
        if hold_out and reader.first(self.source).target is None:
            self._divide(data if isinstance(data, Dataset | list | tuple) else self.source)
        # Lightning gives each process its own part of a plain DataLoader. We split anything else.
        loader = isinstance(self.source, DataLoader)
        self.native = loader and not isinstance(self.source.dataset, IterableDataset)
        counted = self.native or (isinstance(self.source, Sized) and not loader)
        if isinstance(self.source, Batch) or not counted:
            self._length = sum(1 for _ in self.batches())
        else:
            self._length = len(self.source)
        if not self._length:
            raise reader.empty()

    def _divide(self, data: Any) -> None:
        if isinstance(self.source, Batch):
            data = self.source
        if isinstance(data, IterableDataset) or not isinstance(
            data, Batch | Dataset | list | tuple
        ):
            return
        order = torch.randperm(len(data), device="cpu").tolist()  # type: ignore[arg-type]
        cut = len(order) // _HELD_OUT
        if cut:
            self.held = self.reader.source(_part(data, sorted(order[:cut])), shuffle=True)
            self.source = self.reader.source(_part(data, sorted(order[cut:])), shuffle=True)

    def __len__(self) -> int:
        return self._length

    def batches(self) -> Iterator[Batch]:
        source = self.source
        if not isinstance(source, Batch):
            yield from self.reader.batches(source)
        elif len(source):
            # Even batches, since batch norm cannot train on a last batch of one.
            count = min(math.ceil(len(source) / batch_size(source)), max(len(source) // 2, 1))
            for rows in torch.randperm(len(source), device="cpu").tensor_split(count):
                yield source[rows.tolist()]

    def checks(self) -> Iterator[Batch]:
        """A few batches to judge progress on: held-out ones if there are any."""
        batches = self.batches() if self.held is None else self.reader.batches(self.held)
        return itertools.islice(batches, _CHECK_BATCHES)

    def __iter__(self) -> Iterator[Batch]:
        for batch in self.batches():
            share = self.processes > 1 and len(batch) >= 2 * self.processes
            yield batch[self.process :: self.processes] if share else batch


def _part(data: Any, rows: list[int]) -> Any:
    if isinstance(data, Dataset):
        return Subset(data, rows)
    return data[rows] if isinstance(data, Batch) else [data[row] for row in rows]
