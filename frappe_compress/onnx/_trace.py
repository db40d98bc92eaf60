"""One run of torch's exporter: the graph, and what it relies on."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from frappe_compress._state import in_eval, quiet, seeded
from frappe_compress.core import Batch, all_tensors
from frappe_compress.onnx._axes import Axis, FreeAxes, Sizes
from frappe_compress.onnx._conditions import Condition, conditions_of
from frappe_compress.onnx._graph import read_by
from frappe_compress.onnx._portable import strip
from frappe_compress.onnx._session import input_tensors

if TYPE_CHECKING:
    from onnx import ModelProto

OPSET = 18  # from 19 on, onnxruntime's average pooling is many times slower
_MOST_BYTES = 2**31 - 2**24  # protobuf's limit, less room for the graph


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


class _Traceable(TorchFunctionMode):
    """Steers a forward round two faults of the exporter.

    It kills the process if a weight changes through ``.data``, as under a max norm. And with the
    channels last, it follows a global pooling with a gather, which OpenVINO's int8 gets wrong.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__self__", None) is Tensor.data:
            weight, *new = args
            return weight.detach().copy_(new[0]) if new else weight.detach()
        if func in (F.adaptive_avg_pool2d, F.adaptive_avg_pool3d) and args:
            args = args[0].contiguous(), *args[1:]
        return func(*args, **(kwargs or {}))


@contextmanager
def _traceable_forward(model: nn.Module) -> Iterator[None]:
    def enter(*_: Any) -> None:
        if not torch.compiler.is_dynamo_compiling():
            inside.enter_context(_Traceable())

    def leave(*_: Any) -> None:
        if not torch.compiler.is_dynamo_compiling():
            inside.close()

    with (
        ExitStack() as inside,
        model.register_forward_pre_hook(enter),
        model.register_forward_hook(leave, always_call=True),
    ):
        yield


@contextmanager
def _exporting(model: nn.Module) -> Iterator[None]:
    with (
        seeded(0),
        in_eval(model),
        _traceable_forward(model),
        quiet("torch.onnx", "onnxscript", "torch._dynamo", "torch.export"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        with redirect_stderr(io.StringIO()):  # a failed attempt prints its whole graph
            yield


def check_fits_a_file(model: nn.Module) -> None:
    weights = sum(value.nbytes for value in {*model.parameters(), *model.buffers()})
    if weights > _MOST_BYTES:
        raise ValueError(
            f"the model's weights take {weights / 1e9:.1f} GB, and one ONNX file holds at most 2; "
            "compress it further, or call torch.onnx.export(..., external_data=True) yourself"
        )


@dataclass(frozen=True, eq=False)
class Trace:
    """A model at ``sizes``, as torch's ``program`` and as an ONNX graph."""

    proto: ModelProto
    program: Any
    sizes: Sizes

    @cached_property
    def _inputs(self) -> list[Any]:
        names = self.program.graph_signature.user_inputs
        nodes = self.program.graph.find_nodes(op="placeholder")
        return [n for n in nodes if n.name in names and isinstance(n.meta.get("val"), Tensor)]

    @property
    def names(self) -> list[str]:
        return [node.name for node in self._inputs]

    def side(self, axis: Axis) -> Any:
        return self._inputs[axis[0]].meta["val"].shape[axis[1]]

    def is_free(self, axis: Axis) -> bool:
        side = self.side(axis)
        return isinstance(side, torch.SymInt) and not side.node.expr.is_number

    def is_read(self, axis: Axis) -> bool:
        return bool(self._inputs[axis[0]].users)

    @cached_property
    def conditions(self) -> list[Condition]:
        return conditions_of({axis: self.side(axis) for axis in self.sizes}, self.names)

    def floats(self) -> list[float]:
        """The numbers in the program, which the graph holds only in single precision."""
        leaves = tree_leaves([node.args for node in self.program.graph.nodes])
        return [leaf for leaf in leaves if isinstance(leaf, float)]

    def operations(self) -> list[Any]:
        """Equal for two traces that took the same path."""
        nodes = [node for node in self.program.graph.nodes if "assert" not in str(node.target)]
        return [
            (
                node.target,
                [leaf for leaf in tree_leaves(node.args) if isinstance(leaf, int | float)],
            )
            for node in nodes
            if isinstance(node.meta.get("val"), Tensor | tuple | list)
        ]


def trace(
    model: nn.Module, axes: FreeAxes, sizes: Sizes, strict: bool = False, opset: int | None = OPSET
) -> Trace:
    """With ``strict`` the model's bytecode is traced, which is slower but can follow ``len(x)``."""
    check_fits_a_file(model)
    batch = axes.blank_batch(sizes)
    tensors = input_tensors(batch)
    args, kwargs = batch.arguments()
    names = None
    if batch.forward is not None:
        args = tuple(tensors)
        model = _Flat(model, batch)
        names = [f"input_{index}" for index in range(len(args))]
    shapes = torch.export.ShapesCollection()
    for place in {place for place, _ in sizes}:
        shapes[tensors[place]] = {a: torch.export.Dim.AUTO for p, a in sizes if p == place}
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
            program = convert(opset_version=opset)
        except torch.onnx.OnnxExporterError:  # some operations need a later set
            try:
                program = convert()
            except torch.onnx.OnnxExporterError as error:
                raise _unexportable(error, bool(axes.sides)) from error
        program.optimize()
    result = Trace(program.model_proto, program.exported_program, sizes)
    strip(result.proto)
    _name_batch(result.proto.graph, {str(result.side(axis)) for axis in axes.batch})
    if names:  # forward may ignore parts of a batch, such as its labels
        _drop_unused_inputs(result.proto.graph)
    return result


def export(model: nn.Module, example: Batch) -> ModelProto:
    """An unchecked graph with a free batch size, which is good to time."""
    with torch.no_grad(), in_eval(model):
        axes = FreeAxes(model, example, any_size=False)
    return trace(model, axes, axes.usual).proto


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


def _name_batch(graph: Any, symbols: set[str]) -> None:
    for value in (*graph.input, *graph.output, *graph.value_info):
        for side in value.type.tensor_type.shape.dim:
            if side.dim_param:
                words = re.split(r"\b", side.dim_param)
                side.dim_param = "".join("batch" if word in symbols else word for word in words)


def _drop_unused_inputs(graph: Any) -> None:
    used = {output.name for output in graph.output}
    for node in graph.node:
        used.update(read_by(node))
    for value in list(graph.input):
        if value.name not in used:
            graph.input.remove(value)
