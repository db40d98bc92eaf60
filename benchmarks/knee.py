"""Rank rules against the measured knee of each layer.

A layer's knee is the smallest rank at which replacing it alone, with no fine-tuning or calibration,
loses at most one point of its task's score, or 0.1 dB. It is found by bisection, to within 15%.
Measurements are kept in the output folder, so a run resumes.
"""

import copy
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import frappe_compress as fc
from benchmarks.vbmf import vbmf_rank
from frappe_compress.data import cifar10
from models import AlexNet
from recipes.common import arguments, convolutions, for_inference, header, row, trained, zoo_tasks
from recipes.peers import cp_rank, spatial_layers

DROP = 1.0
UNITS = {"dncnn": 0.1}  # what counts as one point, where the score is not in percent
CIFAR = ("alexnet", "resnet20", "resnet56")
RULES: dict[str, Callable[[nn.Conv2d], int]] = {
    "FRAPPE": lambda conv: fc.estimate_rank(conv.weight).rank,
    "largest side ÷ 3": lambda conv: max(conv.weight.shape) // 3,
    "VBMF": lambda conv: max(
        1, *(vbmf_rank(conv.weight.detach().movedim(m, 0).flatten(1).numpy()) for m in (0, 1))
    ),
    "half the parameters": lambda conv: cp_rank(conv, 0.5),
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


def show(title: str, layers: list[Layer]) -> None:
    dense = sum(layer.conv.weight.numel() for layer in layers)
    header(
        f"{title}: {len(layers)} layers",
        "Safe (%)",
        "Rank ÷ knee, median",
        "Lost, mean",
        "Lost, worst",
        "Size (%)",
    )

    def line(rule: str, ranks: list[int], losses: list[float] | None) -> None:
        pairs = list(zip(layers, ranks, strict=True))
        safe = [loss <= DROP for loss in losses] if losses else [r >= one.knee for one, r in pairs]
        lost = (float(np.mean(losses)), max(losses)) if losses else ("", "")
        ratio = float(np.median([rank / one.knee for one, rank in pairs]))
        size = sum(one.size(rank) for one, rank in pairs) / dense
        row(rule, round(100 * np.mean(safe)), ratio, *lost, f"{100 * size:.1f}")

    for rule in (rule for rule in layers[0].picks if all(rule in one.picks for one in layers)):
        picks = [one.picks[rule] for one in layers]
        line(rule, [rank for rank, _ in picks], [loss for _, loss in picks])
    # With hindsight: the smallest fixed share that reaches as many knees as the default does.
    wanted = sum(one.picks["FRAPPE"][1] <= DROP for one in layers)
    for percent in range(1, 101) if wanted else ():
        ranks = [cp_rank(one.conv, percent / 100) for one in layers]
        if sum(rank >= one.knee for one, rank in zip(layers, ranks, strict=True)) >= wanted:
            line(f"{percent}% of the parameters (hindsight)", ranks, None)
            break
    line("the knee itself", [one.knee for one in layers], None)


def main() -> None:
    parser = arguments(__doc__, resnets=True)
    parser.add_argument("--zoo", type=Path, help="folder with zoo.py and its data")
    parser.add_argument("--models", nargs="+", default=CIFAR, help="these, or the zoo's")
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--images", type=int, default=2000, help="of CIFAR-10")
    parser.add_argument("--every", type=int, default=1, help="study only every n-th layer")
    args = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)  # the tables show every loss
    everything: list[Layer] = []
    for name in args.models:
        if name in CIFAR:
            batches = list(
                getattr(cifar10(args.data, batch_size=100), args.split).head(args.images)
            )
            stem = args.output / f"knee_{name}_{args.split}_{args.images}"
            layers = study_cifar(trained(name, args.resnets), batches, args.every, stem)
        else:
            task, stem = zoo_tasks(args.zoo)[name], args.output / f"knee_{name}"
            layers = study_zoo(task, UNITS.get(name, 1.0), args.every, stem)
        header(name, "Knee", *next(iter(layers.values())).picks)
        for label, layer in layers.items():
            picks = layer.picks.values()
            row(label, layer.knee, *(f"{rank} ({loss:+.2f})" for rank, loss in picks))
        show(name, list(layers.values()))
        everything += layers.values()
    show("all", everything)


if __name__ == "__main__":
    main()
