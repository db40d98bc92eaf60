"""onnxruntime as a target: its passes, the width of its vectors, and how its files are timed."""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import TYPE_CHECKING, Any

from torch import nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress.backends._clock import Timer, timed
from frappe_compress.backends._layer_graph import layer_graph, spliced
from frappe_compress.backends._target import FLOAT, INT8, Around, Target, made_up_inputs
from frappe_compress.blocks import Dense
from frappe_compress.core import Batch
from frappe_compress.model import Call, swapped, watched
from frappe_compress.onnx import Graph, Session, export
from frappe_compress.onnx.passes import filled, rewrite
from frappe_compress.onnx.quantize import Quantiser

if TYPE_CHECKING:
    from onnx import ModelProto

_BURST_MS, _LAYER_BURST_MS = 40.0, 2.0


@dataclass(frozen=True)
class OnnxRuntime(Target):
    precision: str = FLOAT

    @property
    def name(self) -> str:  # type: ignore[override]
        return "onnxruntime-int8" if self._int8 else "onnxruntime"

    @property
    def _int8(self) -> bool:
        return self.precision == INT8

    def version(self) -> str:
        import onnxruntime

        return str(onnxruntime.__version__)

    def lay_out(self, graph: Graph) -> Graph:
        return rewrite(graph, self._int8)

    def load(self, graph: ModelProto) -> Session:
        return Session(graph, keep_memory=False)

    def width(self, layer: Dense, rank: int) -> int:
        has_kernel = math.prod(layer.weight.shape[2:]) > 1
        return filled(rank, self._int8) if has_kernel else rank

    def timer(self, graph: ModelProto, batch: Batch, burst_ms: float = _BURST_MS) -> Timer:
        """Each time is the median of the runs in a burst.

        A deployed file runs again and again. After a pause, its threads and the CPU's caches take
        several short runs to warm up.
        """
        session = Session(graph)
        run = partial(session.session.run, None, session.feed(batch))
        run()  # onnxruntime plans its memory in the first run, and allocates it anew in the second

        def burst() -> float:
            times = [timed(run)]
            while sum(times) < burst_ms:
                times.append(timed(run))
            return statistics.median_low(times)

        return burst

    def layer_timers(self, original: Any, modules: Sequence[Any], call: Call) -> list[Timer]:
        """One more timer, for no layer at all, shows the overhead."""
        inputs = made_up_inputs(call)
        spatial = not isinstance(modules[0], nn.Linear)
        if spatial and inputs.ndim < modules[0].weight.ndim:
            inputs = inputs[None]
        graphs = [layer_graph(each, inputs.shape, spatial, self._int8) for each in (*modules, None)]
        if self._int8:
            inputs = (255 * inputs.movedim(1, -1 if spatial else 1)).byte()
        else:
            graphs = [self.lay_out(Graph(graph)).to_proto() for graph in graphs]
        batch = Batch((inputs,), len(inputs))
        return [self.timer(graph, batch, _LAYER_BURST_MS) for graph in graphs]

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
            graph = self.lay_out(Graph(proto))
            proto = Quantiser(graph, [batch]).graph() if self._int8 else graph.to_proto()
            return self.timer(proto, batch)

        return timer


def graph_and_calls(model: nn.Module, batch: Batch) -> tuple[ModelProto, list[nn.Module]]:
    """With the model's convolutions in the order in which they run."""
    calls: list[nn.Module] = []
    convs = [module for module in model.modules() if isinstance(module, _ConvNd)]
    with watched(convs, lambda layer, input: calls.append(layer)):
        batch.run(model)
    return export(model, batch), calls
