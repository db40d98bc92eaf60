"""Accuracy by rank."""

from __future__ import annotations

import copy
import glob
import hashlib
import itertools
import operator
from collections.abc import Iterable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from torch import Tensor, nn
from tqdm.auto import tqdm

from frappe_compress._checks import check_count, check_drop, check_model, check_rank
from frappe_compress._files import PathLike, check_destination, write_text
from frappe_compress._state import seeded
from frappe_compress.blocks._cost import count_parameters, profile
from frappe_compress.blocks._support import unwrap
from frappe_compress.data._inputs import is_whole, read_batches
from frappe_compress.pipeline._compress import check_options, compress
from frappe_compress.pipeline._select import LayerSpec, select
from frappe_compress.storage._format import checksum
from frappe_compress.training._curve import Curve, Point
from frappe_compress.training._evaluate import evaluate
from frappe_compress.training._feed import repeatable
from frappe_compress.training._finetune import finetune
from frappe_compress.training._peers import Peers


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
    form: str = "cp3",
    solver: str = "als",
    seed: int = 0,
    progress: bool = True,
) -> Curve:
    """Compress a copy of ``model`` at each rank, and measure its accuracy.

    Under ``torchrun`` the processes share the ranks, and each returns the whole curve.

    Parameters
    ----------
    data
        Labelled validation batches.
    train, epochs
        With ``train``, each copy's blocks are also fine-tuned, distilling from ``model``.
    drop
        The knee is the smallest rank that loses at most this many points.
    output
        A JSON file, written after every rank. A sweep with the same settings resumes from it.
    layer, calibration, form, solver, seed
        As for ``compress``.
    """
    check_model(model)
    check_options(1, form, solver, seed)
    check_count(epochs, "epochs")
    if not isinstance(ranks, Iterable) or not (
        wanted := sorted({check_rank(r, "ranks") for r in ranks})
    ):
        raise ValueError("ranks must list at least one rank, as in [8, 16, 32]")
    check_drop(drop)
    path = None if output is None else check_destination(output)
    dense = unwrap(model)
    data, train, calibration = map(repeatable, (data, train, calibration))
    names = list(select(dense, layer).layers)
    accuracy = evaluate(dense, data)
    with seeded(seed):
        example = next(read_batches(dense, data, "data"))[0][:1]
    settings = (names, form, solver, seed, train is not None and epochs)
    fingerprint = _fingerprint(dense, settings, data, train, calibration)
    costs = count_parameters(dense), profile(dense, example, "data").macs
    empty = Curve(names, accuracy, *costs, drop, [], fingerprint)

    def measure(rank: int) -> Point:
        options: dict[str, Any] = {"calibration": calibration, "form": form, "solver": solver}
        small = compress(copy.deepcopy(dense), names, rank=rank, seed=seed, **options)
        point = Point(
            rank, count_parameters(small), profile(small, example).macs, evaluate(small, data)
        )
        if train is None:
            return point
        small.requires_grad_()
        finetune(
            small,
            train,
            epochs=epochs,
            teacher=dense,
            only_blocks=True,
            seed=seed,
            progress=progress,
        )
        return replace(point, after=evaluate(small, data))

    ledger = _Ledger(empty, path, Peers())
    mine = [rank for rank in wanted if rank not in ledger.points][
        ledger.peers.index :: ledger.peers.count
    ]
    for rank in tqdm(mine, "sweep", unit="rank", disable=not progress or ledger.peers.index > 0):
        ledger.add(measure(rank))
    ledger.finish()
    return replace(empty, points=[ledger.points[rank] for rank in wanted])


def _fingerprint(model: nn.Module, settings: Any, *sources: Any) -> str:
    """Identifies a sweep by the weights, the settings, and the size and start of its data."""
    tensors = {name: v for name, v in model.state_dict().items() if isinstance(v, Tensor)}
    sizes = []
    for index, source in enumerate(sources):
        if source is not None:
            with seeded(0):
                for inputs, _ in itertools.islice(read_batches(model, source, "data"), 1):
                    tensors[f"data {index}"] = inputs.tensors()[0]
                sizes.append(
                    operator.length_hint(
                        source[0] if is_whole(source) and isinstance(source, tuple) else source
                    )
                )
    digest = checksum({name: value.detach().cpu().contiguous() for name, value in tensors.items()})
    return hashlib.sha256(repr((settings, sizes, digest)).encode()).hexdigest()[:16]


class _Ledger:
    """The points so far. Process 0 keeps them in ``path``, and the others in files beside it."""

    def __init__(self, empty: Curve, path: Path | None, peers: Peers) -> None:
        self.empty, self.path, self.peers = empty, path, peers
        self.points: dict[int, Point] = {}
        for file in [] if path is None else [path, *self._parts(path)]:
            if file.exists():
                earlier = Curve.read(file)
                if earlier.fingerprint != empty.fingerprint:
                    raise ValueError(
                        f"{file} is from a sweep with another model, data or settings; "
                        "delete it, or choose another output"
                    )
                self.points.update({point.rank: point for point in earlier.points})
        self._share()

    @staticmethod
    def _parts(path: Path) -> list[Path]:
        return sorted(path.parent.glob(f"{glob.escape(path.name)}.part[0-9]*"))

    def _share(self) -> None:
        for theirs in self.peers.exchange([asdict(point) for point in self.points.values()]):
            self.points.update({point["rank"]: Point(**point) for point in theirs})

    def _write(self) -> None:
        if self.path is not None:
            curve = replace(self.empty, points=[self.points[rank] for rank in sorted(self.points)])
            suffix = f".part{self.peers.index}" if self.peers.index else ""
            write_text(f"{self.path}{suffix}", curve.to_json())

    def add(self, point: Point) -> None:
        self.points[point.rank] = point
        self._write()

    def finish(self) -> None:
        self._share()
        if not self.peers.index:
            self._write()
        self.peers.exchange(None)  # the parts go only once the whole is on disk
        for part in [] if self.path is None else self._parts(self.path):
            part.unlink(missing_ok=True)
