"""Fitting to guessed inputs, without staking the result on the guess.

A check on the inputs that a block was fitted to cannot see that they are the wrong ones. So each
fit is tried on every scale that the model might take, beside the fit to the weights alone.
"""

from __future__ import annotations

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from torch import nn

from frappe_compress._settings import Settings
from frappe_compress.blocks import Choice, CPBlock, Dense
from frappe_compress.core import Batch, answer_on
from frappe_compress.fidelity import Emphasis, Fidelity, Reference
from frappe_compress.fit import fit
from frappe_compress.model import swapped
from frappe_compress.sampling import Guess
from frappe_compress.sensitivity import Measured

Blocks = dict[Dense, CPBlock]

_log = logging.getLogger("frappe_compress")
# A fit looks two to five times better on the kind of input that it was made for than on real ones.
_HOME_ADVANTAGE = 3.0


class Hedge:
    def __init__(
        self, model: nn.Module, measured: Measured, guess: Guess, settings: Settings
    ) -> None:
        self._model = model
        self._measured = measured
        self._settings = replace(settings, guessed=not guess.vouched)
        self._references = [measured.reference]
        for scale in guess.rivals:
            convert = partial(guess.scale.convert, to=scale)
            batches = [batch.map(convert) for batch in measured.reference.batches]
            with suppress(ValueError):  # outputs that are not finite rule the scale out
                self._references.append(self._reference(batches))

    def _reference(self, batches: list[Batch]) -> Reference:
        """Outputs have another size on another scale, so their emphasis is measured anew."""
        judge = self._measured.reference.judge
        answers = [answer_on(self._model, batch) for batch in batches]
        emphasis = Emphasis(batches, [answer.logits for answer in answers], judge.meaning.classes)
        judge = replace(judge, meaning=replace(judge.meaning, emphasis=emphasis))
        return Reference(batches, answers, judge)

    def fit(self, choices: Mapping[Dense, Choice]) -> Blocks:
        """The fit to the guessed inputs if it holds up on every scale, or else the weights'."""
        plain = fit(self._model, choices, None, self._settings)
        fitted = fit(self._model, choices, self._measured, self._settings)
        limits = [fidelity.loss for fidelity in self.fidelities(plain)]
        losses = [fidelity.loss for fidelity in self.fidelities(fitted)]
        _log.debug("losses on each scale: %s, and for the fit to the weights %s", losses, limits)
        if self._settings.guessed:
            limits[0] /= _HOME_ADVANTAGE
        holds = all(loss <= limit for loss, limit in zip(losses, limits, strict=True))
        return fitted if holds else plain

    def worst(self, blocks: Blocks) -> Fidelity:
        return max(self.fidelities(blocks), key=lambda fidelity: fidelity.loss)

    def fidelities(self, blocks: Blocks) -> list[Fidelity]:
        """On the guessed scale, and then on each of its rivals."""
        run = partial(answer_on, self._model)
        with swapped(self._model, blocks):
            return [reference.compare(run) for reference in self._references]
