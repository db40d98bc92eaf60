"""Score, time and memory on five trained networks, with one set of defaults and no training.

Each case runs in a process of its own, so that its peak memory is its own. With --baseline, the
same calls are timed with another checkout of this project.
"""

import sys
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from benchmarks.measure import in_own_process, measure, recorded_warnings, warned

REDUCTIONS = {"squeezenet": 1.5, "yolo": 1.5, "googlenet": 2, "dncnn": 3, "wnet": 2}
TABLES = {
    "budgets": ("calibration", "calibration and forward="),
    "example": ("default rule, one example",),
    "nothing": ("default rule, no input",),
    "peers": ("tensorly CP", "magnitude pruning"),
    "dense": ("dense",),
}
BASELINE = ("dncnn", "googlenet")


def detection_scores(model: nn.Module, images: Tensor) -> Tensor:
    """A ``forward`` for YOLOv5's raw maps: boxes and classes, weighted by objectness.

    Square roots let faint detections count too, as they do in the mean average precision.
    """
    rows = []
    for raw in model(images):
        values = raw.unflatten(1, (3, -1)).flatten(3).sigmoid()
        weight = values[:, :, 4:5].sqrt()
        parts = [2 * values[:, :, :4] * weight, values[:, :, 5:].sqrt() * weight]
        rows.append(torch.cat(parts, 2).flatten(1, 2))
    return torch.cat(rows, 2)


def run(zoo: Path, name: str, method: str, checkout: Path | None) -> list[object]:
    if checkout is not None:
        sys.path.insert(0, str(checkout))
    import frappe_compress as fc

    if checkout is not None:
        sys.path.remove(str(checkout))
    from recipes import peers
    from recipes.common import count_macs, for_inference, zoo_tasks

    task, share = zoo_tasks(zoo)[name], 1 / REDUCTIONS[name]
    model, inputs = task.model(), task.calibration()
    calls: dict[str, Any] = {
        "calibration": lambda: fc.compress(model, rank=fc.Budget(macs=share), calibration=inputs),
        "calibration and forward=": lambda: fc.compress(
            model, rank=fc.Budget(macs=share), calibration=inputs, forward=detection_scores
        ),
        "default rule, one example": lambda: fc.compress(model, example_input=inputs[:1]),
        "default rule, no input": lambda: fc.compress(model),
        "dense": lambda: model,
        "tensorly CP": lambda: peers.tensorly_cp(model, share, task.shape),
        "magnitude pruning": lambda: peers.magnitude_pruning(model, share, task.shape),
    }
    dense = count_macs(model, task.shape)
    with recorded_warnings() as caught:
        cost = measure(calls[method])
    scores = dense / count_macs(cost.value, task.shape), task.score(for_inference(cost.value))
    return [*scores, round(cost.seconds), cost.peak_mb / 1000, warned(caught)]


def main() -> None:
    from recipes.common import arguments, header, row

    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("--models", nargs="+", choices=REDUCTIONS, default=list(REDUCTIONS))
    parser.add_argument("--tables", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--baseline", type=Path, help="a checkout of an earlier release")
    args = parser.parse_args()
    header("Network", "Method", "Fewer MACs", "Score", "Seconds", "Peak GB", "Warned of the loss")
    for name in args.models:
        cases = [(method, None) for table in args.tables for method in TABLES[table]]
        cases += [("calibration", args.baseline)] * bool(args.baseline and name in BASELINE)
        for method, checkout in cases:
            if name == "yolo" or "forward" not in method:
                cells = in_own_process(run, args.zoo, name, method, checkout)
                row(name, method if checkout is None else f"{method}, baseline", *cells)


if __name__ == "__main__":
    main()
