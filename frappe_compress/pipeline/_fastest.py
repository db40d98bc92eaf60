"""The fastest file within a loss, in one call."""

from __future__ import annotations

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from frappe_compress._checks import check_count, check_model
from frappe_compress._files import PathLike, check_destination, free_name
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._state import in_eval, plain_tensors
from frappe_compress._warn import warn
from frappe_compress.backends import (
    File,
    OnnxRuntime,
    Runtime,
    as_properties,
    device_of,
    runtime_named,
)
from frappe_compress.blocks import has_blocks
from frappe_compress.core import Batch, Forward, outputs_on
from frappe_compress.evaluation import TorchModel, verdict
from frappe_compress.model import LayerSpec, float_copy, restored, set_fidelity, unwrap
from frappe_compress.onnx import check_stateless
from frappe_compress.pipeline._compress import (
    commit_swap,
    eval_context,
    inputs_for,
    open_job,
)
from frappe_compress.pipeline._result import Candidate, Result
from frappe_compress.pipeline._training import check_enough_to_train, for_training, training_set
from frappe_compress.sampling import Given, Samples
from frappe_compress.search import Distiller, Job, Trial, search
from frappe_compress.search.goals import Fastest, FastestTrained, Tolerance

_OTHER_SIZES = (
    "The calibration inputs have another size than the example. Inputs of that size may lose "
    "more, above all if they hold finer detail, so score the file on some."
)
_NO_REFERENCE = (
    "The model has blocks already, and loss and speed count against it as given. To count them "
    "against the original, pass that as reference=."
)

_log = logging.getLogger("frappe_compress")


@dataclass(frozen=True)
class Options:
    """The other arguments of ``fastest``. The last three are for the command ``compress``."""

    epochs: int = 0
    reference: nn.Module | None = None
    metadata: Mapping[str, Any] | None = None
    runtime: str = OnnxRuntime.runtime
    layer: LayerSpec = None
    precisions: Collection[str] | None = None
    loss: Any = None

    def __post_init__(self) -> None:
        check_count(self.epochs, "epochs", least=0)
        if self.reference is not None:
            check_model(self.reference, "reference")
        as_properties(self.metadata)

    @property
    def target(self) -> Runtime:
        return runtime_named(self.runtime, "fastest")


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
    epochs: int = 0,
    reference: nn.Module | None = None,
    runtime: str = "onnxruntime",
    example_input: Any = None,
    forward: Forward | None = None,
    outputs: str | None = None,
    any_size: bool = False,
    metadata: Mapping[str, Any] | None = None,
    effort: float = 1.0,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Write the fastest ONNX file that loses at most ``drop``, and leave ``model`` as it is.

    It weighs the dense model and blocks, each in float and in int8. Every candidate is a real file,
    timed in ``runtime`` on this machine with torch's number of threads. The winner is confirmed on
    inputs that the search never saw, and the dense float file always qualifies.
    After an exception, any earlier file at ``path`` is as it was.

    Parameters
    ----------
    calibration
        Real inputs, as for ``compress``. Some are held out for the search, and others for the
        verdict.
    drop, data, metric
        As for ``Tolerance``. A ``metric`` gets the file as a module that is called like the model.
    epochs
        Passes over ``calibration`` for each plan that is trained, on the model's device. The model
        is the teacher, and any labels are used too. Inputs that judge are never trained on.
    reference
        The original, if ``model`` is already compressed or trained further. Loss and speed then
        count against it, and it is the teacher.
    runtime
        Or ``"openvino"``, where bfloat16 competes too if the CPU has it. Files are laid out for it,
        and timed and judged in it. The result's ``config`` has the settings to load the file with.
    example_input
        The batch that is timed. By default it is one calibration sample.
    forward, outputs, effort, seed
        As for ``compress``.
    any_size, metadata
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
    given = Given(calibration, example_input, forward)
    options = Options(epochs, reference, metadata, runtime)
    result = find_fastest(model, given, path, limit, settings, options).result
    result.chosen.save(path)
    return result


def find_fastest(
    model: nn.Module,
    given: Given,
    path: PathLike,
    limit: Tolerance,
    settings: Settings,
    options: Options,
) -> Outcome:
    """All of ``fastest`` but the writing."""
    check_model(model)
    if given.calibration is None:
        raise ValueError("fastest needs calibration, some real inputs")
    target = options.target
    check_destination(path)
    settings = replace(settings, trains=bool(options.epochs))
    with plain_tensors():
        own = float_copy(unwrap(model))
        reference = None if options.reference is None else float_copy(unwrap(options.reference))
    original = own if reference is None else reference
    with eval_context(own, settings.seed), in_eval(original):
        with restored(own):
            given = for_training(own, given) if options.epochs else given
            inputs = inputs_for(own, limit._needs, given)
        assert inputs.source is not None
        example = inputs.example or inputs.source.single
        for each in {own, original}:
            check_stateless(each, example)
        if reference is not None:
            _check_reference(reference, own, example)
        if options.epochs:
            check_enough_to_train(own, inputs.source, limit, settings)
        with open_job(own, options.layer, limit, inputs, settings) as job:
            goal = _goal(job, reference, given, limit, options, device_of(model))
            best = _search(goal, path, options)
            assert best is not None and isinstance(best.runnable, File)
            final = goal.model_of(best.plan)
            blocks = job.blocks(best.plan.ranks if final is None else {})
            candidates = [_candidate(goal, trial, options) for trial in goal.trials]
        exporter, samples, evaluator = job.exporter, job.samples, goal.evaluator
        assert samples is not None and exporter.samples is not None
        file, dense = best.runnable, goal.trials[0].runnable
        assert dense is not None
        losses = [trial.loss for trial in goal.trials[1:] if trial.loss is not None]
        for note in (*evaluator.advice(losses, limit.drop, "more speed"), evaluator.hint):
            goal.note(note)
        if exporter.has_other_sizes and file is not dense:
            goal.note(_OTHER_SIZES)
        if reference is None and has_blocks(own):
            goal.note(_NO_REFERENCE)
        fidelity = verdict(file, dense, exporter.samples, file.resizings)
        if has_blocks(original):
            fidelity = replace(fidelity, baseline="given" if reference is None else "reference")
        final = own if final is None else final
        in_torch = None
        if (blocks or final is not original) and not has_blocks(original):
            with in_eval(final):
                behind = TorchModel(final, blocks, is_trained=file.is_trained)
                in_torch = verdict(behind, TorchModel(original), samples)
    reasons = dict.fromkeys(job.layers, "the fastest file has it dense") | job.selection.skipped
    commit_swap(final, blocks, reasons, None, None)
    if blocks or final is not original:
        set_fidelity(final, in_torch)
    if fidelity.doubts or evaluator.doubts:
        warn("; and ".join(fidelity.doubts or evaluator.doubts))
    result = Result(
        path=Path(path),
        fidelity=fidelity,
        model=final,
        candidates=candidates,
        chosen=candidates[goal.trials.index(best)],
        drop=limit.drop,
        unit=evaluator.unit,
        batch_size=len(exporter.example),
        notes=tuple(goal.notes),
        runtime=target.runtime,
    )
    return Outcome(result, file, samples)


def _check_reference(reference: nn.Module, model: nn.Module, example: Batch) -> None:
    example = replace(example, observe=None)
    theirs, ours = ([tuple(v.shape) for v in outputs_on(m, example)] for m in (reference, model))
    if theirs != ours:
        raise ValueError(
            f"reference gives outputs of shape {theirs}, and model {ours}; it must be the model "
            "from which this one was compressed"
        )


def _goal(
    job: Job,
    reference: nn.Module | None,
    given: Given,
    limit: Tolerance,
    options: Options,
    device: torch.device,
) -> Fastest:
    original = job.model if reference is None else reference
    data = training_set(job, given, limit) if options.epochs else None
    with job.as_given():
        dense = job.exporter.build(original, options.target)
    evaluator = limit._evaluator(job, dense, job.exporter.samples)
    targets = list(map(options.target.at, options.precisions or options.target.precisions()))
    if data is None:
        return Fastest(job, dense, evaluator, limit.drop, targets, reference)
    distiller = Distiller(job, original, data, options.epochs, device, options.loss)
    return FastestTrained(distiller, job, dense, evaluator, limit.drop, targets, reference)


def _search(goal: Fastest, path: PathLike, options: Options) -> Trial | None:
    """Training is long, so Ctrl-C leaves the best file so far under a name of its own."""
    try:
        return search(goal)
    except KeyboardInterrupt:
        if options.epochs and len(goal.passed()) > 1:
            _log.warning("Confirming the best file so far. Press Ctrl-C again to do without it.")
            goal.stop()
            best = search(goal)
            if best is not None and best is not goal.trials[0]:
                kept, found = free_name(Path(path)), _candidate(goal, best, options)
                found.save(kept)
                gain = goal.trials[0].cost / best.cost
                _log.warning(
                    "The best file so far is %s: %s, %.1f× faster.", kept, found.name, gain
                )
        raise


def _candidate(goal: Fastest, trial: Trial, options: Options) -> Candidate:
    name, macs = goal.describe(trial)
    file, passed = trial.runnable, trial.measured <= goal.limit
    assert isinstance(file, File) and trial.loss is not None
    figures = macs, trial.cost, trial.loss.estimate, passed, trial.measured
    candidate = Candidate(name, file.target.precision, *figures, config=file.target.config())
    return candidate.holding(file.content(options.metadata))
