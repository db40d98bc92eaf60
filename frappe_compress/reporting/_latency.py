"""Timing forward passes."""

from __future__ import annotations

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import torch
from torch import nn

_WARM_UP = 2
_ROUNDS = (5, 200)


def _now() -> float:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(run: Callable[[], Any]) -> float:
    start = _now()
    run()
    return 1000 * (_now() - start)


def take_turns(runs: Sequence[Callable[[], float]], seconds: float = 2.0) -> list[float]:
    """The median of what each run returns. They alternate, so drift touches them alike."""
    rounds = [[run() for run in runs] for _ in range(_WARM_UP)][_WARM_UP:]
    deadline = _now() + seconds
    while len(rounds) < _ROUNDS[0] or (len(rounds) < _ROUNDS[1] and _now() < deadline):
        rounds.append([run() for run in runs])
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def layer_times(layers: Mapping[str, nn.Module], run: Callable[[], Any]) -> dict[str, float]:
    """Median milliseconds in each layer. The hooks cost a little, so totals are timed apart."""
    times: dict[nn.Module, list[float]] = defaultdict(list)

    def start(layer: nn.Module, args: Any) -> None:
        times[layer][-1] -= 1000 * _now()

    def stop(layer: nn.Module, args: Any, output: Any) -> None:
        times[layer][-1] += 1000 * _now()

    with ExitStack() as hooks:
        for layer in layers.values():
            hooks.enter_context(layer.register_forward_pre_hook(start))
            hooks.enter_context(layer.register_forward_hook(stop))
        for _ in range(_ROUNDS[0]):
            for layer in layers.values():
                times[layer].append(0.0)
            run()
    return {name: statistics.median(times[layer]) for name, layer in layers.items()}
