"""Algorithm 1 of Shiao and Papalexakis, with its authors' settings."""

from __future__ import annotations

import math

import numpy as np

from frappe_compress.rank import _trees
from frappe_compress.rank._paper_features import feature_names, features
from frappe_compress.rank._surrogate import Surrogate, surrogate
from frappe_compress.rank._synthetic import Noise, from_factors

DEFAULT_CEILING = 100
_SAMPLES_PER_RANK = 10
_NOISE = (0.02, 0.55)
_TREES = 1000


def read(tensor: np.ndarray, ceiling: int, seed: int, cached: bool) -> _trees.Reading:
    # Modes go in rising order of size, which is fastest. The names keep the caller's numbering.
    order = np.argsort(tensor.shape, kind="stable")
    tensor = np.ascontiguousarray(tensor.transpose(order))
    names = [_renumber(name, order) for name in feature_names(tensor.ndim)]
    sparsity = 1 - int(np.count_nonzero(tensor)) / tensor.size
    fitted = surrogate(_build, tensor.shape, sparsity, ceiling, seed, reuse=cached)
    row = features(tensor)
    rank = float(_trees.predict(fitted["model"], row[None])[0])
    importances, contributions = _trees.explain(fitted["model"], row, names)
    return _trees.Reading(
        rank,
        rank - fitted["width"],
        rank + fitted["width"],
        {name: importances[name] for name in feature_names(tensor.ndim)},
        contributions,
        _trees.outside(row, fitted["ranges"], names),
    )


def _renumber(name: str, order: np.ndarray) -> str:
    before, word, after = name.partition("mode ")
    return f"{before}mode {order[int(after[0])]}{after[1:]}" if word else name


def _build(shape: tuple[int, ...], sparsity: float, ceiling: int, seed: int) -> Surrogate:
    rng = np.random.default_rng(seed)
    noise = Noise(math.prod(shape), rng)
    ranks = np.tile(np.arange(1, ceiling + 1), _SAMPLES_PER_RANK)
    samples = []
    for rank in ranks:
        tensor = from_factors([_factor(side, rank, sparsity, rng) for side in shape])
        noise.add(tensor, rng.uniform(*_NOISE), keep_zeros=sparsity > 0)
        samples.append(features(tensor))
    rows = np.stack(samples)
    # The interval is our addition. A smaller model, shown four fifths of the data, sizes it.
    cut = len(rows) * 4 // 5
    pilot = _trees.train(rows[:cut], ranks[:cut], _TREES // 20, seed)
    return {
        "model": _trees.train(rows, ranks, _TREES, seed),
        "width": _trees.half_width(_trees.predict(pilot, rows[cut:]) - ranks[cut:]),
        "ranges": _trees.ranges(rows),
    }


def _factor(side: int, rank: int, sparsity: float, rng: np.random.Generator) -> np.ndarray:
    factor = rng.random((side, rank), np.float32)
    factor.flat[rng.choice(factor.size, int(sparsity * factor.size), replace=False)] = 0
    return factor
