"""The estimated loss of each layer at every rank. It knows nothing of costs or budgets."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import nn

from frappe_compress._settings import Settings
from frappe_compress.blocks import Dense, Layout, dense_groups
from frappe_compress.sensitivity._coherence import Coherence, Errors, coherences
from frappe_compress.sensitivity._curves import Probes
from frappe_compress.sensitivity._rare import rare_filters
from frappe_compress.sensitivity._sensitivity import Measured

_WRONG = 1.5  # a measured loss this many times its estimate shows that the estimate was wrong
_NEGLIGIBLE = 0.15  # share of the plan's measured loss that is not worth tracing


class Losses:
    """With inputs, the loss is that of ``Fidelity``. Without, it is the weight's squared error."""

    def __init__(
        self,
        model: nn.Module,
        layers: Mapping[str, Dense],
        measured: Measured | None,
        settings: Settings,
    ) -> None:
        self._layers = layers
        self._measured = measured
        self._settings = settings
        self._corrections = dict.fromkeys(layers, 1.0)
        self._rare = rare_filters(measured) if measured else {}
        self._curves: dict[tuple[Dense, Layout], np.ndarray] = {}
        errors: dict[Dense, Errors] = {}
        total = sum(layer.weight.numel() for layer in layers.values())
        with settings.progress.stage("trying ranks", total) as tick:
            for layer in layers.values():
                layout = Layout.of(layer, settings.form)
                probes = self._probes(layer, layout)
                self._curves[layer, layout] = self._curve(layer, layout, probes)
                if probes and measured is not None:
                    errors[layer] = _joined([group.errors() for group in probes])
                tick(layer.weight.numel())
        self._coherences: dict[Dense, Coherence] = {}
        if measured is not None:
            self._coherences = coherences(model, errors, measured, settings)
        for (layer, _), curve in self._curves.items():
            self._add_up(layer, curve)

    def at(self, name: str, rank: int, form: str, int8: bool) -> float:
        layer = self._layers[name]
        layout = Layout.of(layer, form)
        if (layer, layout) not in self._curves:
            curve = self._curve(layer, layout, self._probes(layer, layout))
            self._add_up(layer, curve)
            self._curves[layer, layout] = curve
        curve = self._curves[layer, layout]
        seen, rounding, missed = curve[:, min(rank, layout.largest_saving_rank)]
        loss = (seen + missed) * self._corrections[name]
        return float(loss + rounding if int8 else loss)

    def _add_up(self, layer: Dense, curve: np.ndarray) -> None:
        """Scale the loss in float by the layer's coherence. Errors of rounding are independent."""
        if layer in self._coherences:
            curve[0] = self._coherences[layer].scale(curve[0])

    def _probes(self, layer: Dense, layout: Layout) -> list[Probes]:
        """Those of each group, or none if the outputs do not depend on the layer."""
        weights = dense_groups(layer, layout.shape)
        largest = layout.largest_saving_rank
        seed = self._settings.seed
        if self._measured is None:
            weights = weights / (float(weights.norm()) or 1.0)
            return [Probes(weight, None, largest, seed) for weight in weights]
        sensitivity = self._measured.layers[layer]
        if self._measured.has_gradients and not sensitivity.has_gradients:
            return []
        return [
            Probes(weight, sensitivity.whitening(weight, group), largest, seed)
            for group, weight in enumerate(weights)
        ]

    def _curve(self, layer: Dense, layout: Layout, probes: list[Probes]) -> np.ndarray:
        """Three rows over the ranks: the loss in float, and what int8 and rare classes add."""
        curve = np.zeros((3, layout.largest_saving_rank + 1))
        for group, probe in enumerate(probes):
            pairs = self._measured.layers[layer].pairs(group) if self._measured else None
            curve[0] += probe.losses(pairs)
            curve[1] += probe.rounding()
            if layer in self._rare:
                curve[2] += probe.missed(self._rare[layer][group])
        return curve

    def correct(self, estimates: Mapping[str, float], measure: Callable[[int], float]) -> list[str]:
        """Raise the estimates of the layers that did far more harm than they said, and name those.

        ``estimates`` lists the replaced layers in the order in which they run. ``measure(n)`` is
        the true loss with the first n of them replaced. Stretches that lose too much are halved
        until the layers at fault are found.
        """
        names = list(estimates)
        known = {0: 0.0, len(names): measure(len(names))}
        floor = _NEGLIGIBLE * min(known[len(names)], 1e30)
        wrong = []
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


def _joined(groups: list[Errors]) -> Errors:
    return {rank: torch.stack([errors[rank] for errors in groups]) for rank in groups[0]}
