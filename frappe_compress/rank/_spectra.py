"""The default method's features: the eigenvalues of slice Gram matrices, summarised.

Counts are divided by the length of the longest spectrum, so that a smaller tensor of the same
proportions has the same features.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch

VIEWS = 3
_QUANTILES = (0.0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9, 1.0)
_SHARES = (0.5, 0.8, 0.95)
_PLACES = (0.25, 0.5, 0.75, 0.9)
_LEADING = 10  # eigenvalues that are features one by one, for tensors of low rank
_FINEST = 256  # a longer spectrum has its gaps measured across several eigenvalues
_FLOOR = 1e-6  # of the largest eigenvalue: what a float32 Gram product resolves

_PER_VIEW = [
    *(f"spectrum: quantile {quantile}" for quantile in _QUANTILES),
    *(f"energy: count for {share:.0%}" for share in _SHARES),
    *(f"energy: raw count for {share:.0%}" for share in _SHARES),
    "noise: count above it",
    "noise: share",
    *(f"energy: part of the signal for {share:.0%}" for share in _SHARES),
    *(f"noise: margin at {place:.0%} of the signal" for place in _PLACES),
    "gap: place",
    "gap: later place",
    "gap: size",
    "gap: later size",
    "gap: at the noise",
    "correlation: between slices",
    "correlation: beyond the first component",
    "correlation: in the weaker half",
    *(f"leading: eigenvalue {number}" for number in range(2, _LEADING + 2)),
    "smoothness: between neighbouring slices",
    "shape: length",
    "shape: aspect",
]
_VALUES = ["values: zeros", "values: mean", "values: kurtosis", "order: number of sides"]
NAMES = [*_VALUES, *(f"{name}, view {v}" for v in range(VIEWS) for name in _PER_VIEW)]


@dataclass(frozen=True)
class Description:
    """Features, and ranks that the spectra suggest."""

    features: np.ndarray
    anchors: np.ndarray
    surroundings: np.ndarray  # of each anchor, in each spectrum
    length: int  # of the longest spectrum
    breadth: float  # the number of strong directions in the broadest mode, the first counting once


def views(shape: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
    """The unfoldings that can show the highest ranks, as (length of spectrum, row modes).

    From order 4 the first is the squarest one, which shows ranks beyond every side.
    """
    size = math.prod(shape)
    modes = range(len(shape))

    def view(group: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
        rows = math.prod(shape[mode] for mode in group)
        return min(rows, size // rows), group

    unfoldings = sorted((view((mode,)) for mode in modes), key=lambda one: -one[0])
    if len(shape) > 3:
        unfoldings.insert(
            0, max(map(view, itertools.combinations(modes, 2)), key=lambda one: one[0])
        )
    return unfoldings[: VIEWS if len(shape) > 2 else 1]


def ceiling(shape: tuple[int, ...]) -> int:
    """The highest rank that spectra say anything about.

    Past it the factors hold more numbers than the tensor, or far outrun the longest spectrum.
    """
    length = views(shape)[0][0]
    return max(length, min(math.ceil(math.prod(shape) / sum(shape)), 3 * length))


def trim(tensor: np.ndarray) -> np.ndarray:
    """Drop slices that hold next to nothing, such as dead filters."""
    energy = np.square(tensor)
    alive = []
    while energy.ndim:
        sums = energy.reshape(len(energy), -1).sum(1)
        alive.append(sums >= 3e-3 * sums.mean())
        energy = energy.sum(0)
    return tensor if all(keep.all() for keep in alive) else tensor[np.ix_(*alive)]


def describe(tensor: np.ndarray) -> Description:
    """Describe a non-zero float32 tensor with at least two sides, all longer than 1."""
    tensor = np.ascontiguousarray(tensor.transpose(np.argsort(tensor.shape, kind="stable")))
    chosen = views(tensor.shape)
    tensor = trim(tensor)
    squares = np.square(tensor).ravel()
    power = float(squares.mean())
    values = [
        1 - np.count_nonzero(squares) / squares.size,
        abs(float(tensor.mean())) / math.sqrt(power),
        math.log(float(np.square(squares).mean()) / power**2),
        tensor.ndim,
    ]
    spectra = [_Spectrum(tensor, modes, chosen[0][0] // (2 * _FINEST)) for _, modes in chosen]
    spectra += spectra[-1:] * (VIEWS - len(spectra))
    length = max(len(spectrum.values) for spectrum in spectra)
    signals = [max(spectrum.signal, 1) for spectrum in spectra]
    anchors = np.array([*signals, spectra[0].gap, *(spectrum.later_gap for spectrum in spectra)])
    rows = [values, *(spectrum.features(length) for spectrum in spectra)]
    surroundings = np.hstack([spectrum.around(anchors) for spectrum in spectra])
    pairs = zip(spectra, chosen, strict=False)
    breadth = max(spectrum.breadth() for spectrum, (_, modes) in pairs if len(modes) == 1)
    return Description(np.concatenate(rows), anchors, surroundings, length, breadth)


class _Spectrum:
    """One unfolding's squared singular values, falling, with a sum of 1."""

    def __init__(self, tensor: np.ndarray, modes: tuple[int, ...], blur: int) -> None:
        rows = math.prod(tensor.shape[mode] for mode in modes)
        matrix = np.moveaxis(tensor, modes, range(len(modes))).reshape(rows, -1)
        # The correlation of each slice with the next, once their mean is taken out.
        some = matrix[:, :: matrix.shape[1] // 512 + 1]
        some = some - some.mean(0)
        self.smoothness = float((some[1:] * some[:-1]).sum() / (np.square(some).sum() or 1))
        matrix = matrix if rows <= matrix.shape[1] else matrix.T
        short, long = matrix.shape
        values = _eigenvalues(matrix)
        values = np.maximum(values, _FLOOR * values[0])
        self.values = values = values / values.sum()
        self.aspect, self.blur = short / long, blur

        # Peel off eigenvalues until the next could be the largest of white noise that holds the
        # rest: the Marchenko–Pastur edge, plus three Tracy–Widom scales.
        left, right = np.sqrt(short - np.arange(short)), np.sqrt(long - np.arange(short))
        self.tails = values[::-1].cumsum()[::-1]
        variance = self.tails / (left * right) ** 2
        edge = (left + right) * (left + right + 3 * np.cbrt(1 / left + 1 / right))
        self.signal = int(np.argmax(values <= variance * edge))
        self.noise = float(variance[self.signal]) * long
        self.edge = float(variance[self.signal] * edge[self.signal])
        kept = max(self.signal, 1)
        self.counts = _counts(np.maximum(values[:kept] - self.noise, 1e-3 * values[:kept]))

        # Noise alone leaves wide gaps at the small end of a square matrix; weigh those down.
        gaps = -np.diff(np.log(values)) * (1 - 2 / (right[:-1] ** 2 + 1)) ** 3
        self.gap = int(np.append(gaps, 0).argmax()) + 1
        self.later_gap = int(np.append(gaps[1:], 0).argmax()) + 2

    def breadth(self) -> float:
        """The number of strong directions. The first counts once, however strong it is."""
        tail = self.values[1:]
        return 1 + float(float(tail.sum() ** 4 / (np.sum(tail**4) + 1e-60)) ** (1 / 3))

    def around(self, ranks: np.ndarray) -> np.ndarray:
        """How the spectrum falls just before, at and just after each rank; zeros past its end."""
        last = len(self.values) - 1
        reach = np.maximum(1, ranks // 8)
        before, after = ranks - 1 - self.blur, ranks + self.blur
        places = np.stack([before - reach, before, after, after + reach]).clip(0, last)
        logs = np.log(self.values[places] / self.edge)
        rows = [*(logs[:-1] - logs[1:]), logs[2], np.log(self.tails[places[2]])]
        return np.asarray(np.stack(rows, axis=1) * (ranks <= last)[:, None])

    def features(self, length: int) -> list[float]:
        values, count = self.values, len(self.values)
        logs = np.log(values * count)
        places = np.log(np.array([*self.counts, *_counts(values), self.signal + 0.5]) / length)
        quantiles = self.blur + np.multiply(_QUANTILES, count - 1 - 2 * self.blur)
        return [
            *np.interp(quantiles, np.arange(count), logs),
            *places,
            math.log(self.noise * count),
            *np.log(self.counts / max(self.signal, 1)),
            *np.log(values[np.multiply(_PLACES, self.signal).astype(int)] / self.edge),
            math.log(self.gap / length),
            math.log(self.later_gap / length),
            *self.around(np.array([self.gap, self.later_gap, self.signal]))[:, 1],
            _spread(values),
            _spread(values[min(1, count - 1) :]),
            _spread(values[count // 2 :]) - math.log(self.aspect),
            *np.log(values[np.arange(1, _LEADING + 1).clip(0, count - 1)] / values[0]),
            self.smoothness,
            math.log(count),
            math.log(self.aspect),
        ]


def _eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """Those of the rows' Gram matrix, falling. torch is faster, since it keeps single precision."""
    rows = torch.from_numpy(matrix)
    gram = rows @ rows.T
    try:
        values = torch.linalg.eigvalsh(gram).double().numpy()
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        values = np.linalg.eigvalsh(gram.double().numpy())  # a rare sparse matrix needs double
    return np.asarray(values[::-1])


def _counts(energies: np.ndarray) -> np.ndarray:
    """How many of the falling ``energies`` hold each share, interpolated."""
    held = np.append(0, energies.cumsum() / energies.sum())
    return np.asarray(np.interp(_SHARES, held, np.arange(len(held))))


def _spread(values: np.ndarray) -> float:
    """Log relative variance. For a whole spectrum it sums the slices' squared correlations."""
    return math.log(max(len(values) * float(values @ values) / float(values.sum()) ** 2 - 1, 1e-6))
