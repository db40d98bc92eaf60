"""Trained ImageNet classifiers from timm, on the zoo's images, with no training.

timm downloads the weights from the Hugging Face Hub. Each case runs in a process of its own, so
that its peak memory is its own.
"""

from functools import partial
from pathlib import Path
from typing import Any

import timm
import torch
from torchvision.transforms import Normalize

import frappe_compress as fc
from benchmarks.measure import in_own_process, measure, recorded_warnings, warned
from recipes.common import arguments, count_macs, for_inference, header, row, zoo_module

MODELS = ("resnet18.a1_in1k", "resnet50.a1_in1k")
CALLS = ("budget", "example")  # half the MACs with calibration; the default rule with one example


def run(folder: Path, name: str, call: str) -> list[object]:
    zoo = zoo_module(folder)
    model: Any = for_inference(timm.create_model(name, pretrained=True))
    prepare = Normalize(model.pretrained_cfg["mean"], model.pretrained_cfg["std"])
    inputs = prepare(zoo.images("imagenet/calibration"))
    score = torch.no_grad()(partial(zoo.top1, model, prepare))
    macs = partial(count_macs, model, inputs[:1].shape)
    options: dict[str, Any] = {"example_input": inputs[:1]}
    if call == "budget":
        options = {"rank": fc.Budget(macs=0.5), "calibration": inputs}
    dense_macs, dense_score = macs(), score()
    with recorded_warnings() as caught:
        cost = measure(lambda: fc.compress(model, progress=False, **options))
    scores = dense_macs / macs(), dense_score, score()
    return [*scores, round(cost.seconds), cost.peak_mb / 1000, warned(caught)]


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("--models", nargs="+", default=MODELS, help="timm's names")
    parser.add_argument("--calls", nargs="+", choices=CALLS, default=CALLS)
    args = parser.parse_args()
    header("Network", "Call", "Fewer MACs", "Dense", "Score", "Seconds", "Peak GB", "Warned")
    for name in args.models:
        for call in args.calls:
            row(name, call, *in_own_process(run, args.zoo, name, call))


if __name__ == "__main__":
    main()
