"""``compress``, ``sweep`` and ``export``: commands that build a model."""

from __future__ import annotations

import copy
import itertools
import json
import logging
import operator
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import torch
from torch import nn

import frappe_compress as fc
from frappe_compress._files import replacing
from frappe_compress.blocks._block import CPBlock
from frappe_compress.cli._build import imported
from frappe_compress.cli._data import Data
from frappe_compress.cli._earlier import earlier_readings
from frappe_compress.cli._task import Task
from frappe_compress.model._names import named_layers
from frappe_compress.pipeline._plan import RankSpec
from frappe_compress.runtime._onnx import Session, comparable, require_onnx
from frappe_compress.runtime._stopwatch import INT8, ONNX, TORCH
from frappe_compress.training._ledger import OtherSweepError

_log = logging.getLogger("frappe_compress")


def _rule(args: Namespace, task: Task, runtime: str) -> RankSpec:
    if args.drop is not None:
        return fc.Tolerance(args.drop, task.require("--drop").validation, task.metric)
    if args.time is not None:
        return fc.Budget(latency=args.time, runtime=runtime)
    if args.macs is not None or args.params is not None:
        return fc.Budget(macs=args.macs, params=args.params)
    return args.rank or fc.Frappe()


def run_compress(args: Namespace) -> tuple[str, Any]:
    onnx = args.output.suffix.lower() == ".onnx"
    precision = args.precision or ("int8" if onnx and args.runtime == INT8 else "float32")
    if (args.precision or args.any_size) and not onnx:
        option = "--precision" if args.precision else "--any-size"
        raise ValueError(f"{option} is for an output that ends in .onnx")
    if args.runtime and args.time is None:
        raise ValueError("--runtime goes with --time")
    if onnx:
        require_onnx("an .onnx output")
    task = Task(args)
    model, data, dense = task.model, task.data, copy.deepcopy(task.model)
    if args.epochs or precision == "int8":
        task.require("--epochs" if args.epochs else "int8")
    runtime = INT8 if precision == "int8" else ONNX if onnx else args.runtime or TORCH
    rule = _rule(args, task, args.runtime or runtime)
    fc.compress(
        model,
        args.layer,
        rank=rule,
        calibration=task.calibration(args.samples),
        example_input=task.example_for(rule, args.latency or 1),
        forward=task.forward,
        form=args.form,
        seed=args.seed,
        effort=args.effort,
        outputs=args.outputs,
    )
    if args.epochs and data:
        fc.finetune(
            model,
            data.train,
            epochs=args.epochs,
            teacher=dense,
            validation=data.validation,
            loss=imported(args.loss),
            metric=task.metric if data.validation else None,
            forward=task.forward,
            seed=args.seed,
        )
    if onnx:
        exported = _export(args, task, precision)
    else:
        fc.save(model, args.output)
        exported = f"Saved {args.output}", {"output": str(args.output)}
    batch = args.latency or (1 if args.time or onnx else None)
    table = fc.summary(model, task.example, batch_size=batch, runtime=runtime, forward=task.forward)
    text, result, scores = str(table), json.loads(table.to_json()), None
    if task.scored:
        _log.info("scoring on the test split")
        scores = task.score(dense), task.score(model)
        text += f"\nTest {task.name}: {task.show(scores[0])} -> {task.show(scores[1])}"
        text += task.test_caveat
        result["dense_accuracy"], result["accuracy"] = scores
    if args.report:
        names = [name for name, layer in named_layers(model).items() if isinstance(layer, CPBlock)]
        estimate = _only_estimate(dense, names, args)
        fc.report(table, args.report, accuracy=scores, metric=task.name, estimate=estimate)
    text += f"\n{exported[0]}\n{_last_word(args.output, table, exported[1].get('int8_fidelity'))}"
    return text, {**result, **exported[1], "data": data and data.origin}


def _last_word(output: Path, table: fc.Summary, rounding: dict[str, Any] | None) -> str:
    """One sentence: how much faster, and at what loss."""
    total, found = table.total, table.fidelity
    text = f"{output} has {total.macs / (total.dense_macs or 1):.0%} of the dense model's MACs"
    if total.ms and total.dense_ms:
        text = f"{output} is {table._gain()} than the dense model, measured in {table.runtime}"
    if found is None:
        return f"{text}, and its outputs were not checked."
    if not found.checked:
        return f"{text}. {found}"
    added = False  # whether the sentence has the rounding in it
    if found.drop is None or found.drop_interval is None:
        error = found.error if found.scaled_error is None else found.scaled_error
        text += f", and its outputs differ by about {error:.1f}% of their deviation"
        if rounding and rounding["scaled_interval"] is not None:
            text += f", or {rounding['scaled_error']:.1f}% more in int8"
            added = True
    else:
        figures = [found.drop, *found.drop_interval]
        if rounding and rounding["drop"] is not None:
            extra = [rounding["drop"], *rounding["drop_interval"]]
            figures = list(map(operator.add, figures, extra))
            added = True
        text += ", and is expected to lose {:.1f} points (likely {:.1f} to {:.1f})".format(*figures)
    if rounding and not added:
        text += " before the rounding to int8"
    if found.outdated:
        text += " without the fine-tuning"
    return f"{text}, but see the doubts above." if found.doubts else f"{text}."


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

    def sweep_on(data: Data) -> fc.Curve:
        return fc.sweep(
            model,
            args.layer,
            args.ranks,
            data.validation or data.train,
            metric=task.metric,
            loss=imported(args.loss),
            train=data.train if args.epochs else None,
            epochs=args.epochs or 1,
            output=args.output,
            **options,
        )

    for reading in itertools.chain([data], earlier_readings(args, model)):
        try:
            curve = sweep_on(reading)
            break
        except OtherSweepError as error:
            refusal = error
    else:
        raise refusal
    estimate = _only_estimate(model, curve.layers, args)
    picks = {} if estimate is None else {"FRAPPE": estimate.rank}
    if args.plot and args.leader:
        fc.plot_sweep(curve, args.plot, picks=picks)
    if args.report and args.leader:
        point = next(p for p in curve.points if p.rank == (curve.knee or curve.points[-1].rank))
        table = fc.summary(
            fc.compress(model, curve.layers, rank=point.rank, outputs=args.outputs, **options),
            task.example,
            forward=task.forward,
        )
        fc.report(
            table, args.report, accuracy=(curve.dense, point.before), curve=curve, estimate=estimate
        )
    text = "\n".join([str(curve), *(f"FRAPPE picks rank {rank}." for rank in picks.values())])
    return text, {**json.loads(curve.to_json()), "frappe": picks.get("FRAPPE")}


def run_export(args: Namespace) -> tuple[str, Any]:
    task = Task(args)
    if args.precision == "int8":
        task.require("int8")
    text, result = _export(args, task, args.precision)
    if task.scored:
        result["accuracy"] = task.score(task.model)
        text += f"\nIn torch it is {task.show(result['accuracy'])}."
    return text, result


def _export(args: Namespace, task: Task, precision: str) -> tuple[str, dict[str, Any]]:
    _log.info("exporting")
    model, example = task.model, task.example
    with replacing(args.output) as scratch, torch.no_grad():
        calibration = task.calibration() if precision == "int8" else None
        options = {"precision": precision, "calibration": calibration, "forward": task.forward}
        found = fc.export_onnx(
            model, example, scratch, any_size=args.any_size, outputs=args.outputs, **options
        )
        session = Session(scratch)
        wanted = comparable(example.run(model))[0]
        difference = float((session.outputs(example)[0] - wanted).abs().max())
        if found is None and not difference <= 1e-2 * float(wanted.abs().max()) + 1e-6:
            raise ValueError(f"onnxruntime's outputs differ from torch's by {difference:.3g}")
    result: dict[str, Any] = {"output": str(args.output), "largest_difference": difference}
    if found is None:
        text = f"Saved {args.output}; onnxruntime and torch differ by at most {difference:.1e}."
    else:
        text = f"Saved {args.output} in int8. {found.against('float')}"
        result["int8_fidelity"] = asdict(found)
    if task.scored:
        _log.info("scoring the file on the test split")
        result["onnx_accuracy"] = task.score(session)
        text += f"\nTest {task.name} in onnxruntime: {task.show(result['onnx_accuracy'])}"
        text += task.test_caveat
    return text, result
