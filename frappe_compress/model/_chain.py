"""Finding the longest stretch of a model in which each module takes only the last one's output.

Along such a chain, samples can be held between two modules and need not run from the start again.
Late modules have small activations, so far more samples fit in memory there.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.core import Batch
from frappe_compress.model._intercept import Traced, stopped_at, traced


@dataclass(frozen=True)
class Link:
    """A module, the given layers inside it, and the values that one sample holds while it runs."""

    module: nn.Module
    layers: list[nn.Module]
    values: int


def find_chain(model: nn.Module, layers: Collection[nn.Module], pair: Batch) -> list[Link]:
    """The chain with the most of ``layers``, on a batch of two. It may be empty."""
    with suppress(Exception):  # some modules take no hooks, or do not run on their own
        calls = _longest_run(traced(model, pair), layers, len(pair))
        if calls and _runs_alone(model, [call.module for call in calls], pair):
            return [_link(call, layers, len(pair)) for call in calls]
    return []


def _longest_run(root: Traced, layers: Collection[nn.Module], samples: int) -> list[Traced]:
    """Calls that each take the last one's output. The first and the last hold some ``layers``."""
    everywhere = Counter(_inside(root, layers))
    runs: list[list[Traced]] = [[]]
    for call in itertools.chain(*(_pieces(child, layers) for child in root.children)):
        inside = Counter(_inside(call, layers))
        shares_layers = any(everywhere[layer] > count for layer, count in inside.items())
        batched = call.input and call.output and call.input.shape[:1] == (samples,)
        if shares_layers or not batched:
            runs.append([])
        elif runs[-1] and runs[-1][-1].output == call.input:
            runs[-1].append(call)
        else:
            runs.append([call] if inside else [])
    best = max(runs, key=lambda run: sum(len(_inside(call, layers)) for call in run))
    while best and not _inside(best[-1], layers):
        best.pop()
    return best


def _pieces(call: Traced, layers: Collection[nn.Module]) -> Iterator[Traced]:
    """The call; or its parts, if it only passes values along them or holds most of the layers."""
    given = [call.input, *(child.output for child in call.children)]
    taken = [*(child.input for child in call.children), call.output]
    passes_along = None not in given and given == taken
    holds_most = 2 * len(_inside(call, layers)) > len(layers) > 2
    if call.children and (passes_along or holds_most):
        for child in call.children:
            yield from _pieces(child, layers)
    else:
        yield call


def _inside(call: Traced, layers: Collection[nn.Module]) -> list[nn.Module]:
    """Those of ``layers`` that run within ``call``, as often as they do."""
    return [inner.module for inner in _within(call) if inner.module in layers]


def _within(call: Traced) -> Iterator[Traced]:
    yield call
    for child in call.children:
        yield from _within(child)


def _link(call: Traced, layers: Collection[nn.Module], samples: int) -> Link:
    ends = [end for inner in _within(call) for end in (inner.input, inner.output) if end]
    sizes = [end.shape.numel() for end in ends]
    values = 3 * (sizes[0] + max(sizes))
    return Link(call.module, list(dict.fromkeys(_inside(call, layers))), values // samples)


def _runs_alone(model: nn.Module, modules: list[nn.Module], pair: Batch) -> bool:
    """Whether the modules give the model's own values for a sample that it did not run on last."""
    start = input_of(modules[0], model, pair)
    end = input_of(modules[-1], model, pair)
    wanted: Tensor = modules[-1](end)[1:]
    input_of(modules[-1], model, pair[:1])
    got = nn.Sequential(*modules)(start[1:])
    limit = max(1e-3, 8 * torch.finfo(got.dtype).eps)
    return bool(got.shape == wanted.shape and torch.dist(got, wanted) <= limit * wanted.norm())


def input_of(module: nn.Module, model: nn.Module, batch: Batch) -> Tensor:
    """Run the model only as far as ``module``."""
    with same_noise():
        return stopped_at(module, lambda: batch.run(model))
