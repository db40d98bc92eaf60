"""The synthetic tensors that FRAPPE's shipped regressors learn from, each with its rank.

Planted tensors have a last component, and their rank is the number of components. So do measured
ones, which imitate spectroscopy. In fading ones, as in trained filters, there is no last component,
and the label is ``effective_rank``. No real tensor and no trained layer is used.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import gammaincinv

from frappe_compress.rank._spectra import ceiling
from frappe_compress.rank._synthetic import Noise, from_factors, norm

PLANTED, FADING, MEASURED = FAMILIES = ("planted", "fading", "measured")

_COVER, _POWER = 3.0, 0.9  # chosen on validation images, for AlexNet and ResNet-20 together
_KERNEL = 7  # in order 4, two sides up to this long are taken for a kernel
_SHORT = 12  # sides up to this long, such as a kernel's, have components that look alike


def draw(rng: np.random.Generator) -> tuple[np.ndarray, float, str]:
    """A tensor, its family's count, and its family. For a fading one, see ``effective_rank``."""
    kind = rng.choice(["three-way", "weight", "other", MEASURED], p=[0.42, 0.38, 0.05, 0.15])
    if kind == MEASURED:
        return *_measured(rng), MEASURED
    signed = rng.random() < {"three-way": 0.25, "weight": 0.95, "other": 0.5}[kind]
    zeros = (
        1 / (1 + math.exp(rng.uniform(-4, 5))) if rng.random() < (0.1 if signed else 0.3) else 0.0
    )
    shape = tuple(sorted(_shape(kind, rng)))
    return Sampler(Prior(shape, signed, zeros), rng).draw(
        0.6 if kind == "weight" else 0.3 * signed + 0.03
    )


def _shape(kind: str, rng: np.random.Generator) -> list[int]:
    def side(low: float, high: float) -> int:
        return round(_log_uniform(rng, low, high))

    if kind == "three-way":
        even = rng.random() < 0.65
        return (
            list(map(int, rng.integers(8, 105, 3)))
            if even
            else [side(3, 40), side(4, 90), side(5, 300)]
        )
    if kind == "other":
        order = int(rng.integers(4, 6))
        return [side(3, 24 if order == 4 else 12) for _ in range(order)]
    kernels = [(3, 3), (), (5, 5), (7, 7), (2, 2), (3,), (7,), (3, 3, 3)]
    kernel = kernels[rng.choice(8, p=[0.58, 0.2, 0.07, 0.02, 0.03, 0.04, 0.04, 0.02])]
    widest = 400 if not kernel else 280 if math.prod(kernel) <= 9 and rng.random() < 0.2 else 100
    outputs = side(8, widest)
    inputs = (
        3 if kernel and rng.random() < 0.04 else side(max(4, outputs / 6), min(widest, 2 * outputs))
    )
    return [outputs, inputs, *kernel]


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def strong_directions(tensor: np.ndarray) -> float:
    """Their number in the broadest mode of a noise-free tensor.

    It is (Σp⁴)^(-1/3) for the shares p of the mode's squared singular values: R for R equal ones,
    and all but blind to a long weak tail.
    """
    counts = []
    for mode, side in enumerate(tensor.shape):
        rows = np.moveaxis(tensor, mode, 0).reshape(side, -1)
        gram = rows @ rows.T if side <= rows.shape[1] else rows.T @ rows
        gram /= gram.trace() or 1
        counts.append((norm(gram @ gram) or 1) ** (-2 / 3))
    return max(counts)


def effective_rank(directions: float) -> int:
    """The rank that covers so many strong directions, and the weaker ones that come with them."""
    return round(_COVER * math.pow(directions, _POWER))


def _measured(rng: np.random.Generator) -> tuple[np.ndarray, int]:
    """Samples × emission × excitation: smooth peaks, scatter along a diagonal, and uneven noise."""
    samples, long, short = (
        round(_log_uniform(rng, *ends)) for ends in ((4, 120), (25, 260), (5, 60))
    )
    samples = max(4, min(samples, 300_000 // (long * short)))
    rank = int(min(_log_uniform(rng, 1.5, 11), samples, short))
    across, down = np.linspace(0, 1, long)[:, None], np.linspace(0, 1, short)[:, None]

    def peaks(axis: np.ndarray, drift: np.ndarray | float = 0.0) -> np.ndarray:
        curves = 0.0
        for height in (1.0, *rng.random((2, rank)) ** 3):
            offset = axis + drift - rng.uniform(0, 0.9, rank)
            width = rng.uniform(0.05, 0.25, rank) * np.where(
                offset > 0, rng.uniform(1, 1.8, rank), 1
            )
            curves = curves + height * np.exp(-0.5 * (offset / width) ** 2)
        return np.asarray(curves)

    amounts = rng.lognormal(0, rng.uniform(0.2, 1), (samples, rank))
    amounts *= rng.lognormal(0, rng.uniform(0, 0.6), (samples, 1)) * _log_uniform(
        rng, 0.1, 1
    ) ** rng.random(rank)
    if rng.random() < 0.3:  # designed mixtures leave substances out
        amounts *= (rng.random(amounts.shape) < 0.6) | np.eye(samples, rank, dtype=bool)
    # Peaks shift a little from sample to sample, which no trilinear model captures.
    drift = rng.normal(0, _log_uniform(rng, 1e-4, 1e-2), (samples, 1, rank))
    tensor = (peaks(across, drift) * amounts[:, None]) @ peaks(down).T
    size = norm(tensor)
    if rng.random() < 0.75:
        distance = (
            across - rng.uniform(0.3, 1) * down.T + rng.uniform(0, 0.6) * rng.uniform(-0.2, 1)
        )
        width = _log_uniform(rng, 0.004, 0.04)
        for shift, most in (
            (0.0, 0.6),
            (rng.uniform(0.05, 0.2), 0.05),
            (rng.uniform(0.6, 1.2), 0.1),
        ):
            ridge = np.exp(-0.5 * ((distance - shift) / width) ** 2 + rng.normal(0, 1) * down.T)
            scatter = rng.lognormal(0, rng.uniform(0.05, 0.8), (samples, 1, 1)) * ridge
            tensor += scatter * (
                _log_uniform(rng, most / 100, most) * size / max(norm(scatter), 1e-3)
            )
        if rng.random() < 0.25:  # nothing is emitted below the exciting wavelength
            tensor *= distance > rng.uniform(-2, 3) * width
    spread = np.abs(tensor) ** rng.uniform(0, 1) * rng.lognormal(0, rng.uniform(0, 0.7), (long, 1))
    noise = rng.standard_normal(tensor.shape, np.float32) * spread
    tensor += noise * (_log_uniform(rng, 0.003, 0.12) * size / (norm(noise) or 1))
    return (tensor / (np.abs(tensor).max() or 1)).astype(np.float32), rank


@dataclass(frozen=True)
class Prior:
    """A shape with rising sides, whether values have both signs, and the share of zeros."""

    shape: tuple[int, ...]
    signed: bool
    zeros: float


class Sampler:
    def __init__(self, prior: Prior, rng: np.random.Generator) -> None:
        self.prior, self.rng = prior, rng
        self.sides = prior.shape  # of the factors: a kernel may be one mode, as in cp3
        self.kernel = len(prior.shape) == 4 and prior.shape[1] <= _KERNEL
        self.top = ceiling(prior.shape)
        self.noise = Noise(math.prod(prior.shape), rng)

    def draw(self, fading: float) -> tuple[np.ndarray, float, str]:
        """A tensor that is fading with this probability, and otherwise planted."""
        while True:
            fades = self.top >= 8 and self.rng.random() < fading
            tensor, count = self._fading() if fades else self._planted()
            largest = np.abs(tensor).max()
            if largest > 0:
                return (
                    tensor.reshape(self.prior.shape) / largest,
                    count,
                    FADING if fades else PLANTED,
                )

    def _log_uniform(self, low: float, high: float) -> float:
        return _log_uniform(self.rng, low, high)

    def _choose_sides(self, chance: float) -> None:
        """By ``chance``, give components whole kernels, as cp3 does, and not separable ones."""
        shape = self.sides = self.prior.shape
        if self.kernel and self.rng.random() < chance:
            self.sides = (shape[0] * shape[1], *shape[2:])

    def _planted(self) -> tuple[np.ndarray, int]:
        rng = self.rng
        # Far past its sides, a weight of exact rank looks like a trained one, the likelier input.
        top = min(self.top, (1.5 if self.kernel else 3) * self.prior.shape[-1])
        top = min(top, 60) if len(self.prior.shape) == 3 and rng.random() < 0.6 else top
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
            0.1 if self.prior.signed else 0.15
        ):  # measurements also hold a little structure that is not the model's
            extra = self._compose(np.geomspace(1, 0.03, int(rng.integers(2, 40))), signed=True)
            extra *= (tensor != 0) if self.prior.zeros else 1
            tensor += extra * (self._log_uniform(0.005, 0.04) * norm(tensor) / (norm(extra) or 1))
        # Quiet and loud noise alike, and now and then none.
        loudest = 0.5 if self.prior.signed else 0.25
        self._disturb(tensor, loudest * max(rng.uniform(-0.05, 1), 0) ** 1.5)
        return tensor, rank

    def _fading(self) -> tuple[np.ndarray, float]:
        rng = self.rng
        self._choose_sides(0.8)
        aim, bend = self._log_uniform(6, self.top), rng.uniform(0.4, 1.0)
        # Energies exp(-t^bend), followed until 1% of their sum is left.
        end = float(gammaincinv(1 / bend, 0.99)) ** (1 / bend)
        width = 2 ** (1 / bend) * math.gamma(1 + 1 / bend)  # (Σe)² / Σe² for steps of 1
        energies = np.exp(-(np.arange(0, end, width / aim) ** bend))
        tensor = self._compose(np.sqrt(energies), self.prior.signed)
        count = strong_directions(tensor)
        self._disturb(tensor, self._log_uniform(0.05, 2.5))
        return tensor, count

    def _compose(self, weights: np.ndarray, signed: bool) -> np.ndarray:
        """Components of the given norms, correlated, with uneven channels and similar kernels."""
        rng = self.rng
        factors: list[np.ndarray] = []
        uneven, alike = rng.uniform(0, 0.3), rng.uniform(0, 1.2)
        for factor in self._factors(len(weights), 1.0, signed):
            if len(factor) <= _SHORT and not self.prior.zeros:
                factor = factor + np.float32(alike)
            else:
                if rng.random() < 0.5:  # components lean towards a few directions that they share
                    count = int(rng.integers(1, 3 + len(factor) // 4))
                    shared = self._factors(count, 1.0, signed)
                    mixes = rng.standard_normal((count, len(weights)), np.float32) / count**0.5
                    factor = factor + np.float32(rng.uniform(0, 0.8)) * shared[len(factors)] @ mixes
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
