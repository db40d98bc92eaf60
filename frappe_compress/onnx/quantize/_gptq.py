"""Rounding a layer's weights to int8 so that the errors offset each other (Frantar et al., GPTQ).

An x86 CPU without VNNI adds the products of two neighbouring weights in 16 bits. An input is at
most 255, so the two may add up to 128. Depthwise layers run another kernel, and have no such limit.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress.onnx import Product

_LARGEST, _LARGEST_PAIR = 127, 128
_LARGEST_BIAS = 2**30  # in steps; it is an int32
_WIDEST = 288  # columns that are rounded together; a wider layer is cut into such parts
_BLOCK = 32  # columns whose errors reach the later ones in one product
_FEWEST_PLACES, _PLACES_PER_COLUMN = 1024, 12
_DAMPING = 0.01


class Rounded(NamedTuple):
    """``levels`` has the weight's shape. ``steps`` and ``bias`` have a number for each output."""

    levels: np.ndarray
    steps: np.ndarray
    bias: np.ndarray


class Rounding:
    """Collects the moments of one layer's inputs, and then rounds its weights."""

    def __init__(self, product: Product) -> None:
        self._product = product
        _, _, inputs, taps = product.filters.shape
        self._order = _paired_order(inputs, taps)
        self._parts = math.ceil(inputs * taps / _WIDEST)
        self._width = 2 * math.ceil(inputs * taps / self._parts / 2)
        self.places = max(_FEWEST_PLACES, _PLACES_PER_COLUMN * self._width)  # to look at
        self._count = 0
        self._origin = self._sum = self._squares = torch.zeros((), dtype=torch.float32)

    def _columns(self, values: Tensor) -> Tensor:
        """From (groups, rows, inputs, taps) to (groups, parts, rows, columns)."""
        columns = values.flatten(2)[..., self._order]
        columns = F.pad(columns, (0, self._parts * self._width - len(self._order)))
        return columns.view(*columns.shape[:2], self._parts, self._width).transpose(1, 2)

    def add(self, patches: Tensor) -> None:
        rows = self._columns(patches)
        if not self._count and self._product.takes_bias:
            self._origin = rows.mean(2, keepdim=True)  # sums about it lose no digits
        rows = rows - self._origin
        self._count += rows.shape[2]
        self._sum = self._sum + rows.sum(2, keepdim=True)
        self._squares = self._squares + rows.mT @ rows

    def finish(self, input_step: float) -> Rounded:
        """With no inputs added, each weight goes to its nearest level."""
        product = self._product
        weights = self._columns(torch.tensor(product.filters, device="cpu"))
        bias = torch.tensor(product.bias, device="cpu").view(product.groups, 1, -1, 1)
        steps = weights.abs().amax((1, 3), keepdim=True) / _LARGEST
        if not product.is_depthwise:
            pairs = weights[..., 0::2] + weights[..., 1::2]
            steps = steps.maximum(pairs.abs().amax((1, 3), keepdim=True) / _LARGEST_PAIR)
        steps = steps.maximum(bias.abs() / (input_step * _LARGEST_BIAS))
        steps = steps.where(steps * input_step > 1e-30, 1e-30 / input_step)
        if self._count:
            levels = _gptq(weights / steps, self._hessian(), not product.is_depthwise)
            mean = self._origin + self._sum / self._count
            bias = bias + ((weights - levels * steps) * mean).sum((1, 3), keepdim=True)
        else:
            levels = (weights / steps).round()
        levels = levels.transpose(1, 2).flatten(2)[..., self._order.argsort()]
        levels = levels.reshape(product.weight.shape).to(torch.int8)
        return Rounded(levels.numpy(), steps.flatten().numpy(), bias.flatten().numpy())

    def _hessian(self) -> Tensor:
        """The inputs' covariance, since the bias takes up their mean. It is damped."""
        hessian = self._squares.double() / self._count
        if self._product.takes_bias:
            mean = self._sum.double() / self._count
            hessian -= mean.mT @ mean
        hessian = hessian.nan_to_num(0, 0, 0)
        diagonal = hessian.diagonal(0, -2, -1)
        diagonal.clamp_(min=0)
        diagonal += _DAMPING * diagonal.mean(-1, keepdim=True) + 1e-30
        return hessian


def _paired_order(inputs: int, taps: int) -> Tensor:
    """An order of a filter's weights in which the CPU adds the first two, the next two, and so on.

    The CPU goes through the inputs within each tap. Where they pair up, an input's taps can stay
    together, which keeps the most correlated columns in one part.
    """
    places = torch.arange(inputs * taps, device="cpu")
    if inputs % 2:
        return places.view(inputs, taps).T.flatten()
    return places.view(inputs // 2, 2, taps).mT.flatten()


def _gptq(weights: Tensor, hessian: Tensor, paired: bool) -> Tensor:
    """Round column by column. The columns that are left make up for each one's error."""
    inverse = torch.cholesky_inverse(torch.linalg.cholesky(hessian))
    upper = torch.linalg.cholesky(inverse, upper=True)
    upper = (upper / upper.diagonal(0, -2, -1)[..., None]).float()
    columns = weights.mT.contiguous()
    levels = torch.zeros_like(columns)
    width = columns.shape[2]
    for start in range(0, width, _BLOCK):
        stop = min(start + _BLOCK, width)
        for index in range(start, stop):
            level = columns[:, :, index].round().clamp(-_LARGEST, _LARGEST)
            if paired and index % 2:
                partner = levels[:, :, index - 1]
                level = level.clamp(-_LARGEST_PAIR - partner, _LARGEST_PAIR - partner)
            levels[:, :, index] = level
            error = columns[:, :, index] - level
            later = slice(index + 1, stop)
            columns[:, :, later] -= upper[:, :, index, later, None] * error[:, :, None]
        errors = columns[:, :, start:stop] - levels[:, :, start:stop]
        columns[:, :, stop:] -= upper[:, :, start:stop, stop:].mT @ errors
    return levels.mT
