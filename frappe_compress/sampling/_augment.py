"""Other views of photographs, for when the fit wants more samples than there are."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.data._batch import Batch

_SMALLEST = 0.7  # share of each side that a view keeps
_SMOOTH = 0.7  # the most that neighbours may differ, in deviations; in white noise it is 1.4


def is_photograph(example: Batch) -> bool:
    """Whether the model takes nothing but colour pictures in which neighbours are alike."""
    if example.forward is not None or len(example.tensors()) != 1:
        return False
    (images,) = example.tensors()
    if images.ndim != 4 or images.shape[1] != 3 or not images.is_floating_point():
        return False
    return min(images.shape[2:]) >= 16 and bool(images.diff().std() < _SMOOTH * images.std())


def views_of(samples: Iterable[Batch], count: int, seed: int) -> Iterator[Batch]:
    """``count`` enlarged crops, going round the samples, and mirrored in every other round."""
    rng = np.random.default_rng(seed)
    rounds = itertools.cycle([True, False])
    every = ((sample, mirrored) for mirrored in rounds for sample in samples)
    for sample, mirrored in itertools.islice(every, count):
        yield sample.map(partial(_view, rng=rng, mirrored=mirrored))


def _view(images: Tensor, rng: np.random.Generator, mirrored: bool) -> Tensor:
    sides = np.array(images.shape[2:])
    height, width = kept = np.ceil(sides * rng.uniform(_SMALLEST, 1, 2)).astype(int)
    top, left = rng.integers(sides - kept + 1)
    crop = images[..., top : top + height, left : left + width].float()
    crop = F.interpolate(crop, images.shape[2:], mode="bicubic").to(images.dtype)
    return crop.flip(-1) if mirrored else crop
