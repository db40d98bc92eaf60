"""The estimated loss of each layer at every rank. It knows nothing of costs or budgets."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from frappe_compress._settings import Settings
from frappe_compress.blocks._layout import Dense, Layout, dense_groups
from frappe_compress.measure._curves import Probes
from frappe_compress.measure._sensitivity import Measured

_WRONG = 1.5  # a measured loss this many times its estimate shows that the estimate was wrong
_NEGLIGIBLE = 0.15  # share of the plan's measured loss that is not worth tracing


class Losses:
    """With inputs, the loss is that of ``Fidelity``. Without, it is the weight's squared error."""

    def __init__(
        self, layers: Mapping[str, Dense], measured: Measured | None, settings: Settings
    ) -> None:
        self._layers = layers
        self._measured = measured
        self._settings = settings
        self._corrections = dict.fromkeys(layers, 1.0)
        self._curves: dict[tuple[Dense, Layout], np.ndarray] = {}
        total = sum(layer.weight.numel() for layer in layers.values())
        with settings.progress.stage("trying ranks", total) as tick:
            for layer in layers.values():
                layout = Layout.of(layer, settings.form)
                self._curves[layer, layout] = self._curve(layer, layout)
                tick(layer.weight.numel())

    def at(self, name: str, rank: int, form: str, int8: bool) -> float:
        layer = self._layers[name]
        layout = Layout.of(layer, form)
        if (layer, layout) not in self._curves:
            self._curves[layer, layout] = self._curve(layer, layout)
        loss, rounding = self._curves[layer, layout][:, min(rank, layout.largest_saving_rank)]
        loss *= self._corrections[name]
        return float(loss + rounding if int8 else loss)

    def _curve(self, layer: Dense, layout: Layout) -> np.ndarray:
        """Two rows over the ranks: the loss in float, and what int8 adds to it."""
        largest = layout.largest_saving_rank
        curve = np.zeros((2, largest + 1))
        weights = dense_groups(layer, layout.shape)
        sensitivity = None
        if self._measured is None:
            weights = weights / (float(weights.norm()) or 1.0)
        else:
            sensitivity = self._measured.layers[layer]
            if self._measured.has_gradients and not sensitivity.has_gradients:
                return curve  # the outputs do not depend on the layer
        for group, weight in enumerate(weights):
            whitening = sensitivity.whitening(weight, group) if sensitivity else None
            probes = Probes(weight, whitening, largest, self._settings.seed)
            pairs = sensitivity.pairs(group) if sensitivity else None
            coherence = sensitivity.coherence if sensitivity else 1.0
            curve[0] += probes.losses(pairs) * coherence
            curve[1] += probes.rounding()  # its errors are independent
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
