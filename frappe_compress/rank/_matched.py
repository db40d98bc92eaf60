"""The default method: regressors that were trained once, on synthetic tensors of many shapes.

Decision trees are poor at predicting an exact count, so they only correct a first guess. Gaps and
the noise level in the spectra suggest a few ranks, called anchors. One regressor predicts how far
off each anchor is. If an anchor is probably right, a second regressor corrects it. If none is, a
third regressor corrects the spectra's breadth, which is their number of strong directions.
``python -m recipes.train_estimator`` rebuilds all three.
"""

from __future__ import annotations

import json
import math
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from frappe_compress._cache import digest
from frappe_compress.rank import _trees
from frappe_compress.rank._spectra import NAMES, VIEWS, Description, describe

FOLDER = Path(__file__).parent / "regressors"
MISS = 0.3  # log error at which an anchor is simply wrong
KINDS = ("broad", "sharp")  # the regressors that correct the breadth, and an anchor

_SCALE_FREE = ("values", "spectrum", "correlation", "order")  # groups that a larger tensor shares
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


def read(tensor: np.ndarray) -> _trees.Reading:
    """Read a non-zero tensor with at least two sides, all longer than 1."""
    description = describe(tensor)
    rows, starts, (sharp,) = anchored(_regressor("picker"), [description])
    kind = KINDS[int(sharp)]
    facts = _facts()
    importances, contributions = _trees.explain(_regressor(kind), rows[0], NAMES + _ANCHOR_NAMES)
    contributions["baseline"] += math.log(starts[0])
    rank = math.exp(sum(contributions.values()))
    width = math.exp(facts["widths"][kind])
    strays = _trees.outside(description.features, facts["ranges"], NAMES)
    outside = [group for group in strays if group in _SCALE_FREE]
    return _trees.Reading(rank, rank / width, rank * width, importances, contributions, outside)


@cache
def _facts() -> dict[str, Any]:
    """The intervals' widths, the features' ranges, and the regressors' checksums."""
    return dict(json.loads((FOLDER / "facts.json").read_text(encoding="utf-8")))


@cache
def _regressor(name: str) -> str:
    path = FOLDER / f"{name}.txt"
    text = path.read_text(encoding="utf-8")
    if digest(text) != _facts()["sha256"][name]:  # LightGBM's parser would crash the process
        raise OSError(f"{path} is damaged; install frappe-compress again")
    return text


def candidates(descriptions: list[Description]) -> np.ndarray:
    """A row for each anchor of each tensor: the features, then ``_ANCHOR_NAMES``."""
    rows = []
    for description in descriptions:
        logs = np.log(description.anchors / description.length)
        count = len(description.anchors)
        agreeing = (np.abs(logs[:, None] - logs) < 0.05).sum(1)
        own = [logs, agreeing, logs[:, None] - logs[:VIEWS], description.surroundings]
        rows.append(np.column_stack([np.tile(description.features, (count, 1)), *own]))
    return np.concatenate(rows, dtype=np.float32)


def anchored(
    picker: str, descriptions: list[Description]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each tensor: its best anchor's row, the count to start from, and whether that is sharp.

    An anchor is sharp if it is more likely right than wrong. Otherwise the start is the breadth of
    the spectra.
    """
    rows = candidates(descriptions)
    each = np.arange(len(descriptions))
    doubts = _trees.predict(picker, rows).reshape(len(descriptions), -1)
    best = doubts.argmin(1)
    sharp = doubts.min(1) < MISS * 0.6
    anchors = np.stack([description.anchors for description in descriptions])[each, best]
    starts = np.where(sharp, anchors, [description.breadth for description in descriptions])
    return rows.reshape(*doubts.shape, -1)[each, best], starts, sharp
