"""A guess at a model's inputs, for when the user gave none, or one that shows no scale."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress.core import Batch, output_tensors
from frappe_compress.model import profile
from frappe_compress.sampling._scale import SUSPECT, WRONG, drive, norm_misfit
from frappe_compress.sampling._synthetic import generate


class Scale(NamedTuple):
    mean: float
    deviation: float

    def convert(self, values: Tensor, to: Scale) -> Tensor:
        return (values - self.mean) * (to.deviation / self.deviation) + to.mean


# The usual ways to scale a picture, by rising deviation.
_SCALES = (Scale(0.45, 0.25), Scale(0, 0.5), Scale(0, 1), Scale(0, 60), Scale(115, 60))
_SIDES = {
    1: (1024, 128, 256, 512, 16000, 100, 1000),
    2: (224, 32, 28, 64, 256, 299, 96, 128, 227, 8, 16, 48, 112, 160),
    3: (32, 16, 64),
}
_SMALLEST_MAP = 8  # the side that the guessed input leaves to the model's smallest map
_SAMPLES = 4


@dataclass(frozen=True)
class Guess:
    """Generated inputs, and how far their scale can be trusted.

    Attributes
    ----------
    scale, rivals
        That of ``example``, and the others that the model might take.
    vouched
        Whether the model's batch norms confirm ``scale``.
    """

    example: Batch
    scale: Scale
    rivals: tuple[Scale, ...]
    vouched: bool


def guess_shape(model: nn.Module) -> tuple[int, ...] | None:
    """A shape of one input on which the model runs, if any usual one does."""
    stem = next((module for module in model.modules() if isinstance(module, _ConvNd)), None)
    if stem is None or stem.transposed:
        return None
    axes = len(stem.kernel_size)
    if axes == 2 and stem.in_channels > 4:
        return None  # it reads features, whose statistics cannot be guessed

    def shape(side: int) -> tuple[int, ...]:
        return stem.in_channels, *[side] * axes

    for side in _SIDES[axes]:
        smallest = _smallest_map(model, shape(side))
        if smallest is None:
            continue
        # A model that takes any size was probably trained on one that suits its strides.
        fitting = max(32, _SMALLEST_MAP * 2 ** round(math.log2(side / smallest)))
        if fitting < side and _smallest_map(model, shape(fitting)):
            return shape(fitting)
        return shape(side)
    return None


def _smallest_map(model: nn.Module, shape: tuple[int, ...]) -> int | None:
    """The shortest side above 1 that inputs of this shape come to, or None if they do not run."""
    batch = Batch((torch.ones(1, *shape, device="cpu"),), 1)
    try:
        output_tensors(batch.run(model))
        calls = itertools.chain(*profile(model, batch).calls.values())
    except Exception:
        return None
    sides = [call.after[-1] for call in calls if len(call.after) == len(shape) + 1]
    return min((side for side in sides if side > 1), default=shape[-1])


def guess_scale(model: nn.Module, shape: tuple[int, ...]) -> Guess:
    """Try generated inputs at each usual scale.

    Batch norm remembers the statistics of its training data. Without it, the likeliest scale is the
    smallest at which the inputs drive the deeper layers, and not their biases.
    """
    rng = np.random.default_rng(0)
    unit = torch.stack([generate(shape, rng) for _ in range(_SAMPLES)])
    batches = {scale: Batch((unit * scale.deviation + scale.mean,), _SAMPLES) for scale in _SCALES}
    misfits = {scale: norm_misfit(model, batch) for scale, batch in batches.items()}
    known = {scale: misfit for scale, misfit in misfits.items() if misfit is not None}
    if known:
        best = min(known, key=known.__getitem__)
        vouched = known[best] <= SUSPECT
        plausible = [scale for scale in _SCALES if known[scale] <= known[best] + WRONG]
    else:
        drives = {scale: drive(model, batch) for scale, batch in batches.items()}
        best = next(scale for scale in _SCALES if drives[scale] >= 0.9 * max(drives.values()))
        vouched = False
        plausible = list(_SCALES)
    rivals = () if vouched else tuple(scale for scale in plausible if scale != best)
    return Guess(batches[best], best, rivals, vouched)
