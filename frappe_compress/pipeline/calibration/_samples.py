"""Choosing the calibration inputs: as many as the layers need, and no more."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import nn

from frappe_compress.blocks._cost import Profile, profile
from frappe_compress.blocks._heads import Heads, selects
from frappe_compress.blocks._layout import Dense, outputs_of
from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import explained, output_tensors
from frappe_compress.pipeline.calibration._layer_fit import patch_size, positions_needed
from frappe_compress.pipeline.calibration._memory import peak_bytes

Draw = Callable[[int, bool], list[Batch]]  # (how many, whether batches may be split)

_SAMPLES = (32, 1024)  # for the fit, where they can be afforded
_FEWEST = 8
_WORK = 1.2e11  # MACs of one pass over the samples of the fit
_MOST_WORK = 4 * _WORK  # if a major layer would otherwise get fewer positions than it has inputs
_MAJOR = 0.01  # share of the model's MACs
_MACS_FOR_EACH_VALUE = 30  # what moving an activation through memory costs, counted in MACs
_OVERSUPPLY = 2  # neighbouring positions are alike, so layers get more than they sample
_MOST_HELD_OUT = 256
_MOST_ELEMENTS = 2**26  # of all held-out inputs together
_FORWARD_BYTES = 9e8  # of the activations that a batch of the fit holds at once
_BACKWARD_VALUES = 2**25  # in the inputs and outputs of all layers, for any other batch


@dataclass(frozen=True)
class Samples:
    """Inputs in random order, as single samples or, if those do not run, as the user's batches.

    Attributes
    ----------
    fit, held_out
        With only one sample, ``held_out`` is empty.
    kind
        ``"real"`` or ``"synthetic"``.
    profile
        The model's pass over ``example``.
    peak
        The bytes that this pass holds at once.
    """

    fit: list[Batch]
    held_out: list[Batch]
    kind: str
    example: Batch
    profile: Profile
    peak: int
    joinable: bool

    @classmethod
    def collect(
        cls, model: nn.Module, layers: Iterable[Dense], first: Batch, draw: Draw, kind: str
    ) -> Samples:
        name = "calibration" if kind == "real" else "example_input"
        example, joinable = small_example(model, first, name)
        if selects(example.run(model)):
            example = replace(example, observe=Heads(model, example))
        found = profile(model, example, name)
        count, peak = _count(found, layers, len(example)), peak_bytes(model, example)
        # Prefer as many samples as fit in one batch. Each layer is then fitted to the final blocks
        # before it, and not to rough ones.
        count = min(count, max(int(_FORWARD_BYTES * len(example) / max(peak, 1)), _SAMPLES[0]))
        spare = min(_MOST_HELD_OUT, _MOST_ELEMENTS * len(example) // max(example.elements(), 1))
        drawn = draw(count + max(spare if kind == "real" else min(spare, count // 2), 2), joinable)
        drawn = [replace(batch, observe=example.observe) for batch in drawn]
        if first.forward is None:  # with forward=, a batch may hold labels that are NaN
            check_finite(drawn, name)
        # Samples that the fit does not need are held out, and never fewer than an eighth of all.
        needed = math.ceil(count / len(drawn[0]))
        kept = max(min(needed, len(drawn) - math.ceil(len(drawn) / 8)), 1)
        return cls(drawn[:kept], drawn[kept:], kind, example, found, peak, joinable)

    def small(self, samples: Sequence[Batch]) -> list[Batch]:
        """Batches whose activations fit in memory all at once, as a backward pass needs."""
        groups = self._groups(samples, sum(self.profile.activations) / _BACKWARD_VALUES)
        return [self.join(group) for group in groups]

    def large(self) -> list[list[Batch]]:
        """The fit's samples, in groups that are as large as one forward pass can take."""
        return self._groups(self.fit, self.peak / _FORWARD_BYTES)

    def _groups(self, samples: Sequence[Batch], load: float) -> list[list[Batch]]:
        """Even groups of samples that can be joined. The example fills a group by ``load``."""
        if not self.joinable:
            return [[batch] for batch in samples]
        alike = defaultdict(list)
        for sample in samples:
            alike[sample.outline()].append(sample)
        groups = []
        for group in sorted(alike.values(), key=len, reverse=True):
            most = max(1, int(self.example.elements() / (load * group[0].elements() or 1e-9)))
            parts = -(-len(group) // most)
            groups += [
                group[n * len(group) // parts : (n + 1) * len(group) // parts] for n in range(parts)
            ]
        return groups

    @staticmethod
    def join(group: Sequence[Batch]) -> Batch:
        return group[0] if len(group) == 1 else Batch.join(group)

    def to_check(self) -> list[Batch]:
        """As many held-out samples as a quick check of a plan takes."""
        return self.held_out[: max(_FEWEST // 2, min(len(self.fit) // 2, 128))]


def small_example(model: nn.Module, first: Batch, name: str) -> tuple[Batch, bool]:
    """Two samples that the model runs on, and True; or else the whole batch, and False."""
    first = replace(first, target=None)
    with suppress(Exception):
        pair = first[:2]
        output_tensors(Batch.join([pair[:1], pair[-1:]]).run(model))
        return pair, True
    with explained(first, name):
        output = first.run(model)
    output_tensors(output)
    return first, False


def check_finite(batches: Iterable[Batch], name: str) -> None:
    for batch in batches:
        extremes = (
            v for t in batch.tensors() if t.is_floating_point() and t.numel() for v in t.aminmax()
        )
        if not all(map(torch.isfinite, extremes)):
            raise ValueError(f"{name} has NaN or infinite values; remove those samples")


def _count(found: Profile, layers: Iterable[Dense], samples: int) -> int:
    """The number of samples that gives each layer its positions, within the limit on work.

    A regression with fewer positions than inputs fits its samples and little else. That happens to
    wide layers on small maps, such as a ResNet's last ones, so the limit is raised for them.
    """
    needed = essential = 0.0
    for layer in layers:
        calls = found.calls.get(layer, ())
        if values := sum(math.prod(call.after) for call in calls):
            positions = values / outputs_of(layer) / samples
            needed = max(needed, _OVERSUPPLY * positions_needed(layer) / positions)
            if sum(call.macs for call in calls) >= _MAJOR * found.macs:
                essential = max(essential, patch_size(layer) / positions)
    work = max((found.macs + _MACS_FOR_EACH_VALUE * sum(found.activations)) / samples, 1)
    limit = _WORK if essential * work <= _WORK else _MOST_WORK
    affordable = max(limit / work, _FEWEST)
    return int(min(max(needed, _SAMPLES[0]), _SAMPLES[1], affordable))
