"""Timing that is steady on a noisy machine."""

from __future__ import annotations

import statistics
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import nn

from frappe_compress.model import Forward, intercepted

Timer = Callable[[], float]  # runs something once, and returns its milliseconds

_ROUNDS = (5, 200)  # the fewest and the most


def _now(device: torch.device | None) -> float:
    if device is None or device.type in ("cpu", "meta"):
        return time.perf_counter()
    backend = getattr(torch, device.type)
    if device.index is None or device.type == "mps":  # which has one device, and takes none
        backend.synchronize()
    else:
        backend.synchronize(device)
    return time.perf_counter()


def timed(run: Callable[[], Any], device: torch.device | None = None) -> float:
    """Milliseconds until ``run`` has finished its work on ``device``."""
    start = _now(device)
    run()
    return 1000 * (_now(device) - start)


def take_turns(timers: Sequence[Timer], seconds: float) -> list[float]:
    """Typical milliseconds of each timer, from at least five rounds and about ``seconds``.

    They alternate, and each is taken as a ratio to the first one in the same round. A slow spell
    of the machine therefore cancels out.
    """
    for timer in timers:  # the first call allocates memory and picks kernels
        timer()
    seen: list[list[float]] = []
    deadline = time.perf_counter() + seconds
    while len(seen) < _ROUNDS[0] or (len(seen) < _ROUNDS[1] and time.perf_counter() < deadline):
        seen.append([timer() for timer in timers])
    first = statistics.median(times[0] for times in seen)
    return [
        first * statistics.median(times[index] / times[0] for times in seen)
        for index in range(len(timers))
    ]


def layer_times(
    layers: Mapping[str, nn.Module], run: Callable[[], Any], device: torch.device
) -> dict[str, float]:
    """Milliseconds in each layer during one run. Watching costs a little, so time totals apart."""
    times: dict[nn.Module, float] = defaultdict(float)

    def call(layer: nn.Module, forward: Forward, input: Any) -> Any:
        start = _now(device)
        output = forward(input)
        times[layer] += 1000 * (_now(device) - start)
        return output

    with intercepted(layers.values(), call):
        run()
    return {name: times[layer] for name, layer in layers.items()}
