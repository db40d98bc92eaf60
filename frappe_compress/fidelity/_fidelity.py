"""The verdict: how closely one model's outputs follow another's, in figures and in words."""

from __future__ import annotations

from dataclasses import dataclass, replace

Interval = tuple[float, float]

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
        For competing classes, the points of top-1 accuracy that the model is expected to lose, and
        a range that should hold the true loss nine times in ten. Otherwise None.
    scaled_error, scaled_interval
        For any other output, its change in percent of each channel's own deviation, and such a
        range. Of several outputs, it is the one that changes most.
    error, error_interval
        The norm of the change in all outputs, in percent of their norm, and such a range.
    agreement
        For competing classes, the percentage of inputs that keep their answer; otherwise None.
    loss, outputs
        The squared error that plans minimise, as a share of the outputs' signal; and what the
        outputs were taken for, which decides how their values are weighted in it.
    samples, distinct, inputs
        How many inputs were compared, how many remain if alike ones count as one, and whether they
        were ``"real"`` or ``"synthetic"``.
    used, available
        How many calibration inputs were used in all, and how many there are, if that is known.
    doubts, checked
        Each reason to trust the verdict less, in words. The intervals allow for them. If one is
        too grave for that, ``checked`` is False, and there is no ``drop`` and no interval.
    held_out
        False if the inputs are those that the model was fine-tuned on.
    outdated
        Whether the weights have changed since, as by training.
    baseline
        The word for the model that this one was compared with.
    """

    error: float
    agreement: float | None
    loss: float
    samples: int
    inputs: str = "real"
    outdated: bool = False
    drop: float | None = None
    drop_interval: Interval | None = None
    error_interval: Interval | None = None
    outputs: str | None = None
    used: int | None = None
    available: int | None = None
    scaled_error: float | None = None
    scaled_interval: Interval | None = None
    distinct: int | None = None
    doubts: tuple[str, ...] = ()
    checked: bool = True
    held_out: bool = True
    baseline: str = "dense"

    def __post_init__(self) -> None:
        # JSON gives lists.
        object.__setattr__(self, "doubts", tuple(self.doubts))
        for name in ("drop_interval", "error_interval", "scaled_interval"):
            interval = getattr(self, name)
            if interval is not None:
                low, high = interval
                object.__setattr__(self, name, (low, high))

    def withheld(self) -> Fidelity:
        """The same measurements, without any claim about other inputs."""
        return replace(
            self,
            checked=False,
            drop=None,
            drop_interval=None,
            error_interval=None,
            scaled_interval=None,
        )

    @property
    def poor(self) -> bool:
        """Whether the task's score has probably fallen by a point or more."""
        if not self.checked:
            return False
        if self.drop is not None:
            values_moved = ((self.scaled_error or 0) / 100) ** 2 > _LARGE
            return self.drop > LARGE_DROP or values_moved
        # Real inputs lose more than the synthetic ones that the blocks were fitted to.
        return not self.loss <= (_LARGE if self.inputs == "real" else 2 * HARMLESS)

    def __str__(self) -> str:
        return self.against(self.baseline)

    def against(self, other: str) -> str:
        """The verdict in words. ``other`` names the model that this one was compared to."""
        causes = "; and ".join(self.doubts)
        if not self.checked:
            return f"The result is unchecked: {causes}."
        text = f"{self._figures(other)}, judged on {self._evidence()}"
        if self.outdated:
            text += " before the weights last changed"
        return f"{text}. Beware: {causes}." if causes else f"{text}."

    def _figures(self, other: str) -> str:
        change = f"{self.error:.1f}%{_likely(self.error_interval)}"
        if self.scaled_error is not None:
            likely = _likely(self.scaled_interval)
            change = f"{self.scaled_error:.1f}% of each channel's deviation{likely}"
        if self.drop is None:
            return f"The outputs differ from the {other} model's by {change}"
        text = f"Expect to lose about {self.drop:.1f} points of accuracy"
        text += _likely(self.drop_interval)
        if self.scaled_error is not None:
            text += f", and the other outputs to differ by {change}"
        return text

    def _evidence(self) -> str:
        noun = "input" if self.samples == 1 else "inputs"
        kind = f"held-out {self.inputs}" if self.held_out else "training"
        text = f"{self.samples} {kind} {noun}"
        if self.distinct not in (None, self.samples):
            text += f" ({self.distinct} distinct)"
        return text

    def details(self) -> str:
        """What stands behind the verdict."""
        parts = []
        if self.checked and self.agreement is not None:
            kept = round(self.samples * self.agreement / 100)
            text = f"{kept} of the {self.samples} inputs keep their top answer"
            if self.drop is not None:
                text += f", and the outputs differ by {self.error:.1f}%"
            parts.append(f"{text}.")
        if self.outputs is not None:
            parts.append(f"The outputs were taken for {self.outputs}; outputs= overrides that.")
        if self.used is not None:
            whole = "a longer stream of" if self.available is None else f"the {self.available:,}"
            parts.append(f"{self.used:,} of {whole} calibration inputs were used.")
        return " ".join(parts)


def _likely(interval: Interval | None) -> str:
    return "" if interval is None else " (likely {:.1f} to {:.1f})".format(*interval)
