"""What the search tried, and what it chose."""

from __future__ import annotations

import builtins
from dataclasses import dataclass, field, replace
from pathlib import Path

from torch import nn

from frappe_compress._files import PathLike, write_bytes
from frappe_compress._table import as_text, megabytes
from frappe_compress.backends import INT8
from frappe_compress.fidelity import Fidelity

_FIRST = {
    "dense": "the dense model",
    "as given": "the model as given",
    "reference": "the reference",
}


@dataclass(frozen=True)
class Candidate:
    """One real file that was timed and judged.

    Attributes
    ----------
    ms, loss
        Its time for the example, and what it lost on the inputs of the search.
    macs
        Its share of the dense model's MACs.
    passed
        Whether ``bound``, the most that it is likely to lose, is within what was allowed.
    bytes
        The size of its file.
    config
        The runtime's settings with which it was timed and judged.
    """

    name: str
    precision: str
    macs: float
    ms: float
    loss: float
    passed: bool
    bound: float = 0.0
    bytes: int = 0
    config: dict[str, str] = field(default_factory=dict, hash=False)

    def holding(self, content: builtins.bytes) -> Candidate:
        """With its file, which is no field, so that ``asdict`` gives only figures."""
        candidate = replace(self, bytes=len(content))
        vars(candidate)["_content"] = content
        return candidate

    def save(self, path: PathLike) -> None:
        """Write its file, such as to time it on another device."""
        write_bytes(path, vars(self)["_content"])


@dataclass(frozen=True, repr=False)
class Result:
    """The result of ``fastest``. It prints as one sentence and a table.

    Attributes
    ----------
    fidelity
        The file against the dense model, on inputs that the search never saw.
    model
        The torch model behind the file, in float32 on the CPU. It is a copy.
    candidates, chosen
        The first candidate is the dense float file.
    unit, batch_size
        What the candidates' ``loss`` counts, and how many inputs their times are for.
    notes
        Why the search left something out, and what would let it gain more.
    """

    path: Path
    fidelity: Fidelity
    model: nn.Module = field(compare=False)
    candidates: list[Candidate]
    chosen: Candidate
    drop: float
    unit: str
    batch_size: int
    notes: tuple[str, ...] = ()
    runtime: str = "onnxruntime"

    @property
    def config(self) -> dict[str, str]:
        """The settings to load the file with in its ``runtime``."""
        return self.chosen.config

    @property
    def precision(self) -> str:
        return self.chosen.precision

    @property
    def is_dense_float(self) -> bool:
        """Whether nothing faster passed."""
        return self.chosen is self.candidates[0]

    @property
    def speedup(self) -> float:
        """Over the dense float file."""
        return self.candidates[0].ms / self.chosen.ms

    def sentence(self) -> str:
        settings = ", ".join(f"{key}={value}" for key, value in self.config.items())
        advice = f" Load it in {self.runtime} with {settings}." if settings else ""
        return self._outcome() + advice

    def _outcome(self) -> str:
        kind, _, _ = self.candidates[0].name.partition(",")
        first = _FIRST[kind]
        if self.is_dense_float:
            cause = f"no faster file was found that loses at most {self.drop:g}"
            what = "the dense float model" if kind == "dense" else f"{first}, in float"
            return f"{self.path} is {what}, since {cause}."
        digits = 2 if self.speedup < 1.05 else 1
        text = f"{self.path} is {self.speedup:.{digits}f}× faster than {first}"
        alone = [other for other in self.candidates if other.name.startswith(f"{kind}, {INT8}")]
        if alone and alone[0] is self.chosen:
            text += ", in int8 alone"
        elif alone:
            text += f", and {_comparison(alone[0].ms / self.chosen.ms)} int8 alone"
            if not alone[0].passed:
                text += ", which loses too much"
        return f"{text}. {self.fidelity}"

    def table(self) -> tuple[list[list[str]], tuple[int, int]]:
        rows = [["candidate", "MACs", "MB", "ms", "speed-up", f"loss ({self.unit})", "at most", ""]]
        for candidate in self.candidates:
            outcome = "" if candidate.passed else "may lose too much"
            rows.append(
                [
                    candidate.name,
                    f"{candidate.macs:.0%}",
                    megabytes(candidate.bytes),
                    f"{candidate.ms:.2f}",
                    f"{self.candidates[0].ms / candidate.ms:.2f}×",
                    f"{candidate.loss:.3g}",
                    f"{candidate.bound:.3g}",
                    "chosen" if candidate is self.chosen else outcome,
                ]
            )
        return rows, (0, 7)

    def __str__(self) -> str:
        return "\n".join([self.sentence(), "", as_text(*self.table()), *self.notes])

    __repr__ = __str__


def _comparison(gain: float) -> str:
    factor = round(max(gain, 1 / gain), 1)
    if factor == 1:
        return "about as fast as"
    return f"{factor}× faster than" if gain > 1 else f"{factor}× slower than"
