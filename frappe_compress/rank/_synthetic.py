"""Building blocks of synthetic tensors."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np


def from_factors(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The sum of the outer products of the factors' columns."""
    rows = factors[0]
    for factor in factors[1:-1]:
        rows = (rows[:, None] * factor).reshape(-1, rows.shape[1])
    return np.asarray(rows @ factors[-1].T).reshape([len(factor) for factor in factors])


def norm(tensor: np.ndarray) -> float:
    return float(np.sqrt(np.vdot(tensor, tensor)))


class Noise:
    """Gaussian noise as random windows of one pool: drawing it anew would dominate the time."""

    def __init__(self, size: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._pool = rng.standard_normal(size + max(size, 2**16), np.float32)

    def add(self, tensor: np.ndarray, ratio: float, keep_zeros: bool) -> None:
        """Add, in place, noise whose norm is ``ratio`` times the tensor's."""
        start = self._rng.integers(len(self._pool) - tensor.size)
        noise = self._pool[start : start + tensor.size].reshape(tensor.shape)
        if keep_zeros:
            noise = noise * (tensor != 0)
        tensor += noise * np.float32(ratio * norm(tensor) / (norm(noise) or 1.0))
