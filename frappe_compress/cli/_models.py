"""``compress`` and ``sweep``: commands that build a model."""

from __future__ import annotations

import copy
import json
import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from torch import nn

import frappe_compress as fc
from frappe_compress._state import plain_tensors
from frappe_compress.backends import File, OnnxRuntime, Runtime, Torch, target_named
from frappe_compress.blocks import CPBlock
from frappe_compress.cli._deploy import export, search_for, settings_of, write
from frappe_compress.cli._keeping import report_on_failure, save_on_failure
from frappe_compress.cli._task import Task
from frappe_compress.core import Reader
from frappe_compress.evaluation import TorchModel, verdict
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import fidelity, named_layers
from frappe_compress.onnx import require_onnx
from frappe_compress.pipeline import Outcome, Result, run_stages, train_within_drop
from frappe_compress.sampling import Given, Samples
from frappe_compress.search import RankSpec
from frappe_compress.training import against_teacher

_log = logging.getLogger("frappe_compress")
_CALIBRATED = "The blocks were fitted to the training inputs, as compress does with --data."
_UNCALIBRATED = (
    "The blocks were fitted to the weights. compress with --data fits them to the inputs, and "
    "needs lower ranks; --calibrate sweeps in that way."
)


def _rule(args: Namespace, task: Task, runtime: str) -> RankSpec:
    if args.drop is not None:
        return fc.Tolerance(args.drop, task.require("--drop").validation, task.metric)
    if args.time is not None:
        return fc.Budget(latency=args.time, runtime=runtime)
    if args.macs is not None or args.params is not None:
        return fc.Budget(macs=args.macs, params=args.params)
    return args.rank or fc.Frappe()


class _Saved(NamedTuple):
    text: str
    facts: dict[str, Any]
    verdict: Fidelity | None


def run_compress(args: Namespace) -> tuple[str, Any]:
    onnx = args.output.suffix.lower() == ".onnx"
    _check_options(args, onnx)
    timed_in = target_named(args.runtime or Torch.name)
    target = timed_in if onnx and isinstance(timed_in, Runtime) else OnnxRuntime()
    precision = args.precision or target.precision
    target = target.at(precision)
    runtime = target.name if onnx else timed_in.name
    task = Task(args)
    if args.epochs or precision == "int8":
        task.require("--epochs" if args.epochs else "int8")
    dense_score = task.first_score()
    searched = None
    samples: Samples | None
    if onnx and args.drop is not None:
        searched = search_for(args, task, target.runtime, layer=args.layer, precisions=[precision])
        dense, model, samples = task.model, searched.result.model, searched.samples
    else:
        dense, model = copy.deepcopy(task.model), task.model
        samples = _compress(args, task, args.runtime or runtime)
    with save_on_failure(model, args.output):
        if args.epochs and args.drop is None:
            _finetune(args, task, model, dense)
        if searched is not None:
            saved = _save_searched(args, task, searched)
        elif onnx:
            saved = _save_exported(args, task, model, dense, target, samples)
        else:
            fc.save(model, args.output)
            saved = _Saved(f"Saved {args.output}", {"output": str(args.output)}, fidelity(model))
    with report_on_failure(args.output, saved.verdict):
        if args.save_weights:
            fc.save(model, args.save_weights)
        table = replace(_summary(args, task, model, runtime, searched), fidelity=saved.verdict)
        table = replace(table, bytes=saved.facts.get("bytes", table.bytes))
        text, facts = _describe(args, task, model, dense, dense_score, table, saved)
    last = _last_word(args.output, table)
    if searched is not None and searched.result.is_dense_float:
        last = searched.result.sentence()
    return f"{text}\n{last}", facts


def _check_options(args: Namespace, onnx: bool) -> None:
    for option in ("precision", "any-size", "save-weights"):
        if getattr(args, option.replace("-", "_")) and not onnx:
            raise ValueError(f"--{option} is for an output that ends in .onnx")
    if args.runtime and args.time is None:
        raise ValueError("--runtime goes with --time")
    if onnx:
        require_onnx("an .onnx output")


def _summary(
    args: Namespace, task: Task, model: nn.Module, runtime: str, searched: Outcome | None
) -> fc.Summary:
    if searched is not None:
        return _timed_as(searched.result, fc.summary(model, task.example, forward=task.forward))
    timed = args.time or args.output.suffix.lower() == ".onnx"
    batch = args.latency or (1 if timed else None)
    return fc.summary(model, task.example, batch_size=batch, runtime=runtime, forward=task.forward)


def _save_searched(args: Namespace, task: Task, searched: Outcome) -> _Saved:
    result, file, samples = searched
    rounding = _against(result.model, file, samples)
    return _Saved(*write(args, task, result.model, file, rounding), result.fidelity)


def _save_exported(
    args: Namespace,
    task: Task,
    model: nn.Module,
    dense: nn.Module,
    target: Runtime,
    samples: Samples | None,
) -> _Saved:
    found = fidelity(model)
    file, rounding = export(args, task, model, target, samples)
    if rounding is not None:
        found = _verdict_on(file, args, task, model, dense, samples)
    return _Saved(*write(args, task, model, file, rounding), found)


def _describe(
    args: Namespace,
    task: Task,
    model: nn.Module,
    dense: nn.Module,
    dense_score: float | None,
    table: fc.Summary,
    saved: _Saved,
) -> tuple[str, dict[str, Any]]:
    """Score the models and write the report. Return what is printed, as text and for JSON."""
    text = str(table)
    facts = json.loads(table.to_json())
    scores = None
    if dense_score is not None:
        _log.info("scoring on the test split")
        scores = dense_score, task.score(model)
        text += f"\nTest {task.name}: {task.show(scores[0])} -> {task.show(scores[1])}"
        text += task.test_caveat
        facts["dense_accuracy"], facts["accuracy"] = scores
        scores = scores[0], saved.facts.get("onnx_accuracy", scores[1])
    if args.report:
        names = [name for name, layer in named_layers(model).items() if isinstance(layer, CPBlock)]
        estimate = _only_estimate(dense, names, args)
        fc.report(table, args.report, accuracy=scores, metric=task.name, estimate=estimate)
    return f"{text}\n{saved.text}", {**facts, **saved.facts, "data": task.data and task.data.origin}


def _compress(args: Namespace, task: Task, runtime: str) -> Samples | None:
    rule = _rule(args, task, runtime)
    trains = bool(args.epochs) and args.drop is not None
    calibration = task.calibration(args.samples, trains)
    given = Given(calibration, task.example_for(rule, args.latency or 1), task.forward)
    if trains and isinstance(rule, fc.Tolerance):
        work = settings_of(args), args.epochs, task.loss
        return train_within_drop(task.model, args.layer, rule, given, *work)
    return run_stages(task.model, args.layer, rule, given, settings_of(args))


def _finetune(args: Namespace, task: Task, model: nn.Module, dense: nn.Module) -> None:
    data = task.require("--epochs")
    fc.finetune(
        model,
        data.train,
        epochs=args.epochs,
        teacher=dense,
        validation=data.validation,
        loss=task.loss,
        metric=task.metric if data.validation else None,
        forward=task.forward,
        seed=args.seed,
    )


def _against(model: nn.Module, file: File, samples: Samples | None) -> Fidelity | None:
    """How closely an int8 file follows ``model``, on samples that did not shape it."""
    if samples is None or file.target.precision != "int8":
        return None
    with plain_tensors():
        return verdict(file, TorchModel(model), samples.for_files(model), file.resizings)


def _verdict_on(
    file: File,
    args: Namespace,
    task: Task,
    model: nn.Module,
    dense: nn.Module,
    samples: Samples | None,
) -> Fidelity | None:
    """One comparison of an int8 file with the dense model."""
    if not args.epochs:
        return _against(dense, file, samples)
    data = task.require("--epochs")
    inputs, passes = (data.validation, 0) if data.validation else (data.calibration, args.epochs)
    reader = Reader(dense, task.forward, "--data")
    return against_teacher(model, dense, reader, inputs, passes, args.seed, file)


def _timed_as(result: Result, table: fc.Summary) -> fc.Summary:
    """The table with the times of the files that the search made."""
    total = replace(table.total, dense_ms=result.candidates[0].ms, ms=result.chosen.ms)
    return replace(table, total=total, batch_size=result.batch_size, runtime=result.runtime)


def _last_word(output: Path, table: fc.Summary) -> str:
    """One sentence: how much faster, and at what loss."""
    total, verdict = table.total, table.fidelity
    text = f"{output} has {total.macs / (total.dense_macs or 1):.0%} of the dense model's MACs"
    if total.ms and total.dense_ms:
        text = f"{output} is {table._gain()} than the dense model, measured in {table.runtime}"
    if verdict is None:
        return f"{text}, and its outputs were not checked."
    if not verdict.checked:
        return f"{text}. {verdict}"
    if verdict.drop is None or verdict.drop_interval is None:
        error = verdict.error if verdict.scaled_error is None else verdict.scaled_error
        text += f", and its outputs differ by about {error:.1f}% of their deviation"
    else:
        low, high = verdict.drop_interval
        text += f", and is expected to lose {verdict.drop:.1f} points"
        text += f" (likely {low:.1f} to {high:.1f})"
    if verdict.outdated:
        text += " without the fine-tuning"
    return f"{text}, but see the doubts above." if verdict.doubts else f"{text}."


def _only_estimate(model: nn.Module, names: list[str], args: Namespace) -> fc.RankEstimate | None:
    """FRAPPE's estimate, if the command is about one dense convolution."""
    layer: Any = named_layers(model)[names[0]] if len(names) == 1 else None
    if layer is None or layer.weight.ndim < 3:
        return None
    return fc.estimate_rank(layer.weight, seed=args.seed)


def run_sweep(args: Namespace) -> tuple[str, Any]:
    task = Task(args)
    model, data = task.model, task.require("sweep", labels=task.metric is None)
    options = {"form": args.form, "seed": args.seed, "forward": task.forward}
    curve = fc.sweep(
        model,
        args.layer,
        args.ranks,
        data.validation or data.train,
        metric=task.metric,
        loss=task.loss,
        calibration=data.calibration if args.calibrate else None,
        train=data.train if args.epochs else None,
        epochs=args.epochs or 1,
        output=args.output,
        **options,
    )
    estimate = _only_estimate(model, curve.layers, args)
    picks = {} if estimate is None else {"FRAPPE": estimate.rank}
    if args.plot and args.leader:
        fc.plot_sweep(curve, args.plot, picks=picks)
    if args.report and args.leader:
        rank = curve.knee or curve.points[-1].rank
        options["calibration"] = data.calibration if args.calibrate else None
        fc.compress(model, curve.layers, rank=rank, outputs=args.outputs, **options)
        table = fc.summary(model, task.example, forward=task.forward)
        scores = curve.dense, next(point.before for point in curve.points if point.rank == rank)
        fc.report(table, args.report, accuracy=scores, curve=curve, estimate=estimate)
    lines = [str(curve), *(f"FRAPPE picks rank {rank}." for rank in picks.values())]
    lines.append(_CALIBRATED if args.calibrate else _UNCALIBRATED)
    facts = {"frappe": picks.get("FRAPPE"), "calibrated": args.calibrate}
    return "\n".join(lines), json.loads(curve.to_json()) | facts
