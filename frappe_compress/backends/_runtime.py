"""A target that runs ONNX files: how they are laid out for it, and how they are timed."""

from __future__ import annotations

import math
import statistics
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, ClassVar, Self

from torch import nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress.backends._clock import Timer, timed
from frappe_compress.backends._layer_graph import layer_graph, spliced
from frappe_compress.backends._target import (
    FLOAT,
    INT8,
    PRECISIONS,
    Around,
    Target,
    made_up_inputs,
)
from frappe_compress.blocks import Dense
from frappe_compress.core import Batch
from frappe_compress.model import Call, swapped, watched
from frappe_compress.onnx import Graph, Run, export, require_onnx
from frappe_compress.onnx.passes import filled, widen_thin_layers
from frappe_compress.onnx.quantize import Quantiser

if TYPE_CHECKING:
    from onnx import ModelProto

Pass = Callable[[Graph], None]

_BURST_MS, _LAYER_BURST_MS = 40.0, 2.0
_CLEARLY = 0.97  # of a file's time, which a pass must beat
_TURNS = 3


@dataclass(frozen=True)
class Runtime(Target):
    """``runtime`` is its name without the precision.

    One that ``fuses`` does activations and sums inside an int8 product's kernel, before it rounds.
    """

    runtime: ClassVar[str]
    fuses: ClassVar[bool] = False
    precision: str = FLOAT

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.runtime if self.precision == FLOAT else f"{self.runtime}-{self.precision}"

    def at(self, precision: str) -> Self:
        return replace(self, precision=precision)

    def require(self, purpose: str) -> None:
        require_onnx(purpose)

    def precisions(self) -> tuple[str, ...]:
        """Those that it has on this machine."""
        return PRECISIONS

    def config(self) -> dict[str, str]:
        """The settings that a file must be loaded with, to run as it was judged."""
        return {}

    @abstractmethod
    def rewrite(self, graph: Graph) -> None:
        """Apply the passes that always pay."""

    def optional_passes(self) -> Sequence[Pass]:
        """Those that pay for some models only."""
        return ()

    @abstractmethod
    def load(self, graph: ModelProto) -> Run: ...

    @abstractmethod
    def prepared(self, graph: ModelProto, batch: Batch) -> Callable[[], Any]:
        """A function that runs the graph on the batch, as quickly as a deployed file runs."""

    @abstractmethod
    def integer_operands(self, graph: ModelProto) -> set[str]:
        """The constants that integer kernels read, once the runtime has fused all that it can."""

    def lay_out(self, graph: Graph, batch: Batch) -> Graph:
        """A copy with the passes that make its file faster."""
        return self._finished(self._with_paying_passes(graph.copy(), batch))

    def _with_paying_passes(self, graph: Graph, batch: Batch) -> Graph:
        self.rewrite(graph)
        leading = None
        for optional in self.optional_passes():
            other = graph.copy()
            optional(other)
            if other.nodes == graph.nodes:
                continue
            leading = leading or self._rough_timer(graph, batch)
            timer = self._rough_timer(other, batch)
            if _is_faster(timer, leading):
                graph, leading = other, timer
        return graph

    def _finished(self, graph: Graph) -> Graph:
        if self.precision == INT8:
            graph = graph.copy()
            widen_thin_layers(graph, self.fuses)
        return graph

    def _rough_timer(self, graph: Graph, batch: Batch) -> Timer:
        if self.precision != INT8:
            return self.timer(graph.to_proto(), batch)
        return self.timer(Quantiser(self._finished(graph), [batch], (), self.fuses).graph(), batch)

    def width(self, layer: Dense, rank: int) -> int:
        has_kernel = math.prod(layer.weight.shape[2:]) > 1
        return filled(rank, self.precision == INT8) if has_kernel else rank

    def timer(self, graph: ModelProto, batch: Batch, burst_ms: float = _BURST_MS) -> Timer:
        """Each time is the median of the runs in a burst.

        A deployed file runs again and again. After a pause, its threads and the CPU's caches take
        several short runs to warm up.
        """
        run = self.prepared(graph, batch)
        run()  # memory is planned in the first run, and allocated anew in the second

        def burst() -> float:
            times = [timed(run)]
            while sum(times) < burst_ms:
                times.append(timed(run))
            return statistics.median_low(times)

        return burst

    def layer_timers(self, original: Any, modules: Sequence[Any], call: Call) -> list[Timer]:
        """One more timer, for no layer at all, shows the overhead."""
        inputs, int8 = made_up_inputs(call), self.precision == INT8
        spatial = not isinstance(modules[0], nn.Linear)
        if spatial and inputs.ndim < modules[0].weight.ndim:
            inputs = inputs[None]
        kind = inputs.shape, spatial, int8, self.fuses
        graphs = [layer_graph(each, *kind) for each in (*modules, None)]
        if not int8:
            graphs = [self._with_every_pass(Graph(graph)).to_proto() for graph in graphs]
        elif not self.fuses:
            inputs = (255 * inputs.movedim(1, -1 if spatial else 1)).byte()
        batch = Batch((inputs,), len(inputs))
        return [self.timer(graph, batch, _LAYER_BURST_MS) for graph in graphs]

    def _with_every_pass(self, graph: Graph) -> Graph:
        self.rewrite(graph)
        for optional in self.optional_passes():
            optional(graph)
        return graph

    def layer_times(self, times: list[float]) -> list[float]:
        *times, overhead = times
        return [time - min(overhead, 0.8 * min(times)) for time in times]

    def model_timers(self, model: nn.Module, batch: Batch) -> Callable[[Any, Around], Timer]:
        """The model's own graph is exported once, and blocks are spliced into that."""
        dense = cache(partial(graph_and_calls, model, batch))

        def timer(blocks: Any, around: Around) -> Timer:
            with around():
                proto = spliced(*dense(), blocks) if blocks else dense()[0]
                if proto is None:
                    with swapped(model, blocks):
                        proto = export(model, batch)
            return self._rough_timer(self._with_paying_passes(Graph(proto), batch), batch)

        return timer


def _is_faster(timer: Timer, other: Timer) -> bool:
    ours, theirs = zip(*((timer(), other()) for _ in range(_TURNS)), strict=True)
    return bool(min(ours) < _CLEARLY * min(theirs))


def graph_and_calls(model: nn.Module, batch: Batch) -> tuple[ModelProto, list[nn.Module]]:
    """With the model's convolutions in the order in which they run."""
    calls: list[nn.Module] = []
    convs = [module for module in model.modules() if isinstance(module, _ConvNd)]
    with watched(convs, lambda layer, input: calls.append(layer)):
        batch.run(model)
    return export(model, batch), calls
