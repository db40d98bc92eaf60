"""``tradeoff``: budgets in measured time beside int8 alone and a smaller input, in one picture."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress._table import as_text, megabytes
from frappe_compress.backends import FLOAT, File, Runtime, Target, compare, target_named
from frappe_compress.cli._deploy import settings_of
from frappe_compress.cli._task import Task
from frappe_compress.core import Batch, output_tensors
from frappe_compress.evaluation import Runnable, TorchModel, reference_on
from frappe_compress.model import count_bytes
from frappe_compress.onnx import require_onnx
from frappe_compress.pipeline import eval_context, inputs_for, open_job
from frappe_compress.reporting import plot_tradeoff
from frappe_compress.sampling import Given
from frappe_compress.search import Needs, search
from frappe_compress.search.goals import Tradeoff

_SMALLER = (6 / 7, 5 / 7)  # of each side: 192 and 160 for 224


def run_tradeoff(args: Namespace) -> tuple[str, Any]:
    require_onnx("tradeoff, which marks the dense model's int8,")
    shares = sorted(set(args.times), reverse=True)
    budgets = [fc.Budget(latency=share, runtime=args.runtime) for share in shares]
    task = Task(args)
    task.require("tradeoff")
    example = task.example.repeated(args.latency or 1)
    calibration = task.calibration(args.samples)
    given = Given(calibration, example, task.forward)
    target = target_named(args.runtime)
    target = target.at(FLOAT) if isinstance(target, Runtime) else target
    with eval_context(task.model, args.seed) as model:
        inputs = inputs_for(model, Needs(), given)
        with open_job(model, args.layer, fc.Frappe(), inputs, settings_of(args)) as job:
            metric, points = _points(task, job, budgets, target, example)
    title = f"{args.model} at batch {len(example)}, for budgets in {args.runtime}"
    plot_tradeoff(points, metric, title, args.output)
    rows = [["budget", "runtime", "MB", "ms", metric]]
    for point in points:
        figures = megabytes(point["bytes"]), f"{point['ms']:.2f}", f"{point['score']:.2f}"
        rows.append([point["budget"], point["runtime"], *figures])
    text = f"{as_text(rows, (0, 1))}\nSaved {args.output}"
    return text, {"metric": metric, "points": points, "output": str(args.output)}


class _Shrinking(nn.Module):
    def __init__(self, model: nn.Module, size: list[int]) -> None:
        super().__init__()
        self.model = model
        self.size = size
        self.training = False

    def shrink(self, images: Tensor) -> Tensor:
        return F.interpolate(images, self.size, mode="bilinear", antialias=True)

    def forward(self, images: Tensor) -> Any:
        return self.model(self.shrink(images))


def _points(
    task: Task, job: fc.Job, budgets: list[fc.Budget], target: Target, example: Batch
) -> tuple[str, list[dict[str, Any]]]:
    """The score's name, and each budget's score and time."""
    metric, score = _score(task, job)
    goal = Tradeoff(job, budgets, target, score)
    search(goal)
    points, timers = [], []
    for label, trial in zip(goal.labels, goal.trials, strict=True):
        runnable: Any = trial.runnable
        runtime = (trial.plan.target or target).name
        point = {"budget": label, "runtime": runtime, "score": trial.measured}
        points.append(point | {"bytes": _bytes(runnable)})
        if isinstance(runnable, File):
            timers.append(runnable.timer(example))
        else:
            timers.append(target.model_timers(job.model, example)(runnable.blocks, nullcontext))
    for model in _on_smaller_inputs(job.model, example):
        label = "smaller input {}×{}".format(*model.size)
        points.append(points[0] | {"budget": label, "score": score(TorchModel(model))})
        timers.append(target.model_timers(job.model, example.map(model.shrink))({}, nullcontext))
    return metric, [point | {"ms": ms} for point, ms in zip(points, compare(timers), strict=True)]


def _bytes(runnable: Runnable) -> int:
    if isinstance(runnable, File):
        return len(runnable.content())
    with runnable.as_module() as model:
        return count_bytes(model)


def _score(task: Task, job: fc.Job) -> tuple[str, Callable[[Runnable], float]]:
    """The validation score if there is one, since a budget is chosen from it, or else fidelity."""
    data, samples = task.require("a score"), job.exporter.samples
    if (data.labelled or task.metric) and data.validation is not None:
        return task.name, partial(task.score, data=data.validation)
    assert samples is not None
    batches = list(samples.batches(samples.plan)) or samples.checks()
    reference = reference_on(TorchModel(job.model), batches, samples.judge)

    def score(runnable: Runnable) -> float:
        fidelity = reference.compare(runnable.answer)
        return fidelity.error if fidelity.agreement is None else fidelity.agreement

    return "answers kept (%)" if samples.judge.meaning.classes else "output error (%)", score


def _on_smaller_inputs(model: nn.Module, example: Batch) -> list[_Shrinking]:
    """Where the model takes them, and its outputs keep their shapes."""

    def shapes(module: nn.Module) -> list[Any]:
        return [value.shape for value in output_tensors(example.run(module))]

    usable = []
    for share in _SMALLER if example.forward is None else ():
        shrinking = _Shrinking(model, [round(share * n) for n in example.tensors()[0].shape[2:]])
        with suppress(Exception):
            if shapes(shrinking) == shapes(model):
                usable.append(shrinking)
    return usable
