"""Fitting the blocks of a plan: to the inputs if there are any, and otherwise to the weights."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from frappe_compress._progress import Progress
from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._layout import Dense, Layout, dense_groups
from frappe_compress.cp._decompose import fit
from frappe_compress.pipeline._inputs import Inputs
from frappe_compress.pipeline.calibration._calibrator import Calibrator, Choice


class Fitter:
    """Fits each plan once, however often it is asked for.

    Attributes
    ----------
    calibrator
        None while there are no inputs. They are guessed only when ``calibrated`` is first called,
        so a call with explicit ranks never guesses.
    """

    def __init__(
        self, inputs: Inputs, layers: Collection[Dense], solver: str, progress: Progress
    ) -> None:
        self.inputs, self._layers, self._solver, self._progress = inputs, layers, solver, progress
        self._fitted: dict[frozenset[tuple[Dense, Choice]], dict[Dense, CPBlock]] = {}
        self.calibrator = self._calibrate() if inputs.given else None
        self._may_guess = not inputs.given

    def _calibrate(self) -> Calibrator | None:
        model, layers, seed = self.inputs.model, list(self._layers), self.inputs.seed
        if (samples := self.inputs.samples(layers, self._progress)) is None:
            return None
        return Calibrator(model, layers, samples, self._solver, seed, self._progress)

    def calibrated(self) -> Calibrator | None:
        """The calibrator, on guessed inputs if the user gave none."""
        if self._may_guess:
            self._may_guess, self.calibrator = False, self._calibrate()
            self._fitted.clear()
        return self.calibrator

    def blocks(self, choices: Mapping[Dense, Choice]) -> dict[Dense, CPBlock]:
        if (key := frozenset(choices.items())) not in self._fitted:
            blocks = self.calibrator.fit(choices) if self.calibrator and choices else {}
            rest = {layer: choice for layer, choice in choices.items() if layer not in blocks}
            with self._progress.stage("decomposing weights", len(rest)) as tick:
                for layer, (rank, form) in rest.items():
                    weights = dense_groups(layer, Layout.of(layer, form).shape)
                    groups = [fit(w, rank, self._solver, self.inputs.seed) for w in weights]
                    blocks[layer] = from_factors(layer, groups, form, layer.bias)
                    tick(1)
            self._fitted[key] = blocks
        return self._fitted[key]
