"""Finding the longest stretch of a model in which each module takes only the last one's output.

Along such a chain, samples can be held between two modules and need not run from the start again.
Late modules have small activations, so far more samples fit in memory there.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.data._batch import Batch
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
        root = traced(model, pair)
        everywhere = Counter(call.module for call in _within(root))

        def inside(call: Traced) -> list[nn.Module]:
            return [found.module for found in _within(call) if found.module in layers]

        def pieces(call: Traced) -> Iterator[Traced]:
            ends = [
                call.input,
                *(e for c in call.children for e in (c.input, c.output)),
                call.output,
            ]
            chained = all(
                a is not None and a == b for a, b in zip(ends[::2], ends[1::2], strict=True)
            )
            if call.children and (
                chained or 2 * len(inside(call)) > len(layers) > 2 or call is root
            ):
                yield from (piece for child in call.children for piece in pieces(child))
            else:
                yield call

        runs: list[list[Traced]] = [[]]
        for call in pieces(root):
            alone = all(everywhere[m] == n for m, n in Counter(inside(call)).items())
            usable = call.input and call.output and alone and call.input.shape[:1] == (len(pair),)
            if not (usable and runs[-1] and runs[-1][-1].output == call.input):
                runs.append([])
            if usable and (runs[-1] or inside(call)):
                runs[-1].append(call)
        best = max(runs, key=lambda run: sum(len(inside(call)) for call in run))
        while best and not inside(best[-1]):
            best.pop()
        if best and _runs_alone(model, [call.module for call in best], pair):
            return [
                Link(c.module, list(dict.fromkeys(inside(c))), _values(c) // len(pair))
                for c in best
            ]
    return []


def _within(call: Traced) -> Iterator[Traced]:
    yield call
    for child in call.children:
        yield from _within(child)


def _values(call: Traced) -> int:
    ends = [
        end.shape.numel() for found in _within(call) for end in (found.input, found.output) if end
    ]
    return 3 * (ends[0] + max(ends))


def _runs_alone(model: nn.Module, modules: list[nn.Module], pair: Batch) -> bool:
    """Whether the modules give the model's own values for a sample that it did not run on last."""
    start, end = (input_of(m, model, pair) for m in (modules[0], modules[-1]))
    wanted: Tensor = modules[-1](end)[1:]
    input_of(modules[-1], model, pair[:1])
    got = nn.Sequential(*modules)(start[1:])
    limit = max(1e-3, 8 * torch.finfo(got.dtype).eps)
    return bool(got.shape == wanted.shape and torch.dist(got, wanted) <= limit * wanted.norm())


def input_of(module: nn.Module, model: nn.Module, batch: Batch) -> Tensor:
    """Run the model only as far as ``module``."""
    with same_noise():
        return stopped_at(module, lambda: batch.run(model))
