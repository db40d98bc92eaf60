"""Each mechanism that accuracy rests on, switched off in turn.

A figure is the distance from the dense model on inputs that compress did not get, as a multiple of
the mean of three seeds with nothing off. Unless its effect is clear at once, a switch gets the
three seeds too. Two switches are judged by the detector's test score, as its distance hides rare
classes. Finished runs are kept in the output folder, so a stopped run resumes.
"""

import argparse
import copy
import json
import statistics
import warnings
from contextlib import ExitStack
from functools import cached_property
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks import record
from benchmarks.files import Deployed
from benchmarks.networks import CIFAR, TITLES, Model, network
from frappe_compress.data import cifar10
from frappe_compress.fit._pass import trace
from recipes.common import arguments, images


class Setting(NamedTuple):
    """A network, the share of its MACs to keep, and how many calibration inputs compress gets.

    With none, it gets one example, and makes synthetic inputs.
    """

    network: str
    share: float
    inputs: int
    effort: float = 1.0


CASES = {
    "resnet20": Setting("resnet20", 1 / 3, 1024),
    "squeezenet": Setting("squeezenet", 2 / 3, 320),
    "resnet18": Setting("resnet18", 1 / 2, 320),
    "resnet18-quick": Setting("resnet18", 0.35, 320, effort=0.25),
    "alexnet-synthetic": Setting("alexnet", 0.15, 0),
    "dncnn": Setting("dncnn", 1 / 3, 192),
    "yolo": Setting("yolo", 2 / 3, 80),
    "yolo-112": Setting("yolo", 2 / 3, 112),
    "yolo-128": Setting("yolo", 2 / 3, 128),  # no input is left, so it has only its score
    "wnet": Setting("wnet", 1 / 2, 17),
    "crepe": Setting("crepe", 1 / 8, 768),
}
CIFAR_HELD = 20_000  # the networks know these images, so a few of them make up most of the KL
SEEDS = (0, 1, 2)
CLEAR = 1.5  # times the usual distance; no change of seed has come near it


class Switch(NamedTuple):
    """What to patch in the package, and the cases in which it matters most."""

    patches: dict[str, Any]
    cases: tuple[str, ...]
    int8: bool = False
    by_score: bool = False


def no_metric(sensitivity: Any, group: int, like: Tensor) -> Tensor:
    """Every direction counts alike, but each layer keeps its own importance."""
    outputs = sensitivity.layout.shape[0]
    mean = sensitivity.gradients[group].diagonal().mean()
    return torch.eye(outputs, dtype=torch.float64) * mean  # type: ignore[no-any-return]


def no_sums(*arguments: Any) -> tuple[set[nn.Module], Any]:
    _, calls = trace(*arguments)
    return set(), calls


SWITCHES = {
    "output metric": Switch({"sensitivity._sensitivity.Sensitivity.metric": no_metric}, ("dncnn",)),
    "importance of positions": Switch(
        {"sensitivity._sensitivity._EVEN_SHARE": 1e4}, ("alexnet-synthetic",)
    ),
    "damping of few samples": Switch(
        {"sensitivity._sensitivity._SCARCE_DAMPING": 0.0}, ("resnet18-quick",)
    ),
    "restored variance": Switch({"fit._layer._MOST_GAIN": 1.0}, ("resnet18",)),
    "prior on the weight": Switch({"fit._layer._PRIOR": 0.0}, ("resnet18",)),
    "repair of residual sums": Switch({"fit._sequential.trace": no_sums}, ("resnet18-quick",)),
    "losses on held-out samples": Switch(
        {"sensitivity._sensitivity.Sensitivity.pairs": lambda *_: None}, ("yolo",), by_score=True
    ),
    "errors that add up under pooling": Switch(
        {"sensitivity._losses.coherences": lambda *_: {}}, ("squeezenet",)
    ),
    "errors that stop cancelling": Switch(
        {"sensitivity._curves._loss": lambda joint, *_: joint}, ("wnet",)
    ),
    "more samples along a chain": Switch({"fit._sequential.find_chain": lambda *_: []}, ("yolo",)),
    "filters of rare classes": Switch(
        {"sensitivity._losses.rare_filters": lambda _: {}},
        ("yolo", "yolo-112", "yolo-128"),
        by_score=True,
    ),
    "fit of wide layers to the samples": Switch({"fit._layer._SAMPLED_STEPS": 0}, ("crepe",)),
    "penalty for rounding, in int8": Switch(
        {"cp._regression.ROUNDING": 1e-9}, ("resnet20",), int8=True
    ),
}


class Case:
    """A network, the inputs that it may learn from, and others to judge it on."""

    def __init__(self, name: str, args: argparse.Namespace) -> None:
        self.name = name
        self.setting = CASES[name]
        self.net = network(self.setting.network, args)
        self.folder = args.output
        self.given = self.net.calibration[: self.setting.inputs]
        self.held = self.net.calibration[self.setting.inputs :]
        if self.net.name in CIFAR:
            train = cifar10(args.data).train
            self.held = images(train, len(train.images))[-CIFAR_HELD:].clone()

    @cached_property
    def dense(self) -> Tensor:
        return self.answers(self.net.model)

    def compress(self, seed: int = 0) -> nn.Module:
        model = copy.deepcopy(self.net.model)
        rule = fc.Budget(macs=self.setting.share)
        options: dict[str, Any] = {"effort": self.setting.effort, "seed": seed}
        if self.setting.inputs:
            options["calibration"] = self.given
        else:
            options["example_input"] = self.net.calibration[:1]
        return fc.compress(model, rank=rule, progress=False, **options)

    @torch.no_grad()
    def answers(self, model: Model) -> Tensor:
        """For the detector, the probability of each class at each anchor."""
        if self.net.name != "yolo":
            return self.net.outputs(model, self.held)
        scores = []
        for image in self.held.split(1):
            anchors = torch.cat([maps.reshape(3, 85, -1) for maps in model(image)], 2).sigmoid()
            scores.append(anchors[:, 5:] * anchors[:, 4:5])
        return torch.stack(scores)

    def distance(self, model: Model) -> float:
        """KL for classes and for yes-or-no scores, and the squared error for maps."""
        got, dense = self.answers(model), self.dense
        if self.net.labels is not None:
            return float(F.kl_div(got.log_softmax(1), dense.softmax(1), reduction="batchmean"))
        if self.net.name in ("dncnn", "wnet"):
            return float(F.mse_loss(got, dense))
        divergences = [
            F.binary_cross_entropy(mine, theirs) - F.binary_cross_entropy(theirs, theirs)
            for mine, theirs in zip(got, dense, strict=True)
        ]
        return float(torch.stack(divergences).mean())

    def run(self, label: str, seed: int, off: bool) -> float:
        """The distance or the score, as the switch called ``label`` is judged."""
        patches, _, int8, by_score = SWITCHES[label]
        key = self.name, label if off else "nothing", seed, int8, by_score
        path = self.folder / f"ablation {', '.join(map(str, key))}.json"
        if not path.exists():
            with ExitStack() as stack:
                for target, replacement in patches.items() if off else ():
                    stack.enter_context(patch(f"frappe_compress.{target}", replacement))
                model: Model = self.compress(seed)
            if int8:
                file = self.folder / f"{self.net.name}_ablation.onnx"
                options: dict[str, Any] = {"precision": "int8", "calibration": self.given}
                fc.export_onnx(model, self.given[:1], file, **options)  # type: ignore[arg-type]
                model = Deployed(file)
            judge = self.net.task_score if by_score else self.distance
            assert judge is not None
            path.write_text(json.dumps(judge(model)), encoding="utf-8")
        return float(json.loads(path.read_text(encoding="utf-8")))


def effect(case: Case, label: str) -> record.Figures:
    seeds = SEEDS[:1] if case.name == "crepe" else SEEDS  # each of its runs takes minutes
    usual = [case.run(label, seed, off=False) for seed in seeds]
    by_score = SWITCHES[label].by_score
    unit = 1.0 if by_score else statistics.fmean(usual)
    without = [case.run(label, seeds[0], off=True) / unit]
    if by_score or without[0] < CLEAR:
        without += [case.run(label, seed, off=True) / unit for seed in seeds[1:]]
    return {"off": without, "usual": [min(usual) / unit, max(usual) / unit]}


def table(cases: record.Cases) -> str:
    rows = []
    for case, figures in cases.items():
        label, name = case.split(": ")
        title = TITLES[CASES[name].network] + "".join(f" ({how})" for how in name.split("-")[1:])
        unit = "mAP " * SWITCHES[label].by_score
        low, high = figures["usual"]
        off = ", ".join(f"{figure:.2f}" for figure in figures["off"])
        rows.append([label, title, unit + off, f"{low:.2f}–{high:.2f}" if low < high else ""])
    columns = "Switched off", "Network", "Distance, by seed", "With nothing off"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, resnets=True, zoo=True))
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = (
        (f"{label}: {name}", effect(Case(name, args), label))
        for label, switch in SWITCHES.items()
        for name in switch.cases
        if name in (args.cases or CASES)
    )
    print(table(record.measured(args, "ablation", cases)))


if __name__ == "__main__":
    main()
