"""``compress``, ``sweep`` and ``export``: commands that build a model."""

from __future__ import annotations

import copy
import json
import logging
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

import frappe_compress as fc
from frappe_compress._files import replacing
from frappe_compress._state import seeded
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._cost import profile
from frappe_compress.blocks._support import named_layers
from frappe_compress.cli._sources import Data, open_data, open_model
from frappe_compress.data._inputs import output_tensors, read_batches, read_example
from frappe_compress.pipeline._compress import RankSpec
from frappe_compress.storage._export import OnnxModel

_log = logging.getLogger("frappe_compress")


def _first(model: nn.Module, batches: Any, count: int) -> Iterator[Tensor]:
    for inputs, _ in read_batches(model, batches, "--data"):
        yield inputs.args[0][:count]
        if (count := count - len(inputs)) <= 0:
            return


def _example(model: nn.Module, data: Data | None, args: Namespace) -> Tensor:
    with seeded(0):
        batch = next(_first(model, data.calibration, 16)) if data else torch.randn(2, *args.shape)
    # A wrong shape should fail before the work.
    profile(model, read_example(model, batch), "--data" if data else "--shape's input")
    return batch


def _require(data: Data | None, option: str, labels: bool) -> Data:
    if data is None or (labels and not data.labelled):
        raise ValueError(f"{option} needs --data{' with labels' * labels}")
    return data


def _rule(args: Namespace, data: Data | None, example: Tensor) -> RankSpec:
    if args.drop is not None:
        return fc.Tolerance(args.drop, _require(data, "--drop", True).validation)
    if args.macs is not None or args.params is not None:
        return fc.Budget(macs=args.macs, params=args.params, example_input=example)
    return args.rank or fc.Frappe()


def run_compress(args: Namespace) -> tuple[str, Any]:
    model, data = open_model(args), open_data(args)
    example = _example(model, data, args)
    if args.epochs:
        _require(data, "--epochs", False)
    dense = copy.deepcopy(model)
    _log.info("compressing")
    fc.compress(
        model,
        args.layer,
        rank=_rule(args, data, example),
        calibration=data and _first(model, data.calibration, args.samples),
        form=args.form,
        seed=args.seed,
    )
    if args.epochs and data:
        fc.finetune(
            model,
            data.train,
            epochs=args.epochs,
            teacher=dense,
            validation=data.validation,
            seed=args.seed,
        )
    fc.save(model, args.output)
    table = fc.summary(model, example, batch_size=args.latency)
    text, result, accuracy = str(table), json.loads(table.to_json()), None
    if data and data.labelled:
        _log.info("scoring on the test split")
        accuracy = fc.evaluate(dense, data.test), fc.evaluate(model, data.test)
        text += "\nTest accuracy: {:.2f}% -> {:.2f}%".format(*accuracy)
        result["dense_accuracy"], result["accuracy"] = accuracy
    if args.report:
        layers = named_layers(model)
        names = [name for name, layer in layers.items() if isinstance(layer, CPBlock)]
        fc.report(
            table, args.report, accuracy=accuracy, estimate=_only_estimate(dense, names, args)
        )
    return f"{text}\nSaved {args.output}", {**result, "output": str(args.output)}


def _only_estimate(model: nn.Module, names: list[str], args: Namespace) -> fc.RankEstimate | None:
    """FRAPPE's estimate, if the command is about one dense convolution."""
    layer: Any = named_layers(model)[names[0]] if len(names) == 1 else None
    if layer is None or layer.weight.ndim < 3:
        return None
    return fc.estimate_rank(layer.weight, seed=args.seed)


def run_sweep(args: Namespace) -> tuple[str, Any]:
    model, data = open_model(args), _require(open_data(args), "sweep", True)
    options = {"form": args.form, "seed": args.seed}
    curve = fc.sweep(
        model,
        args.layer,
        args.ranks,
        data.validation,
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
        point = next(p for p in curve.points if p.rank == (curve.knee or curve.points[-1].rank))
        table = fc.summary(
            fc.compress(model, curve.layers, rank=point.rank, **options),
            _example(model, data, args),
        )
        fc.report(
            table, args.report, accuracy=(curve.dense, point.before), curve=curve, estimate=estimate
        )
    text = "\n".join([str(curve), *(f"FRAPPE picks rank {rank}." for rank in picks.values())])
    return text, {**json.loads(curve.to_json()), "frappe": picks.get("FRAPPE")}


def run_export(args: Namespace) -> tuple[str, Any]:
    model, data = open_model(args), open_data(args)
    example = _example(model, data, args)
    _log.info("exporting")
    with replacing(args.output) as scratch, torch.no_grad():
        fc.export_onnx(model, example, scratch)
        exported = OnnxModel(scratch)
        wanted = output_tensors(model(example))[0]
        difference = float((exported(example) - wanted).abs().max())
        if not difference <= 1e-2 * float(wanted.abs().max()) + 1e-6:
            raise ValueError(f"onnxruntime's outputs differ from torch's by {difference:.3g}")
    result = {"output": str(args.output), "largest_difference": difference}
    text = f"Saved {args.output}; onnxruntime and torch differ by at most {difference:.1e}."
    if data and data.labelled:
        _log.info("scoring on the test split")
        scores = {
            "accuracy": fc.evaluate(model, data.test),
            "onnx_accuracy": fc.evaluate(exported, data.test),
        }
        text += "\nTest accuracy: {:.2f}% in torch, {:.2f}% in onnxruntime".format(*scores.values())
        result.update(scores)
    return text, result
