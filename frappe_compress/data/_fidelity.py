"""How closely one model's outputs follow another's."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from frappe_compress.data._batch import Batch
from frappe_compress.data._emphasis import Emphasis, is_class_scores

Run = Callable[[Batch], list[Tensor]]

# Losses are shares of the outputs' signal.
HARMLESS = 0.004  # a task's score hardly moves
_LARGE = 0.01  # above this, scores have fallen by a point or more
_FEW_AGREE = 75.0


@dataclass(frozen=True)
class Fidelity:
    """How closely a compressed model follows the dense one, on inputs that the fit did not use.

    Attributes
    ----------
    error
        The norm of the change in the outputs, in percent of their norm.
    agreement
        For a classifier, the percentage of inputs that keep their answer; otherwise None.
    loss
        The squared error that plans minimise, as a share of the outputs' signal.
    samples, inputs
        How many inputs were compared, and whether they were ``"real"`` or ``"synthetic"``.
    outdated
        Whether the weights have changed since, as by fine-tuning.
    """

    error: float
    agreement: float | None
    loss: float
    samples: int
    inputs: str = "real"
    outdated: bool = False

    @property
    def poor(self) -> bool:
        """Whether the task's score has probably fallen by a point or more."""
        few = self.agreement is not None and self.samples >= 32 and self.agreement < _FEW_AGREE
        # Real inputs lose more than the synthetic ones that the blocks were fitted to.
        limit = _LARGE if self.inputs == "real" else 2 * HARMLESS
        return few or not self.loss <= limit

    def __str__(self) -> str:
        return self.against("dense")

    def against(self, other: str) -> str:
        """The figures as a sentence that names the ``other`` model."""
        text = (
            f"On {self.samples} held-out {self.inputs} input{'s' * (self.samples != 1)}, "
            f"the outputs differ from the {other} model's by {self.error:.1f}%"
        )
        if self.agreement is not None:
            text += f", and {self.agreement:.1f}% keep their top answer"
        return text + (" (measured before the weights last changed)." if self.outdated else ".")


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
        self.classifier = is_class_scores(self._wanted[0])

    def compare(self, run: Run, batches: int | None = None) -> Fidelity:
        """Measure ``run`` on all the batches, or on the first few."""
        loss = moved = size = 0.0
        samples = same = answers = 0
        for batch, wanted in zip(self.batches[:batches], self._wanted, strict=False):
            got = [a.to(b.device) for a, b in zip(run(batch), wanted, strict=False)]
            loss += len(batch) * float(
                self.emphasis.loss(got, wanted).nan_to_num(math.inf, math.inf)
            )
            samples += len(batch)
            for mine, theirs in zip(got, wanted, strict=False):
                change = mine.float() - theirs.float() if mine.shape == theirs.shape else theirs
                moved += float(change.float().square().sum())
                size += float(theirs.float().square().sum())
            if self.classifier:
                answers += len(wanted[0])
                if got[0].shape == wanted[0].shape:
                    same += int((got[0].argmax(1) == wanted[0].argmax(1)).sum())
        error = 100 * math.sqrt(moved / (size or 1.0)) if math.isfinite(moved) else math.inf
        agreement = 100 * same / answers if answers else None
        return Fidelity(error, agreement, loss / samples, samples, self.inputs)
