"""The fastest file within a loss, in one call."""

from __future__ import annotations

from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike, check_destination
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._state import plain_tensors
from frappe_compress._warn import warn
from frappe_compress.backends import PRECISIONS, File, OnnxRuntime
from frappe_compress.core import Forward
from frappe_compress.evaluation import verdict
from frappe_compress.model import LayerSpec, float_copy, restored, unwrap
from frappe_compress.onnx import check_stateless, require_onnx
from frappe_compress.pipeline._compress import (
    commit_swap,
    eval_context,
    inputs_for,
    open_job,
    verdict_on_blocks,
)
from frappe_compress.pipeline._result import Candidate, Result
from frappe_compress.sampling import Given, Samples
from frappe_compress.search import Trial, search
from frappe_compress.search.goals import Fastest, Tolerance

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
    timed in onnxruntime on this machine with torch's number of threads. The winner is confirmed on
    inputs that the search never saw, and the dense float file always qualifies.
    After an exception, any earlier file at ``path`` is as it was.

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
        If the inputs, or the meaning of the outputs, are in doubt.
    """
    limit = Tolerance(drop, data, metric)
    settings = Settings(
        seed=seed, effort=effort, progress=Progress(progress), outputs=outputs, any_size=any_size
    )
    outcome = find_fastest(model, Given(calibration, example_input, forward), path, limit, settings)
    outcome.file.save(path)
    return outcome.result


def find_fastest(
    model: nn.Module,
    given: Given,
    path: PathLike,
    limit: Tolerance,
    settings: Settings,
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
    with eval_context(own, settings.seed):
        with restored(own):
            inputs = inputs_for(own, limit._needs, given)
        assert inputs.source is not None
        check_stateless(own, inputs.example or inputs.source.single)
        with open_job(own, layer, limit, inputs, settings) as job:
            exporter, samples = job.exporter, job.samples
            assert samples is not None and exporter.samples is not None
            dense: Any = job.build({}, OnnxRuntime())
            evaluator = limit._evaluator(job, dense, exporter.samples)
            goal = Fastest(job, dense, evaluator, limit.drop, list(map(OnnxRuntime, precisions)))
            best = search(goal)
            assert best is not None and isinstance(best.runnable, File)
            blocks, file = job.blocks(best.plan.ranks), best.runnable
            candidates = [_candidate(goal, trial) for trial in goal.trials]
        losses = [trial.loss for trial in goal.trials[1:] if trial.loss is not None]
        for note in (*evaluator.advice(losses, limit.drop, "more speed"), evaluator.hint):
            goal.note(note)
        if exporter.has_other_sizes and file is not dense:
            goal.note(_OTHER_SIZES)
        fidelity = verdict(file, dense, exporter.samples, file.resizings)
        in_torch = verdict_on_blocks(own, blocks, samples, settings)
    reasons = dict.fromkeys(job.layers, "the fastest file has it dense") | job.selection.skipped
    commit_swap(own, blocks, reasons, in_torch, None)
    if fidelity.doubts or evaluator.doubts:
        warn("; and ".join(fidelity.doubts or evaluator.doubts))
    result = Result(
        path=Path(path),
        fidelity=fidelity,
        model=own,
        candidates=candidates,
        chosen=candidates[goal.trials.index(best)],
        drop=limit.drop,
        unit=evaluator.unit,
        batch_size=len(exporter.example),
        notes=tuple(goal.notes),
    )
    return Outcome(result, file, samples)


def _candidate(goal: Fastest, trial: Trial) -> Candidate:
    name, macs = goal.describe(trial)
    assert trial.plan.target is not None and trial.loss is not None
    passed, precision = trial.measured <= goal.limit, trial.plan.target.precision
    return Candidate(name, precision, macs, trial.cost, trial.loss.estimate, passed, trial.measured)
