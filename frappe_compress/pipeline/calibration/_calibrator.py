"""Everything that ``compress`` asks of the calibration inputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property

from torch import nn

from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._cost import profile
from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._swap import swapped
from frappe_compress.data._inputs import Inputs, output_tensors
from frappe_compress.pipeline.calibration._layer_fit import LayerFit
from frappe_compress.pipeline.calibration._samples import Samples
from frappe_compress.pipeline.calibration._sequential import (
    MOST_SOLVES,
    fit_sequentially,
    residual_layers,
)
from frappe_compress.pipeline.calibration._survey import Survey, survey

# Batches are sized so that the largest activation has at most this many elements.
_FIT_ELEMENTS = 2**25
_PASS_ELEMENTS = 2**21
_SURVEY_BATCHES = 8
_SURVEY_SAMPLES = 256


class Calibrator:
    """Fits blocks to sample inputs. The model must be in eval mode, with autograd off."""

    def __init__(
        self,
        model: nn.Module,
        layers: list[Dense],
        samples: Samples,
        form: str,
        solver: str,
        seed: int,
    ) -> None:
        self.model, self.layers, self.samples = model, layers, samples
        self.form, self.solver, self.seed = form, solver, seed
        self.example = samples.runs[0][:2]
        self.profile = profile(model, self.example, "calibration")
        shapes = [
            s for calls in self.profile.calls.values() for c in calls for s in (c.before, c.after)
        ]
        size = sum(value.numel() for value in self.example.tensors())
        self._growth = max(1.0, max(map(math.prod, shapes), default=0) / size)

    def small_batches(self, samples: Samples) -> list[Inputs]:
        return list(samples.batches(_PASS_ELEMENTS, self._growth))

    @cached_property
    def surveys(self) -> dict[Dense, Survey]:
        batches = list(self.samples[:_SURVEY_SAMPLES].batches(4 * _PASS_ELEMENTS, self._growth))
        return survey(self.model, self.layers, self.form, batches[:_SURVEY_BATCHES], self.seed)

    def fit(self, ranks: Mapping[Dense, int]) -> dict[Dense, CPBlock]:
        return self._fit(ranks, list(self.samples.batches(_FIT_ELEMENTS, self._growth)), 1.0)

    def _fit(
        self, ranks: Mapping[Dense, int], batches: list[Inputs], effort: float
    ) -> dict[Dense, CPBlock]:
        solves = min(len(batches), MOST_SOLVES)
        fits = {
            layer: LayerFit(
                layer, rank, self.surveys[layer], self.form, self.solver, self.seed, effort, solves
            )
            for layer, rank in ranks.items()
        }
        # For each plan anew: of two layers that meet in a sum, the one replaced must aim at it.
        residual = residual_layers(self.model, list(fits), self.example)
        return fit_sequentially(self.model, fits, batches, residual, self.seed)

    def rehearse(self, ranks: Mapping[Dense, int]) -> float:
        """Fit roughly on some samples, and return the divergence on others."""
        count = min(_SURVEY_SAMPLES, math.ceil(len(self.samples) / 2))
        batch = next(self.samples[:count].batches(_FIT_ELEMENTS, self._growth))
        blocks = self._fit(ranks, [batch], 0.05)
        return self.divergence(blocks, self.samples[-len(batch) :])

    def divergence(self, blocks: Mapping[Dense, CPBlock], samples: Samples) -> float:
        """Relative squared error of the model's outputs with ``blocks`` in place."""
        errors = []
        for batch in self.small_batches(samples):
            wanted = output_tensors(batch.feed(self.model))
            with swapped(self.model, blocks):
                got = output_tensors(batch.feed(self.model))
            errors += [
                float((a.double() - b).square().sum()) / (float(b.double().square().sum()) or 1.0)
                if a.shape == b.shape
                else 1.0
                for a, b in zip(got, wanted, strict=False)
            ]
        return sum(errors) / len(errors)
