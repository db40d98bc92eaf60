"""``tradeoff``: budgets in measured time beside int8 alone and a smaller input, in one picture."""

from __future__ import annotations

import copy
import logging
import warnings
from argparse import Namespace
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

import frappe_compress as fc
from frappe_compress._table import as_text
from frappe_compress._warn import warn
from frappe_compress.cli._task import Task
from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import output_tensors
from frappe_compress.objective._compare import Reference
from frappe_compress.pipeline._plan import plan
from frappe_compress.reporting._plots import plot_tradeoff
from frappe_compress.runtime._clock import Timer
from frappe_compress.runtime._exporter import Exporter
from frappe_compress.runtime._file import File, plain_answer, plain_reference
from frappe_compress.runtime._onnx import require_onnx
from frappe_compress.runtime._stopwatch import INT8, ONNX, TORCH, Timers, compare

_log = logging.getLogger("frappe_compress")
_SMALLER = (6 / 7, 5 / 7)  # of each side: 192 and 160 for 224


def run_tradeoff(args: Namespace) -> tuple[str, Any]:
    require_onnx("tradeoff, which marks the dense model's int8,")
    shares = sorted(set(args.times), reverse=True)
    budgets = [fc.Budget(latency=share, runtime=args.runtime) for share in shares]
    task = Task(args)
    task.require("tradeoff")
    example = task.example.repeated(args.latency or 1)
    calibration = task.calibration(args.samples)
    study = _Study(task, budgets, example, TORCH if args.runtime == TORCH else ONNX)
    options = {"forward": task.forward, "seed": args.seed, "effort": args.effort}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no layer was replaced")
        fc.compress(
            task.model,
            args.layer,
            rank=study,
            calibration=calibration,
            example_input=example,
            outputs=args.outputs,
            **options,
        )
    title = f"{args.model} at batch {len(example)}, for budgets in {args.runtime}"
    plot_tradeoff(study.points, study.metric, title, args.output)
    rows = [["budget", "runtime", "ms", study.metric]]
    for point in study.points:
        figures = f"{point['ms']:.2f}", f"{point['score']:.2f}"
        rows.append([point["budget"], point["runtime"], *figures])
    text = f"{as_text(rows, (0, 1))}\nSaved {args.output}"
    return text, {"metric": study.metric, "points": study.points, "output": str(args.output)}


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


@dataclass
class _Study:
    """A rule that measures every budget on one calibration, and then leaves the model dense."""

    task: Task
    budgets: list[fc.Budget]
    example: Batch
    runtime: str
    metric: str = ""
    points: list[dict[str, Any]] = field(default_factory=list)
    _timers: list[Timer] = field(default_factory=list)

    def ranks(self, job: fc.Job) -> dict[str, int]:
        assert job._measured is not None
        samples = job._measured.samples.for_files(job.model)
        exporter = Exporter(self.example, False, samples)
        batches = list(samples.batches(samples.plan)) or samples.checks()
        reference = plain_reference(job.model, batches, samples.judge)
        skipped = job.skipped
        for budget in [None, *self.budgets]:
            job.skipped = dict(skipped)  # without the reasons of the last budget
            label = "dense" if budget is None else f"{budget.latency:.2g}"
            subject = "the dense model" if budget is None else f"the budget {label}"
            _log.info("measuring %s", subject)
            try:
                ranks = {} if budget is None else plan(job, budget)
            except ValueError as error:
                warn(str(error))
                continue
            with job.trial(ranks) as model:
                if self.runtime == TORCH:
                    timer = Timers(copy.deepcopy(model), self.example, TORCH).of({})
                    self._add(label, TORCH, model, timer, reference)
                else:
                    self._add_file(label, ONNX, exporter.build(model, "float32"), reference)
                if budget is None or self.runtime != TORCH:
                    self._add_file(label, INT8, exporter.build(model, "int8"), reference)
        for model in self._on_smaller_inputs(job.model):
            timer = Timers(job.model, self.example.map(model.shrink), self.runtime).of({})
            label = "smaller input {}×{}".format(*model.size)
            self._add(label, self.runtime, model, timer, reference)
        for point, ms in zip(self.points, compare(self._timers), strict=True):
            point["ms"] = ms
        return {}

    def _on_smaller_inputs(self, model: nn.Module) -> list[_Shrinking]:
        """Where the model takes them, and its outputs keep their shapes."""
        if self.example.forward is not None:
            return []

        def shapes(module: nn.Module) -> list[Any]:
            return [value.shape for value in output_tensors(self.example.run(module))]

        usable = []
        for share in _SMALLER:
            sides = [round(share * side) for side in self.example.tensors()[0].shape[2:]]
            shrinking = _Shrinking(model, sides)
            with suppress(Exception):
                if shapes(shrinking) == shapes(model):
                    usable.append(shrinking)
        return usable

    def _add_file(self, label: str, runtime: str, file: File, reference: Reference) -> None:
        self._add(label, runtime, file, file.timer(self.example), reference)

    def _add(
        self, label: str, runtime: str, model: nn.Module | File, timer: Timer, reference: Reference
    ) -> None:
        """The validation score if there is one, since a budget is chosen from it, or fidelity."""
        task, data = self.task, self.task.require("a score")
        if (data.labelled or task.metric) and data.validation is not None:
            module = model.session if isinstance(model, File) else model
            self.metric = task.name
            score = task.score(module, data.validation)
        else:
            answer = model.answer if isinstance(model, File) else partial(plain_answer, model)
            fidelity = reference.compare(answer)
            self.metric = "output error (%)" if fidelity.agreement is None else "answers kept (%)"
            score = fidelity.error if fidelity.agreement is None else fidelity.agreement
        self.points.append({"budget": label, "runtime": runtime, "score": score})
        self._timers.append(timer)
