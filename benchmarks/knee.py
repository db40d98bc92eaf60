"""Rank rules against the measured knee of each layer.

A layer's knee is the smallest rank at which replacing it alone, with no fine-tuning or calibration,
loses at most one point of its task's score, or 0.1 dB. It is found by bisection, to within 15%.
Measurements are kept in the output folder, so a run resumes.
"""

import argparse
import copy
import json
import math
import statistics
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import nn

import frappe_compress as fc
from benchmarks import record
from benchmarks.networks import CIFAR, TITLES
from benchmarks.vbmf import vbmf_rank
from frappe_compress.data import cifar10
from models import AlexNet
from recipes.common import arguments, convolutions, for_inference, trained, zoo_tasks
from recipes.peers import cp_rank, spatial_layers

DROP = 1.0
UNITS = {"dncnn": 0.1}  # what counts as one point, where the score is not in percent
IMAGES = 2000  # of CIFAR-10's test set
# name: every n-th layer is studied
EVERY = {"alexnet": 1, "resnet20": 1, "resnet56": 3, "squeezenet": 1, "dncnn": 3, "wnet": 3}
EVERY |= {"googlenet": 5, "yolo": 5}
RULES: dict[str, Callable[[nn.Conv2d], int]] = {
    "FRAPPE": lambda conv: fc.estimate_rank(conv.weight).rank,
    "Largest side ÷ 3": lambda conv: max(conv.weight.shape) // 3,
    "VBMF": lambda conv: max(
        1, *(vbmf_rank(conv.weight.detach().movedim(m, 0).flatten(1).numpy()) for m in (0, 1))
    ),
    "Half the weights": lambda conv: cp_rank(conv, 0.5),
}


def stages(model: nn.Module) -> list[nn.Module]:
    """The model as a chain, so that the part before a layer runs only once."""
    parts = dict(model.named_children())
    if isinstance(model, AlexNet):
        return [*model.features, nn.Flatten(), model.classifier]
    blocks = [block for n in "123" for block in parts[f"layer{n}"].children()]
    head = [nn.AdaptiveAvgPool2d(1), nn.Flatten(), parts["linear"]]
    return [parts["conv1"], parts["bn1"], nn.ReLU(), *blocks, *head]


@dataclass
class Layer:
    conv: nn.Conv2d
    knee: int
    picks: dict[str, tuple[int, float]]  # rank, and points lost

    def size(self, rank: int) -> int:
        """Weights at ``rank``. A block larger than the layer would be left dense."""
        return min(rank * sum(self.conv.weight.flatten(2).shape), self.conv.weight.numel())


def find_knee(lost: Callable[[int], float], known: dict[int, float], largest: int) -> int:
    high = min((rank for rank, loss in known.items() if loss <= DROP), default=largest)
    low = max((rank for rank in known if rank < high), default=0)
    while high - low > max(1, 0.15 * high):
        middle = min(max(round(math.sqrt(max(low, 0.5) * high)), low + 1), high - 1)
        low, high = (low, middle) if lost(middle) <= DROP else (middle, high)
    return high


def measure_layer(
    model: nn.Module,
    name: str,
    lost_by: Callable[[nn.Module], float],
    ledger: Path,
) -> Layer:
    """``lost_by`` gives the points that a compressed copy of ``model`` loses."""
    conv = convolutions(model)[name]
    losses, largest = json.loads(ledger.read_text()) if ledger.exists() else {}, cp_rank(conv, 1.0)

    def lost(rank: int) -> float:
        key = str(rank)
        if rank < largest and key not in losses:
            small = copy.deepcopy(model)
            fc.compress(small, name, rank=rank, progress=False)
            losses[key] = round(lost_by(small), 6)
            ledger.write_text(json.dumps(losses))
        return float(losses.get(key, 0.0))

    ranks = {rule: pick(conv) for rule, pick in RULES.items()}
    picks = {rule: (rank, lost(rank)) for rule, rank in ranks.items()}
    knee = find_knee(lost, dict(picks.values()), largest)
    return Layer(conv, knee, picks)


@torch.no_grad()
def study_cifar(model: nn.Module, batches: list[Any], every: int, stem: Path) -> dict[str, Layer]:
    names = {conv: name for name, conv in list(convolutions(model).items())[1::every]}
    dense, chain, layers = fc.evaluate(model, batches), stages(model), {}
    for index, stage in enumerate(chain):
        for inner, conv in convolutions(nn.Sequential(stage)).items():
            if conv in names:
                layers[names[conv]] = measure_layer(
                    nn.Sequential(*chain[index:]),
                    inner,
                    lambda small: dense - fc.evaluate(small, batches),  # noqa: B023
                    Path(f"{stem}_{names[conv]}.json"),
                )
        batches = [(stage(inputs), labels) for inputs, labels in batches]
    return layers


def study_zoo(task: Any, unit: float, every: int, stem: Path) -> dict[str, Layer]:
    """Convolutions with a kernel above 1×1, by the task's own score."""
    model = for_inference(task.model())
    dense = task.score(model)
    return {
        name: measure_layer(
            model,
            name,
            lambda small: (dense - task.score(small)) / unit,
            Path(f"{stem}_{name}.json"),
        )
        for name in list(spatial_layers(model))[::every]
    }


def summarise(layers: list[Layer]) -> record.Figures:
    """For each rule, the percentages of the layers that are safe and of the weights that remain."""

    def size(ranks: list[int]) -> float:
        kept = sum(one.size(rank) for one, rank in zip(layers, ranks, strict=True))
        return 100 * kept / sum(one.conv.weight.numel() for one in layers)

    figures: record.Figures = {"layers": len(layers), "knees": size([one.knee for one in layers])}
    for rule in RULES:
        picks = [one.picks[rule] for one in layers]
        safe = 100 * statistics.fmean(loss <= DROP for _, loss in picks)
        figures[rule] = [safe, size([rank for rank, _ in picks])]
    # With hindsight: the smallest fixed share that reaches as many knees as the default does.
    wanted = sum(one.picks["FRAPPE"][1] <= DROP for one in layers)
    for percent in range(1, 101) if wanted else ():
        ranks = [cp_rank(one.conv, percent / 100) for one in layers]
        if sum(rank >= one.knee for one, rank in zip(layers, ranks, strict=True)) >= wanted:
            return figures | {"hindsight": size(ranks)}
    return figures


def run(args: argparse.Namespace, name: str) -> record.Figures:
    stem = args.output / f"knee_{name}"
    if name in CIFAR:
        batches = list(cifar10(args.data, batch_size=100).test.head(IMAGES))
        layers = study_cifar(trained(name, args.resnets), batches, EVERY[name], stem)
    else:
        layers = study_zoo(zoo_tasks(args.zoo)[name], UNITS.get(name, 1.0), EVERY[name], stem)
    return summarise(list(layers.values()))


def table(cases: record.Cases) -> str:
    rows = []
    for name, figures in cases.items():
        rules = ("{:.0f} ({:.1f})".format(*figures[rule]) for rule in RULES)
        sizes = (f"{figures[key]:.1f}" if key in figures else "" for key in ("hindsight", "knees"))
        rows.append([TITLES[name], figures["layers"], *rules, *sizes])
    columns = "Network", "Layers", *RULES, "Hindsight", "Knees"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, resnets=True, zoo=True))
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(EVERY)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # the table shows every loss
    cases = ((name, run(args, name)) for name in args.models or EVERY)
    print(table(record.measured(args, "knee", cases)))


if __name__ == "__main__":
    main()
