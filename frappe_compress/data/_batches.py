"""An in-memory loader that augments whole batches."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional as F

_SHIFT = 4  # pixels, the usual CIFAR-10 crop
_WHITE = {torch.uint8: 255, torch.uint16: 65535}
_RAW_DEVIATION = 16  # halfway, by ratio, between a range of 1 and one of 255


def is_for_raw_values(mean: Sequence[float], std: Sequence[float]) -> bool:
    """Whether a normalisation is meant for whole numbers, and not for values from 0 to 1."""
    return max(map(abs, mean)) > 1 or max(std) >= _RAW_DEVIATION


@dataclass(eq=False)
class Batches:
    """Batches of ``(inputs, labels)`` from tensors in memory.

    Parameters
    ----------
    images
        Shape (N, C, ...). ``uint8`` and ``uint16`` are scaled to [0, 1].
    labels
        Shape (N,). Without labels a batch is ``(inputs,)``.
    mean, std
        Normalisation per channel, applied after the scaling. A mean above 1, or a deviation of 16
        or more, shows that both are meant for the raw values, which are then not scaled.
    shuffle
        Draw a new order on each pass.
    augment
        Shift each 2D image by up to 4 pixels, and mirror half of them.
    seed
        Makes every pass the same. By default each pass draws its seed from torch's generator.
    """

    images: Tensor
    labels: Tensor | None = None
    batch_size: int = 128
    mean: Sequence[float] = (0.0,)
    std: Sequence[float] = (1.0,)
    shuffle: bool = False
    augment: bool = False
    seed: int | None = None

    def __post_init__(self) -> None:
        if self.batch_size < 1:
            raise ValueError(f"batch_size must be at least 1, got {self.batch_size}")
        if self.labels is not None and len(self.labels) != len(self.images):
            raise ValueError(f"got {len(self.images)} images but {len(self.labels)} labels")
        channels = self.images.shape[1]
        for name, values in (("mean", self.mean), ("std", self.std)):
            if len(values) not in (1, channels):
                raise ValueError(f"{name} has {len(values)} values for {channels} channels")
        if min(self.std) <= 0:
            raise ValueError(f"std must be positive, got {tuple(self.std)}")

    def __len__(self) -> int:
        return math.ceil(len(self.images) / self.batch_size)

    def head(self, count: int) -> Batches:
        """The same loader over the first ``count`` samples."""
        labels = None if self.labels is None else self.labels[:count]
        return replace(self, images=self.images[:count], labels=labels)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        generator = self._generator()
        count = len(self.images)
        if self.shuffle:
            order = torch.randperm(count, generator=generator, device="cpu")
        else:
            order = torch.arange(count, device="cpu")
        per_channel = (-1,) + (1,) * (self.images.ndim - 2)
        mean = torch.tensor(self.mean, device=self.images.device).view(per_channel)
        std = torch.tensor(self.std, device=self.images.device).view(per_channel)
        white = 1 if is_for_raw_values(self.mean, self.std) else _WHITE.get(self.images.dtype, 1)
        for rows in order.split(self.batch_size):
            images = self.images.index_select(0, rows.to(self.images.device)).float()
            if self.augment:
                images = _shift_and_mirror(images, generator)
            inputs = (images / white - mean) / std
            yield (inputs,) if self.labels is None else (inputs, self.labels[rows])

    def _generator(self) -> torch.Generator:
        generator = torch.Generator("cpu")
        if not (self.shuffle or self.augment):
            return generator
        if self.seed is None:
            return generator.manual_seed(int(torch.randint(2**62, (), device="cpu")))
        return generator.manual_seed(self.seed)


def _shift_and_mirror(images: Tensor, generator: torch.Generator) -> Tensor:
    count, _, height, width = images.shape
    windows = F.pad(images, (_SHIFT,) * 4).unfold(2, height, 1).unfold(3, width, 1)
    top, left = torch.randint(2 * _SHIFT + 1, (2, count), generator=generator, device="cpu")
    crops = windows[torch.arange(count, device="cpu"), :, top, left]
    mirror = (torch.rand(count, generator=generator, device="cpu") < 0.5).to(crops.device)
    return torch.where(mirror.view(-1, 1, 1, 1), crops.flip(-1), crops)
