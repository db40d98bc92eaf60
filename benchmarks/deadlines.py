"""Budgets in measured time, and int8, timed from outside the product against the dense model."""

import copy
import itertools
import os
import tempfile
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import frappe_compress as fc
from benchmarks import record
from benchmarks.files import Deployed, milliseconds
from benchmarks.measure import measure
from benchmarks.networks import TITLES
from recipes.common import arguments, count_macs, zoo_tasks

RUNTIMES = ("torch", "onnxruntime", "onnxruntime-int8")
# The share asked for in each runtime.
SHARES = {
    "dncnn": (0.8, 0.6, 0.65),
    "googlenet": (0.9, 0.7, 0.85),
    "squeezenet": (0.9, 0.8, 0.85),
    "yolo": (0.9, 0.85, 0.9),
    "wnet": (0.9, 0.9, 0.9),
}


def deployed(model: nn.Module, runtime: str, example: Tensor, inputs: Tensor) -> Any:
    """The model as a user would run it."""
    if runtime == "torch":
        return model
    with tempfile.TemporaryDirectory() as folder:
        path, precision = Path(folder, "model.onnx"), "int8" if "int8" in runtime else "float32"
        fc.export_onnx(model, example, path, precision=precision, calibration=inputs)
        return Deployed(path)


def run(task: Any, runtime: str, share: float) -> record.Figures:
    dense, inputs = task.model(), task.calibration()
    example = nn.functional.interpolate(inputs[:1], task.shape[2:])
    options = {"calibration": inputs, "example_input": example, "progress": False}
    rule = fc.Budget(latency=share, runtime=runtime)
    try:
        cost = measure(fc.compress, copy.deepcopy(dense), rank=rule, **options)
    except ValueError as error:
        if "reached is latency=" not in str(error):
            raise
        return {"budget": share, "time": "refused"}
    pair = [deployed(model, runtime, example, inputs) for model in (dense, cost.value)]
    before, after = milliseconds(pair, example)
    return {
        "budget": share,
        "time": after / before,
        "macs": count_macs(cost.value, task.shape) / count_macs(dense, task.shape),
        "dense": task.score(pair[0]),
        "score": task.score(pair[1]),
        "seconds": round(cost.seconds),
    }


def table(cases: record.Cases) -> str:
    keys = "budget", "time", "macs", "dense", "score", "seconds"
    rows = (
        [TITLES[case.split()[0]], case.split()[1], *(figures.get(key, "") for key in keys)]
        for case, figures in cases.items()
    )
    columns = "Network", "Runtime", "Budget", "Time", "MACs", "Dense", "Score", "Seconds"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, cifar=False, zoo=True))
    parser.add_argument("--models", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--runtimes", nargs="+", choices=RUNTIMES, default=RUNTIMES)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    tasks = zoo_tasks(args.zoo)
    cases = (
        (f"{name} {runtime}", run(tasks[name], runtime, SHARES[name][RUNTIMES.index(runtime)]))
        for name, runtime in itertools.product(args.models, args.runtimes)
    )
    with tempfile.TemporaryDirectory() as os.environ["FRAPPE_CACHE_DIR"]:  # so timings start cold
        print(table(record.measured(args, "deadlines", cases)))


if __name__ == "__main__":
    main()
