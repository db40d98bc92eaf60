"""``fastest`` and ``export``, and what every command that writes an ONNX file shares."""

from __future__ import annotations

import logging
from argparse import Namespace
from dataclasses import asdict
from typing import Any

import torch
from torch import nn

import frappe_compress as fc
from frappe_compress._progress import Progress
from frappe_compress._settings import Settings
from frappe_compress._table import megabytes
from frappe_compress.backends import INT8, File, Runtime, runtime_named
from frappe_compress.cli._data import picture_facts
from frappe_compress.cli._keeping import report_on_failure, save_on_failure
from frappe_compress.cli._task import Task
from frappe_compress.core import answer_on
from frappe_compress.fidelity import Fidelity
from frappe_compress.pipeline import Options, Outcome, Result, find_fastest, make_file
from frappe_compress.sampling import Given

_log = logging.getLogger("frappe_compress")


def settings_of(args: Namespace) -> Settings:
    form, any_size = getattr(args, "form", "cp3"), getattr(args, "any_size", False)
    return Settings(form, "als", args.seed, args.effort, Progress(True), args.outputs, any_size)


def search_for(args: Namespace, task: Task, runtime: str, **more: Any) -> Outcome:
    data = task.require("--drop")
    limit = fc.Tolerance(args.drop, data.validation, task.metric)
    example = task.example.repeated(args.latency or 1)
    given = Given(task.calibration(args.samples, bool(args.epochs)), example, task.forward)
    options = Options(
        args.epochs or 0, task.reference, metadata(args, task), runtime, loss=task.loss, **more
    )
    return find_fastest(task.model, given, args.output, limit, settings_of(args), options)


def run_fastest(args: Namespace) -> tuple[str, Any]:
    runtime_named(args.runtime, "fastest")
    task = Task(args)
    dense_score = task.first_score()
    result, file, _ = search_for(args, task, args.runtime)
    with save_on_failure(result.model, args.output):
        result.chosen.save(args.output)
    with report_on_failure(args.output, result.fidelity):
        if args.save_weights:
            fc.save(result.model, args.save_weights)
        return _describe(args, task, result, file, dense_score)


def _describe(
    args: Namespace, task: Task, result: Result, file: File, dense_score: float | None
) -> tuple[str, Any]:
    """Score the file and write the report. Return what is printed, as text and for JSON."""
    text = str(result)
    facts: dict[str, Any] = {
        "output": str(args.output),
        "speedup": result.speedup,
        "precision": result.precision,
        "runtime": result.runtime,
        "config": result.config,
        "fidelity": asdict(result.fidelity),
        "candidates": [asdict(candidate) for candidate in result.candidates],
        "data": task.require("fastest").origin,
    }
    scores = None
    if dense_score is not None:
        _log.info("scoring on the test split")
        scores = dense_score, task.score(file)
        text += f"\nTest {task.name}: {task.show(scores[0])} -> {task.show(scores[1])}"
        text += task.test_caveat
        facts["dense_accuracy"], facts["onnx_accuracy"] = scores
    if args.report:
        fc.report(result, args.report, accuracy=scores, metric=task.name)
    return text, facts


def run_export(args: Namespace) -> tuple[str, Any]:
    target = runtime_named(args.runtime, "export").at(args.precision)
    task = Task(args)
    if args.precision == INT8:
        task.require("int8")
    score = task.first_score()
    file, rounding = export(args, task, task.model, target)
    text, facts = write(args, task, task.model, file, rounding)
    if score is not None:
        facts["accuracy"] = score
        text += f"\nIn torch it is {task.show(score)}."
    return text, facts


def export(
    args: Namespace, task: Task, model: nn.Module, target: Runtime, samples: Any = None
) -> tuple[File, Fidelity | None]:
    """The file, and for int8 how closely it follows ``model``."""
    _log.info("exporting")
    if samples is None and target.precision == INT8:
        samples = task.calibration()
    options = task.forward, args.any_size, args.outputs
    return make_file(model, task.example, target, samples, *options)


def write(
    args: Namespace, task: Task, model: nn.Module, file: File, rounding: Fidelity | None
) -> tuple[str, dict[str, Any]]:
    """Save the file, and score it."""
    with torch.no_grad():
        wanted = answer_on(model, task.example).values[0]
    difference = float((file.answer(task.example).values[0] - wanted).abs().max())
    file.save(args.output, metadata(args, task))
    facts: dict[str, Any] = {"output": str(args.output), "largest_difference": difference}
    facts["bytes"] = args.output.stat().st_size
    runtime = file.target.runtime
    if rounding is None:
        text = f"Saved {args.output}; {runtime} and torch differ by at most {difference:.1e}."
    else:
        text = f"Saved {args.output} in int8."
        if args.command == "export":
            text += f" {rounding.against('float')}"
        facts["int8_fidelity"] = asdict(rounding)
    text += f" It takes {megabytes(facts['bytes'])} MB."
    if task.scored:
        _log.info("scoring the file on the test split")
        facts["onnx_accuracy"] = task.score(file)
        text += f"\nTest {task.name} in {runtime}: {task.show(facts['onnx_accuracy'])}"
        text += task.test_caveat
    return text, facts


def metadata(args: Namespace, task: Task) -> dict[str, Any]:
    """What another program must know to feed the file and to read its answers."""
    facts: dict[str, Any] = {}
    if task.data is not None:
        facts |= task.data.preparation
    elif args.processor is not None:
        facts |= picture_facts(args)
    if task.forward is None:
        facts["shape"] = task.example.tensors()[0].shape[1:]
    facts["class_names"] = task.class_names
    return {key: value for key, value in facts.items() if value is not None}
