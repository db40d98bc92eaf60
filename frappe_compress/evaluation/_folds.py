"""A user's data in parts of its own kind, so that a metric can show how much it varies."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    SequentialSampler,
    Subset,
)

from frappe_compress._state import seeded
from frappe_compress.core import ARRAY, leaves, take_rows, with_sampler
from frappe_compress.data import Batches

_MOST = 16


def split_into_folds(data: Any) -> tuple[list[Any], int]:
    """An even number of folds, or none if ``data`` cannot be split; and how many items it has."""
    try:
        items, take = _items(data)
    except (TypeError, ValueError):
        return [], 0
    count = min(len(items), _MOST) // 2 * 2
    order = np.random.default_rng(0).permutation(len(items))  # they may be sorted by class
    rows = [[items[place] for place in sorted(order[fold::count])] for fold in range(count)]
    return list(map(take, rows)) if count > 2 else [], len(items)


def _items(data: Any) -> tuple[Sequence[Any], Callable[[list[Any]], Any]]:
    """What can be dealt out, and the function that makes data of some of that."""
    if isinstance(data, DataLoader):
        if isinstance(data.dataset, IterableDataset) or data.batch_size is None:
            raise TypeError("its samples have no indices")
        sampler: Any = data.sampler
        with seeded(0):
            return list(itertools.islice(sampler, len(sampler))), partial(_loader, data)
    if isinstance(data, torch.utils.data.Dataset):
        return range(len(data)), partial(Subset, data)  # type: ignore[arg-type]
    if isinstance(data, Batches):
        count, parts = len(data.images), {"images": data.images, "labels": data.labels}
        return range(count), lambda rows: replace(data, **take_rows(parts, count, rows))
    if isinstance(data, list) and len(data) > 3:  # of samples or batches
        return data, list
    (count,) = {len(leaf) if isinstance(leaf, ARRAY) else 0 for leaf in leaves(data)}
    if not count:
        raise TypeError("it is more than arrays of one length")
    return range(count), partial(take_rows, data, count)


def _loader(loader: Any, indices: list[Any]) -> Any:
    """With a data set of its own, since a metric may divide by the length of that."""
    subset = Subset(loader.dataset, indices)
    sampler = SequentialSampler(subset)
    batches = BatchSampler(sampler, loader.batch_size, drop_last=False)
    return with_sampler(loader, dataset=subset, sampler=sampler, batch_sampler=batches)
