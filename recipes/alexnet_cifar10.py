"""The paper's CNN experiment: compress AlexNet's last convolution, and trace its knee.

Ranks are swept on the validation split. The test images only score FRAPPE's pick and the knee.
"""

import copy
import subprocess
import sys
import warnings
from pathlib import Path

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


def main() -> None:
    parser = arguments(__doc__)
    parser.add_argument("--short", action="store_true", help="fewer ranks and images; no baselines")
    parser.add_argument("--checkpoint", type=Path, default=ALEXNET, help="trained first if missing")
    parser.add_argument("--width", type=int, default=128, help="width of the classifier")
    args = parser.parse_args()
    try:
        data = cifar10(args.data)
    except DataUnavailableError as error:
        print(f"{error}.\nRunning the same pipeline on scikit-learn's digits instead.", flush=True)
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
        for name in ("NORMO", "AutoTen", "ARD"):
            picks[name] = fc.Baseline(name.lower(), CEILING).estimate(weight)
    print("Picks:", picks, flush=True)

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
    )
    print(f"On {len(validation.images):,} validation images, at the ranks listed:\n{curve}")
    fc.plot_sweep(curve, stem.with_suffix(".png"), picks=picks)

    example, accuracy = images(data.train, 1), fc.evaluate(dense, data.test)
    header("On the test images", "Rank", "Parameters", "MACs", "Accuracy", "Fine-tuned")
    row("dense", "", f"{curve.params:,}", f"{curve.macs:,}", accuracy, "")
    chosen = {"FRAPPE": estimate.rank, "knee": curve.knee}
    if not args.short:
        chosen["the paper's pick"] = PAPERS_PICK
    for rank in dict.fromkeys(rank for rank in chosen.values() if rank is not None):
        name = " and ".join(label for label in chosen if chosen[label] == rank)
        model = fc.compress(copy.deepcopy(dense), LAYER, rank=rank)
        before = fc.evaluate(model, data.test)
        fc.finetune(model, tuning if args.short else data.train, teacher=dense, only_blocks=True)
        table, after = fc.summary(model, example), fc.evaluate(model, data.test)
        row(name, rank, f"{table.total.params:,}", f"{table.total.macs:,}", before, after)
        if rank == estimate.rank:
            fc.report(
                table,
                stem.with_suffix(".html"),
                accuracy=(accuracy, after),
                curve=curve,
                estimate=estimate,
            )
    print(f"\nThe figure is {stem}.png, and the report {stem}.html")


if __name__ == "__main__":
    main()
