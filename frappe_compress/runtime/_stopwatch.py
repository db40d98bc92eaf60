"""The one place that times a model, or one of its layers, in a runtime."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress._cache import cached
from frappe_compress._checks import check_choice
from frappe_compress._state import seeded
from frappe_compress.blocks._block import placeholder
from frappe_compress.blocks._layout import Dense
from frappe_compress.data._batch import Batch
from frappe_compress.model._cost import Call
from frappe_compress.model._intercept import swapped, watched
from frappe_compress.runtime._clock import Timer, take_turns, timed
from frappe_compress.runtime._file import File, graph_timer
from frappe_compress.runtime._fingerprint import describe, device_name, machine
from frappe_compress.runtime._graph import Graph
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._layer_graph import layer_graph, spliced
from frappe_compress.runtime._onnx import require_onnx
from frappe_compress.runtime._rewrite import filled, rewrite
from frappe_compress.runtime._trace import export

TORCH, ONNX, INT8 = RUNTIMES = ("torch", "onnxruntime", "onnxruntime-int8")  # as users name them

_YARDSTICK = (1, 64, 32, 32)  # the input of a convolution that shows how fast the machine is
_MODEL_SECONDS = 1.5
_LAYER_BURST_MS = 2.0
_METHOD = 3  # raise it when the rewrites or timers change, so that cached times are measured again

Around = Callable[[], Any]  # gives a context that a model must be in whenever it runs


class Torch:
    """Times modules as they are. ``OnnxRuntime`` has the same methods."""

    def version(self) -> str:
        return str(torch.__version__)

    def width(self, layer: Dense, rank: int) -> int:
        """The channels that a block of this rank has when it runs."""
        return rank

    def dense(self, original: Any, plain: Dense) -> Any:
        """Which of a model's own module and the plain layer that equals it is timed."""
        return original

    def layer_timers(self, modules: Sequence[Any], call: Call) -> list[Timer]:
        """A timer for a dense layer and each block after it."""
        weight = modules[0].weight
        inputs = _made_up_inputs(call).to(weight)
        if call.channels_last:
            inputs = inputs.movedim(1, -1).contiguous().movedim(-1, 1)
        runs = [partial(module.forward, inputs) for module in modules]
        return [partial(timed, run, weight.device) for run in runs]

    def layer_times(self, times: list[float]) -> list[float]:
        """The modules' own times, from those of ``layer_timers``."""
        return times

    def model_timer(self, timers: Timers, blocks: Mapping[Any, Any], around: Around) -> Timer:
        return partial(timers.run_with, blocks, around)


@dataclass(frozen=True)
class OnnxRuntime:
    """Times graphs that are laid out as the exported file would be."""

    int8: bool

    def version(self) -> str:
        import onnxruntime

        return str(onnxruntime.__version__)

    def width(self, layer: Dense, rank: int) -> int:
        has_kernel = math.prod(layer.weight.shape[2:]) > 1
        return filled(rank, self.int8) if has_kernel else rank

    def dense(self, original: Any, plain: Dense) -> Any:
        return plain

    def layer_timers(self, modules: Sequence[Any], call: Call) -> list[Timer]:
        """One more timer, for no layer at all, shows the overhead."""
        inputs = _made_up_inputs(call)
        spatial = not isinstance(modules[0], nn.Linear)
        if spatial and inputs.ndim < modules[0].weight.ndim:
            inputs = inputs[None]
        graphs = [layer_graph(each, inputs.shape, spatial, self.int8) for each in (*modules, None)]
        if self.int8:
            inputs = (255 * inputs.movedim(1, -1 if spatial else 1)).byte()
        else:
            graphs = [rewrite(Graph(graph), int8=False).to_proto() for graph in graphs]
        batch = Batch((inputs,), len(inputs))
        return [graph_timer(graph, batch, _LAYER_BURST_MS) for graph in graphs]

    def layer_times(self, times: list[float]) -> list[float]:
        *times, overhead = times
        return [time - min(overhead, 0.8 * min(times)) for time in times]

    def model_timer(self, timers: Timers, blocks: Mapping[Any, Any], around: Around) -> Timer:
        with around():
            graph, batch = timers.graph_with(blocks)
        laid_out = rewrite(Graph(graph), self.int8)
        proto = Quantiser(laid_out, [batch]).graph() if self.int8 else laid_out.to_proto()
        return File(proto).timer(batch)


_BY_NAME: dict[str, Torch | OnnxRuntime] = {
    TORCH: Torch(),
    ONNX: OnnxRuntime(int8=False),
    INT8: OnnxRuntime(int8=True),
}


def check_runtime(runtime: Any) -> None:
    check_choice(runtime, "runtime", RUNTIMES)
    if runtime != TORCH:
        require_onnx(f"runtime={runtime!r}")


def device_of(model: nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


def _made_up_inputs(call: Call) -> Tensor:
    with seeded(0):
        return torch.rand(call.before, device="cpu")


class Timers:
    """Makes timers for one model in eval mode, with other modules in place of some layers.

    Its own graph is exported once, and blocks are spliced into that.
    """

    def __init__(self, model: nn.Module, batch: Batch, runtime: str) -> None:
        self._model, self._batch = model, batch.to(model)
        self._runtime = _BY_NAME[runtime]

    def of(self, blocks: Mapping[Any, Any], around: Around = nullcontext) -> Timer:
        return self._runtime.model_timer(self, blocks, around)

    @cached_property
    def _graph(self) -> tuple[Any, list[nn.Module]]:
        calls: list[nn.Module] = []
        convs = [module for module in self._model.modules() if isinstance(module, _ConvNd)]
        with watched(convs, lambda layer, input: calls.append(layer)):
            self._batch.run(self._model)
        return export(self._model, self._batch), calls

    def graph_with(self, blocks: Mapping[Any, Any]) -> tuple[Any, Batch]:
        """The graph, and its input."""
        graph = spliced(*self._graph, blocks) if blocks else self._graph[0]
        if graph is None:
            with swapped(self._model, blocks):
                graph = export(self._model, self._batch)
        return graph, self._batch

    def run_with(self, blocks: Mapping[Any, Any], around: Around) -> float:
        """The milliseconds of one run in torch."""
        with around(), swapped(self._model, blocks):
            run = partial(self._batch.map(torch.clone).call, self._model)
            return timed(run, device_of(self._model))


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
    engine = _BY_NAME[runtime]
    settings = (describe(original), call, form, tuple(ranks))

    def measure() -> list[float]:
        widths = [engine.width(layer, rank) for rank in ranks]
        distinct = sorted(set(widths))
        blocks = [placeholder(layer, width, form) for width in distinct]
        timers = engine.layer_timers([engine.dense(original, layer), *blocks], call)
        times = at_usual_speed(timers, runtime, layer.weight.device, seconds)
        dense, *of_blocks = engine.layer_times(times)
        return [dense, *(of_blocks[distinct.index(width)] for width in widths)]

    return cached("timings", (settings, environment(runtime)), measure)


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
    once = _BY_NAME[runtime].layer_timers([layer], Call(0, _YARDSTICK, _YARDSTICK, True))[0]

    def yardstick() -> float:
        return min(once(), once())  # the first run also refills the CPU's caches

    *times, now = take_turns([*timers, yardstick], seconds)
    settings = "yardstick", device_name(device), environment(runtime)
    return [time * cached("timings", settings, lambda: now) / now for time in times]


def environment(runtime: str) -> tuple[Any, ...]:
    """Everything besides the layer that a time depends on."""
    return machine(), runtime, _METHOD, _BY_NAME[runtime].version(), torch.get_num_threads()
