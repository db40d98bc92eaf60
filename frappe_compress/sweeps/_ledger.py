"""A sweep's points on disk, shared between its processes."""

from __future__ import annotations

import glob
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path

from frappe_compress._files import write_text
from frappe_compress.sweeps._curve import Curve, Point
from frappe_compress.sweeps._peers import Peers


class Ledger:
    """The points so far. Process 0 keeps them in ``path``, and the others in files beside it."""

    def __init__(
        self, empty: Curve, path: Path | None, peers: Peers, older: Callable[[], str]
    ) -> None:
        """``older`` gives the fingerprint that the first release would have written."""
        self.empty = empty
        self.path = path
        self.peers = peers
        self.points: dict[int, Point] = {}
        if path is not None:
            for file in filter(Path.exists, [path, *self._parts(path)]):
                self._resume(file, older)
        self._share()

    def _resume(self, file: Path, older: Callable[[], str]) -> None:
        earlier = Curve.read(file)
        # A changed dense score reveals what the fingerprint misses, such as a new metric.
        alike = math.isclose(earlier.dense, self.empty.dense, rel_tol=2e-3)
        known = earlier.fingerprint == self.empty.fingerprint or earlier.fingerprint == older()
        if not (alike and known):
            raise ValueError(
                f"{file} is from a sweep with another model, data or settings; "
                "delete it, or choose another output"
            )
        self.points.update({point.rank: point for point in earlier.points})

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
        self.peers.exchange(None)  # wait until the merged file is written
        if self.path is not None:
            for part in self._parts(self.path):
                part.unlink(missing_ok=True)
