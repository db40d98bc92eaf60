"""The score at each rank."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from torch import nn
from tqdm.auto import tqdm

from frappe_compress._checks import check_count, check_drop, check_model, check_rank
from frappe_compress._files import PathLike, check_destination
from frappe_compress._settings import Settings
from frappe_compress.core import Forward, Reader, repeatable
from frappe_compress.evaluation import Metric, Scorer, evaluate
from frappe_compress.model import LayerSpec, count_parameters, profile, select, unwrap
from frappe_compress.pipeline import FAR, compress
from frappe_compress.sweeps._curve import Curve, Point
from frappe_compress.sweeps._fingerprint import fingerprint, first_fingerprint
from frappe_compress.sweeps._ledger import Ledger
from frappe_compress.sweeps._peers import Peers
from frappe_compress.training import Loss, finetune


def sweep(
    model: nn.Module,
    layer: LayerSpec,
    ranks: Iterable[int],
    data: Any,
    *,
    train: Any = None,
    epochs: int = 1,
    drop: float = 1.0,
    output: PathLike | None = None,
    calibration: Any = None,
    metric: Metric | None = None,
    loss: Loss | None = None,
    forward: Forward | None = None,
    form: str = "cp3",
    solver: str = "als",
    seed: int = 0,
    progress: bool = True,
) -> Curve:
    """Compress a copy of ``model`` at each rank, and measure its score.

    Under ``torchrun`` the processes share the ranks, and each returns the whole curve.

    Parameters
    ----------
    data
        Labelled validation batches.
    train, epochs
        With ``train``, each copy's blocks are also fine-tuned, distilling from ``model``.
    drop
        The knee is the smallest rank that loses at most this much of the score.
    output
        A JSON file, written after every rank. A sweep with the same settings resumes from it.
    metric, loss
        As for ``evaluate`` and ``finetune``.
    layer, calibration, forward, form, solver, seed
        As for ``compress``.
    """
    check_model(model)
    Settings(form, solver, seed)
    check_count(epochs, "epochs")
    given = ranks if isinstance(ranks, Iterable) else ()
    wanted = sorted({check_rank(rank, "ranks") for rank in given})
    if not wanted:
        raise ValueError("ranks must list at least one rank, as in [8, 16, 32]")
    check_drop(drop)
    path = None if output is None else check_destination(output)
    dense = unwrap(model)
    data, train, calibration = map(repeatable, (data, train, calibration))
    names = list(select(dense, layer).layers)
    scorer = Scorer(metric, forward)
    score = partial(evaluate, metric=metric, forward=forward)
    baseline = score(dense, data)
    reader = Reader(dense, forward, "data")
    example = reader.first(data)[:1]
    settings = names, form, solver, seed, train is not None and epochs
    sources = data, train, calibration
    identity = fingerprint(reader, (settings, scorer.name, Scorer(loss).name), sources)
    costs = count_parameters(dense), profile(dense, example, "data").macs
    empty = Curve(names, baseline, *costs, drop, [], identity, scorer.name, scorer.higher_is_better)

    def measure(rank: int) -> Point:
        options: dict[str, Any] = {"calibration": calibration, "form": form, "solver": solver}
        small = copy.deepcopy(dense)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", FAR)  # low ranks are meant to be poor
            compress(small, names, rank=rank, forward=forward, seed=seed, progress=False, **options)
        macs = profile(small, example).macs
        point = Point(rank, count_parameters(small), macs, score(small, data))
        if train is None:
            return point
        small.requires_grad_()
        finetune(
            small,
            train,
            epochs=epochs,
            teacher=dense,
            loss=loss,
            forward=forward,
            only_blocks=True,
            seed=seed,
            progress=progress,
        )
        return replace(point, after=score(small, data))

    peers = Peers()
    ledger = Ledger(empty, path, peers, lambda: first_fingerprint(reader, settings, sources))
    remaining = [rank for rank in wanted if rank not in ledger.points]
    mine = remaining[peers.index :: peers.count]
    for rank in tqdm(mine, "sweep", unit="rank", disable=not progress or peers.index > 0):
        ledger.add(measure(rank))
    ledger.finish()
    return replace(empty, points=[ledger.points[rank] for rank in wanted])
