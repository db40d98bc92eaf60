"""The one place that times a model, or one of its layers, in a runtime."""

from __future__ import annotations

import os
import platform
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from frappe_compress._cache import remembered
from frappe_compress._checks import check_choice
from frappe_compress._state import plain_tensors, seeded
from frappe_compress.blocks._block import CPBlock, empty_block
from frappe_compress.blocks._cost import Call
from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._swap import swapped
from frappe_compress.data._batch import Batch
from frappe_compress.runtime._clock import Timer, take_turns, timed
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._layer_graph import layer_graph
from frappe_compress.runtime._onnx import Session, export, feed, require_onnx

TORCH, ONNX, INT8 = RUNTIMES = ("torch", "onnxruntime", "onnxruntime-int8")

_YARDSTICK = (1, 64, 32, 32)  # the input of a convolution that shows how fast the machine is
_MODEL_SECONDS = 1.5


def check_runtime(runtime: Any) -> None:
    check_choice(runtime, "runtime", RUNTIMES)
    if runtime != TORCH:
        require_onnx(f"runtime={runtime!r}")


def device_of(model: nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


def graph_timer(graph: Any, batch: Batch) -> Timer:
    session = Session(graph)
    run = partial(session.session.run, None, feed(session.names, batch))
    run()  # onnxruntime plans its memory in the first run, and allocates it anew in the second
    return partial(timed, run)


def model_timer(
    model: nn.Module, blocks: Mapping[Any, nn.Module], batch: Batch, runtime: str
) -> Timer:
    """Times ``model``, which must be in eval mode, with ``blocks`` in place of their layers."""
    batch = batch.to(model)
    if runtime == TORCH:

        def run() -> float:
            with swapped(model, blocks):
                return timed(partial(batch.map(torch.clone).call, model), device_of(model))

        return run
    with swapped(model, blocks):
        graph = export(model, batch)
    return graph_timer(Quantiser(graph, [batch]).graph() if runtime == INT8 else graph, batch)


def compare(timers: Sequence[Timer]) -> list[float]:
    """Milliseconds of whole models, of which the first should be the dense one."""
    return take_turns(timers, _MODEL_SECONDS)


def placeholder(layer: Dense, rank: int, form: str) -> CPBlock:
    """A block that takes as long as a fitted one. Its weights keep values at an ordinary size."""
    block = empty_block(layer, rank, form, True)
    with seeded(0), plain_tensors():
        for weight in block.parameters():
            noise = torch.randn(weight.shape, device="cpu") / weight[0].numel() ** 0.5
            weight.copy_(noise * (0.1 if weight.ndim == 1 else 1.0))
    return block


def time_layer(
    layer: Dense, call: Call, form: str, ranks: Sequence[int], runtime: str, seconds: float
) -> list[float]:
    """Milliseconds of one call of ``layer``, and then of a block at each rank. They are cached."""
    weight = layer.weight
    layout = (call.channels_last, weight.stride(), weight.dtype, _device_name(weight.device))
    settings = (repr(layer), call.before, form, tuple(ranks), layout * (runtime == TORCH))

    def measure() -> list[float]:
        modules = [layer, *(placeholder(layer, rank, form) for rank in ranks)]
        timers = _layer_timers(modules, call, runtime)
        times = at_usual_speed(timers, runtime, weight.device, seconds)
        if runtime == TORCH:
            return times
        *times, overhead = times
        return [time - min(overhead, 0.8 * min(times)) for time in times]

    return remembered("timings", (settings, environment(runtime)), measure)


def _layer_timers(modules: Sequence[Any], call: Call, runtime: str) -> list[Timer]:
    """A timer for a dense layer and each block after it. In onnxruntime, one for no layer too."""
    weight = modules[0].weight
    with seeded(0):
        inputs = torch.rand(call.before, device="cpu")
    if runtime == TORCH:
        inputs = inputs.to(weight)
        if call.channels_last:
            inputs = inputs.movedim(1, -1).contiguous().movedim(-1, 1)
        return [partial(timed, partial(m.forward, inputs), weight.device) for m in modules]
    spatial, int8 = not isinstance(modules[0], nn.Linear), runtime == INT8
    if spatial and inputs.ndim < weight.ndim:
        inputs = inputs[None]
    rows = [*(list(m) if isinstance(m, CPBlock) else [m] for m in modules), []]
    graphs = [layer_graph(row, inputs.shape, spatial, int8) for row in rows]
    if int8:
        inputs = (255 * inputs.movedim(1, -1 if spatial else 1)).byte()
    return [graph_timer(graph, Batch((inputs,), len(inputs))) for graph in graphs]


def at_usual_speed(
    timers: Sequence[Timer], runtime: str, device: torch.device, seconds: float
) -> list[float]:
    """Milliseconds that can be compared with those of another call, or another day.

    A shared machine can run a third slower for seconds on end. So one fixed convolution takes
    turns with the timers, and all times are scaled by how far it is from its cached time.
    """
    with seeded(0):
        layer = nn.Conv2d(_YARDSTICK[1], _YARDSTICK[1], 3, padding=1, device="cpu")
    layer.to(device, torch.float32)
    once = _layer_timers([layer], Call(0, _YARDSTICK, _YARDSTICK, True), runtime)[0]

    def yardstick() -> float:
        return min(once(), once())  # the first run also refills the CPU's caches

    *times, now = take_turns([*timers, yardstick], seconds)
    settings = "yardstick", _device_name(device), environment(runtime)
    return [time * remembered("timings", settings, lambda: now) / now for time in times]


def environment(runtime: str) -> tuple[Any, ...]:
    """Everything besides the layer that a time depends on."""
    library = torch.__version__ if runtime == TORCH else _version("onnxruntime")
    return _machine(), runtime, str(library), torch.get_num_threads()


@cache
def _version(library: str) -> str:
    return str(__import__(library).__version__)


@cache
def _machine() -> tuple[Any, ...]:
    processor = platform.processor()
    with suppress(OSError):  # on Linux that is only the architecture
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").split("\n\n")[0].splitlines()
        processor = " ".join(
            line for line in lines if line.startswith(("model", "flags", "Features"))
        )
    return platform.node(), processor, os.cpu_count(), version("frappe-compress")


def _device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
