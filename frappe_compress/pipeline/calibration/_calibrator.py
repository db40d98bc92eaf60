"""Everything that ``compress`` asks of the calibration inputs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._progress import Progress
from frappe_compress.blocks._block import CPBlock, CPLinear
from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._swap import call_dense, rerouted
from frappe_compress.data._batch import Batch
from frappe_compress.data._fidelity import Fidelity, Reference
from frappe_compress.data._outputs import output_tensors
from frappe_compress.pipeline.calibration._audit import Audit
from frappe_compress.pipeline.calibration._gradients import Prober
from frappe_compress.pipeline.calibration._layer_fit import LayerFit
from frappe_compress.pipeline.calibration._rare import rare_outputs
from frappe_compress.pipeline.calibration._samples import Samples
from frappe_compress.pipeline.calibration._sequential import Part, fit_sequentially, residual_layers
from frappe_compress.pipeline.calibration._survey import Survey

Choice = tuple[int, str]  # a rank and a form


class Calibrator:
    """Fits blocks to sample inputs. The model must be in eval mode, with autograd off."""

    def __init__(
        self,
        model: nn.Module,
        layers: Iterable[Dense],
        samples: Samples,
        solver: str,
        seed: int,
        progress: Progress,
    ) -> None:
        self.model, self.layers, self.samples = model, list(layers), samples
        self.solver, self.seed, self.progress = solver, seed, progress
        # Convolutions are faster with their channels last, but a model that calls view may object.
        self._channels_last = True
        try:
            self.outputs(samples.example, {})
        except RuntimeError:
            self._channels_last = False

    def _arrange(self, layer: nn.Module, value: Tensor) -> Tensor:
        if self._channels_last and value.ndim == 4 and not isinstance(layer, nn.Linear | CPLinear):
            return value.contiguous(memory_format=torch.channels_last)
        return value

    def _call(self, layer: nn.Module, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return call_dense(layer, self._arrange(layer, input), *args, **kwargs)

    def outputs(self, batch: Batch, blocks: Mapping[Dense, CPBlock]) -> list[Tensor]:
        """The model's outputs with ``blocks`` in place of their layers."""
        with rerouted({m: partial(self._call, blocks.get(m, m)) for m in self.layers}):
            return output_tensors(batch.run(self.model))

    @cached_property
    def reference(self) -> Reference:
        """The dense outputs on held-out samples, or on the fit's if none could be spared."""
        batches = self.samples.small(self.samples.to_check() or self.samples.fit[:1])
        return Reference(batches, partial(self.outputs, blocks={}), self.samples.kind)

    def reference_on(self, samples: Sequence[Batch], kind: str) -> Reference:
        dense = partial(self.outputs, blocks={})
        return Reference(self.samples.small(samples), dense, kind, self.reference.emphasis)

    def compare(
        self,
        blocks: Mapping[Dense, CPBlock],
        reference: Reference | None = None,
        batches: int | None = None,
    ) -> Fidelity:
        return (reference or self.reference).compare(partial(self.outputs, blocks=blocks), batches)

    @cached_property
    def _prober(self) -> Prober:
        return Prober(self.model, self.layers, self._arrange, self.reference.emphasis, self.seed)

    @cached_property
    def _surveyed(self) -> tuple[dict[Dense, Survey], list[Part]]:
        surveys = {layer: Survey(layer) for layer in self.layers}
        parts, total = [], sum(map(len, self.samples.fit))
        maps: dict[Dense, list[Tensor | None]] = defaultdict(list)

        def visit(share: float, layer: Dense, input: Tensor, shape: Any, slope: Any) -> None:
            maps[layer].append(
                surveys[layer].add(input, shape, slope, share, self._prober.generator)
            )

        with self.progress.stage("measuring sensitivity", total) as tick:
            for group in self.samples.large():
                for batch in (batches := self.samples.small(group)):
                    share = len(batch) / total
                    self._prober.run(batch, share, partial(visit, share))
                    tick(len(batch))
                importance = {
                    layer: torch.cat(known)
                    for layer, found in maps.items()
                    if len(known := [m for m in found if m is not None])
                    == len(found)
                    == len(batches)
                }
                maps.clear()
                share = sum(map(len, group)) / total
                parts.append(Part(partial(self.samples.join, group), share, importance))
        for survey in () if self._prober.works else surveys.values():
            survey.gradients = None
        return surveys, parts

    @property
    def surveys(self) -> dict[Dense, Survey]:
        return self._surveyed[0]

    def rare_classes(self) -> dict[Dense, Tensor]:
        """For the last layers, each rare class's share of all the outputs. Other outputs get 0."""
        surveys = self.surveys  # surveying also finds the last layers
        found = {layer: rare_outputs(surveys[layer]) for layer in self._prober.last}
        total = sum(map(torch.numel, found.values()))
        return {layer: rare / total for layer, rare in found.items() if rare.any()}

    def audit(self, errors: Mapping[Dense, Mapping[int, Tensor]]) -> dict[Dense, Audit]:
        """Follow typical errors of each layer to the outputs, if the model runs backward."""
        audits = {layer: Audit(self.surveys[layer], error) for layer, error in errors.items()}
        batches = self.reference.batches if self._prober.works else []

        def visit(share: float, layer: Dense, input: Tensor, shape: Any, slope: Any) -> None:
            audits[layer].add(input, shape, slope, share, self._prober.generator)

        with self.progress.stage("estimating losses", total := sum(map(len, batches))) as tick:
            for batch in batches:
                self._prober.run(batch, len(batch) / total, partial(visit, len(batch) / total))
                tick(len(batch))
        return audits if self._prober.works else {}

    def fit(self, choices: Mapping[Dense, Choice]) -> dict[Dense, CPBlock]:
        surveys, parts = self._surveyed
        with self.progress.stage("fitting blocks", len(choices)) as tick:
            fits = {
                layer: LayerFit(layer, rank, form, surveys[layer], self.solver, self.seed)
                for layer, (rank, form) in choices.items()
            }
            # This depends on the plan: if two layers meet in a sum and only one is replaced, that
            # one has to repair the sum.
            residual = residual_layers(self.model, list(fits), self.samples.example)
            dense = {m: partial(self._call, m) for m in self.layers if m not in fits}
            with rerouted(dense):
                return fit_sequentially(
                    self.model, fits, parts, residual, self._arrange, self.seed, tick
                )
