"""Each mechanism that accuracy rests on, switched off in turn.

A cell is the distance from the dense model on inputs that compress did not get, as a multiple of
the mean of three seeds with nothing off. Unless its effect is clear at once, a switch gets the
three seeds too; outside its own cases, it stops at the first that is within the noise. The detector
is also scored on its test set, as its distance hides rare classes. Finished runs are kept in the
output folder, so a stopped run resumes.
"""

import argparse
import copy
import json
import math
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
from benchmarks.files import Deployed
from benchmarks.networks import CIFAR, Model, network
from frappe_compress.data import cifar10
from frappe_compress.fit._pass import trace
from recipes.common import arguments, header, images, row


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
MAIN = ("resnet20", "squeezenet", "resnet18", "dncnn", "yolo")
CIFAR_HELD = 20_000  # the networks know these images, so a few of them make up most of the KL
SEEDS = (0, 1, 2)
CLEAR = 1.5  # times the usual distance; no change of seed has come near it


class Switch(NamedTuple):
    """What to patch in the package, and the cases to try it on unless --everywhere is given."""

    patches: dict[str, Any]
    cases: tuple[str, ...]
    int8: bool = False


class Result(NamedTuple):
    distance: float
    score: float | None


def no_metric(sensitivity: Any, group: int, like: Tensor) -> Tensor:
    """Every direction counts alike, but each layer keeps its own importance."""
    outputs = sensitivity.layout.shape[0]
    mean = sensitivity.gradients[group].diagonal().mean()
    return torch.eye(outputs, dtype=torch.float64) * mean  # type: ignore[no-any-return]


def no_sums(*arguments: Any) -> tuple[set[nn.Module], Any]:
    _, calls = trace(*arguments)
    return set(), calls


SWITCHES = {
    "output metric": Switch(
        {"sensitivity._sensitivity.Sensitivity.metric": no_metric}, ("resnet20", "dncnn")
    ),
    "importance of positions": Switch(
        {"sensitivity._sensitivity._EVEN_SHARE": 1e4}, ("alexnet-synthetic",)
    ),
    "damping of few samples": Switch(
        {"sensitivity._sensitivity._SCARCE_DAMPING": 0.0}, ("resnet18-quick",)
    ),
    "restored variance": Switch({"fit._layer._MOST_GAIN": 1.0}, ("resnet18",)),
    "prior on the weight": Switch({"fit._layer._PRIOR": 0.0}, ("resnet18",)),
    "repair of residual sums": Switch(
        {"fit._sequential.trace": no_sums}, ("resnet20", "resnet18", "resnet18-quick")
    ),
    "losses on held-out samples": Switch(
        {"sensitivity._sensitivity.Sensitivity.pairs": lambda *_: None}, ("dncnn", "yolo")
    ),
    "errors that add up under pooling": Switch(
        {"sensitivity._losses.coherences": lambda *_: {}}, ("squeezenet",)
    ),
    "errors that stop cancelling": Switch(
        {"sensitivity._curves._loss": lambda joint, *_: joint}, ("dncnn", "wnet")
    ),
    "more samples along a chain": Switch(
        {"fit._sequential.find_chain": lambda *_: []}, ("squeezenet", "yolo")
    ),
    "filters of rare classes": Switch(
        {"sensitivity._losses.rare_filters": lambda _: {}}, ("yolo", "yolo-112", "yolo-128")
    ),
    "fit of wide layers to the samples": Switch({"fit._layer._SAMPLED_STEPS": 0}, ("crepe",)),
    "penalty for rounding, in int8": Switch(
        {"cp._regression.ROUNDING": 1e-9}, ("resnet20",), int8=True
    ),
}
# Alone, each of these is within the noise on the main cases. They might cover for each other.
WEAK = (
    "importance of positions",
    "repair of residual sums",
    "losses on held-out samples",
    "filters of rare classes",
    "fit of wide layers to the samples",
)
SWITCHES["the weak ones together"] = Switch(
    {target: value for label in WEAK for target, value in SWITCHES[label].patches.items()}, MAIN
)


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
        self.scored = self.net.name == "yolo"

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

    def run(self, label: str, switch: Switch | None, seed: int, int8: bool) -> Result:
        path = self.folder / f"ablation {self.name}, {label}, {seed}, {int8}.json"
        if not path.exists():
            patches = {} if switch is None else switch.patches
            with ExitStack() as stack:
                for target, replacement in patches.items():
                    stack.enter_context(patch(f"frappe_compress.{target}", replacement))
                model: Model = self.compress(seed)
            if int8:
                file = self.folder / f"{self.net.name}_ablation.onnx"
                options: dict[str, Any] = {"precision": "int8", "calibration": self.given}
                fc.export_onnx(model, self.given[:1], file, **options)  # type: ignore[arg-type]
                model = Deployed(file)
            path.write_text(json.dumps(self.judge(model)), encoding="utf-8")
        return Result(*json.loads(path.read_text(encoding="utf-8")))

    def judge(self, model: Model) -> Result:
        score = None
        if self.scored:
            dense_outputs, _ = self.net.as_built(self.folder)
            score, _ = self.net.judge(model, dense_outputs)
        distance = self.distance(model) if len(self.held) else math.nan
        return Result(distance, score)


def scores(results: list[Result]) -> str:
    return ", ".join(f"{result.score:.2f}" for result in results)


def column(name: str, args: argparse.Namespace) -> list[str]:
    case = Case(name, args)
    count = 1 if name == "crepe" else len(SEEDS)  # each of its runs takes minutes
    seeds = [case.run("nothing", None, seed, False) for seed in SEEDS[:count]]
    distances = [result.distance for result in seeds]
    usual = statistics.fmean(distances)
    noise = max(distances) / usual
    spread = f"{min(distances) / usual:.2f} to {noise:.2f}"
    cells = [spread if count > 1 and len(case.held) else ""]
    for label, switch in SWITCHES.items():
        tried = name in switch.cases or args.everywhere
        if not tried or (switch.int8 and not case.setting.inputs):  # int8 needs real inputs
            cells.append("")
            continue
        on = case.run("nothing", None, 0, True).distance if switch.int8 else usual
        without = []
        for seed in SEEDS[:count]:
            without.append(case.run(label, switch, seed, switch.int8))
            clear = without[0].distance >= CLEAR * on
            within_noise = without[-1].distance / on <= noise
            if clear or (within_noise and name not in switch.cases):
                break
        parts = []
        if len(case.held):
            parts += [f"{result.distance / on:.2f}" for result in without]
        if case.scored:
            parts.append(f"scores of {scores(without)} against {scores(seeds)}")
        cells.append(", ".join(parts))
    return cells


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*", default=list(CASES))
    parser.add_argument("--everywhere", action="store_true", help="every switch on every network")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = [column(name, args) for name in args.models]
    header("Switched off", *args.models)
    for cells in zip(["nothing, three seeds", *SWITCHES], *columns, strict=True):
        row(*cells)


if __name__ == "__main__":
    main()
