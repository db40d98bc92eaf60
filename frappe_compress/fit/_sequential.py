"""Fitting the blocks of a plan in the order in which they run, in memory of a fixed size.

A block must be fitted to the *final* blocks before it, or it repairs errors that are no longer
there. So all of a layer's samples have to be held at once. Where the model is a chain of modules,
they are held between two of those, and more join as the activations get smaller.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._memory import release_memory
from frappe_compress._progress import Tick
from frappe_compress._settings import Settings
from frappe_compress.blocks import Choice, CPBlock, Dense, Layout, dense_groups, from_factors
from frappe_compress.core import Batch
from frappe_compress.cp import fit as decompose
from frappe_compress.fit._layer import LayerFit
from frappe_compress.fit._pass import Pass, trace
from frappe_compress.model import Link, find_chain, input_of, profile, rerouted
from frappe_compress.sampling import FEWEST, HELD_VALUES, needed_by
from frappe_compress.sensitivity import Importances, Measured


def fit(
    model: nn.Module,
    choices: Mapping[Dense, Choice],
    measured: Measured | None,
    settings: Settings,
) -> dict[Dense, CPBlock]:
    """A block for each layer: fitted to the samples that reach it, or else to its weight."""
    blocks: dict[Dense, CPBlock] = {}
    if choices and measured is not None:
        with settings.progress.stage("fitting blocks", len(choices)) as tick:
            blocks = _Fitting(model, choices, measured, settings, tick).run()
    rest = {layer: choice for layer, choice in choices.items() if layer not in blocks}
    with settings.progress.stage("decomposing weights", len(rest)) as tick:
        for layer, (rank, form) in rest.items():
            weights = dense_groups(layer, Layout.of(layer, form).shape)
            groups = [decompose(each, rank, settings.solver, settings.seed) for each in weights]
            blocks[layer] = from_factors(layer, groups, form, layer.bias)
            tick(1)
    return blocks


class _Fitting:
    def __init__(
        self,
        model: nn.Module,
        choices: Mapping[Any, Choice],
        measured: Measured,
        settings: Settings,
        tick: Tick,
    ) -> None:
        self.model = model
        self.choices = choices
        self.measured = measured
        self.settings = settings
        self.tick = tick
        self.samples = measured.samples
        self.example = self.samples.source.example
        self.blocks: dict[Any, CPBlock] = {}
        self.generator = torch.Generator("cpu").manual_seed(settings.seed)
        # If two layers meet in a sum and only one is replaced, that one has to repair the sum.
        self.residual, self.calls = trace(model, choices, self.example)
        self.profile = profile(model, self.example)
        self.importances = {id(sample): importances for sample, importances in measured.seen}
        self.total = len(self.samples.fit)
        first, _ = measured.seen[0]
        self.room = max(int(self.samples.room("held") / max(first.elements(), 1)), 1)  # samples

    def run(self) -> dict[Dense, CPBlock]:
        release_memory()
        chain = self._chain()
        if chain:
            linked = {layer for link in chain for layer in link.layers}
            self._at_once(itertools.takewhile(lambda layer: layer not in linked, self.calls))
            self._along(chain)
        self._at_once(layer for layer in self.choices if layer not in self.blocks)
        return self.blocks

    def _chain(self) -> list[Link]:
        """It is worth having only if there are more samples than one pass can hold."""
        if self.total <= self.room or not self.samples.source.joinable:
            return []
        alike = all(sample.outline() == self.example.outline() for sample, _ in self.measured.seen)
        if not alike or len(self.example.tensors()) != 1:
            return []
        return find_chain(self.model, self.choices, self.samples.join([self.example]))

    def _stream(self) -> Iterator[Batch]:
        """All of the fit's samples. Those that were measured come first, and are not read again."""
        seen = [sample for sample, _ in self.measured.seen]
        return itertools.chain(seen, self.samples.fit[len(seen) :])

    def _importances(self, samples: Iterable[Batch]) -> list[Importances]:
        return [self.importances.get(id(sample), {}) for sample in samples]

    def _fits(self, layers: Iterable[Any]) -> dict[Dense, LayerFit]:
        fits = {}
        for layer in layers:
            rank, form = self.choices[layer]
            fits[layer] = LayerFit(self.measured.layers[layer], rank, form, self.settings)
        return fits

    def _needed(self, layers: Iterable[Any]) -> int:
        return needed_by(layers, self.profile, len(self.example), self.settings.effort)

    def _keep(self, fits: Mapping[Dense, LayerFit]) -> None:
        self.blocks |= {layer: fit.block for layer, fit in fits.items() if fit.block is not None}
        self.tick(len(fits))
        release_memory()

    def _run_with_blocks(self, batch: Batch) -> None:
        with rerouted(self.blocks):
            batch.run(self.model)

    def _at_once(self, layers: Iterable[Any]) -> None:
        """Run the whole model. Only the last batch lets these layers repair each other's errors.

        So further batches are worth it only behind finished blocks, whose errors all of them show.
        """
        fits = self._fits(layers)
        if not fits:
            return
        calls: Counter[nn.Module] = Counter({layer: self.calls[layer] for layer in fits})
        wanted = self._needed(fits) if self.blocks else FEWEST
        count = min(self.total, max(self.room, wanted))
        held = self.samples.groups(itertools.islice(self._stream(), min(self.room, count)), "held")
        further = self.samples.groups(
            itertools.islice(self._stream(), self.room, count), "streamed"
        )
        done = 0
        for group in itertools.chain(further, sorted(held, key=len)):
            done += len(group)
            if done == count:  # the last batch is the largest
                release_memory()
            batch = self.samples.join(group)
            run = Pass(
                fits,
                self.residual,
                self.generator,
                self._importances(group),
                share=len(group) / count,
                last=done == count,
                calls=calls,
            )
            run.run(partial(batch.run, self.model), partial(self._run_with_blocks, batch))
        self._keep(fits)

    def _along(self, chain: list[Link]) -> None:
        stream = (sample for sample in self._stream() if sample.outline() == self.example.outline())
        dense, compressed = _Held(), _Held()
        importances: list[Importances] = []
        for link, room in zip(chain, self._rooms(chain), strict=True):
            wanted = min(max(room, 2), self._needed(link.layers)) if link.layers else 0
            joining = itertools.islice(stream, max(wanted - len(importances), 0))
            for group in self.samples.groups(joining, "streamed"):
                importances += self._importances(group)
                batch = self.samples.join(group)
                dense.add(input_of(link.module, self.model, batch))
                with rerouted(self.blocks):
                    compressed.add(input_of(link.module, self.model, batch))
            fits = self._fits(link.layers)
            run = Pass(fits, self.residual, self.generator, importances)
            run.run(partial(dense.advance, link.module), partial(compressed.advance, link.module))
            self._keep(fits)

    def _rooms(self, chain: list[Link]) -> list[int]:
        """The samples that each link may take. They only ever join, so later links limit it too."""
        rooms = []
        room = self.total
        for link in reversed(chain):
            if link.layers:
                room = min(room, HELD_VALUES // link.values)
            rooms.append(room)
        return rooms[::-1]


class _Held:
    """The samples that wait between two modules of a chain."""

    def __init__(self) -> None:
        self._parts: list[Tensor] = []

    def add(self, inputs: Tensor) -> None:
        self._parts.append(inputs)

    def advance(self, module: nn.Module) -> None:
        if len(self._parts) > 1:
            self._parts = [torch.cat(self._parts)]
        self._parts.append(module(self._parts.pop()))
