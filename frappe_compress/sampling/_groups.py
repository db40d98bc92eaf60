"""Finding the inputs that are nearly copies of each other, such as the frames of one clip.

A block that is fitted to one frame does well on the next, so such inputs must be held out together.
They are recognised by the fine pattern of their Fourier magnitudes. That pattern survives a shift,
a mirror image and some noise, and is unrelated between two different pictures or signals.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from frappe_compress._state import seeded
from frappe_compress.core import Batch, Drawn, Pool, leaves, take
from frappe_compress.fidelity import WITHHELD, Doubt

_SIDES = {1: 1024, 2: 32, 3: 12}  # of a thumbnail, by its number of axes
_COMMON = 0.7  # share of the mean pattern that is removed; not 1, or a lone clip would vanish
_ALIKE = (0.7, 0.9)  # bounds on the correlation that links two patterns
_CHANCE = 5.5  # deviations that no pair of unrelated inputs reaches
_USUAL = 256  # patterns, which show how alike unrelated inputs are
_FEWEST_VALUES = 32  # in a pattern; smaller ones are often alike by chance
_ENOUGH = 100  # distinct inputs
_TOO_FEW = 4  # groups, to fill three sets and measure a spread


def find_groups(samples: Iterable[Batch]) -> list[int]:
    """For each single sample, the place of the first one in its group."""
    groups = []
    by_size: dict[int, dict[int, np.ndarray]] = defaultdict(dict)
    for place, sample in enumerate(samples):
        groups.append(place)
        pattern = _pattern(sample)
        if pattern is not None:
            by_size[len(pattern)][place] = pattern
    for patterns in by_size.values():
        first: dict[int, int] = {}
        labels = _linked(np.stack(list(patterns.values())))
        for place, label in zip(patterns, labels.tolist(), strict=True):
            groups[place] = first.setdefault(label, place)
    return groups


def groups_of(drawn: Drawn, single: bool) -> list[int]:
    """Alike samples get the same number. Anything but ``single`` real ones counts as distinct."""
    if not single:
        return list(range(len(drawn)))
    with seeded(0):
        return find_groups(drawn)


def draw_grouped(pool: Pool, count: int, seed: int, single: bool) -> tuple[Drawn, list[int]]:
    """Samples that each know their group, and those groups."""
    drawn = pool.draw(count, seed, single)
    groups = groups_of(drawn, single)
    return take(drawn, range(len(drawn)), groups), groups


def split_groups(groups: Sequence[int], sizes: tuple[int, int]) -> list[list[int]]:
    """The places of each set's samples: whole groups, and about ``sizes`` for the first two."""
    counts = Counter(groups)
    if len(counts) == 1:  # nothing can be held out, which a doubt will say
        groups = range(len(groups))
        counts = Counter(groups)
    ends = list(itertools.accumulate(counts.values()))

    def nearest(total: int, least: int, most: int) -> int:
        """How many groups hold about ``total`` samples."""
        return min(range(least, max(most, least) + 1), key=lambda n: abs(ends[n - 1] - total))

    fit, plan = sizes
    last = len(counts) - 1 if fit + plan < len(groups) else len(counts)  # leave one for the verdict
    if plan > 0 and len(counts) > 2:
        fit_end = nearest(fit, 1, last - 1)
        plan_end = nearest(fit + plan, fit_end + 1, last)
    else:
        fit_end = plan_end = nearest(fit, 1, last)
    order = list(counts)
    sets = set(order[:fit_end]), set(order[fit_end:plan_end]), set(order[plan_end:])
    return [[place for place, group in enumerate(groups) if group in members] for members in sets]


class NearCopies:
    """Recognises the samples that are nearly copies of some known ones."""

    def __init__(self, known: Iterable[Batch]) -> None:
        by_size = defaultdict(list)
        for pattern in map(_pattern, known):
            if pattern is not None:
                by_size[len(pattern)].append(pattern)
        self._known = {}
        for size, patterns in by_size.items():
            common = _COMMON * np.mean(patterns, 0)
            own = _unit(np.stack(patterns) - common)
            limit = _limit(own[:_USUAL] @ own[:_USUAL].T)
            self._known[size] = common, torch.from_numpy(own), limit

    def __contains__(self, sample: Batch) -> bool:
        pattern = _pattern(sample)
        if pattern is None or len(pattern) not in self._known:
            return False
        common, own, limit = self._known[len(pattern)]
        # In torch, since its threads and numpy's would wait for each other at every sample.
        return bool((own @ torch.from_numpy(_unit(pattern - common))).max() > limit)


def few_distinct(groups: Sequence[int]) -> list[Doubt]:
    distinct = len(set(groups))
    if distinct >= _ENOUGH or 2 * distinct > len(groups):
        return []
    cause = (
        f"the {len(groups):,} inputs are so alike, as frames of a video are, that they count as "
        f"only {distinct} distinct; give more varied ones"
    )
    return [Doubt(cause, WITHHELD if distinct < _TOO_FEW else 1.0)]


def _thumbnail(sample: Batch) -> Tensor | None:
    """The sample's largest array, as (channels, *sides)."""
    arrays = []
    for leaf in leaves((sample.args, sample.kwargs)):
        if isinstance(leaf, Tensor):
            arrays.append(leaf)
        elif isinstance(leaf, np.ndarray) and leaf.dtype.kind in "iuf":
            arrays.append(torch.from_numpy(np.array(leaf, np.float32)))
    if not arrays:
        return None
    values = max(arrays, key=Tensor.numel).detach().cpu()
    values = values.abs() if values.is_complex() else values.float()
    if values.ndim > 1 and len(values) == 1:  # an image in a list has no batch axis
        values = values[0]
    if values.ndim == 3 and values.shape[-1] <= 4 < values.shape[0]:
        values = values.movedim(-1, 0)
    if values.ndim == 1:
        values = values[None]
    axes = values.ndim - 1
    if axes not in _SIDES or not values.numel():
        return None
    sides = [min(side, _SIDES[axes]) for side in values.shape[1:]]
    return F.interpolate(values[None], sides, mode="area")[0]


def _pattern(sample: Batch) -> np.ndarray | None:
    """The magnitude at each low frequency, relative to those around it."""
    from scipy.ndimage import uniform_filter

    thumbnail = _thumbnail(sample)
    if thumbnail is None:
        return None
    values = thumbnail.numpy().astype(np.float64)
    axes = tuple(range(1, values.ndim))
    values -= values.mean(axes, keepdims=True)
    power = (np.abs(np.fft.fftn(values, axes=axes)) ** 2).sum(0)
    if values.ndim > 2 and values.shape[-1] >= 16:
        power += np.roll(power[..., ::-1], 1, -1)  # that of the mirror image
    magnitudes = np.sqrt(power)
    if not 1e-12 < magnitudes.max() < math.inf:
        return None
    relative = magnitudes / (uniform_filter(magnitudes, 5, mode="wrap") + 1e-3 * magnitudes.mean())
    low = [np.abs(np.fft.fftfreq(side)) < (1 / 3 if side >= 16 else 1) for side in power.shape]
    pattern = relative[np.ix_(*low)].ravel()
    if len(pattern) < _FEWEST_VALUES:
        return None
    pattern -= pattern.mean()
    return np.asarray(pattern / (np.linalg.norm(pattern) or 1), np.float32)


def _unit(patterns: np.ndarray) -> np.ndarray:
    return np.asarray(patterns / (np.linalg.norm(patterns, axis=-1, keepdims=True) + 1e-30))


def _limit(correlations: np.ndarray) -> float:
    """Simple pictures, such as digits, are often alike by chance, and need a stricter limit."""
    usual = np.arctanh(correlations.clip(-0.999, 0.999))
    deviation = 1.48 * np.median(np.abs(usual - np.median(usual)))
    return float(np.clip(np.tanh(_CHANCE * deviation), *_ALIKE))


def _linked(patterns: np.ndarray) -> np.ndarray:
    """A label for each pattern. A chain of alike ones shares a label."""
    from scipy.sparse.csgraph import connected_components

    own = _unit(patterns - _COMMON * patterns.mean(0))
    correlations = own @ own.T
    limit = _limit(correlations[:_USUAL, :_USUAL])
    count, labels = connected_components(correlations > limit, directed=False)
    if 2 * count < len(patterns):  # copies are the rule here, so noisier ones count too
        limit = max(limit - 0.1, _ALIKE[0])
        count, labels = connected_components(correlations > limit, directed=False)
    return np.asarray(labels)
