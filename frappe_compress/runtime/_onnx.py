"""A module as an ONNX graph, and a graph in onnxruntime."""

from __future__ import annotations

import io
import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import is_dataclass
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress._state import in_eval, quiet, seeded
from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import all_tensors, output_tensors
from frappe_compress.data._tree import leaves
from frappe_compress.runtime._graph import read_by

if TYPE_CHECKING:
    from onnx import ModelProto


_MOST_BYTES = 2**31 - 2**24  # protobuf's limit, less room for the graph
_OPSET = 18  # from 19 on, onnxruntime's average pooling is many times slower


def has_onnx() -> bool:
    return all(map(find_spec, ("onnx", "onnxscript", "onnxruntime")))


def require_onnx(purpose: str) -> None:
    if not has_onnx():
        raise ImportError(
            f'{purpose} needs the onnx extra: pip install ".[onnx]" in the checkout, '
            "or pip install onnx onnxscript onnxruntime"
        )


def _inputs(batch: Batch) -> list[Tensor]:
    return [value for value in leaves((batch.args, batch.kwargs)) if isinstance(value, Tensor)]


class _Flat(nn.Module):
    """A model that takes the tensors of a batch one by one, and returns a tuple of tensors."""

    def __init__(self, model: nn.Module, batch: Batch) -> None:
        super().__init__()
        self.model = model
        self._batch = batch
        self.training = False

    def forward(self, *tensors: Tensor) -> tuple[Tensor, ...]:
        given = iter(tensors)
        return tuple(all_tensors(self._batch.map(lambda _: next(given)).call(self.model)))

    def train(self, mode: bool = True) -> Any:
        return self  # an exporter must not reach the model's own train


@contextmanager
def _exporting(model: nn.Module) -> Iterator[None]:
    with (
        seeded(0),
        in_eval(model),
        quiet("torch.onnx", "onnxscript", "torch._dynamo", "torch.export"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        with redirect_stderr(io.StringIO()):  # a failed attempt prints its whole graph
            yield


def spatial_axes(value: Tensor, batch: Batch) -> range:
    """Which axes of one of the batch's tensors are height, width and the like."""
    main = max(batch.tensors(), key=Tensor.numel)
    first = 2 if len(main) == len(batch) else 1  # an image in a list has no batch axis
    if main.ndim == 4 and main.shape[3] <= 4 < main.shape[1] and value.shape[:3] == main.shape[:3]:
        return range(1, 3)
    sides = main.shape[min(first, main.ndim - 1) :]  # a waveform may have no axis for channels
    if value.shape[-len(sides) :] != sides:
        return range(0)
    return range(value.ndim - len(sides), value.ndim)


def batch_step(model: nn.Module, example: Batch) -> int:
    """Usually 1. A model that takes a clip's frames as a batch needs a multiple of their number."""
    for step in range(1, len(example) + 1):
        if len(example) % step == 0:
            with suppress(Exception), seeded(0), torch.no_grad(), in_eval(model):
                example[:step].run(model)
                return step
    return 1


def export(
    model: nn.Module, example: Batch, strict: bool = False, any_size: bool = False
) -> ModelProto:
    """The graph with a free batch size, and with ``any_size`` free sides, where the exporter can.

    With ``strict`` the model's bytecode is traced, which is slower but can follow ``len(x)``.
    """
    weights = sum(value.nbytes for value in {*model.parameters(), *model.buffers()})
    if weights > _MOST_BYTES:
        raise ValueError(
            f"the model's weights take {weights / 1e9:.1f} GB, and one ONNX file holds at most 2; "
            "compress it further, or call torch.onnx.export(..., external_data=True) yourself"
        )
    step = batch_step(model, example)
    batch = example.repeated(2 * step).to(model)  # torch.export would take one for a constant
    args, kwargs = batch.arguments()
    names = None
    if batch.forward is not None:
        args = tuple(_inputs(batch))
        model = _Flat(model, batch)
        names = [f"input_{index}" for index in range(len(args))]
    shapes = _free_shapes(batch, step, any_size)
    with _exporting(model):
        dynamic = shapes.dynamic_shapes(model, args, kwargs)
        source: Any = model
        if strict:
            source = torch.export.export(model, args, kwargs, dynamic_shapes=dynamic, strict=True)
        convert: Any = partial(
            torch.onnx.export,
            source,
            args,
            kwargs=kwargs,
            input_names=names,
            dynamic_shapes=dynamic,
            dynamo=True,
            verbose=False,
            optimize=False,  # it follows below, whatever this torch's default is
        )
        try:
            program = convert(opset_version=_OPSET)
        except torch.onnx.OnnxExporterError:  # some operations need a later set
            try:
                program = convert()
            except torch.onnx.OnnxExporterError as error:
                raise _unexportable(error, any_size) from error
        program.optimize()
    proto: ModelProto = program.model_proto
    if names:  # forward may ignore parts of a batch, such as its labels
        _drop_unused_inputs(proto.graph)
    return proto


def _free_shapes(batch: Batch, step: int, any_size: bool) -> Any:
    shapes = torch.export.ShapesCollection()
    batch_size = torch.export.Dim("batch")
    if step > 1:
        batch_size = step * batch_size
    for tensor in batch.tensors():
        axes = spatial_axes(tensor, batch) if any_size else ()
        free: dict[int, Any] = dict.fromkeys(axes, torch.export.Dim.AUTO)
        if len(tensor) == len(batch):
            free[0] = batch_size
        if free:
            shapes[tensor] = free
    return shapes


def _unexportable(error: BaseException, any_size: bool) -> ValueError:
    while error.__cause__ is not None:
        error = error.__cause__
    cause = str(error).strip().partition("\n")[0][:200]
    what = "the model for inputs of any size" if any_size else "the model"
    return ValueError(
        f"torch cannot export {what} ({cause}). If its "
        "work depends on its data, as a detector's choice of boxes does, pass a forward= that "
        "stops before that, such as lambda m, x: m.head(list(m.backbone(x).values()))"
    )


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


def _drop_unused_inputs(graph: Any) -> None:
    used = {output.name for output in graph.output}
    for node in graph.node:
        used.update(read_by(node))
    for value in list(graph.input):
        if value.name not in used:
            graph.input.remove(value)


def feed(names: list[str], batch: Batch) -> dict[str, np.ndarray]:
    """The values for the inputs called ``names``, of a graph that was exported for such batches."""
    tensors = _inputs(batch)
    if len(names) != len(tensors):
        tensors = [tensors[int(name.removeprefix("input_"))] for name in names]
    arrays = (value.detach().cpu().contiguous().numpy() for value in tensors)
    return dict(zip(names, arrays, strict=True))


def comparable(output: Any) -> list[Tensor]:
    """The float outputs; or of a model that has none, as after an ``argmax``, all as floats."""
    tensors = all_tensors(output)
    floats = any(value.is_floating_point() or value.is_complex() for value in tensors)
    return output_tensors(tensors if floats else [value.float() for value in tensors])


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

    def run(self, batch: Batch) -> list[Tensor]:
        return list(map(torch.from_numpy, self.session.run(None, feed(self.names, batch))))

    def outputs(self, batch: Batch) -> list[Tensor]:
        return comparable(self.run(batch))

    def forward(self, *inputs: Tensor) -> Tensor | list[Tensor]:
        outputs = self.outputs(Batch(inputs, len(inputs[0])))
        return outputs[0] if len(outputs) == 1 else outputs
