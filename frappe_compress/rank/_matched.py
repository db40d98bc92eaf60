"""The default method: a surrogate trained on tensors matched to the input.

Trees cannot count, so they do not predict the rank itself. The spectra suggest a few anchors. One
model predicts how far off each is, and a second corrects the most trusted one.
"""

from __future__ import annotations

import math

import numpy as np

from frappe_compress.rank import _trees
from frappe_compress.rank._prior import Prior, Sampler
from frappe_compress.rank._spectra import NAMES, VIEWS, Description, describe, trim, views
from frappe_compress.rank._surrogate import Surrogate, surrogate

_SAMPLES = 1400
_HELD_OUT = 300  # of those, to size the intervals
_MISS = 0.3  # log error at which an anchor is simply wrong
_SETTINGS = {"max_bin": 63, "num_leaves": 16, "min_data_in_leaf": 8, "feature_fraction": 0.5}
_SCALE_FREE = ("values", "spectrum", "correlation")
_ANCHOR_NAMES = [
    "anchor: place",
    "anchor: agreement",
    *(f"anchor: distance from the noise, view {view}" for view in range(VIEWS)),
    *(
        f"anchor: {name}, view {view}"
        for view in range(VIEWS)
        for name in ("fall before", "gap", "fall after", "margin after", "energy after")
    ),
]


def read(tensor: np.ndarray, seed: int, cached: bool) -> _trees.Reading:
    """Read a non-zero tensor with at least two sides, all longer than 1."""
    tensor = tensor.transpose(np.argsort(tensor.shape, kind="stable"))
    trimmed = trim(np.ascontiguousarray(tensor))
    prior = Prior.matching(tensor.shape, trimmed)
    fitted = surrogate(_build, prior, seed, cached=cached)
    found = describe(
        trimmed, views(tensor.shape), views(tensor.shape)[0][0] / views(prior.shape)[0][0]
    )
    rows, anchors, (sharp,) = _anchored(fitted["picker"], [found])
    model, names = fitted["models"][int(sharp)], NAMES + _ANCHOR_NAMES
    importances, contributions = _trees.explain(model, rows[0], names)
    contributions["baseline"] += math.log(anchors[0])
    rank = math.exp(sum(contributions.values()))
    width = math.exp(fitted["widths"][int(sharp)])
    outside = _trees.outside(found.features, fitted["ranges"], NAMES)
    if prior.shape != tensor.shape:
        # Counts in a large tensor can be finer than any in a small one; that is no cause for alarm.
        outside = [group for group in outside if group in _SCALE_FREE[: 1 if sharp else None]]
    return _trees.Reading(rank, rank / width, rank * width, importances, contributions, outside)


def _build(prior: Prior, seed: int) -> Surrogate:
    sampler, chosen = Sampler(prior, np.random.default_rng(seed)), views(prior.shape)
    draws = (sampler.draw() for _ in range(_SAMPLES))
    samples = [(describe(trim(tensor), chosen), rank) for tensor, rank in draws]
    found, ranks = [one for one, _ in samples], np.array([rank for _, rank in samples])
    cut = _SAMPLES - _HELD_OUT

    misses = np.abs(np.log(np.stack([one.anchors for one in found]) / ranks[:, None]))
    targets = misses[:cut].clip(0, _MISS).ravel()
    picker = _trees.train(_candidates(found[:cut]), targets, 120, seed, **_SETTINGS)
    rows, anchors, sharp = _anchored(picker, found)
    breadths = np.array([one.breadth for one in found])
    held = np.arange(_SAMPLES) >= cut

    models, widths = [], []
    for kind, start in ((False, breadths), (True, anchors)):
        # Tensors of both kinds teach the first model; with few of a kind, all stand in for it.
        own = sharp == kind if np.sum(held & (sharp == kind)) >= 20 else np.ones_like(held)
        taught, targets = ~held & (own | (not kind)), np.log(ranks / start)
        models.append(
            _trees.train(rows[taught], targets[taught], 100, seed, objective="l1", **_SETTINGS)
        )
        errors = _trees.predict(models[-1], rows[held & own]) - targets[held & own]
        widths.append(_trees.half_width(errors))
    ranges = _trees.ranges(rows[:, : len(NAMES)])
    return {"picker": picker, "models": models, "widths": widths, "ranges": ranges}


def _candidates(found: list[Description]) -> np.ndarray:
    """A row for each anchor of each tensor: the features, then ``_ANCHOR_NAMES``."""
    rows = []
    for one in found:
        logs, count = np.log(one.anchors / one.length), len(one.anchors)
        agreeing = (np.abs(logs[:, None] - logs) < 0.05).sum(1)
        own = [logs, agreeing, logs[:, None] - logs[:VIEWS], one.surroundings]
        rows.append(np.column_stack([np.tile(one.features, (count, 1)), *own]))
    return np.concatenate(rows)


def _anchored(picker: str, found: list[Description]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tensor: its best anchor's row, the count to start from, and whether that is sharp.

    An anchor is sharp if it is more likely right than wrong. Otherwise the start is the breadth of
    the spectra.
    """
    rows, each = _candidates(found), np.arange(len(found))
    doubts = _trees.predict(picker, rows).reshape(len(found), -1)
    best, sharp = doubts.argmin(1), doubts.min(1) < _MISS * 0.6
    anchors = np.stack([one.anchors for one in found])[each, best]
    starts = np.where(sharp, anchors, [one.breadth for one in found])
    return rows.reshape(*doubts.shape, -1)[each, best], starts, sharp
