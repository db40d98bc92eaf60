"""Model to ONNX."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import nn

from frappe_compress._checks import check_choice, check_model
from frappe_compress._files import PathLike, check_destination
from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors, seeded
from frappe_compress._warn import warn
from frappe_compress.backends import (
    HARMLESS_OPS,
    INT8,
    PRECISIONS,
    ROUNDING_SAMPLES,
    Exporter,
    File,
    Runtime,
    as_properties,
    runtime_named,
)
from frappe_compress.core import Forward, Pool, Reader, outputs_on
from frappe_compress.evaluation import TorchModel, verdict
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import decided_outputs, float_copy, float_dtypes, restored, unwrap
from frappe_compress.onnx import check_fits_a_file, check_stateless
from frappe_compress.sampling import Samples, Source, sample


def export_onnx(
    model: nn.Module,
    example_input: Any,
    path: PathLike,
    *,
    precision: str = "float32",
    runtime: str = "onnxruntime",
    calibration: Any = None,
    forward: Forward | None = None,
    any_size: bool = False,
    outputs: str | None = None,
    metadata: Mapping[str, Any] | None = None,
) -> Fidelity | None:
    """Write ``model``, in eval mode, as one ONNX file with a free batch size, and check it.

    The file is right wherever it runs, or else the call fails and any earlier file stays. The model
    is never changed. One in bfloat16 or float64 is written in float32.

    Parameters
    ----------
    precision
        ``"int8"`` writes a standard quantise/dequantise graph. Operations that rounding would ruin
        stay in float.
    runtime
        Or ``"openvino"``. The file is laid out for it and checked in it.
    calibration
        Inputs, as for ``compress``, which ``"int8"`` needs to measure the ranges of values.
    forward
        As for ``compress``. The file then computes that function.
    any_size
        Leave the other axes that can vary free too, such as height and width.
    outputs
        As for ``compress``. By default, what ``compress`` took them for.
    metadata
        For the file's ``metadata_props``, such as class names. Each value is written as JSON.

    Returns
    -------
    Fidelity or None
        For ``"int8"``, how closely the file follows ``model`` on held-out inputs.

    Warns
    -----
    UserWarning
        If an int8 file's outputs are far from the model's, or much of it stays in float.
    """
    check_model(model)
    check_choice(precision, "precision", PRECISIONS)
    Settings(outputs=outputs)
    as_properties(metadata)
    if precision == "int8" and calibration is None:
        raise ValueError("precision='int8' needs calibration=, some real inputs")
    target = runtime_named(runtime, "ONNX export").at(precision)
    check_destination(path)
    file, fidelity = make_file(
        model, example_input, target, calibration, forward, any_size, outputs
    )
    file.save(path, metadata)
    return fidelity


def make_file(
    model: nn.Module,
    example_input: Any,
    target: Runtime,
    calibration: Any,
    forward: Forward | None,
    any_size: bool,
    outputs: str | None,
) -> tuple[File, Fidelity | None]:
    """``calibration`` may also be the ``Samples`` of an earlier ``compress``."""
    inner = unwrap(model)
    check_fits_a_file(inner)
    dtypes = float_dtypes(inner)
    if dtypes & {torch.bfloat16, torch.float64}:  # onnxruntime has few kernels for them
        with plain_tensors():
            inner = float_copy(inner)
    elif target.precision == INT8 and dtypes - {torch.float32}:
        raise ValueError("precision='int8' needs a float32 model; call model.float() first")
    with seeded(0), plain_tensors(), in_eval(inner), restored(inner) as start:
        example = Reader(inner, forward, "example_input").example(example_input)
        start.restore()
        check_stateless(inner, example)
        if target.precision != INT8:
            return Exporter(example, any_size).build(inner, target), None
        samples = calibration
        if not isinstance(samples, Samples):
            reader = Reader(inner, forward, "calibration", example=example)
            samples = _sample(inner, reader, calibration, outputs)
        if not samples.verdict:
            raise ValueError(
                "precision='int8' needs two calibration samples or more, to hold some out"
            )
        samples = samples.for_files(inner)
        start.restore()
        exporter = Exporter(example, any_size, samples)
        file = exporter.build(inner, target, HARMLESS_OPS)
        exporter.tell_of_floats(inner, file)
        fidelity = verdict(file, TorchModel(inner), samples, file.resizings)
    if fidelity.poor:
        warn(
            "int8 takes the file far from the model, so check its score or export it as float32. "
            + fidelity.against("float")
        )
    elif fidelity.doubts:
        warn(fidelity.against("float"))
    return file, fidelity


def _sample(model: nn.Module, reader: Reader, calibration: Any, outputs: str | None) -> Samples:
    source = Source.of(model, Pool(reader, calibration))
    outputs = outputs or decided_outputs(model, lambda: outputs_on(model, source.example))
    settings = Settings(effort=0.5, outputs=outputs)
    return sample(model, (), source, settings, planned=True, least=ROUNDING_SAMPLES)
