"""OpenVINO's CPU device as a target."""

from __future__ import annotations

import sys
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from frappe_compress.backends._runtime import Runtime
from frappe_compress.backends._target import BFLOAT16, INT8, PRECISIONS
from frappe_compress.core import Batch
from frappe_compress.onnx import Graph, Run, feed
from frappe_compress.onnx.passes import simplify

if TYPE_CHECKING:
    from onnx import ModelProto

_TELEMETRY = "openvino_telemetry"


@cache
def _openvino() -> Any:
    """Its import reports to its makers, unless the package that sends the report is missing."""
    loaded = sys.modules.get(_TELEMETRY)
    if loaded is None:
        sys.modules[_TELEMETRY] = None  # type: ignore[assignment]
    try:
        import openvino
    finally:
        if loaded is None:
            del sys.modules[_TELEMETRY]
    return openvino


@cache
def _core() -> Any:
    return _openvino().Core()


class OpenVino(Runtime):
    """A file in bfloat16 is the float one, loaded with another setting."""

    runtime = "openvino"
    fuses = True

    def require(self, purpose: str) -> None:
        super().require(purpose)
        if find_spec("openvino") is None:
            raise ImportError(
                'OpenVINO is not installed: pip install ".[openvino]" in the checkout, '
                "or pip install --no-deps openvino"
            )
        if self.precision not in self.precisions():
            raise ValueError(f"this CPU has no {self.precision}")

    def version(self) -> str:
        return str(_openvino().__version__)

    def precisions(self) -> tuple[str, ...]:
        has_bfloat16 = "BF16" in _core().get_property("CPU", "OPTIMIZATION_CAPABILITIES")
        return (*PRECISIONS, BFLOAT16) if has_bfloat16 else PRECISIONS

    def config(self) -> dict[str, str]:
        """Between int8 kernels, bfloat16 costs conversions, and some in 3D cannot give it."""
        return {"INFERENCE_PRECISION_HINT": "bf16" if self.precision == BFLOAT16 else "f32"}

    def rewrite(self, graph: Graph) -> None:
        simplify(graph, self.precision == INT8)

    def _compiled(self, graph: ModelProto) -> Any:
        threads = {"INFERENCE_NUM_THREADS": torch.get_num_threads()}
        try:
            model = _core().read_model(graph.SerializeToString())
            return _core().compile_model(model, "CPU", self.config() | threads)
        except Exception as error:  # its messages end with the cause
            raise ValueError(" ".join(str(error).split())[-300:]) from error

    def load(self, graph: ModelProto) -> Run:
        request = self._compiled(graph).create_infer_request()
        names = _input_names(graph)

        def run(batch: Batch) -> list[Tensor]:
            outputs = request.infer(list(feed(names, batch).values())).to_tuple()
            return [torch.from_numpy(np.asarray(output)) for output in outputs]

        return run

    def prepared(self, graph: ModelProto, batch: Batch) -> Callable[[], Any]:
        request = self._compiled(graph).create_infer_request()
        inputs = list(feed(_input_names(graph), batch).values())
        return partial(request.infer, inputs, share_inputs=True)

    def integer_operands(self, graph: ModelProto) -> set[str]:
        in_integers: set[str] = set()
        for kernel in self._compiled(graph).get_runtime_model().get_ops():
            facts = kernel.get_rt_info()
            if facts["runtimePrecision"].astype(str).lower() in ("u8", "i8"):
                in_integers.update(facts["originalLayersNames"].astype(str).split(","))
        nodes = graph.graph.node
        levels = {n.output[0]: n.input[0] for n in nodes if n.op_type == "DequantizeLinear"}
        chosen = (node for node in nodes if in_integers & {node.name, *node.output})
        return {levels[name] for node in chosen for name in node.input if name in levels}


def _input_names(graph: ModelProto) -> list[str]:
    return [value.name for value in graph.graph.input]
