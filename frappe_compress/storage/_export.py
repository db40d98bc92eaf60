"""Model to ONNX."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from frappe_compress._checks import check_choice, check_model
from frappe_compress._files import PathLike, check_destination, replacing
from frappe_compress._state import in_eval, plain_tensors, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._int8 import is_prepared, prepare_for_int8
from frappe_compress.blocks._names import unwrap
from frappe_compress.blocks._swap import relink
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._draw import Pool
from frappe_compress.data._fidelity import HARMLESS, Fidelity, Reference
from frappe_compress.data._outputs import explained, output_tensors
from frappe_compress.data._reader import Reader
from frappe_compress.pipeline.calibration._samples import Samples
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._onnx import Session, export, require_onnx

if TYPE_CHECKING:
    from onnx import ModelProto

PRECISIONS = ("float32", "int8")

_log = logging.getLogger("frappe_compress")
_SAME = 1.0  # percent by which a float graph's outputs may differ from torch's


def export_onnx(
    model: nn.Module,
    example_input: Any,
    path: PathLike,
    *,
    precision: str = "float32",
    calibration: Any = None,
    forward: Forward | None = None,
) -> Fidelity | None:
    """Write ``model``, in eval mode, as one ONNX file with a free batch size, and check it.

    Parameters
    ----------
    precision
        ``"int8"`` writes a standard quantise/dequantise graph. Operations that rounding would ruin
        stay in float.
    calibration
        Inputs, as for ``compress``, which ``"int8"`` needs to measure the ranges of values.
    forward
        As for ``compress``. The file then computes that function.

    Returns
    -------
    Fidelity or None
        For ``"int8"``, how closely the file follows ``model`` on held-out inputs.

    Warns
    -----
    UserWarning
        If the file's outputs are far from the model's.
    """
    check_model(model)
    check_choice(precision, "precision", PRECISIONS)
    if precision == "int8" and calibration is None:
        raise ValueError("precision='int8' needs calibration=, some real inputs")
    require_onnx("ONNX export")
    check_destination(path)
    inner, found = unwrap(model), None
    with seeded(0), plain_tensors(), in_eval(inner):
        example = Reader(inner, forward, "example_input").example(example_input)
        with explained(example, "example_input"):
            example.repeated(2).run(inner)
        if precision == "int8":
            graph, found = int8_graph(inner, example, calibration)
        else:
            graph = float_graph(inner, example)
    if found is not None and found.poor:
        warnings.warn(
            "int8 takes the file far from the model, so check its score or export it as float32. "
            + found.against("float"),
            stacklevel=2,
        )
    with replacing(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())
    return found


def float_graph(model: nn.Module, example: Batch) -> ModelProto:
    """The model's graph, once it is known to take any batch size and to give the same outputs."""
    if not _has_free_batch(graph := export(model, example)):
        with suppress(Exception):
            graph = export(model, example, strict=True)
    if not _has_free_batch(graph):
        raise ValueError(
            "the model fixes its batch size during export, as len(x) or int(x.shape[0]) in a "
            "forward does; write x.shape[0], or -1 in a reshape"
        )
    batch = example.repeated(3 if example.elements() < 2**20 * len(example) else 1).to(model)
    try:
        session = Session(graph)
    except Exception as error:  # it has no kernels for some operations and dtypes
        warnings.warn(f"onnxruntime cannot run the file, so it is unchecked: {error}", stacklevel=3)
        return graph
    with suppress(ValueError):  # an example of zeros may well give NaN
        if (found := _reference(model, [batch]).compare(session.outputs)).error > _SAME:
            warnings.warn(
                f"onnxruntime's outputs differ from torch's by {found.error:.3g}% on the example",
                stacklevel=3,
            )
    return graph


def _has_free_batch(graph: ModelProto) -> bool:
    shapes = (value.type.tensor_type.shape.dim for value in graph.graph.input)
    return any(shape[0].dim_param for shape in shapes if shape)


def _reference(model: nn.Module, batches: Sequence[Batch]) -> Reference:
    return Reference(batches, lambda batch: output_tensors(batch.run(model)))


def int8_graph(model: nn.Module, example: Batch, calibration: Any) -> tuple[ModelProto, Fidelity]:
    """The quantised graph of a model in eval mode, and its fidelity to the model."""
    if any(p.is_floating_point() and p.dtype != torch.float32 for p in model.parameters()):
        raise ValueError("precision='int8' needs a float32 model; call model.float() first")
    pool = Pool(Reader(model, example.forward, "calibration"), calibration)
    samples = Samples.collect(
        model, (), pool.first, lambda n, split: pool.draw(n, 0, split), "real"
    )
    if not samples.held_out:
        raise ValueError("precision='int8' needs two calibration samples or more, to hold some out")
    batches = [batch.to(model) for batch in samples.small(samples.fit)]
    reference = _reference(model, [batch.to(model) for batch in samples.small(samples.to_check())])
    with ExitStack() as undo:
        _prepare_copies(model, samples.join(samples.large()[0]), undo)
        graph = float_graph(model, example)
        if example.to(model).outline() != batches[0].outline():
            # Calibration inputs have another size, such as crops: let the graph take both.
            graph = _for_any_size(graph, batches[0], reference)
        quantiser = Quantiser(graph, batches)

    def fidelity(candidate: ModelProto) -> Fidelity:
        return reference.compare(Session(candidate).outputs)

    graph, floats = quantiser.careful_graph(lambda g: fidelity(g).loss, HARMLESS)
    if floats:
        _log.info("kept in float, since rounding does much harm there: %s", ", ".join(floats))
    return graph, fidelity(graph)


def _for_any_size(graph: ModelProto, batch: Batch, reference: Reference) -> ModelProto:
    """Free every side of the inputs after the channels, and check that the graph allows it."""
    del graph.graph.value_info[:]
    for number, value in enumerate([*graph.graph.input, *graph.graph.output]):
        for axis, side in enumerate(value.type.tensor_type.shape.dim[2:]):
            side.dim_param = f"side_{number}_{axis}"
    with suppress(Exception):
        if reference.compare(Session(graph).outputs, 1).error <= _SAME:
            return graph
    raise ValueError(
        f"calibration has inputs of shape {batch.describe()}, on which the graph that was exported "
        "for example_input does not work; give both the same size"
    )


def _prepare_copies(model: nn.Module, batch: Batch, undo: ExitStack) -> None:
    """Swap in copies of the blocks that are made ready for int8 on ``batch``."""
    blocks = (m for m in model.modules() if isinstance(m, CPBlock))
    copies = {block: copy.deepcopy(block) for block in blocks if not is_prepared(block)}

    def hook(block: Any, args: tuple[Tensor, ...]) -> None:
        if args:
            prepare_for_int8(copies[block], args[0])

    with ExitStack() as hooks:
        for block in copies:
            hooks.enter_context(block.register_forward_pre_hook(hook))
        if copies:
            batch.run(model)
    relink(model, copies, undo)
