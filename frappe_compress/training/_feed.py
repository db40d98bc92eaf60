"""Training data of any kind as a sized loader that can be read again."""

from __future__ import annotations

from collections.abc import Iterator, Sized
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, IterableDataset

from frappe_compress.data._inputs import BATCH, Inputs, is_whole, read_batches, split_batch

Batch = tuple[Inputs, Tensor | None]


def repeatable(data: Any) -> Any:
    return list(data) if isinstance(data, Iterator) else data


class Feed:
    """Yields this process's share of each pass over ``data``."""

    def __init__(self, model: nn.Module, data: Any) -> None:
        if isinstance(data, Dataset) and not isinstance(data, IterableDataset):
            data = DataLoader(data, BATCH, shuffle=True)
        self.model, self.data = model, repeatable(data)
        self.process, self.processes = 0, 1
        # Lightning gives each process its own part of a plain DataLoader. We split anything else.
        self.native = isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset)
        sized = isinstance(self.data, Sized) and not isinstance(data, DataLoader | str)
        counted = self.native or (sized and not is_whole(data))
        self._length = len(self.data) if counted else sum(1 for _ in self.batches())
        if not self._length:
            raise ValueError("data is empty; an iterator may have been used up already")

    def __len__(self) -> int:
        return self._length

    def batches(self) -> Iterator[Batch]:
        if not is_whole(self.data):
            yield from read_batches(self.model, self.data, "data")
            return
        inputs, labels = split_batch(self.model, self.data, "data")
        # Even batches, since batch norm cannot train on a last batch of one.
        for rows in torch.randperm(len(inputs)).tensor_split(-(-len(inputs) // BATCH) or 1):
            yield inputs[rows], None if labels is None else labels[rows]

    def __iter__(self) -> Iterator[Batch]:
        for inputs, labels in self.batches():
            share = len(inputs) >= 2 * self.processes
            rows = slice(self.process, None, self.processes) if share else slice(None)
            yield inputs[rows], None if labels is None else labels[rows]
