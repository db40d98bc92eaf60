"""The one place that times a model, or one of its layers, in a runtime."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from frappe_compress._cache import cached
from frappe_compress._checks import check_choice
from frappe_compress._state import seeded
from frappe_compress.backends._clock import Timer, take_turns
from frappe_compress.backends._fingerprint import describe, device_name, machine
from frappe_compress.backends._onnxruntime import OnnxRuntime
from frappe_compress.backends._openvino import OpenVino
from frappe_compress.backends._runtime import Runtime
from frappe_compress.backends._target import BFLOAT16, PRECISIONS, Target, Torch
from frappe_compress.blocks import Dense, placeholder
from frappe_compress.model import Call

_FOR_FILES = (*map(OnnxRuntime, PRECISIONS), *map(OpenVino, (*PRECISIONS, BFLOAT16)))
TARGETS: dict[str, Target] = {target.name: target for target in (Torch(), *_FOR_FILES)}
RUNTIMES = tuple(TARGETS)

_YARDSTICK = (1, 64, 32, 32)  # the input of a convolution that shows how fast the machine is
_MODEL_SECONDS = 1.5
_METHOD = 6  # raise it when the rewrites or timers change, so that cached times are measured again


def target_named(runtime: Any) -> Target:
    check_choice(runtime, "runtime", RUNTIMES)
    TARGETS[runtime].require(f"runtime={runtime!r}")
    return TARGETS[runtime]


def runtime_named(runtime: Any, purpose: str) -> Runtime:
    """In float."""
    runtimes = {target.name: target for target in _FOR_FILES if target.name == target.runtime}
    check_choice(runtime, "runtime", tuple(runtimes))
    runtimes[runtime].require(purpose)
    return runtimes[runtime]


def compare(timers: Sequence[Timer]) -> list[float]:
    """Milliseconds of whole models, of which the first should be the dense one."""
    return take_turns(timers, _MODEL_SECONDS)


def time_layer(
    layers: tuple[Any, Dense],
    call: Call,
    form: str,
    ranks: Sequence[int],
    target: Target,
    seconds: float,
) -> list[float]:
    """Milliseconds of one call of a layer, and then of a block at each rank. They are cached.

    ``layers`` are the model's own module and the plain layer that equals it.
    """
    original, layer = layers
    settings = (describe(original), call, form, tuple(ranks))

    def measure() -> list[float]:
        widths = [target.width(layer, rank) for rank in ranks]
        distinct = sorted(set(widths))
        blocks = [placeholder(layer, width, form) for width in distinct]
        timers = target.layer_timers(original, [layer, *blocks], call)
        times = at_usual_speed(timers, target, layer.weight.device, seconds)
        dense, *of_blocks = target.layer_times(times)
        return [dense, *(of_blocks[distinct.index(width)] for width in widths)]

    return cached("timings", (settings, environment(target)), measure)


def at_usual_speed(
    timers: Sequence[Timer], target: Target, device: torch.device, seconds: float
) -> list[float]:
    """Milliseconds that can be compared with those of another call, or another day.

    A shared machine can run a third slower for seconds on end. So one fixed convolution takes
    turns with the timers, and all times are scaled by how far it is from its cached time.
    """
    with seeded(0):
        layer = nn.Conv2d(_YARDSTICK[1], _YARDSTICK[1], 3, padding=1, device="cpu")
    layer.to(device, torch.float32)
    once = target.layer_timers(layer, [layer], Call(0, _YARDSTICK, _YARDSTICK, True))[0]

    def yardstick() -> float:
        return min(once(), once())  # the first run also refills the CPU's caches

    *times, now = take_turns([*timers, yardstick], seconds)
    settings = "yardstick", device_name(device), environment(target)
    return [time * cached("timings", settings, lambda: now) / now for time in times]


def environment(target: Target) -> tuple[Any, ...]:
    """Everything besides the layer that a time depends on."""
    return machine(), target.name, _METHOD, target.version(), torch.get_num_threads()
