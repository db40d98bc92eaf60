"""Fitting the blocks of a plan in the order in which they run, in memory of a fixed size.

A block must be fitted to the *final* blocks before it, or it repairs errors that are no longer
there. So all of a layer's samples have to be held at once. Where the model is a chain of modules,
they are held between two of those, and more join as the activations get smaller.
"""

from __future__ import annotations

import ctypes
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._progress import Tick
from frappe_compress._settings import Settings
from frappe_compress.blocks._block import CPBlock, from_factors
from frappe_compress.blocks._layout import Choice, Dense, Layout, dense_groups
from frappe_compress.cp._decompose import fit as decompose
from frappe_compress.data._batch import Batch
from frappe_compress.fit._layer import LayerFit
from frappe_compress.fit._pass import Pass, trace
from frappe_compress.measure._sensitivity import Measured
from frappe_compress.model._chain import Link, find_chain, input_of
from frappe_compress.model._cost import profile
from frappe_compress.model._intercept import intercepted
from frappe_compress.sampling._augment import views_of
from frappe_compress.sampling._counts import FEWEST, needed_by
from frappe_compress.sampling._samples import HELD_VALUES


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
            groups = [decompose(w, rank, settings.solver, settings.seed) for w in weights]
            blocks[layer] = from_factors(layer, groups, form, layer.bias)
            tick(1)
    return blocks


@dataclass
class _Fitting:
    model: nn.Module
    choices: Mapping[Any, Choice]
    measured: Measured
    settings: Settings
    tick: Tick

    def run(self) -> dict[Dense, CPBlock]:
        self.samples = samples = self.measured.samples
        example = samples.source.example
        _release_memory()
        self.blocks: dict[Any, CPBlock] = {}
        self.generator = torch.Generator("cpu").manual_seed(self.settings.seed)
        # If two layers meet in a sum and only one is replaced, that one has to repair the sum.
        self.residual, self.calls = trace(self.model, self.choices, example)
        self.profile = profile(self.model, example)
        self.total = len(samples.fit) + samples.views
        self.held = int(samples.room("held") / max(self.measured.seen[0][0].elements(), 1)) or 1
        chain = []
        if self.total > self.held and samples.source.joinable and len(example.tensors()) == 1:
            alike = all(s.outline() == example.outline() for s, _ in self.measured.seen)
            chain = find_chain(self.model, self.choices, samples.join([example])) if alike else []
        linked = {layer for link in chain for layer in link.layers}
        self._at_once(
            itertools.takewhile(lambda layer: layer not in linked, self.calls) if chain else ()
        )
        if chain:
            self._along(chain)
        self._at_once(layer for layer in self.choices if layer not in self.blocks)
        return self.blocks

    def _stream(self) -> Iterator[Batch]:
        return itertools.chain(
            (sample for sample, _ in self.measured.seen),
            self.samples.fit[len(self.measured.seen) :],
            views_of(self.samples.fit, self.samples.views, self.settings.seed),
        )

    def _pass(self, fits: Mapping[Dense, LayerFit], samples: Iterable[int], **options: Any) -> Pass:
        known = {id(sample): maps for sample, maps in self.measured.seen}
        importance = [known.get(sample, {}) for sample in samples]
        return Pass(fits, self.residual, self.generator, importance, **options)

    def _fits(self, layers: Iterable[Any]) -> dict[Dense, LayerFit]:
        return {
            m: LayerFit(self.measured.layers[m], *self.choices[m], self.settings) for m in layers
        }

    def _needed(self, layers: Iterable[Any]) -> int:
        example = self.samples.source.example
        return needed_by(layers, self.profile, len(example), self.settings.effort)

    def _keep(self, fits: Mapping[Dense, LayerFit]) -> None:
        self.blocks |= {layer: fit.block for layer, fit in fits.items() if fit.block is not None}
        self.tick(len(fits))
        _release_memory()

    def _with_blocks(self) -> AbstractContextManager[None]:
        return intercepted(self.blocks, lambda layer, forward, x: forward(x, self.blocks[layer]))

    def _at_once(self, layers: Iterable[Any]) -> None:
        """Run the whole model. Only the last batch lets these layers repair each other's errors.

        So further batches are worth it only behind finished blocks, whose errors all of them show.
        """
        if not (fits := self._fits(layers)):
            return
        calls = Counter({layer: self.calls[layer] for layer in fits})
        count = min(self.total, max(self.held, self._needed(fits) if self.blocks else FEWEST))
        rest, done = itertools.islice(self._stream(), self.held, count), 0

        def compressed(batch: Batch) -> None:
            with self._with_blocks():
                batch.run(self.model)

        first = self.samples.groups(itertools.islice(self._stream(), min(self.held, count)), "held")
        for group in itertools.chain(self.samples.groups(rest, "streamed"), sorted(first, key=len)):
            done, batch = done + len(group), self.samples.join(group)
            options = {"share": len(group) / count, "last": done == count, "calls": calls}
            run = self._pass(fits, map(id, group), **options)
            run.run(partial(batch.run, self.model), partial(compressed, batch))
        self._keep(fits)

    def _along(self, chain: list[Link]) -> None:
        # Samples only ever join, so no link takes more than a later one can hold.
        rooms = [HELD_VALUES // link.values if link.layers else self.total for link in chain[::-1]]
        outline = self.samples.source.example.outline()
        stream = (sample for sample in self._stream() if sample.outline() == outline)
        seen = [id(sample) for sample, _ in self.measured.seen]
        held: list[list[Tensor]] = [[], []]  # the next inputs, in the dense model and in ours

        def advance(module: nn.Module, side: int) -> None:
            held[side] = [module(held[side].pop())]

        for link, room in zip(chain, [*itertools.accumulate(rooms, min)][::-1], strict=True):
            count = sum(map(len, held[0]))
            wanted = min(max(room, 2), self._needed(link.layers)) if link.layers else 0
            for batch in self.samples.batches(
                itertools.islice(stream, max(wanted - count, 0)), "streamed"
            ):
                held[0].append(input_of(link.module, self.model, batch))
                with self._with_blocks():
                    held[1].append(input_of(link.module, self.model, batch))
            for side, parts in enumerate(held):
                held[side] = [torch.cat(parts)] if len(parts) > 1 else parts
            del parts
            fits, count = self._fits(link.layers), len(held[0][0])
            run = self._pass(fits, (seen + [0] * count)[:count])
            run.run(partial(advance, link.module, 0), partial(advance, link.module, 1))
            self._keep(fits)


def _release_memory() -> None:
    """Hand freed memory back. glibc keeps it for small tensors, and maps large ones on top."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
