"""Rebuild the regressors that ship with FRAPPE's default method, from synthetic tensors alone."""

import json
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

from frappe_compress._cache import digest
from frappe_compress.rank import _matched, _trees
from frappe_compress.rank._spectra import Description, describe
from recipes.common import arguments, header, row
from recipes.families import FADING, FAMILIES, draw, effective_rank

Sample = tuple[Description, float, str]

CHUNK = 500
HELD_OUT = 10  # one tensor in this many sizes the intervals
SETTINGS: dict[str, Any] = {
    "max_bin": 127,
    "min_data_in_leaf": 20,
    "feature_fraction": 0.4,
    "num_threads": 2,
}


def chunk(seed: int, index: int) -> list[Sample]:
    rng = np.random.default_rng([seed, index])
    draws = (draw(rng) for _ in range(CHUNK))
    return [(describe(tensor), count, family) for tensor, count, family in draws if tensor.any()]


def fit(samples: list[Sample], seed: int, folder: Path) -> None:
    descriptions = [description for description, _, _ in samples]
    families = np.array([family for _, _, family in samples])
    ranks = np.array([effective_rank(n) if family == FADING else n for _, n, family in samples])
    held = np.arange(len(samples)) % HELD_OUT == 0
    taught = [one for one, out in zip(descriptions, held, strict=True) if not out]
    misses = np.abs(np.log(np.stack([one.anchors for one in taught]) / ranks[~held, None]))
    targets = misses.clip(0, _matched.MISS).ravel()

    def train(rows: np.ndarray, targets: np.ndarray, trees: int, **objective: Any) -> str:
        return _trees.train(rows, targets, trees, seed, num_leaves=63, **SETTINGS, **objective)

    models = {"picker": train(_matched.candidates(taught), targets, 160)}
    rows, anchors, sharp = _matched.anchored(models["picker"], descriptions)
    breadths = np.array([one.breadth for one in descriptions])
    guesses = np.zeros(len(descriptions))
    widths = {}
    for index, (kind, start) in enumerate(zip(_matched.KINDS, (breadths, anchors), strict=True)):
        own, targets = sharp == index, np.log(ranks / start)
        objective: dict[str, Any] = (
            {"objective": "l1"} if index else {"objective": "huber", "alpha": 0.15}
        )
        models[kind] = train(
            rows[own & ~held], targets[own & ~held], 60 if index else 260, **objective
        )
        guesses[own] = start[own] * np.exp(_trees.predict(models[kind], rows[own]))
        widths[kind] = _trees.half_width(
            np.log(guesses / ranks, where=own, out=np.zeros(len(own)))[own & held]
        )
    facts = {
        "widths": widths,
        "ranges": _trees.ranges(np.stack([one.features for one in descriptions])),
        "sha256": {name: digest(text) for name, text in models.items()},
    }
    for name, text in models.items():
        (folder / f"{name}.txt").write_text(text, encoding="utf-8")
    (folder / "facts.json").write_text(json.dumps(facts), encoding="utf-8")
    header("Held-out family", "Tensors", "MAPE (%)")
    for family in FAMILIES:
        chosen = held & (families == family)
        row(
            family,
            int(chosen.sum()),
            float(100 * np.abs(guesses.round() / ranks - 1)[chosen].mean()),
        )


def main() -> None:
    parser = arguments(__doc__, cifar=False)
    parser.add_argument("--count", type=int, default=60_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--into", type=Path, default=_matched.FOLDER)
    args = parser.parse_args()
    # The features take far longer than the trees, so they are kept for another run.
    kept = args.output / f"estimator_features_{args.seed}_{args.count}.pickle"
    if not kept.exists():
        os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers
        with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
            chunks = pool.map(partial(chunk, args.seed), range(args.count // CHUNK))
            kept.write_bytes(pickle.dumps([sample for part in chunks for sample in part]))
    fit(pickle.loads(kept.read_bytes()), args.seed, args.into)


if __name__ == "__main__":
    main()
