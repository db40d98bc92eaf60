"""``tradeoff``: several budgets in measured time from one calibration, in one picture."""

from __future__ import annotations

import logging
import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, nn

from frappe_compress.cli._task import Task
from frappe_compress.data._batch import Batch
from frappe_compress.data._fidelity import Reference
from frappe_compress.data._outputs import output_tensors
from frappe_compress.pipeline._compress import resolve, working_on
from frappe_compress.pipeline.rules._budget import Budget
from frappe_compress.reporting._plots import plot_tradeoff
from frappe_compress.reporting._table import as_text
from frappe_compress.runtime._clock import Timer
from frappe_compress.runtime._onnx import Session, require_onnx
from frappe_compress.runtime._stopwatch import INT8, ONNX, TORCH, compare, graph_timer, model_timer
from frappe_compress.storage._export import int8_graph

_log = logging.getLogger("frappe_compress")


def run_tradeoff(args: Namespace) -> tuple[str, Any]:
    require_onnx("tradeoff, which marks the dense model's int8,")
    rules = [
        Budget(latency=share, runtime=args.runtime)
        for share in sorted(set(args.times), reverse=True)
    ]
    task = Task(args)
    data, calibration = task.require("tradeoff"), task.calibration(args.samples)
    example = task.example.repeated(args.latency or 1)
    floats = TORCH if args.runtime == TORCH else ONNX
    points: list[dict[str, Any]] = []
    timers: list[Timer] = []
    options = (calibration, example, task.forward, "cp3", "als", args.seed, True)
    with working_on(task.model, args.layer, None, *options) as (job, _, fitter):
        assert fitter.calibrator is not None
        metric, judge = _judge(
            task, fitter.calibrator.reference, bool(data.labelled or task.metric)
        )
        skipped = dict(job.skipped)
        for rule in [None, *rules]:
            job.skipped = dict(skipped)  # without the reasons of the last budget
            label = "dense" if rule is None else f"{rule.latency:.2g}"
            _log.info("measuring %s", "the dense model" if rule is None else f"the budget {label}")
            try:
                ranks = {} if rule is None else resolve(job, rule)
            except ValueError as error:
                warnings.warn(str(error), stacklevel=1)
                continue
            blocks = fitter.blocks({job.layers[name]: choice for name, choice in ranks.items()})
            timers.append(model_timer(job.model, blocks, example, floats))
            with job.trial(ranks) as model:
                points.append({"budget": label, "runtime": floats, "score": judge(model)})
                if rule is None or args.runtime != TORCH:
                    graph = int8_graph(model, example, calibration)[0]
                    points.append(
                        {"budget": label, "runtime": INT8, "score": judge(Session(graph))}
                    )
                    timers.append(graph_timer(graph, example))
        for point, ms in zip(points, compare(timers), strict=True):
            point["ms"] = ms
    lines = {
        runtime: [(p["budget"], p["ms"], p["score"]) for p in points if p["runtime"] == runtime]
        for runtime in (floats, INT8)
    }
    title = f"{args.model} at batch {len(example)}, for budgets in {args.runtime}"
    plot_tradeoff(lines, metric, title, args.output)
    rows = [["budget", "runtime", "ms", metric]]
    rows += [[p["budget"], p["runtime"], f"{p['ms']:.2f}", f"{p['score']:.2f}"] for p in points]
    text = f"{as_text(rows, (0, 1))}\nSaved {args.output}"
    return text, {"metric": metric, "points": points, "output": str(args.output)}


def _judge(
    task: Task, reference: Reference, labelled: bool
) -> tuple[str, Callable[[nn.Module], float]]:
    """The validation score if there is one, since a budget will be chosen from it, or fidelity."""
    if labelled and (validation := task.require("a score").validation) is not None:
        return task.name, partial(task.score, data=validation)

    def outputs(model: nn.Module, batch: Batch) -> list[Tensor]:
        return (
            model.outputs(batch) if isinstance(model, Session) else output_tensors(batch.run(model))
        )

    def fidelity(model: nn.Module) -> float:
        found = reference.compare(partial(outputs, model))
        return found.error if found.agreement is None else found.agreement

    return "answers kept (%)" if reference.classifier else "output error (%)", fidelity
