"""Trace the knee of AlexNet's last convolution, as the paper does; then compress all of AlexNet.

Ranks are swept on the validation split. The test images only report.
"""

import copy
import subprocess
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

import frappe_compress as fc
from frappe_compress.data import DataUnavailableError, cifar10
from models import AlexNet
from recipes.common import ALEXNET, arguments, for_inference, header, images, row
from recipes.train_alexnet import train

LAYER = "features.10"
RANKS = (2, 4, 8, 12, 16, 20, 24, 32, 40, 50, 64, 100, 200)
SHORT_RANKS = (2, 8, 16, 32, 64, 200)
CEILING = 100  # the paper's, and the same for every method that needs one
PAPERS_PICK = 40
MACS = 0.3
NO_CIFAR = (
    "This run therefore uses bundled 8×8 digits, and not CIFAR-10. For the real demo,\n"
    "unpack cifar-10-binary.tar.gz from https://www.cs.toronto.edu/~kriz/cifar.html, and run\n"
    "    CIFAR10_DIR=/that/folder make demo"
)


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--short", action="store_true", help="fewer ranks and images")
    parser.add_argument("--checkpoint", type=Path, default=ALEXNET, help="trained first if missing")
    parser.add_argument("--width", type=int, default=128, help="width of the classifier")
    args = parser.parse_args()
    try:
        data = cifar10(args.data)
    except DataUnavailableError as error:
        print(f"{error}.\n{NO_CIFAR}", flush=True)
        demo = [sys.executable, "-m", "frappe_compress", "demo", "--output", str(args.output)]
        raise SystemExit(subprocess.call(demo)) from None
    if not args.checkpoint.exists():
        train(data.train, args.checkpoint, args.width)
    dense = for_inference(fc.load(AlexNet(args.width), args.checkpoint))

    weight = dense.get_parameter(f"{LAYER}.weight")
    estimate = fc.estimate_rank(weight)
    picks = {"FRAPPE": estimate.rank}
    if not args.short:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fc.RankWarning)  # it cannot read signed weights
            published = fc.estimate_rank(weight, method="paper", max_rank=CEILING)
        picks["FRAPPE as published"] = published.rank
    print("The paper's baselines decompose the weight again and again...", flush=True)
    for name in ("NORMO", "AutoTen", "ARD"):
        picks[name] = fc.Baseline(name.lower(), CEILING).estimate(weight)
    print(
        f"Ranks picked for {LAYER}:", ", ".join(f"{r} ({n})" for n, r in picks.items()), flush=True
    )

    stem = args.output / ("alexnet_short" if args.short else "alexnet")
    tuning = data.train.head(2560 if args.short else 10240)  # enough to trace the curve
    validation = data.validation.head(2000 if args.short else 5000)
    curve = fc.sweep(
        dense,
        LAYER,
        SHORT_RANKS if args.short else RANKS,
        validation,
        train=tuning,
        output=stem.with_suffix(".json"),
        progress=not args.short,
    )
    print(f"On {len(validation.images):,} validation images, at the ranks listed:\n{curve}")
    fc.plot_sweep(curve, stem.with_suffix(".png"), picks=picks)

    accuracy = fc.evaluate(dense, data.test)
    if not args.short:
        chosen = {"FRAPPE": estimate.rank, "knee": curve.knee, "the paper's pick": PAPERS_PICK}
        header("On the test images", "Rank", "Parameters", "MACs", "Accuracy", "Fine-tuned")
        row("dense", "", f"{curve.params:,}", f"{curve.macs:,}", accuracy, "")
        for rank in dict.fromkeys(rank for rank in chosen.values() if rank is not None):
            name = " and ".join(label for label in chosen if chosen[label] == rank)
            row(name, rank, *at_rank(dense, rank, data))

    print(
        f"\nNow the whole network, at {MACS:.0%} of its MACs, from unlabelled images:", flush=True
    )
    calibration = images(data.train, 2048)
    small = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=MACS), calibration=calibration)
    runtime = "onnxruntime" if find_spec("onnxruntime") and find_spec("onnxscript") else "torch"
    table = fc.summary(small, calibration, batch_size=64, runtime=runtime)
    scores = accuracy, fc.evaluate(small, data.test)
    fc.report(table, stem.with_suffix(".html"), accuracy=scores, curve=curve, estimate=estimate)
    assert table.fidelity and table.total.dense_ms and table.total.ms
    print(
        f"{table}\n\nWe estimated a loss of {table.fidelity.drop:.1f} points. On the test images "
        f"it is {scores[0] - scores[1]:.1f} ({scores[0]:.2f}% -> {scores[1]:.2f}%), at a "
        f"measured {table.total.dense_ms / table.total.ms:.2f}x the speed.\nOpen {stem}.html"
    )


def at_rank(dense: nn.Module, rank: int, data: Any) -> list[object]:
    """The size and the test accuracy with one block, before and after fine-tuning it."""
    model = fc.compress(copy.deepcopy(dense), LAYER, rank=rank)
    before, total = fc.evaluate(model, data.test), fc.summary(model, images(data.train, 1)).total
    fc.finetune(model, data.train, teacher=dense, only_blocks=True)
    return [f"{total.params:,}", f"{total.macs:,}", before, fc.evaluate(model, data.test)]


if __name__ == "__main__":
    main()
