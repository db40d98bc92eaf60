"""Model to ONNX."""

from __future__ import annotations

import copy
import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from frappe_compress._checks import check_choice, check_model
from frappe_compress._files import PathLike, check_destination, replacing
from frappe_compress._settings import VALUES, Settings
from frappe_compress._state import in_eval, plain_tensors, same_noise, seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._int8 import prepare_for_int8
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.data._draw import Pool
from frappe_compress.data._logits import from_values
from frappe_compress.data._outputs import Answer, explained, outputs_on
from frappe_compress.data._reader import Reader
from frappe_compress.model._intercept import relink, watched
from frappe_compress.model._names import unwrap
from frappe_compress.model._notes import decided_outputs
from frappe_compress.objective._compare import Judge, Reference
from frappe_compress.objective._fidelity import HARMLESS, Fidelity
from frappe_compress.objective._meaning import decide
from frappe_compress.runtime._int8 import Quantiser
from frappe_compress.runtime._onnx import Session, comparable, export, require_onnx, spatial_axes
from frappe_compress.sampling._samples import sample
from frappe_compress.sampling._source import Source

if TYPE_CHECKING:
    from onnx import ModelProto

PRECISIONS = ("float32", "int8")

_log = logging.getLogger("frappe_compress")
_SAME = 1.0  # percent by which a float graph's outputs may differ from torch's
_MUCH_FLOAT = 0.1  # share of an int8 file's MACs


def export_onnx(
    model: nn.Module,
    example_input: Any,
    path: PathLike,
    *,
    precision: str = "float32",
    calibration: Any = None,
    forward: Forward | None = None,
    any_size: bool = False,
    outputs: str | None = None,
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
    any_size
        Leave height, width and the like free too. The file is checked at other sizes.
    outputs
        As for ``compress``. By default, what ``compress`` took them for.

    Returns
    -------
    Fidelity or None
        For ``"int8"``, how closely the file follows ``model`` on held-out inputs.

    Warns
    -----
    UserWarning
        If the file's outputs are far from the model's, or much of an int8 file stays in float.
    """
    check_model(model)
    check_choice(precision, "precision", PRECISIONS)
    Settings(outputs=outputs)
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
            graph, found = int8_graph(inner, example, calibration, any_size, outputs)
        else:
            graph = float_graph(inner, example, any_size)
    if found is not None and found.poor:
        warnings.warn(
            "int8 takes the file far from the model, so check its score or export it as float32. "
            + found.against("float"),
            stacklevel=2,
        )
    elif found is not None and found.doubts:
        warnings.warn(found.against("float"), stacklevel=2)
    with replacing(path) as scratch:
        scratch.write_bytes(graph.SerializeToString())
    return found


def float_graph(model: nn.Module, example: Batch, any_size: bool = False) -> ModelProto:
    """The model's graph, once it is known to take any batch size and to give the same outputs."""
    others = _other_sizes(model, example) if any_size else []
    if not _has_free_batch(graph := export(model, example, any_size=any_size)):
        with suppress(Exception):
            graph = export(model, example, strict=True, any_size=any_size)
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
    if (error_ := _error(model, session, batch, "at another batch size")) > _SAME:
        warnings.warn(
            f"onnxruntime's outputs differ from torch's by {error_:.3g}% on the example",
            stacklevel=3,
        )
    for other in others:
        if (error_ := _error(model, session, other, "at other sizes")) > _SAME:
            raise _fixed("at other sizes", other, f"its outputs are {error_:.3g}% off")
    return graph


def _error(model: nn.Module, session: Session, batch: Batch, where: str) -> float:
    try:
        got = session.outputs(batch)
    except Exception as error:
        raise _fixed(where, batch, " ".join(str(error).split())[:200]) from error
    with suppress(ValueError):  # an example of zeros may well give NaN
        wanted = answer_of(model, batch)
        judge = Judge(decide([batch], [wanted], "real", VALUES))
        return judge.compare([(batch, from_values(got), wanted)]).error
    return 0.0


def _fixed(where: str, batch: Batch, cause: str) -> ValueError:
    return ValueError(
        f"the exported graph does not work {where}, such as {batch.describe()}: {cause}. The "
        "model's forward must compute its sizes from x.shape, with no int(), len() or branch on "
        "them; or export one file for each size, with torch.onnx.export"
    )


def _other_sizes(model: nn.Module, example: Batch) -> list[Batch]:
    """The example stretched to two sizes that the model takes: an odd one too, if it takes any."""
    example = example[:1].to(model)

    def stretched(times: int, steps: Sequence[int]) -> Iterator[Batch]:
        def stretch(value: Tensor) -> Tensor:
            for axis, step in zip(spatial_axes(value, example), [*steps] * 2, strict=False):
                side = times * value.shape[axis] + step
                rows = torch.arange(side, device=value.device) * value.shape[axis] // side
                value = value.index_select(axis, rows)
            return value

        with suppress(Exception):
            (batch := example.map(stretch)).run(model)
            yield from [batch] * (batch.elements() != example.elements())

    found = [*stretched(1, (3, 5)), *stretched(1, (32, 64))] or [*stretched(2, (0, 0))]
    if not found:
        raise ValueError(
            f"the model cannot take other sizes than {example.describe()}; "
            "a linear layer after a flatten is the usual cause"
        )
    return found


def _has_free_batch(graph: ModelProto) -> bool:
    shapes = (value.type.tensor_type.shape.dim for value in graph.graph.input)
    return any(shape[0].dim_param for shape in shapes if shape)


def answer_of(model: nn.Module, batch: Batch) -> Answer:
    """The answer of a torch model, or of a file, which shows no logits behind a sigmoid."""
    if isinstance(model, Session):
        return from_values(model.outputs(batch))
    with same_noise():
        output = batch.run(model)
    return output if isinstance(output, Answer) else from_values(comparable(output))


def int8_graph(
    model: nn.Module,
    example: Batch,
    calibration: Any,
    any_size: bool = False,
    outputs: str | None = None,
) -> tuple[ModelProto, Fidelity]:
    """The quantised graph of a model in eval mode, and its fidelity to the model."""
    if any(p.is_floating_point() and p.dtype != torch.float32 for p in model.parameters()):
        raise ValueError("precision='int8' needs a float32 model; call model.float() first")
    source = Source.of(model, Pool(Reader(model, example.forward, "calibration"), calibration))
    source = replace(source, example=replace(source.example, observe=None))
    outputs = outputs or decided_outputs(model, outputs_on(model, source.example))
    settings = Settings(effort=0.5, outputs=outputs)
    samples = sample(model, (), source, settings, planned=True, least=128)
    if not samples.verdict:
        raise ValueError("precision='int8' needs two calibration samples or more, to hold some out")
    batches, trials, checks = (
        [batch.to(model) for batch in part]
        for part in (
            samples.batches(samples.fit),
            samples.checks(),
            samples.batches(samples.verdict),
        )
    )
    dense = partial(answer_of, model)
    trial = Reference(trials, map(dense, trials), samples.judge)
    final = Reference(checks, map(dense, checks), samples.judge)
    # Calibration inputs may have another size, such as crops. Then the graph must take both.
    any_size |= any(example.to(model).outline() != batch.outline() for batch in batches)
    with ExitStack() as undo:
        _prepare_copies(model, next(samples.batches(samples.fit, "held")), undo)
        quantiser = Quantiser(float_graph(model, example, any_size), batches)
    graph, floats = quantiser.careful_graph(
        lambda g: trial.compare(partial(answer_of, Session(g))).loss, HARMLESS
    )
    session = Session(graph)
    for other in _other_sizes(model, example) if any_size else ():
        _error(model, session, other, "in int8 at other sizes")
    text = (
        f"{(share := quantiser.float_share(floats, batches[0][:1])):.0%} of the MACs stay in float"
    )
    text += f", such as {', '.join(floats)}, which rounding harms" * bool(floats)
    _log.info("%s", text)
    if share > _MUCH_FLOAT:
        warnings.warn(
            f"{text}, so the int8 file gains less time. onnxruntime has no int8 kernel for "
            "transposed convolutions or for products of two activations",
            stacklevel=3,
        )
    return graph, final.compare(partial(answer_of, session))


def _prepare_copies(model: nn.Module, batch: Batch, undo: ExitStack) -> None:
    """Swap in copies of the blocks that are made ready for int8 on ``batch``."""
    copies = {m: copy.deepcopy(m) for m in model.modules() if isinstance(m, CPBlock)}
    waiting = dict(copies)

    def prepare(block: CPBlock, input: Tensor) -> None:
        if block in waiting:
            prepare_for_int8(waiting.pop(block), input)

    with watched(copies, prepare):
        batch.run(model)
    relink(model, copies, undo)
