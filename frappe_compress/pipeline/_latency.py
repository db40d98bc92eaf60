"""Costs in measured milliseconds."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial

import numpy as np
import torch
from torch import nn

from frappe_compress._cache import remembered
from frappe_compress._settings import Settings
from frappe_compress.blocks._block import placeholder
from frappe_compress.blocks._layout import Choice, Dense, Layout
from frappe_compress.data._batch import Batch
from frappe_compress.model._cost import Call, profile
from frappe_compress.model._intercept import relink
from frappe_compress.model._select import Selection
from frappe_compress.runtime._clock import Timer
from frappe_compress.runtime._fingerprint import code_of, describe
from frappe_compress.runtime._heap import in_slower_state
from frappe_compress.runtime._stopwatch import (
    TORCH,
    Timers,
    at_usual_speed,
    compare,
    device_of,
    environment,
    time_layer,
)

VECTOR = 16  # the most channels that a CPU handles at once
SMALL_RANKS = (2, 4, 8, 16, 24, 32)  # timed one by one; 24 also shows what a half-full vector costs
_LAYER_SECONDS = 5.0  # for timing all layers, beyond the fewest rounds
_LIVE_OUTPUTS = 16  # a run is taken to hold at most this many of its largest layer's outputs

Plan = frozenset[tuple[Dense, Choice]]


class Latency:
    """Each layer is timed alone at a few ranks, and the whole model whenever its total is asked."""

    def __init__(
        self,
        model: nn.Module,
        selection: Selection,
        example: Batch,
        runtime: str,
        settings: Settings,
    ) -> None:
        form, progress = settings.form, settings.progress
        self._model, self._example, self._runtime = model, example, runtime
        self._progress, self._timers = progress, Timers(model, example, runtime)
        self._originals = {m: selection.originals[name] for name, m in selection.layers.items()}
        self._asked: Counter[Plan] = Counter()
        self._last_timer: dict[Plan, Timer] = {}
        self._profile = profile(model, example)
        self._times: dict[tuple[Dense, Layout], dict[int, float]] = {}
        self._dense: dict[Dense, float] = {}
        layers = list(selection.layers.values())
        # Layers of one shape are timed once, so the shapes that do most work get the most time.
        self._seconds: dict[Call, float] = defaultdict(float)
        for layer in layers:
            for call in self._profile.calls.get(layer, ()):
                self._seconds[call] += _LAYER_SECONDS * call.macs / max(self._profile.macs, 1)
        with progress.stage(f"timing layers in {runtime}", len(layers)) as tick:
            for layer in layers:
                self._shares(layer, form)
                tick(1)

    @cached_property
    def _timer(self) -> Timer:
        return self._timers.of({}, self._as_given)

    @contextmanager
    def _as_given(self) -> Iterator[None]:
        """The model with the user's own layers, which may do more work than the plain ones."""
        with ExitStack() as undo:
            relink(self._model, self._originals, undo)
            yield

    def _shares(self, layer: Dense, form: str) -> dict[int, float]:
        """A block's time at a few ranks, as a share of the layer's."""
        layout = Layout.of(layer, form)
        if (layer, layout) not in self._times:
            largest = max(layout.largest_saving_rank, 1)
            large = (int(largest * share) // VECTOR * VECTOR for share in (0.3, 0.6))
            ranks = sorted({1, *(r for r in (*SMALL_RANKS, *large) if 0 < r <= largest)})
            ranks = ranks[-7:] if largest > 4 else ranks
            times = np.zeros(len(ranks) + 1)
            for call in self._profile.calls.get(layer, ()):
                pair = self._originals[layer], layer
                times += time_layer(pair, call, form, ranks, self._runtime, self._seconds[call])
            dense, *blocks = times.tolist()
            self._dense.setdefault(layer, dense)
            self._times[layer, layout] = {
                r: t / (dense or 1) for r, t in zip(ranks, blocks, strict=True)
            }
        return self._times[layer, layout]

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        if choice is None:
            return self._dense[layer]
        rank, shares = choice[0], self._shares(layer, choice[1])
        if rank in shares or rank < max(r for r in shares if r <= SMALL_RANKS[-1]):
            return self._dense[layer] * shares[min(r for r in shares if r >= rank)]
        # For larger ranks, round up to a multiple of VECTOR and interpolate between the timed ones.
        # If a half-filled vector was slower than a full one at rank 24, apply that factor too.
        full = [r for r in shares if r % VECTOR == 0] or [max(shares)]
        padded, (last, *before) = -(-rank // VECTOR) * VECTOR, reversed(full)
        share = float(np.interp(padded, full, [shares[r] for r in full]))
        if padded > last:
            lower = (before[-1], shares[before[-1]]) if before else (0, 0.0)
            share += (padded - last) * max(shares[last] - lower[1], 0) / (last - lower[0])
        if rank % VECTOR and 24 in shares and 32 in shares:
            share *= max(shares[24] / shares[32], 1.0)
        return self._dense[layer] * share

    def total(self, choices: Mapping[Dense, Choice]) -> float:
        dense = self._remembered({}, 0, self._dense_total)
        if not (plan := frozenset(choices.items())):
            return dense
        self._asked[plan] += 1
        return dense * self._remembered(choices, self._asked[plan], partial(self._share, plan))

    def _dense_total(self) -> float:
        return at_usual_speed([self._timer], self._runtime, device_of(self._model), 0.5)[0]

    def _share(self, plan: Plan) -> float:
        if plan not in self._last_timer:
            blocks = {self._originals[m]: placeholder(m, *choice) for m, choice in plan}
            self._last_timer = {plan: self._timers.of(blocks, self._as_given)}

        def share() -> float:
            dense, planned = compare([self._timer, self._last_timer[plan]])
            return planned / dense

        if self._runtime != TORCH:  # onnxruntime keeps its memory from run to run
            return share()
        largest = max(self._profile.activations, default=0)
        return in_slower_state(share, _LIVE_OUTPUTS * largest * torch.float32.itemsize)

    def _remembered(
        self, choices: Mapping[Dense, Choice], attempt: int, measure: Callable[[], float]
    ) -> float:
        """A whole model's times are cached too, by all that can be seen of the model and plan."""
        calls = [(found, choices.get(layer)) for layer, found in self._profile.calls.items()]  # type: ignore[call-overload]
        with self._as_given():
            model = describe(self._model), code_of(self._example.forward)
        settings = model, calls, attempt, environment(self._runtime)
        with self._progress.stage(f"timing the model in {self._runtime}", 1) as tick:
            tick(0)
            return remembered("timings", settings, measure)
