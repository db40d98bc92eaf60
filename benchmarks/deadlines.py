"""Budgets in measured time, and int8, timed from outside the product against the dense model."""

import copy
import itertools
import os
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import frappe_compress as fc
from benchmarks.files import Deployed, milliseconds
from benchmarks.measure import recorded_warnings, warned
from recipes.common import arguments, count_macs, header, row, zoo_tasks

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


def compressed(
    dense: nn.Module, rule: fc.Budget, example: Tensor, inputs: Tensor
) -> tuple[nn.Module, int]:
    """A compressed copy, and the seconds that it took."""
    small, start = copy.deepcopy(dense), time.perf_counter()
    fc.compress(small, rank=rule, calibration=inputs, example_input=example, progress=False)
    return small, round(time.perf_counter() - start)


def measure(task: Any, runtime: str, rule: fc.Budget, overhead: bool) -> list[object]:
    """The cells of one row, after the budget."""
    dense, inputs = task.model(), task.calibration()
    example = nn.functional.interpolate(inputs[:1], task.shape[2:])
    try:
        with recorded_warnings() as caught:
            small, seconds = compressed(dense, rule, example, inputs)
    except ValueError as error:
        best = str(error).partition("reached is latency=")[2][:4]
        if not best:
            raise
        return ["", f"refused; the best is {best}", *[""] * 6]
    pair = [deployed(model, runtime, example, inputs) for model in (dense, small)]
    before, after = milliseconds(pair, example)
    macs = count_macs(small, task.shape) / count_macs(dense, task.shape)
    # Without rounding, the runtimes agree, and the dense model's score is known.
    in_int8 = [task.score(run) for run in pair] if "int8" in runtime else ["", ""]
    in_float = task.score(small if "int8" in runtime else pair[1])
    took = str(seconds)
    if overhead:
        warm = compressed(dense, rule, example, inputs)[1]
        counted = compressed(dense, fc.Budget(macs=macs), example, inputs)[1]
        took += f"; again {warm}; by MACs {counted}"
    return [f"{before:.3g}", after / before, macs, in_float, *in_int8[::-1], took, warned(caught)]


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("--models", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--runtimes", nargs="+", choices=RUNTIMES, default=RUNTIMES)
    parser.add_argument("--latency", type=float, help="one share for every case")
    parser.add_argument("--macs", type=float, help="a budget in MACs instead")
    parser.add_argument(
        "--overhead", action="store_true", help="repeat with a warm cache, and with a MAC budget"
    )
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    times = "Budget", "Dense ms", "Share of the time", "Share of the MACs"
    header("Network", "Runtime", *times, "Score", "In int8", "Dense in int8", "Seconds", "Warned")
    with tempfile.TemporaryDirectory() as os.environ["FRAPPE_CACHE_DIR"]:  # so timings start cold
        for name, runtime in itertools.product(args.models, args.runtimes):
            share = args.latency or SHARES[name][RUNTIMES.index(runtime)]
            rule, label = fc.Budget(latency=share, runtime=runtime), f"{share:.2f}"
            if args.macs:
                rule, label = fc.Budget(macs=args.macs), f"{args.macs:.2f} of the MACs"
            cells = measure(zoo_tasks(args.zoo)[name], runtime, rule, args.overhead)
            row(name, runtime, label, *cells)


if __name__ == "__main__":
    main()
