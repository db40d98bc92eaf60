"""The rank-accuracy curve, its knee, and its JSON file."""

from __future__ import annotations

import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from frappe_compress._files import PathLike

_VERSION = 1


def _finite(value: Any) -> float:
    """Only a score may be infinite or NaN, as the PSNR of a model against itself is."""
    if not math.isfinite(value):
        raise ValueError(f"it holds {json.dumps(value)}")
    return float(value)


def _spelled(entry: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON has no infinity and no NaN, so those become strings that ``float`` reads."""
    return {
        key: str(value) if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in entry
    }


@dataclass(frozen=True)
class Point:
    """The whole model at one rank. MACs are for one sample."""

    rank: int
    params: int
    macs: int
    before: float
    after: float | None = None


def _read_point(entry: dict[str, Any]) -> Point:
    after = None if entry["after"] is None else float(entry["after"])
    costs = int(entry["params"]), int(entry["macs"])
    return Point(int(entry["rank"]), *costs, float(entry["before"]), after)


@dataclass(frozen=True)
class Curve:
    """What ``sweep`` measured.

    Attributes
    ----------
    dense, params, macs
        The score and the cost of the uncompressed model.
    points
        By rising rank, each with ``rank``, ``params``, ``macs``, and the score ``before`` and
        ``after`` fine-tuning.
    drop
        How much of the score the knee may lose.
    metric, higher_is_better
        The score's name and direction.
    """

    layers: list[str]
    dense: float
    params: int
    macs: int
    drop: float
    points: list[Point]
    fingerprint: str = field(default="", repr=False)
    metric: str = "accuracy"
    higher_is_better: bool = True

    @property
    def knee(self) -> int | None:
        """The smallest rank within ``drop`` of the dense model before fine-tuning, if any.

        It is anchored to the dense model, so sweeping further does not move it.
        """
        return self._first([point.before for point in self.points])

    @property
    def finetuned_knee(self) -> int | None:
        """The same, after fine-tuning."""
        return self._first([point.after for point in self.points])

    def _first(self, scores: list[float | None]) -> int | None:
        sign = 1 if self.higher_is_better else -1
        for point, score in zip(self.points, scores, strict=True):
            if score is not None and sign * score >= sign * self.dense - self.drop - 1e-9:
                return point.rank
        return None

    def to_json(self) -> str:
        knees = {"knee": self.knee, "finetuned_knee": self.finetuned_knee}
        fields = asdict(self, dict_factory=_spelled)
        return json.dumps({"version": _VERSION, **knees, **fields}, indent=1)

    @classmethod
    def read(cls, path: PathLike) -> Curve:
        """Read the JSON file of a sweep, finished or not."""
        raw = Path(path).read_bytes()
        try:
            data = json.loads(raw)
            if int(data["version"]) != _VERSION:
                raise ValueError(
                    f"it has format version {data['version']}; upgrade frappe-compress"
                )
            points = map(_read_point, data["points"])
            return cls(
                [str(name) for name in data["layers"]],
                float(data["dense"]),
                int(data["params"]),
                int(data["macs"]),
                _finite(float(data["drop"])),
                sorted(points, key=lambda point: point.rank),
                str(data["fingerprint"]),
                str(data.get("metric", "accuracy")),
                bool(data.get("higher_is_better", True)),
            )
        except (ValueError, KeyError, TypeError, OverflowError, RecursionError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is damaged or not a sweep's file ({cause})") from error

    def __str__(self) -> str:
        style = ".2f" if abs(self.dense) >= 10 else ".4g"
        width = max(9, len(self.metric))

        def line(rank: object, params: str, macs: str, before: str, after: str = "") -> str:
            return f"{rank!s:>6} {params:>12} {macs:>14} {before:>{width}} {after:>11}"

        lines = [line("rank", "params", "MACs", self.metric, "fine-tuned")]
        for point in self.points:
            before = f"{point.before:{style}}"
            after = "" if point.after is None else f"{point.after:{style}}"
            text = line(point.rank, f"{point.params:,}", f"{point.macs:,}", before, after)
            lines.append(f"{text}  <- knee" if point.rank == self.knee else text)
        lines.append(line("dense", f"{self.params:,}", f"{self.macs:,}", f"{self.dense:{style}}"))
        if self.knee is None:
            lines.append(f"No rank is within {self.drop:g} of the dense model's {self.metric}.")
        return "\n".join(text.rstrip() for text in lines)
