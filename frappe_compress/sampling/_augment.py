"""Other views of photographs, for when the fit wants more samples than there are."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.data._batch import Batch

_SMALLEST = 0.7  # share of each side that a view keeps
_SMOOTH = 0.7  # the most that neighbours may differ, in deviations; in white noise it is 1.4


def is_photograph(example: Batch) -> bool:
    """Whether the model takes nothing but colour pictures in which neighbours are alike."""
    if example.forward is not None or len(tensors := example.tensors()) != 1:
        return False
    (images,) = tensors
    if images.ndim != 4 or images.shape[1] != 3 or not images.is_floating_point():
        return False
    return min(images.shape[2:]) >= 16 and bool(images.diff().std() < _SMOOTH * images.std())


def views_of(samples: Iterable[Batch], count: int, seed: int) -> Iterator[Batch]:
    """``count`` enlarged crops, going round the samples, and mirrored in every other round."""
    rng, mirrored = np.random.default_rng(seed), False

    def view(images: Tensor) -> Tensor:
        sides = np.array(images.shape[2:])
        kept = np.ceil(sides * rng.uniform(_SMALLEST, 1, 2)).astype(int)
        top, left = rng.integers(sides - kept + 1)
        crop = images[..., top : top + kept[0], left : left + kept[1]].float()
        crop = F.interpolate(crop, images.shape[2:], mode="bicubic").to(images.dtype)
        return crop.flip(-1) if mirrored else crop

    while count > 0:
        mirrored = not mirrored
        for sample in samples:
            if (count := count - 1) < 0:
                return
            yield sample.map(view)
