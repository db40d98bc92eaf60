"""A guess at a model's inputs, for when the user gave none, or one that shows no scale."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.conv import _ConvNd

from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import output_tensors
from frappe_compress.model._cost import profile
from frappe_compress.model._intercept import watched
from frappe_compress.sampling._synthetic import generate

# The usual ways to scale an image, as (mean, deviation), by rising deviation.
_SCALES = ((0.45, 0.25), (0.0, 0.5), (0.0, 1.0), (0.0, 60.0), (115.0, 60.0))
_SIDES = {
    1: (1024, 128, 256, 512, 16000, 100, 1000),
    2: (224, 32, 28, 64, 256, 299, 96, 128, 227, 8, 16, 48, 112, 160),
    3: (32, 16, 64),
}
_SMALLEST_MAP = 8  # the side that the guessed input leaves to the model's smallest map
_SAMPLES = 4


def guess_shape(model: nn.Module) -> tuple[int, ...] | None:
    """A shape of one input on which the model runs, if any usual one does."""
    stem = next((m for m in model.modules() if isinstance(m, _ConvNd)), None)
    axes = 0 if stem is None else len(stem.kernel_size)
    if stem is None or stem.transposed or (axes == 2 and stem.in_channels > 4):
        return None  # it reads features or noise, whose statistics cannot be guessed

    def run(side: int) -> int | None:
        with suppress(Exception):
            batch = Batch((torch.ones(1, stem.in_channels, *[side] * axes, device="cpu"),), 1)
            output_tensors(batch.run(model))
            calls = (call for calls in profile(model, batch).calls.values() for call in calls)
            sides = [call.after[-1] for call in calls if len(call.after) == axes + 2]
            return min((found for found in sides if found > 1), default=side)
        return None

    for side in _SIDES[axes]:
        if (smallest := run(side)) is not None:
            # A model that takes any size was probably trained on one that suits its strides.
            fitting = max(32, _SMALLEST_MAP * 2 ** round(math.log2(side / smallest)))
            return stem.in_channels, *[fitting if fitting < side and run(fitting) else side] * axes
    return None


def guess_example(model: nn.Module, shape: tuple[int, ...]) -> Batch:
    """Generated inputs at the usual scale that suits the model best.

    Batch norm remembers the statistics of its training data. Without it, the scale is the smallest
    at which the inputs drive the deeper layers, and not their biases.
    """
    rng = np.random.default_rng(0)
    unit = torch.stack([generate(shape, rng) for _ in range(_SAMPLES)])
    batches = [Batch((unit * std + mean,), _SAMPLES) for mean, std in _SCALES]
    misfits = [norm_misfit(model, batch) for batch in batches]
    if None not in misfits:
        return batches[int(np.argmin(np.array(misfits)))]
    drives = [_drive(model, batch) for batch in batches]
    return next(b for b, drive in zip(batches, drives, strict=True) if drive >= 0.9 * max(drives))


def _watch(model: nn.Module, batch: Batch, kind: Any, measure: Any) -> list[float]:
    found: list[float | None] = []
    if not (layers := [module for module in model.modules() if isinstance(module, kind)]):
        return []
    with watched(layers, lambda layer, input: found.append(measure(layer, input.float()))):
        batch.run(model)
    return [value for value in found if value is not None]


def norm_misfit(model: nn.Module, batch: Batch) -> float | None:
    """How far the first batch norms' inputs are from their running statistics, if they have any.

    It is the logarithm of the factor between the deviations, plus that of the means' distance.
    """

    def measure(norm: Any, values: Tensor) -> float | None:
        rows = values.transpose(0, 1).flatten(1)
        if norm.running_var is None or bool((norm.running_var == 1).all()):
            return None  # it has never seen data
        variance = norm.running_var.float() + norm.eps
        ratio = ((rows.var(1, correction=0) + norm.eps) / variance).log().median().abs() / 2
        distance = ((rows.mean(1) - norm.running_mean).square() / variance).mean().log1p() / 2
        return float((ratio + distance).nan_to_num(1e9))

    found = _watch(model, batch, _BatchNorm, measure)[:3]
    return sum(found) / len(found) if found else None


def _drive(model: nn.Module, batch: Batch) -> float:
    """The share of the last layers' input energy that differs from one sample to the next."""

    def measure(layer: nn.Module, values: Tensor) -> float:
        return float((values.var(0, correction=0).mean() / values.square().mean()).nan_to_num())

    found = _watch(model, batch, _ConvNd, measure)
    return float(np.mean(found[len(found) * 3 // 4 :] or [0.0]))
