"""Rank rules against the measured knee of each layer.

A layer's knee is the smallest rank at which replacing it alone, with no fine-tuning or calibration,
loses at most one point. It is found by bisection, to within 15%. Measurements are kept in the
output folder, so a run resumes.
"""

import copy
import json
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

import frappe_compress as fc
from benchmarks.vbmf import vbmf_rank
from frappe_compress.data import cifar10
from models import AlexNet
from recipes.common import arguments, convolutions, header, row, trained
from recipes.peers import cp_rank

DROP = 1.0
SEEDS = range(1, 5)  # besides the default, 0
RULES: dict[str, Callable[[nn.Conv2d], int]] = {
    "FRAPPE, matched": lambda conv: fc.estimate_rank(conv.weight).rank,
    "FRAPPE, paper": lambda conv: fc.estimate_rank(conv.weight, method="paper").rank,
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


@torch.no_grad()
def study(model: nn.Module, batches: list[tuple[Tensor, ...]], ledger: Path) -> dict[str, Layer]:
    seen = json.loads(ledger.read_text()) if ledger.exists() else {}
    names = {conv: name for name, conv in list(convolutions(model).items())[1:]}
    dense, chain, layers = fc.evaluate(model, batches), stages(model), {}
    for index, stage in enumerate(chain):
        tail = nn.Sequential(*chain[index:])
        for inner, conv in convolutions(nn.Sequential(stage)).items():
            if conv not in names:
                continue
            losses = seen.setdefault(names[conv], {})
            largest = cp_rank(conv, 1.0)

            def lost(
                rank: int,
                tail: nn.Module = tail,
                inner: str = inner,
                losses: dict[str, float] = losses,
                largest: int = largest,
            ) -> float:
                if rank >= largest:
                    return 0.0
                if str(rank) not in losses:
                    small = fc.compress(copy.deepcopy(tail), inner, rank=rank)
                    losses[str(rank)] = round(dense - fc.evaluate(small, batches), 6)  # noqa: B023
                    ledger.write_text(json.dumps(seen))
                return losses[str(rank)]

            picks = {rule: (rank := pick(conv), lost(rank)) for rule, pick in RULES.items()}
            knee = find_knee(lost, dict(picks.values()), largest)
            for seed in SEEDS:  # after the knee, so that they do not steer its search
                rank = fc.estimate_rank(conv.weight, seed=seed).rank
                picks[f"FRAPPE, matched, seed {seed}"] = rank, lost(rank)
            layers[names[conv]] = Layer(conv, knee, picks)
        batches = [(stage(inputs), labels) for inputs, labels in batches]
    return layers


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

    for rule in layers[0].picks:
        picks = [one.picks[rule] for one in layers]
        line(rule, [rank for rank, _ in picks], [loss for _, loss in picks])
    # With hindsight: the smallest fixed share that reaches as many knees as the default does.
    wanted = sum(one.picks["FRAPPE, matched"][1] <= DROP for one in layers)
    for percent in range(1, 101):
        ranks = [cp_rank(one.conv, percent / 100) for one in layers]
        if sum(rank >= one.knee for one, rank in zip(layers, ranks, strict=True)) >= wanted:
            line(f"{percent}% of the parameters (hindsight)", ranks, None)
            break
    line("the knee itself", [one.knee for one in layers], None)


def main() -> None:
    parser = arguments(__doc__, resnets=True)
    parser.add_argument("--models", nargs="+", default=["alexnet", "resnet20", "resnet56"])
    parser.add_argument("--split", choices=["validation", "test"], default="test")
    parser.add_argument("--images", type=int, default=2000)
    args = parser.parse_args()
    warnings.simplefilter("ignore", fc.RankWarning)
    batches = list(getattr(cifar10(args.data, batch_size=100), args.split).head(args.images))
    everything: list[Layer] = []
    for name in args.models:
        ledger = args.output / f"knee_{name}_{args.split}_{args.images}.json"
        layers = study(trained(name, args.resnets), batches, ledger)
        header(name, "Knee", *RULES)
        for label, layer in layers.items():
            picks = (layer.picks[rule] for rule in RULES)
            row(label, layer.knee, *(f"{rank} ({loss:+.2f})" for rank, loss in picks))
        show(name, list(layers.values()))
        everything += layers.values()
    show("all", everything)


if __name__ == "__main__":
    main()
