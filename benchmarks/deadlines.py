"""Budgets in measured time, and int8, timed from outside the product against the dense model."""

import copy
import os
import statistics
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import onnxruntime
import torch
from torch import Tensor, nn

import frappe_compress as fc
from recipes.common import arguments, header, row, zoo_tasks

RUNTIMES = ("torch", "onnxruntime", "onnxruntime-int8")
# The share asked for in each runtime.
SHARES = {
    "dncnn": (0.8, 0.4, 0.66),
    "googlenet": (0.9, 0.57, 0.9),
    "squeezenet": (0.9, 0.8, 0.85),
    "yolo": (0.9, 0.85, 0.9),
    "wnet": (0.9, 0.9, 0.9),
}


def deployed(model: nn.Module, runtime: str, example: Tensor, inputs: Tensor) -> Callable[..., Any]:
    """The model as a user would run it."""
    if runtime == "torch":
        return model
    settings = onnxruntime.SessionOptions()
    settings.intra_op_num_threads = torch.get_num_threads()
    # Two sessions take turns on the same cores, so neither may spin while the other runs.
    settings.add_session_config_entry("session.force_spinning_stop", "1")
    with tempfile.TemporaryDirectory() as folder:
        path, precision = Path(folder, "model.onnx"), "int8" if "int8" in runtime else "float32"
        fc.export_onnx(model, example, path, precision=precision, calibration=inputs)
        session = onnxruntime.InferenceSession(path, settings)

    def run(batch: Tensor) -> Any:
        arrays = session.run(None, {session.get_inputs()[0].name: batch.contiguous().numpy()})
        return (
            torch.from_numpy(arrays[0]) if len(arrays) == 1 else list(map(torch.from_numpy, arrays))
        )

    return run


@torch.no_grad()
def milliseconds(
    runs: list[Callable[..., Any]], example: Tensor, seconds: float = 4.0
) -> list[float]:
    """The median of each, while they take turns."""
    times: list[list[float]] = [[] for _ in runs]
    end = time.perf_counter() + seconds
    while len(times[0]) < 11 or time.perf_counter() < end:
        for run, seen in zip(runs, times, strict=True):
            start = time.perf_counter()
            run(example)
            seen.append(1000 * (time.perf_counter() - start))
    return [statistics.median(seen[2:]) for seen in times]


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("--models", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--runtimes", nargs="+", choices=RUNTIMES, default=RUNTIMES)
    parser.add_argument("--latency", type=float, help="one share for every case")
    parser.add_argument("--macs", type=float, help="a budget in MACs instead")
    parser.add_argument("--scored", nargs="*", default=list(SHARES), help="networks to score")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    header(
        "Network",
        "Runtime",
        "Budget",
        "Dense ms",
        "Share measured",
        "Dense score",
        "Score",
        "Fidelity loss",
        "Seconds",
    )
    with tempfile.TemporaryDirectory() as os.environ["FRAPPE_CACHE_DIR"]:  # so timings start cold
        for name in args.models:
            task = zoo_tasks(args.zoo)[name]
            dense, inputs = task.model(), task.calibration()
            example = nn.functional.interpolate(inputs[:1], task.shape[2:])
            for runtime in args.runtimes:
                share = args.latency or SHARES[name][RUNTIMES.index(runtime)]
                rule = (
                    fc.Budget(macs=args.macs)
                    if args.macs
                    else fc.Budget(latency=share, runtime=runtime)
                )
                label, start = (
                    f"{args.macs:.2f} of the MACs" if args.macs else share,
                    time.perf_counter(),
                )
                options = {"rank": rule, "calibration": inputs, "example_input": example}
                try:
                    small = fc.compress(copy.deepcopy(dense), **options, progress=False)
                except ValueError as error:
                    best = str(error).partition("reached is latency=")[2][:4] or str(error)
                    row(
                        name,
                        runtime,
                        label,
                        "",
                        f"refused; the best is {best}",
                        *[""] * 3,
                        round(time.perf_counter() - start),
                    )
                    continue
                seconds = round(time.perf_counter() - start)
                pair = list(
                    map(
                        partial(deployed, runtime=runtime, example=example, inputs=inputs),
                        (dense, small),
                    )
                )
                before, after = milliseconds(pair, example)
                scored = name in args.scored and runtime != "torch"
                baseline = task.score(pair[0]) if scored and "int8" in runtime else ""
                row(
                    name,
                    runtime,
                    label,
                    before,
                    after / before,
                    baseline,
                    task.score(pair[1]) if scored else "",
                    (found := fc.summary(small, example).fidelity) and f"{found.loss:.4f}",
                    seconds,
                )


if __name__ == "__main__":
    main()
