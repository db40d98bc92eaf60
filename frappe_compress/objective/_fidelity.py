"""How closely one model's outputs follow another's."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from frappe_compress.data._batch import Batch
from frappe_compress.objective import _drop
from frappe_compress.objective._emphasis import Emphasis, is_class_scores

Run = Callable[[Batch], list[Tensor]]

# Losses are shares of the outputs' signal.
HARMLESS = 0.004  # a task's score hardly moves
_LARGE = 0.01  # above this, scores have fallen by a point or more
LARGE_DROP = 1.0  # points


@dataclass(frozen=True)
class Fidelity:
    """How closely a compressed model follows the dense one, on inputs that it has never seen.

    Attributes
    ----------
    drop, drop_interval
        For a classifier, the points of top-1 accuracy that it is expected to lose, and a range that
        should hold the true loss nine times in ten. Otherwise None.
    error, error_interval
        The norm of the change in the outputs, in percent of their norm, and such a range for it.
    agreement
        For a classifier, the percentage of inputs that keep their answer; otherwise None.
    loss, outputs
        The squared error that plans minimise, as a share of the outputs' signal; and what the
        outputs were taken for, which decides how their values are weighted in it.
    samples, inputs
        How many inputs were compared, and whether they were ``"real"`` or ``"synthetic"``.
    used, available
        How many calibration inputs were used in all, and how many there are, if that is known.
    outdated
        Whether the weights have changed since, as by fine-tuning.
    """

    error: float
    agreement: float | None
    loss: float
    samples: int
    inputs: str = "real"
    outdated: bool = False
    drop: float | None = None
    drop_interval: tuple[float, float] | None = None
    error_interval: tuple[float, float] | None = None
    outputs: str | None = None
    used: int | None = None
    available: int | None = None

    def __post_init__(self) -> None:
        for name in ("drop_interval", "error_interval"):  # JSON gives lists
            if (interval := getattr(self, name)) is not None:
                low, high = interval
                object.__setattr__(self, name, (low, high))

    @property
    def poor(self) -> bool:
        """Whether the task's score has probably fallen by a point or more."""
        if self.drop is not None:
            return self.drop > LARGE_DROP
        # Real inputs lose more than the synthetic ones that the blocks were fitted to.
        return not self.loss <= (_LARGE if self.inputs == "real" else 2 * HARMLESS)

    def __str__(self) -> str:
        return self.against("dense")

    def against(self, other: str) -> str:
        """The verdict as one sentence. ``other`` names the model that this one was compared to."""
        if self.drop is not None and self.drop_interval is not None:
            text = "Expect to lose about {:.1f} points of accuracy (likely {:.1f} to {:.1f})"
            text = text.format(self.drop, *self.drop_interval)
        else:
            text = f"The outputs differ from the {other} model's by {self.error:.1f}%"
            if self.error_interval is not None:
                text += " (likely {:.1f} to {:.1f})".format(*self.error_interval)
        text += (
            f", judged on {self.samples} held-out {self.inputs} input{'s' * (self.samples != 1)}"
        )
        return text + (" before the weights last changed." if self.outdated else ".")

    def details(self) -> str:
        """What stands behind the verdict."""
        parts = []
        if self.agreement is not None:
            kept = round(self.samples * self.agreement / 100)
            parts += [f"{kept} of the {self.samples} inputs keep their top answer"]
            parts[0] += (
                f", and the outputs differ by {self.error:.1f}%." if self.drop_interval else "."
            )
        if self.outputs is not None:
            parts += [f"The outputs were taken for {self.outputs}."]
        if self.used is not None:
            whole = "a longer stream of" if self.available is None else f"the {self.available:,}"
            parts += [f"{self.used:,} of {whole} calibration inputs were used."]
        return " ".join(parts)


def compare(
    runs: Iterable[tuple[Batch, list[Tensor], list[Tensor]]], emphasis: Emphasis, inputs: str
) -> Fidelity:
    """Sum up batches, each with a model's outputs and the dense model's."""
    loss, samples, same, squares, answers = 0.0, 0, 0, [], []
    for batch, got, wanted in runs:
        got = [a.to(b.device) for a, b in zip(got, wanted, strict=False)]
        loss += len(batch) * float(emphasis.loss(got, wanted).nan_to_num(math.inf, math.inf))
        samples += len(batch)
        squares.append(sum(_squares(a, b, len(batch)) for a, b in zip(got, wanted, strict=False)))
        if is_class_scores(wanted):
            dense = wanted[0].flatten(1).float()
            scores = got[0].flatten(1).float() if got[0].shape == wanted[0].shape else -dense
            same += int((scores.argmax(1) == dense.argmax(1)).sum())
            answers.append(_drop.evidence(scores, dense, batch.target))
    error, interval = _relative_error(torch.cat(squares), inputs)  # type: ignore[arg-type]
    agreement = drop = drop_interval = None
    if answers:
        agreement = 100 * same / sum(map(len, answers))
        drop, drop_interval = _drop.estimate(torch.cat(answers), inputs)
    figures = error, agreement, loss / samples, samples, inputs
    return Fidelity(*figures, False, drop, drop_interval, interval, emphasis.guess)


def _squares(got: Tensor, wanted: Tensor, samples: int) -> Tensor:
    """For each sample, the squared norms of the change and of the dense output."""
    change = got.float() - wanted.float() if got.shape == wanted.shape else wanted
    rows = samples if wanted.ndim and len(wanted) == samples else 1
    sums = torch.stack(
        [part.float().square().reshape(rows, -1).sum(1) for part in (change, wanted)]
    )
    return sums.T.cpu().double().expand(samples, 2) * (rows / samples)


def _relative_error(squares: Tensor, inputs: str) -> tuple[float, tuple[float, float]]:
    """In percent, with the interval of a ratio of two means."""
    moved, size = squares.mean(0).tolist()
    if not math.isfinite(moved):
        return math.inf, (math.inf, math.inf)
    error = 100 * math.sqrt(moved / (size or 1.0))
    factor = math.exp(_drop.margin(*squares.T) / 2)
    return error, (error / factor, error * factor * (1 if inputs == "real" else 2))


class Reference:
    """The dense model's outputs on some batches, to compare other models with."""

    def __init__(
        self,
        batches: Sequence[Batch],
        dense: Run,
        inputs: str = "real",
        emphasis: Emphasis | None = None,
    ) -> None:
        self.batches, self.inputs = batches, inputs
        self._wanted = [[value.detach() for value in dense(batch)] for batch in batches]
        if not all(value.isfinite().all() for found in self._wanted for value in found):
            raise ValueError(f"the model's outputs on the {inputs} inputs are NaN or infinite")
        self.emphasis = emphasis or Emphasis(batches, self._wanted)

    def compare(self, run: Run) -> Fidelity:
        runs = zip(self.batches, map(run, self.batches), self._wanted, strict=True)
        return compare(runs, self.emphasis, self.inputs)
