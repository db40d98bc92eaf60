"""onnxruntime as a target."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from frappe_compress._files import replacing
from frappe_compress.backends._runtime import Pass, Runtime
from frappe_compress.backends._target import INT8
from frappe_compress.core import Batch
from frappe_compress.onnx import Graph, Run, Session
from frappe_compress.onnx.passes import (
    lines_as_halves,
    lines_as_rows,
    pixels_as_channels,
    rewrite,
    shuffle_transposed,
    volumes_as_slices,
)

if TYPE_CHECKING:
    from onnx import ModelProto

_INTEGER = ("QLinear", "QGemm", "MatMulInteger", "ConvInteger", "DynamicQuantizeMatMul")


class OnnxRuntime(Runtime):
    runtime = "onnxruntime"

    def version(self) -> str:
        import onnxruntime

        return str(onnxruntime.__version__)

    def rewrite(self, graph: Graph) -> None:
        rewrite(graph, self.precision == INT8)

    def optional_passes(self) -> Sequence[Pass]:
        if self.precision != INT8:
            return shuffle_transposed, lines_as_halves, lines_as_rows, volumes_as_slices
        slices = partial(volumes_as_slices, channels_last=True)
        return shuffle_transposed, lines_as_rows, slices, pixels_as_channels

    def load(self, graph: ModelProto) -> Run:
        return Session(graph, keep_memory=False).run

    def prepared(self, graph: ModelProto, batch: Batch) -> Callable[[], Any]:
        session = Session(graph)
        return partial(session.session.run, None, session.feed(batch))

    def integer_operands(self, graph: ModelProto) -> set[str]:
        import onnx
        import onnxruntime

        settings = onnxruntime.SessionOptions()
        settings.log_severity_level = 4
        settings.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
        with tempfile.TemporaryDirectory() as folder:
            settings.optimized_model_filepath = os.path.join(folder, "fused.onnx")
            source = graph.SerializeToString()
            with replacing(settings.optimized_model_filepath) as scratch:
                scratch.write_bytes(source)  # onnxruntime would not say that the disk is full
            onnxruntime.InferenceSession(source, settings, ["CPUExecutionProvider"])
            nodes = onnx.load(settings.optimized_model_filepath).graph.node
        return {name for node in nodes if node.op_type.startswith(_INTEGER) for name in node.input}
