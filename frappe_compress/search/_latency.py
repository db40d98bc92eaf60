"""Costs in measured milliseconds."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import nn

from frappe_compress._cache import cached
from frappe_compress._memory import release_memory
from frappe_compress._settings import Settings
from frappe_compress.backends import (
    Around,
    Target,
    Timer,
    Torch,
    at_usual_speed,
    code_of,
    compare,
    describe,
    device_of,
    environment,
    in_slower_state,
    time_layer,
)
from frappe_compress.blocks import Choice, Dense, Layout, placeholder
from frappe_compress.core import Batch
from frappe_compress.model import Call, Selection, profile

VECTOR = 16  # the most channels that a CPU handles at once
SMALL_RANKS = (2, 4, 8, 16, 24, 32)  # timed one by one; 24 also shows what a half-full vector costs
_LAYER_SECONDS = 5.0  # for timing all layers, beyond the fewest rounds
_LIVE_OUTPUTS = 16  # a run is taken to hold at most this many of its largest layer's outputs

_Key = frozenset[tuple[Dense, Choice]]


class Latency:
    """Each layer is timed alone at a few ranks, and the whole model whenever its total is asked."""

    def __init__(
        self,
        model: nn.Module,
        selection: Selection,
        as_given: Around,
        example: Batch,
        target: Target,
        settings: Settings,
    ) -> None:
        """``as_given`` gives the model its own layers, which may do more work than plain ones."""
        self._as_given = as_given
        self._model = model
        self._example = example
        self._target = target
        self._progress = settings.progress
        self._timers = target.model_timers(model, example.to(model))
        self._originals = {
            layer: selection.originals[name] for name, layer in selection.layers.items()
        }
        self._asked: Counter[_Key] = Counter()
        self._last_timer: dict[_Key, Timer] = {}
        self._profile = profile(model, example)
        self._times: dict[tuple[Dense, Layout], dict[int, float]] = {}
        self._dense: dict[Dense, float] = {}
        # Layers of one shape are timed once, so the shapes that do most work get the most time.
        self._seconds: dict[Call, float] = defaultdict(float)
        for layer in self._originals:
            for call in self._profile.calls.get(layer, ()):
                self._seconds[call] += _LAYER_SECONDS * call.macs / max(self._profile.macs, 1)
        with self._progress.stage(f"timing layers in {target.name}", len(self._originals)) as tick:
            for layer in self._originals:
                self._shares(layer, settings.form)
                tick(1)

    @cached_property
    def _timer(self) -> Timer:
        return self._timers({}, self._as_given)

    def unload(self) -> None:
        vars(self).pop("_timer", None)
        self._last_timer = {}

    def _shares(self, layer: Dense, form: str) -> dict[int, float]:
        """A block's time at a few ranks, as a share of the layer's."""
        layout = Layout.of(layer, form)
        if (layer, layout) not in self._times:
            ranks = _ranks_to_time(layout)
            pair = self._originals[layer], layer
            times = np.zeros(len(ranks) + 1)
            for call in self._profile.calls.get(layer, ()):
                times += time_layer(pair, call, form, ranks, self._target, self._seconds[call])
            dense, *blocks = times.tolist()
            self._dense.setdefault(layer, dense)
            shares = [time / (dense or 1) for time in blocks]
            self._times[layer, layout] = dict(zip(ranks, shares, strict=True))
        return self._times[layer, layout]

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        if choice is None:
            return self._dense[layer]
        rank, form = choice
        share = _share_at(rank, self._shares(layer, form))
        return self._dense[layer] * share

    def total(self, choices: Mapping[Dense, Choice]) -> float:
        dense = self._cached({}, 0, self._dense_total)
        if not choices:
            return dense
        plan = frozenset(choices.items())
        self._asked[plan] += 1
        return dense * self._cached(choices, self._asked[plan], partial(self._share, plan))

    def _dense_total(self) -> float:
        return at_usual_speed([self._timer], self._target, device_of(self._model), 0.5)[0]

    def _share(self, plan: _Key) -> float:
        if plan not in self._last_timer:
            blocks = {self._originals[layer]: placeholder(layer, *choice) for layer, choice in plan}
            self._last_timer.clear()
            release_memory()
            self._last_timer = {plan: self._timers(blocks, self._as_given)}

        def share() -> float:
            dense, planned = compare([self._timer, self._last_timer[plan]])
            return planned / dense

        if not isinstance(self._target, Torch):  # onnxruntime keeps its memory from run to run
            return share()
        largest = max(self._profile.activations, default=0)
        return in_slower_state(share, _LIVE_OUTPUTS * largest * torch.float32.itemsize)

    def _cached(
        self, choices: Mapping[Dense, Choice], attempt: int, measure: Callable[[], float]
    ) -> float:
        """A whole model's times are cached too, by all that can be seen of the model and plan."""
        layers: dict[Any, list[Call]] = self._profile.calls
        calls = [(layers[layer], choices.get(layer)) for layer in layers]
        with self._as_given():
            model = describe(self._model), code_of(self._example.forward)
        settings = model, calls, attempt, environment(self._target)
        with self._progress.stage(f"timing the model in {self._target.name}", 1) as tick:
            tick(0)
            return cached("timings", settings, measure)


def _ranks_to_time(layout: Layout) -> list[int]:
    largest = max(layout.largest_saving_rank, 1)
    large = [int(largest * share) // VECTOR * VECTOR for share in (0.3, 0.6)]
    ranks = sorted({rank for rank in (1, *SMALL_RANKS, *large) if 0 < rank <= largest})
    return ranks[-7:]


def _share_at(rank: int, shares: Mapping[int, float]) -> float:
    """A block's share of the time at any rank, from the ``shares`` at the timed ranks."""
    largest_small = max(timed for timed in shares if timed <= SMALL_RANKS[-1])
    if rank in shares or rank < largest_small:
        return shares[min(timed for timed in shares if timed >= rank)]
    # A larger rank is rounded up to full vectors, and lies on the line through the timed ones.
    padded = math.ceil(rank / VECTOR) * VECTOR
    full = [timed for timed in shares if timed % VECTOR == 0] or [max(shares)]
    share = float(np.interp(padded, full, [shares[timed] for timed in full]))
    last = full[-1]
    if padded > last:
        before = full[-2] if len(full) > 1 else 0
        rise = max(shares[last] - shares.get(before, 0.0), 0)
        share += (padded - last) * rise / (last - before)
    # If a half-filled vector was slower than a full one at rank 24, apply that factor too.
    if rank % VECTOR and 24 in shares and 32 in shares:
        share *= max(shares[24] / shares[32], 1.0)
    return share
