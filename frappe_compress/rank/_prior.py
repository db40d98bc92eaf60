"""Synthetic tensors that resemble an input, each with its rank.

Most have a last component, and their rank is the number of components. In the others, as in trained
weights, the components fade away, and their label is ``effective_rank``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from frappe_compress.rank._spectra import views
from frappe_compress.rank._synthetic import Noise, from_factors, norm

_COVER = 3  # chosen on validation data, for AlexNet and ResNet-20 together
_ELEMENTS = 2**16  # larger tensors are simulated at this size
_SPECTRUM = 108  # and with spectra no longer than this
_KERNEL = 7  # in order 4, two sides up to this long are taken for a kernel
_SHORT = 12  # sides up to this long, such as a kernel's, are not scaled


@dataclass(frozen=True)
class Prior:
    """What synthetic tensors copy from the input, rounded so that similar inputs share them."""

    shape: tuple[int, ...]
    signed: bool
    zeros: float

    @classmethod
    def matching(cls, shape: tuple[int, ...], tensor: np.ndarray) -> Prior:
        negative = (norm(np.minimum(tensor, 0)) / norm(tensor)) ** 2
        zeros = 1 - np.count_nonzero(tensor) / tensor.size
        odds = round(math.log(zeros / (1 - zeros))) if zeros > 0.005 else -math.inf
        return cls(_shrink(shape), 0.2 < negative < 0.8, 1 / (1 + math.exp(-odds)))


def ceiling(shape: tuple[int, ...]) -> int:
    """The highest rank that spectra say anything about.

    Past it the factors hold more numbers than the tensor, or far outrun the longest spectrum.
    """
    length = views(shape)[0][0]
    return max(length, min(math.ceil(math.prod(shape) / sum(shape)), 3 * length))


def effective_rank(tensor: np.ndarray) -> int:
    """Three times the number of strong directions in the broadest mode of a noise-free tensor.

    That number is (Σp⁴)^(-1/3) for the shares p of the mode's squared singular values: R for R
    equal ones, and all but blind to a long weak tail. The factor covers the weaker components.
    """
    counts = []
    for mode, side in enumerate(tensor.shape):
        rows = np.moveaxis(tensor, mode, 0).reshape(side, -1)
        gram = rows @ rows.T if side <= rows.shape[1] else rows.T @ rows
        gram /= gram.trace() or 1
        counts.append((norm(gram @ gram) or 1) ** (-2 / 3))
    return round(_COVER * max(counts))


def _shrink(shape: tuple[int, ...]) -> tuple[int, ...]:
    floor = min(_SHORT, int(_ELEMENTS ** (1 / len(shape))))
    for longest in range(min(max(shape), _ELEMENTS), 0, -1):
        small = tuple(max(min(s, floor), round(s * longest / max(shape))) for s in shape)
        if math.prod(small) <= _ELEMENTS and views(small)[0][0] <= _SPECTRUM:
            break
    return small


class Sampler:
    def __init__(self, prior: Prior, rng: np.random.Generator) -> None:
        self.prior, self.rng = prior, rng
        self.sides = prior.shape  # of the factors: a kernel may be one mode, as in cp3
        self.kernel = len(prior.shape) == 4 and prior.shape[1] <= _KERNEL
        self.top = ceiling(prior.shape)
        self.noise = Noise(math.prod(prior.shape), rng)

    def draw(self) -> tuple[np.ndarray, int]:
        while True:
            fades = self.top >= 8 and self.rng.random() < (0.4 if self.prior.signed else 0.15)
            tensor, rank = self._fading() if fades else self._planted()
            if (largest := np.abs(tensor).max()) > 0:
                return tensor.reshape(self.prior.shape) / largest, rank

    def _log_uniform(self, low: float, high: float) -> float:
        return math.exp(self.rng.uniform(math.log(low), math.log(high)))

    def _choose_sides(self, chance: float) -> None:
        """By ``chance``, give components whole kernels, as cp3 does, and not separable ones."""
        shape = self.sides = self.prior.shape
        if self.kernel and self.rng.random() < chance:
            self.sides = (shape[0] * shape[1], *shape[2:])

    def _planted(self) -> tuple[np.ndarray, int]:
        rng = self.rng
        # Far past its sides, a weight of exact rank looks like a trained one, the likelier input.
        top = min(self.top, 1.5 * self.prior.shape[-1]) if self.kernel else self.top
        # Every low rank is met, and high ones are not rare.
        evenly = rng.uniform(1, math.sqrt(top + 1)) ** 2
        rank = int(evenly if rng.random() < 0.6 else self._log_uniform(1, top + 1))
        self._choose_sides(0.2 * (rank < self.prior.shape[-1]))
        density = (
            rng.uniform(0.5, 1) if rng.random() < (0.15 if self.prior.signed else 0.6) else 1.0
        )
        factors = self._factors(rank, density)
        if rng.random() < 0.3:
            factors = [_unit(factor) for factor in factors]
        weights = np.geomspace(1, 1 if rng.random() < 0.7 else self._log_uniform(0.1, 1), rank)
        tensor = from_factors([factors[0] * weights.astype(np.float32), *factors[1:]])
        if rng.random() < (
            0.1 if self.prior.signed else 0.3
        ):  # measurements also hold a little structure that is not the model's
            extra = self._compose(np.geomspace(1, 0.03, int(rng.integers(2, 40))), signed=True)
            extra *= (tensor != 0) if self.prior.zeros else 1
            tensor += extra * (self._log_uniform(0.005, 0.04) * norm(tensor) / (norm(extra) or 1))
        # Quiet and loud noise alike, and now and then none.
        loudest = 0.5 if self.prior.signed else 0.25
        self._disturb(tensor, loudest * max(rng.uniform(-0.05, 1), 0) ** 1.5)
        return tensor, rank

    def _fading(self) -> tuple[np.ndarray, int]:
        rng = self.rng
        self._choose_sides(0.8)
        aim, bend = self._log_uniform(6, self.top), rng.uniform(0.4, 1.0)
        # Energies exp(-t^bend), followed until 1% of their sum is left.
        end = float(gammaincinv(1 / bend, 0.99)) ** (1 / bend)
        width = 2 ** (1 / bend) * math.gamma(1 + 1 / bend)  # (Σe)² / Σe² for steps of 1
        energies = np.exp(-(np.arange(0, end, width / aim) ** bend))
        tensor = self._compose(np.sqrt(energies), self.prior.signed)
        rank = effective_rank(tensor)
        self._disturb(tensor, self._log_uniform(0.05, 2.5))
        return tensor, rank

    def _compose(self, weights: np.ndarray, signed: bool) -> np.ndarray:
        """Components of the given norms, with uneven channels and kernels that look alike."""
        rng, factors = self.rng, []
        uneven, alike = rng.uniform(0, 0.3), rng.uniform(0, 1.2)
        for factor in self._factors(len(weights), 1.0, signed):
            if len(factor) <= _SHORT and not self.prior.zeros:
                factor = factor + np.float32(alike)
            else:
                factor = factor * rng.lognormal(0, uneven, (len(factor), 1)).astype(np.float32)
            factors.append(_unit(factor))
        return from_factors([factors[0] * weights.astype(np.float32), *factors[1:]])

    def _factors(self, rank: int, density: float, signed: bool = False) -> list[np.ndarray]:
        rng, shape = self.rng, self.sides
        signed = signed or rng.random() < (0.95 if self.prior.signed else 0.1)
        if signed:
            values = rng.standard_normal((sum(shape), rank), np.float32)
        else:
            values = rng.random((sum(shape), rank), np.float32)
            values **= 1 if rng.random() < 0.7 else rng.uniform(1, 5)
        if self.prior.zeros and rng.random() < (0.3 if signed else 0.9):
            # An entry is zero when every component is zero there.
            density = (1 - self.prior.zeros ** (1 / rank)) ** (1 / len(shape))
        factors = np.split(values, np.cumsum(shape)[:-1])
        if density < 1:
            for factor in factors:
                chance = rng.random(factor.shape, np.float32)
                factor *= (chance < density) | (chance == chance.min(0))
        return factors

    def _disturb(self, tensor: np.ndarray, ratio: float) -> None:
        """Add noise. If the factors did not give the input's zeros, prune the smallest entries."""
        sparse = bool(self.prior.zeros) and not tensor.all()
        self.noise.add(tensor, ratio, keep_zeros=sparse)
        if self.prior.zeros and not sparse:
            sizes = np.abs(tensor)
            tensor *= sizes >= np.quantile(sizes, self.prior.zeros)


def _unit(factor: np.ndarray) -> np.ndarray:
    return np.asarray(factor / np.linalg.norm(factor, axis=0).clip(1e-20))
