"""The estimated loss of each layer at every rank. It knows nothing of costs or budgets."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch

from frappe_compress._settings import Settings
from frappe_compress.blocks._layout import Dense, Layout, dense_groups
from frappe_compress.measure._curves import Probes
from frappe_compress.measure._propagation import Propagation
from frappe_compress.measure._rare import rare_outputs
from frappe_compress.measure._sensitivity import Measured

_MORE = 3  # times as many samples
_WRONG = 1.5  # a measured loss this many times its estimate shows that the estimate was wrong
_NEGLIGIBLE = 0.15  # share of the plan's measured loss that is not worth tracing


class Losses:
    """With inputs, the loss is that of ``Fidelity``. Without, it is the weight's squared error."""

    def __init__(
        self, layers: Mapping[str, Dense], measured: Measured | None, settings: Settings
    ) -> None:
        self._layers, self._settings = layers, settings
        self._sensitivities = measured.layers if measured else {}
        self._corrections = dict.fromkeys(layers, 1.0)
        self._propagations: dict[Dense, Propagation] = {}
        self._rare: dict[Dense, torch.Tensor] = {}
        probes = {}
        total = sum(layer.weight.numel() for layer in layers.values())
        with settings.progress.stage("trying ranks", total) as tick:
            for layer in layers.values():
                probes[layer] = self._probe(layer, Layout.of(layer, settings.form))
                tick(layer.weight.numel())
        if measured is not None and measured.prober.works:
            self._propagate(measured, probes)
            if measured.samples.judge.meaning.emphasis.rare:
                self._find_rare(measured)
        self._curves = {
            (m, Layout.of(m, settings.form)): self._curve(m, found) for m, found in probes.items()
        }
        # Only a layer that can take another form will need its samples again.
        self._propagations = {
            m: found
            for m, found in self._propagations.items()
            if Layout.of(m, "cp3") != Layout.of(m, "cp4")
        }

    def _find_rare(self, measured: Measured) -> None:
        """Trace the outputs that are usually off to the filters of the last layers."""
        rare = {m: rare_outputs(m, measured.layers[m].mean) for m in measured.prober.last}
        outputs = sum(map(torch.numel, rare.values()))
        self._rare = {layer: off / outputs for layer, off in rare.items() if off.any()}

    def _propagate(self, measured: Measured, probes: Mapping[Dense, list[Probes]]) -> None:
        """Follow typical errors of each layer to the outputs, on the samples for planning."""
        found = {m: Propagation(measured.layers[m], _typical_errors(p)) for m, p in probes.items()}

        def visit(share: float, layer: Dense, *call: Any) -> None:
            if layer in found:
                found[layer].add(*call, share, measured.prober.generator)  # type: ignore[call-arg]

        # A sparse output may depend on a layer in only a few samples, so the fit's count too.
        samples, batches = measured.samples, measured.reference.batches
        more = samples.fit[: _MORE * samples.few * samples.judge.meaning.emphasis.sparse]
        total = sum(map(len, batches)) + len(more) * len(measured.seen[0][0])
        with self._settings.progress.stage("estimating losses", total) as tick:
            for batch in itertools.chain(batches, samples.batches(more)):
                measured.prober.run(batch, len(batch) / total, partial(visit, len(batch) / total))
                tick(len(batch))
        for propagation in found.values():
            propagation.wrong.clear()
        self._propagations = found

    def at(self, name: str, rank: int, form: str, int8: bool) -> float:
        layer = self._layers[name]
        if (key := (layer, Layout.of(layer, form))) not in self._curves:
            self._curves[key] = self._curve(layer, self._probe(*key))
        loss, rounding = self._curves[key][:, min(rank, self._curves[key].shape[1] - 1)]
        return float(loss * self._corrections[name] + rounding * int8)

    def _probe(self, layer: Dense, layout: Layout) -> list[Probes]:
        weights, sensitivity = dense_groups(layer, layout.shape), self._sensitivities.get(layer)
        if sensitivity is None:
            weights = weights / (float(weights.norm()) or 1.0)
        return [
            Probes(
                weight,
                sensitivity.whitening(weight, group) if sensitivity else None,
                layout.largest_saving_rank,
                self._settings.seed,
            )
            for group, weight in enumerate(weights)
        ]

    def _curve(self, layer: Dense, probes: list[Probes]) -> np.ndarray:
        """Two rows over the ranks: the loss in float, and what int8 adds to it."""
        spread = self._propagations.get(layer)
        curves = []
        for group, probe in enumerate(probes):
            pairs = spread.pairs(group) if spread else None
            losses = probe.losses(pairs)
            if spread is not None:  # rounding errors are independent, and need no such factor
                losses = np.minimum.accumulate(losses * spread.coherence(np.arange(len(losses))))
            if layer in self._rare:
                losses = losses + probe.missed(self._rare[layer][group])
            curves.append([losses, probe.rounding(pairs)])
        # If the backward pass ran but never reached the layer, the outputs do not depend on it.
        return np.asarray(np.sum(curves, axis=0) * (spread is None or spread.pairs(0) is not None))

    def correct(self, estimates: Mapping[str, float], measure: Callable[[int], float]) -> list[str]:
        """Raise the estimates of the layers that did far more harm than they said, and name those.

        ``estimates`` lists the replaced layers in the order in which they run. ``measure(n)`` is
        the true loss with the first n of them replaced. Stretches that lose too much are halved
        until the layers at fault are found.
        """
        names, known = list(estimates), {0: 0.0, len(estimates): measure(len(estimates))}
        floor, wrong = _NEGLIGIBLE * min(known[len(names)], 1e30), []
        pending = [(0, len(names))]
        while pending:
            start, stop = pending.pop()
            lost = min(known[stop], 1e30) - min(known[start], 1e30)
            expected = sum(estimates[name] for name in names[start:stop])
            if lost <= max(_WRONG * expected, floor):
                continue
            if stop - start == 1:
                self._corrections[names[start]] *= lost / max(expected, 1e-30)
                wrong.append(names[start])
            else:
                middle = (start + stop) // 2
                known[middle] = measure(middle)
                pending += [(start, middle), (middle, stop)]
        return wrong


def _typical_errors(groups: list[Probes]) -> dict[int, torch.Tensor]:
    errors = [probes.typical_errors() for probes in groups]
    return {rank: torch.stack([found[rank] for found in errors]) for rank in errors[0]}
