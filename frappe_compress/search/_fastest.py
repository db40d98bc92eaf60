"""The fastest file within a loss, in one call."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike, check_destination
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._state import plain_tensors
from frappe_compress._warn import warn
from frappe_compress.data._batch import Batch, Forward
from frappe_compress.model._copy import float_copy
from frappe_compress.model._names import unwrap
from frappe_compress.model._select import LayerSpec, NoLayerError, Selection, select
from frappe_compress.model._snapshot import restored
from frappe_compress.pipeline._compress import Request, borrowed, inputs_for, prepare, swap_for_good
from frappe_compress.pipeline._verify import verdict
from frappe_compress.pipeline.rules._tolerance import Tolerance
from frappe_compress.runtime._checked import CheckedGraph
from frappe_compress.runtime._exporter import Exporter
from frappe_compress.runtime._file import FLOAT, INT8, PRECISIONS, File
from frappe_compress.runtime._onnx import require_onnx
from frappe_compress.runtime._stateless import check_stateless
from frappe_compress.sampling._samples import Samples
from frappe_compress.sampling._source import Given, Inputs
from frappe_compress.search._blocks import BlockSearch
from frappe_compress.search._gauge import Compared, Gauge, Scored
from frappe_compress.search._race import CLEAR, Race
from frappe_compress.search._result import Candidate, Result

_OTHER_SIZES = (
    "The calibration inputs have another size than the example. Inputs of that size may lose "
    "more, above all if they hold finer detail, so score the file on some."
)


class Outcome(NamedTuple):
    result: Result
    file: File
    samples: Samples


def fastest(
    model: nn.Module,
    calibration: Any,
    path: PathLike,
    *,
    drop: float = 1.0,
    data: Any = None,
    metric: Any = None,
    example_input: Any = None,
    forward: Forward | None = None,
    outputs: str | None = None,
    any_size: bool = False,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Write the fastest ONNX file that loses at most ``drop``, and leave ``model`` as it is.

    It weighs the dense model and blocks, each in float and in int8. Every candidate is a real file,
    timed in onnxruntime on this machine with torch's number of threads. The dense float file always
    qualifies. After an exception, any earlier file at ``path`` is as it was.

    Parameters
    ----------
    calibration
        Real inputs, as for ``compress``. Some are held out for the search, and others for the
        verdict.
    drop, data, metric
        As for ``Tolerance``. A ``metric`` gets the file as a module that is called like the model.
    example_input
        The batch that is timed. By default it is one calibration sample.
    forward, outputs, effort, seed
        As for ``compress``.
    any_size
        As for ``export_onnx``.
    progress
        Show each candidate on stderr as it is tried.

    Warns
    -----
    UserWarning
        If the inputs are in doubt, or the verdict shows a larger loss than the search saw.
    """
    limit = Tolerance(drop, data, metric)
    settings = Settings(seed=seed, effort=effort, progress=Progress(progress), outputs=outputs)
    given = Given(calibration, example_input, forward)
    outcome = search(model, given, path, limit, settings, any_size)
    outcome.file.save(path)
    return outcome.result


def search(
    model: nn.Module,
    given: Given,
    path: PathLike,
    limit: Tolerance,
    settings: Settings,
    any_size: bool,
    layer: LayerSpec = None,
    precisions: Collection[str] = PRECISIONS,
) -> Outcome:
    """All of ``fastest`` but the writing."""
    check_model(model)
    if given.calibration is None:
        raise ValueError("fastest needs calibration, some real inputs")
    require_onnx("fastest")
    check_destination(path)
    with plain_tensors():
        own = float_copy(unwrap(model))
    with borrowed(own, settings.seed):
        scored = limit._is_scored(own, given.forward)
        settings = replace(settings, searched=not scored and limit.data is None)
        with restored(own):
            inputs = inputs_for(own, limit._needs, given)
        check_stateless(own, _timed_example(inputs))
        selection, samples = _prepare(own, layer, inputs, limit, settings)
        for_files = samples.for_files(own)
        exporter = Exporter(_timed_example(inputs), any_size, for_files)
        graph = exporter.trace(own)
        dense = exporter.float_file(graph)
        gauge: Gauge
        if scored:
            gauge = Scored(own, for_files, limit, settings.seed, dense)
        else:
            gauge = Compared(own, for_files, limit, settings.seed)
        race = Race(dense, exporter.example.to(own), gauge, limit.drop, settings.progress)
        if gauge.floor > limit.drop:
            race.note(f"No loss that small can be shown, as {'; and '.join(gauge.doubts)}.")
        else:
            blocks = BlockSearch(own, selection, inputs, samples, exporter, settings, race)
            int8 = _try_int8_alone(own, graph, exporter, race) if INT8 in precisions else None
            del graph
            _try_blocks(blocks, race, int8, precisions)
        race.time_again()
        if exporter.has_other_sizes and race.best.place:
            race.note(_OTHER_SIZES)
        best = race.best
        fidelity = best.file.verdict(own, for_files)
        in_torch = verdict(own, best.blocks, samples, settings)
    reasons = dict.fromkeys(selection.layers, "the fastest file has it dense") | selection.skipped
    swap_for_good(own, best.blocks, reasons, in_torch, None)
    result = Result(
        path=Path(path),
        fidelity=fidelity,
        model=own,
        candidates=race.candidates,
        chosen=race.leader,
        drop=limit.drop,
        unit=gauge.unit,
        batch_size=len(exporter.example),
        notes=tuple(race.notes),
    )
    _caution(result, gauge)
    return Outcome(result, best.file, samples)


def _prepare(
    model: nn.Module, layer: LayerSpec, inputs: Inputs, limit: Tolerance, settings: Settings
) -> tuple[Selection, Samples]:
    try:
        selection = select(model, layer)
    except NoLayerError:  # int8 may still help
        if layer is not None:
            raise
        selection = Selection()
    request = Request(limit, limit._needs, named=False)
    selection, samples = prepare(model, selection, inputs, request, settings)
    if samples is None or not samples.verdict:
        raise ValueError("calibration has too few samples to hold any out; give more")
    return selection, samples


def _timed_example(inputs: Inputs) -> Batch:
    assert inputs.source is not None
    return inputs.source.single if inputs.example is None else inputs.example


def _try_int8_alone(
    model: nn.Module, graph: CheckedGraph, exporter: Exporter, race: Race
) -> Candidate | None:
    """The dense int8 candidate that passed, if one did."""
    quantiser = exporter.quantiser(model, graph)
    candidate = race.enter("dense, int8", exporter.int8_file(quantiser))
    if not candidate.passed and candidate.ms < CLEAR * race.leader.ms:
        floats = exporter.harmful_nodes(model, quantiser)
        if floats:
            file = exporter.int8_file(quantiser, floats)
            candidate = race.enter("dense, int8 with some float", file)
    return candidate if candidate.passed else None


def _try_blocks(
    blocks: BlockSearch, race: Race, int8: Candidate | None, precisions: Collection[str]
) -> None:
    """The faster precision goes first, since its result may spare the other its fits."""
    starts = [race.candidates[0]] if FLOAT in precisions else []
    if int8 is not None:
        starts.append(int8)
    for dense in sorted(starts, key=lambda candidate: candidate.ms):
        blocks.run(dense, careful=dense is int8 and dense is not race.candidates[1])


def _caution(result: Result, gauge: Gauge) -> None:
    fidelity = result.fidelity
    interval = fidelity.drop_interval or fidelity.scaled_interval
    estimated = not gauge.scored and not result.is_dense_float
    if estimated and interval is not None and interval[0] > result.drop:
        warn(
            f"{result.path} loses more than {result.drop:g} on the inputs that the search did not "
            f"see, so give it more, or a smaller drop. {fidelity}"
        )
    elif fidelity.doubts or gauge.doubts:
        warn("; and ".join(fidelity.doubts or gauge.doubts))
