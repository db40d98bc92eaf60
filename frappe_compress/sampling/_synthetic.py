"""Generated inputs with the statistics of natural images, signals and volumes.

They are "dead leaves": overlapping ellipses whose sizes follow a power law, with 1/f texture and
some white noise on top. Like photographs, and unlike white noise, they have edges and flat regions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from frappe_compress.core import Batch

_DISCS = 400  # in one input, at most
_TEXTURE = 0.35  # the largest deviation of the 1/f noise; the discs' colours have about 1
_WHITE = 0.8  # grain above this share of the deviation means that an example is plain noise


class InimitableError(ValueError):
    """No synthetic inputs can be made from an example."""


def generate(shape: Sequence[int], rng: np.random.Generator, grain: float | None = None) -> Tensor:
    """One input (channels, *sides), of mean 0 and deviation 1 on average.

    ``grain`` is the share of the deviation that is white noise. By default it is small.
    """
    channels, *sides = shape
    axes = len(sides)
    count = min(_DISCS, max(4, math.prod(sides) // 8))
    owner = _scatter_discs(sides, count, rng)

    def coloured(values: np.ndarray, saturation: float) -> np.ndarray:
        """Channels that mostly move together, as those of a photograph do."""
        return np.asarray((values[:1] + saturation * values[1:]) / math.hypot(1, saturation))

    saturation = rng.uniform(0.1, 0.7) if channels <= 4 else 2.0
    colours = coloured(rng.standard_normal((channels + 1, count), np.float32), saturation)
    texture = coloured(_pink((channels + 1, *sides), rng), saturation / 2)
    picture = colours[:, owner] * rng.uniform(0.5, 1.1) + texture * rng.uniform(0.1, 2 * _TEXTURE)
    picture += 0.4 * coloured(rng.standard_normal((channels + 1, *[1] * axes)), saturation)
    share = rng.uniform(0, 0.1) if grain is None else grain
    noise = rng.standard_normal(picture.shape, np.float32)
    return torch.from_numpy(picture * math.sqrt(1 - share**2) + noise * share).float()


def _scatter_discs(sides: Sequence[int], count: int, rng: np.random.Generator) -> np.ndarray:
    """For each place, the number of the disc that lies on top there."""
    axes = len(sides)
    longest = max(sides)
    least = max(1.0, longest * count ** (-1 / axes) * rng.uniform(0.2, 0.8))
    # Radii with a density of r^-(axes + 1) look alike at every scale.
    radii = np.minimum(least * (1 - rng.random(count)) ** (-1 / axes), longest / 2)
    centres = rng.random((count, axes)) * sides
    owner = np.zeros(sides, np.int16)
    for disc, (radius, centre) in enumerate(zip(radii, centres, strict=True)):
        window = tuple(
            slice(max(0, int(middle - radius)), min(side, int(middle + radius) + 1))
            for middle, side in zip(centre, sides, strict=True)
        )
        offsets = [grid - middle for grid, middle in zip(np.ogrid[window], centre, strict=True)]
        distance = sum(offset**2 for offset in offsets)
        squeeze = rng.standard_normal(axes) * rng.exponential(1.0)
        if axes > 1:  # the disc becomes an ellipse
            distance = distance + sum(map(np.multiply, offsets, squeeze)) ** 2
        owner[window][distance <= radius**2] = disc
    return owner


def _pink(shape: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """Noise of deviation 1 with the same energy in every octave."""
    from scipy import fft

    sides, axes = shape[1:], tuple(range(1, len(shape)))
    frequencies = [*map(fft.fftfreq, sides[:-1]), fft.rfftfreq(sides[-1])]
    squared = sum(grid**2 for grid in np.ix_(*frequencies))
    gain = (np.maximum(squared, max(sides) ** -2.0) ** (-len(sides) / 4)).astype(np.float32)
    spectrum = fft.rfftn(rng.standard_normal(shape, np.float32), axes=axes) * gain
    noise = fft.irfftn(spectrum, sides, axes=axes)
    return np.asarray(noise / (noise.std() or 1))


def is_blank(example: Batch) -> bool:
    """Whether an example, such as ``torch.zeros(...)``, tells a shape but no scale."""
    largest = max(example.tensors(), key=Tensor.numel, default=None)
    return largest is not None and bool(largest.min() == largest.max())


def check_imitable(example: Batch) -> None:
    if not any(map(_is_dense, example.tensors())):
        raise InimitableError(
            "example_input holds no image, signal or volume that synthetic inputs could imitate; "
            "pass calibration= with real inputs"
        )


def like(example: Batch, count: int, seed: int, split: bool = True) -> list[Batch]:
    """``count`` samples with the shape, the scale and the graininess of ``example``.

    They come one by one, or if not ``split`` in batches of the example's size.
    """
    rng = np.random.default_rng(seed)
    whole = example.tensors()
    singles = replace(example[:64], target=None).split(1)
    imitators: dict[tuple[int, int], _Imitator] = {}

    def imitate(index: int) -> Batch:
        row = index % len(singles)
        places = {id(value): place for place, value in enumerate(singles[row].tensors())}
        listed = len(whole) != len(places)  # each sample has tensors of its own

        def fresh(value: Tensor) -> Tensor:
            if not _is_dense(value):
                return value
            place = places[id(value)]
            key = place, row if listed else 0
            if key not in imitators:
                batched = len(value) == 1 and not listed and len(whole[place]) == len(example)
                imitators[key] = _Imitator(whole[place] if batched else value[None])
            return imitators[key].draw(rng).reshape(value.shape).to(value.device, value.dtype)

        return singles[row].map(fresh)

    size = len(example)
    drawn = [imitate(index) for index in range(math.ceil(count / size) * size)]
    if split:
        return drawn[:count]
    return [Batch.join(drawn[start : start + size]) for start in range(0, len(drawn), size)]


def _is_dense(value: Tensor) -> bool:
    """Whether ``value`` holds measurements, and not indices, flags or a few settings."""
    return value.ndim > 1 and (value.is_floating_point() or value.dtype == torch.uint8)


class _Imitator:
    """Draws samples like those in ``values``, whose first axis counts samples."""

    def __init__(self, values: Tensor) -> None:
        values = values[:64].detach().cpu().float()
        if values.ndim == 4 and values.shape[-1] <= 4 < values.shape[1]:
            self._axis = 2  # of the channels, in one sample
        else:
            self._axis = 0
        values = values.movedim(self._axis + 1, 1) if values.ndim > 2 else values[:, None]
        self._shape = values.shape[1:]
        self._low, self._high = float(values.min()), float(values.max())
        # One picture may be dull or tinted, so its channels share one mean and deviation.
        rows = values.transpose(0, 1).flatten(1)
        if len(values) < 8 and len(rows) <= 4:
            rows = rows.reshape(1, -1)
        column = (-1, *[1] * (values.ndim - 2))
        self._mean = rows.mean(1).view(column)
        self._std = rows.std(1, correction=0).view(column)
        self._vector = max(self._shape[1:]) < 4
        self._grain = None
        if not self._vector:
            # Second differences cancel smooth content, and their median ignores edges.
            axis = 2 + int(np.argmax(self._shape[1:]))
            rough = ((values - self._mean) / self._std.clamp_min(1e-30)).diff(2, axis)
            grain = float(rough.abs().median()) / (0.6745 * math.sqrt(6))
            self._grain = grain if grain < _WHITE else None

    def draw(self, rng: np.random.Generator) -> Tensor:
        if self._vector:
            unit = torch.from_numpy(rng.standard_normal(self._shape, np.float32))
        else:
            grain = None if self._grain is None else min(self._grain * rng.uniform(0.5, 1.3), 0.95)
            unit = generate(self._shape, rng, grain)
        drawn = unit * self._std + self._mean
        # An example within a usual range, such as 0 to 1 or 0 to 255, is taken to be bound by it.
        if self._low >= 0:
            top = next((top for top in (1, 255) if self._high <= top), None)
            drawn = drawn.clamp(0, top)
        return drawn.movedim(0, self._axis).contiguous()
