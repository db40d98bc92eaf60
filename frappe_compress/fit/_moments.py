"""Weighted means and covariances of a stream, in memory that does not grow with its length."""

from __future__ import annotations

import math

import torch
from torch import Tensor


class Moments:
    """Of features x and targets y, each (groups, samples, values).

    Sums are taken about the first batch's means, so that single precision is enough. The
    covariance of x is symmetric, so only strips above its diagonal are kept.
    """

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self._origins = x.mean(1, keepdim=True), y.mean(1, keepdim=True)
        groups, _, size = x.shape
        outputs = y.shape[2]
        height = max(192, math.ceil(size / 8))
        self._strips = {
            start: x.new_zeros(groups, min(height, size - start), size - start)
            for start in range(0, size, height)
        }
        self._yx = x.new_zeros(groups, outputs, size)
        self._x = x.new_zeros(groups, size)
        self._y = x.new_zeros(groups, outputs)
        self._yy = x.new_zeros(groups, outputs)
        self._weight = self._squared = 0.0

    def add(self, x: Tensor, y: Tensor, weights: Tensor) -> None:
        root = weights.to(x.dtype).sqrt()
        x = (x - self._origins[0]).mul_(root[:, None])
        y = (y - self._origins[1]).mul_(root[:, None])
        for group, (features, targets) in enumerate(zip(x, y, strict=True)):
            for start, strip in self._strips.items():
                rest = features[:, start:]
                strip[group].addmm_(rest[:, : strip.shape[1]].T, rest)
            self._yx[group].addmm_(targets.T, features)
        self._x += root @ x
        self._y += root @ y
        self._yy += y.square_().sum(1)
        self._weight += float(weights.sum())
        self._squared += float(weights.square().sum())

    @property
    def count(self) -> float:
        """The number of equally weighted samples that would tell as much."""
        return self._weight**2 / self._squared

    def means(self, group: int) -> tuple[Tensor, Tensor]:
        x, y = (origin[group, 0] for origin in self._origins)
        return x + self._x[group] / self._weight, y + self._y[group] / self._weight

    def covariances(self, group: int) -> tuple[Tensor, Tensor, Tensor]:
        """Of x with x, of y with x, and the variances of y."""
        x, y = self._x[group] / self._weight, self._y[group] / self._weight
        xx = x.new_empty(len(x), len(x))
        for start, strip in self._strips.items():
            rows = slice(start, start + strip.shape[1])
            xx[rows, start:] = strip[group]
            xx[start:, rows] = strip[group].T
        xx.addr_(x, x, beta=1 / self._weight, alpha=-1)
        yx = torch.addr(self._yx[group], y, x, beta=1 / self._weight, alpha=-1)
        return xx, yx, (self._yy[group] / self._weight - y.square()).clamp_min(0)
