"""The options of one call of ``compress``."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, field

from frappe_compress._checks import check_choice, check_seed
from frappe_compress._progress import Progress

FORMS = ("cp3", "cp4")
SOLVERS = ("als", "tensorly")
CLASSES, VALUES = OUTPUTS = ("classes", "values")


@dataclass(frozen=True)
class Settings:
    form: str = "cp3"
    solver: str = "als"
    seed: int = 0
    effort: float = 1.0
    progress: Progress = field(default_factory=Progress)
    outputs: str | None = None
    any_size: bool = False  # of the files that are built
    trains: bool = False  # on the samples that do not judge
    guessed: bool = False  # whether the real inputs may have another scale than the samples

    def __post_init__(self) -> None:
        check_choice(self.form, "form", FORMS)
        check_choice(self.solver, "solver", SOLVERS)
        if self.outputs is not None:
            check_choice(self.outputs, "outputs", OUTPUTS)
        object.__setattr__(self, "seed", check_seed(self.seed))
        if isinstance(self.effort, bool) or not isinstance(self.effort, numbers.Real):
            raise TypeError(f"effort must be a positive number, got {self.effort!r}")
        if not 0 < self.effort < math.inf:
            raise ValueError(f"effort must be a positive number, got {self.effort}")
