"""The one place that times a model, or one of its layers, in a runtime."""

from __future__ import annotations

import math
import os
import platform
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext, suppress
from functools import cache, cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress._cache import remembered
from frappe_compress._checks import check_choice
from frappe_compress._state import seeded
from frappe_compress.blocks._block import placeholder
from frappe_compress.blocks._layout import Dense
from frappe_compress.data._batch import Batch, leaves
from frappe_compress.model._cost import Call
from frappe_compress.model._intercept import swapped, watched
from frappe_compress.runtime._clock import Timer, take_turns, timed
from frappe_compress.runtime._file import File
from frappe_compress.runtime._graph import Graph
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._layer_graph import layer_graph, spliced
from frappe_compress.runtime._onnx import Session, export, feed, require_onnx
from frappe_compress.runtime._rewrite import filled, rewrite

TORCH, ONNX, INT8 = RUNTIMES = ("torch", "onnxruntime", "onnxruntime-int8")

_YARDSTICK = (1, 64, 32, 32)  # the input of a convolution that shows how fast the machine is
_MODEL_SECONDS = 1.5
_FILE_LAYOUT = 2  # raise it when the rewrites change, so that cached times are measured again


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


class Timers:
    """Makes timers for one model in eval mode, with other modules in place of some layers.

    Its own graph is exported once, and blocks are spliced into that.
    """

    def __init__(self, model: nn.Module, batch: Batch, runtime: str) -> None:
        self._model, self._batch, self._runtime = model, batch.to(model), runtime

    @cached_property
    def _graph(self) -> tuple[Any, list[nn.Module]]:
        calls: list[nn.Module] = []
        convs = [module for module in self._model.modules() if isinstance(module, _ConvNd)]
        with watched(convs, lambda layer, input: calls.append(layer)):
            self._batch.run(self._model)
        return export(self._model, self._batch), calls

    def of(self, blocks: Mapping[Any, Any], around: Callable[[], Any] = nullcontext) -> Timer:
        """``around`` gives a context that the model must be in whenever it runs."""
        model, batch = self._model, self._batch
        if self._runtime == TORCH:

            def run() -> float:
                with around(), swapped(model, blocks):
                    return timed(partial(batch.map(torch.clone).call, model), device_of(model))

            return run
        with around():
            graph = spliced(*self._graph, blocks) if blocks else self._graph[0]
            if graph is None:
                with swapped(model, blocks):
                    graph = export(model, batch)
        laid_out = rewrite(Graph(graph), int8=self._runtime == INT8)
        if self._runtime == INT8:
            return File(Quantiser(laid_out, [batch]).graph()).timer(batch)
        return File(laid_out.to_proto()).timer(batch)


def describe(module: nn.Module) -> list[Any]:
    """All that shows what ``module`` does: its code, plain attributes and kinds of weights."""
    return [
        (
            type(part).__qualname__,
            code_of(part.forward),
            {n: _plain(value) for n, value in vars(part).items() if not n.startswith("_frappe")},
            [
                (p.shape, p.stride(), p.dtype, _device_name(p.device))
                for p in part.parameters(False)
            ],
            len(part._forward_hooks) + len(part._forward_pre_hooks),
        )
        for part in module.modules()
    ]


def _plain(value: Any) -> Any:
    """Numbers and text as they are, and of anything else only the name that a function has."""
    plain = all(isinstance(leaf, str | int | float | None) for leaf in leaves(value))
    return value if plain else getattr(value, "__qualname__", None)


def code_of(function: Any) -> Any:
    if (code := getattr(function, "__code__", None)) is None:
        return None
    return code.co_code, code.co_names, list(map(_plain, code.co_consts))


def compare(timers: Sequence[Timer]) -> list[float]:
    """Milliseconds of whole models, of which the first should be the dense one."""
    return take_turns(timers, _MODEL_SECONDS)


def time_layer(
    layers: tuple[Any, Dense],
    call: Call,
    form: str,
    ranks: Sequence[int],
    runtime: str,
    seconds: float,
) -> list[float]:
    """Milliseconds of one call of a layer, and then of a block at each rank. They are cached.

    ``layers`` are the model's own module and the plain layer that equals it.
    """
    original, layer = layers
    weight = layer.weight
    settings = (describe(original), call, form, tuple(ranks))

    def measure() -> list[float]:
        widths = list(ranks)
        if runtime != TORCH and math.prod(weight.shape[2:]) > 1:
            widths = [filled(rank, int8=runtime == INT8) for rank in ranks]
        distinct = sorted(set(widths))
        blocks = (placeholder(layer, width, form) for width in distinct)
        modules = [original if runtime == TORCH else layer, *blocks]
        timers = _layer_timers(modules, call, runtime)
        times = at_usual_speed(timers, runtime, weight.device, seconds)
        if runtime != TORCH:
            *times, overhead = times
            times = [time - min(overhead, 0.8 * min(times)) for time in times]
        return [times[0], *(times[1 + distinct.index(width)] for width in widths)]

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
    graphs = [layer_graph(module, inputs.shape, spatial, int8) for module in (*modules, None)]
    if int8:
        inputs = (255 * inputs.movedim(1, -1 if spatial else 1)).byte()
    else:
        graphs = [rewrite(Graph(graph), int8=False).to_proto() for graph in graphs]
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
    return _machine(), runtime, _FILE_LAYOUT, str(library), torch.get_num_threads()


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
