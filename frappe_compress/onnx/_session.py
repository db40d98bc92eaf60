"""A graph's inputs and outputs, and a graph in onnxruntime."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress._state import in_eval, seeded
from frappe_compress.core import Batch, comparable, leaves

if TYPE_CHECKING:
    from onnx import ModelProto

Run = Callable[[Batch], list[Tensor]]  # a graph that a runtime has loaded


def has_onnx() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "onnxruntime")))


def require_onnx(purpose: str) -> None:
    if not has_onnx():
        raise ImportError(
            f'{purpose} needs the onnx extra: pip install ".[onnx]" in the checkout, '
            "or pip install onnx onnxscript onnxruntime"
        )


def input_tensors(batch: Batch) -> list[Tensor]:
    return [value for value in leaves((batch.args, batch.kwargs)) if isinstance(value, Tensor)]


def batch_step(model: nn.Module, example: Batch, reset: Callable[[], None] = lambda: None) -> int:
    """Usually 1. A model that takes a clip's frames as a batch needs a multiple of their number."""
    for step in range(1, len(example)):
        if len(example) % step == 0:
            with suppress(Exception), seeded(0), torch.no_grad(), in_eval(model):
                reset()
                example[:step].run(model)
                return step
    return len(example)


def _output_names(output: Any, path: tuple[str, ...] = ()) -> Iterator[str]:
    """For each tensor, the keys and fields that lead to it, or "" if only numbers do."""
    if isinstance(output, Tensor):
        yield "" if all(part.isdecimal() for part in path) else "_".join(path)
    elif isinstance(output, Mapping):
        for key, part in output.items():
            yield from _output_names(part, (*path, str(key)))
    elif isinstance(output, tuple | list):
        for key, part in zip(getattr(output, "_fields", itertools.count()), output, strict=False):
            yield from _output_names(part, (*path, str(key)))
    elif is_dataclass(output):
        yield from _output_names(vars(output), path)


def name_outputs(proto: ModelProto, output: Any) -> None:
    """Give the graph's outputs the names that they have in the model's ``output``."""
    from onnxscript.ir import serde

    names = list(_output_names(output))
    if not any(names) or len(names) != len(proto.graph.output):
        return
    model = serde.deserialize_model(proto)
    graph = model.graph
    inner = [*graph.initializers.values(), *(value for node in graph for value in node.outputs)]
    taken = {value.name for value in graph.inputs}
    for value, name in zip(graph.outputs, names, strict=True):
        if not name:
            continue
        while name in taken:
            name += "_out"
        for other in inner:
            if other.name == name and other is not value:
                other.name = f"{name}_before_renaming"
        value.name = name
        taken.add(name)
    proto.CopyFrom(serde.serialize_model(model))


def feed(names: list[str], batch: Batch) -> dict[str, np.ndarray]:
    """The values for the inputs called ``names``, of a graph that was exported for such batches."""
    tensors = input_tensors(batch)
    if len(names) != len(tensors):
        tensors = [tensors[int(name.removeprefix("input_"))] for name in names]
    parts = (torch.view_as_real(value) if value.is_complex() else value for value in tensors)
    arrays = (value.detach().cpu().contiguous().numpy() for value in parts)
    return dict(zip(names, arrays, strict=True))


class Session(nn.Module):
    """A graph in onnxruntime with torch's number of threads, callable like its model."""

    def __init__(self, graph: Any, keep_memory: bool = True) -> None:
        """``graph`` is a ``ModelProto`` or a path. One that is timed must keep its memory."""
        import onnxruntime

        super().__init__()
        settings = onnxruntime.SessionOptions()
        settings.intra_op_num_threads = torch.get_num_threads()
        settings.log_severity_level = 4  # only what is fatal
        settings.enable_cpu_mem_arena = settings.enable_mem_pattern = keep_memory
        # Idle threads that spin would slow whatever runs between two calls.
        settings.add_session_config_entry("session.force_spinning_stop", "1")
        source = graph.SerializeToString() if hasattr(graph, "graph") else str(graph)
        self.session = onnxruntime.InferenceSession(source, settings, ["CPUExecutionProvider"])
        self.names = [given.name for given in self.session.get_inputs()]

    def feed(self, batch: Batch) -> dict[str, np.ndarray]:
        """With floats in the graph's own precision."""
        kinds = {"tensor(float)": np.float32, "tensor(float16)": np.float16}
        arrays = feed(self.names, batch)
        for given in self.session.get_inputs():
            if given.type in kinds:
                arrays[given.name] = arrays[given.name].astype(kinds[given.type], copy=False)
        return arrays

    def run(self, batch: Batch) -> list[Tensor]:
        return list(map(torch.from_numpy, self.session.run(None, self.feed(batch))))

    def outputs(self, batch: Batch) -> list[Tensor]:
        return comparable(self.run(batch))

    def forward(self, *inputs: Tensor) -> Tensor | list[Tensor]:
        outputs = self.outputs(Batch(inputs, len(inputs[0])))
        return outputs[0] if len(outputs) == 1 else outputs
