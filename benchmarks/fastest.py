"""fastest beside the fastest stock route that keeps the loss, timed from outside the product.

Each network's figures are kept in the output folder. --table prints them, and draws fastest.png.
"""

import argparse
import json
import statistics
import sys
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks.files import (
    Deployed,
    InOpenVino,
    milliseconds,
    nncf_int8,
    plain_export,
    quantize_static,
)
from benchmarks.measure import in_own_process, measure
from benchmarks.metrics import metric_for
from benchmarks.networks import Network, network
from recipes.common import arguments, header, row, zoo_module

Figures = dict[str, Any]

# name: its title, its score, and the loss allowed
CASES = {
    "resnet18": ("ResNet-18", "top-1 (%)", 1.5),
    "resnet50": ("ResNet-50", "top-1 (%)", 1.5),
    "googlenet": ("GoogLeNet", "top-1 (%)", 1.5),
    "alexnet": ("AlexNet", "top-1 (%)", 0.5),
    "squeezenet": ("SqueezeNet", "top-1 (%)", 1.0),
    "lite0": ("EfficientNet-Lite0", "top-1 (%)", 1.0),
    "mobilenetv3": ("MobileNetV3", "top-1 (%)", 1.5),
    "dncnn": ("DnCNN", "PSNR (dB)", 0.15),
    "crepe": ("CREPE", "pitches right (%)", 0.5),
    "taesd": ("TAESD", "dB from dense (at most 40)", 8.0),
    "wnet": ("W-Net", "Dice (%)", 1.0),
    "yolo": ("YOLOv5n", "mAP (%)", 1.0),
    "brain": ("MeshNet", "Dice with dense (%)", 2.0),
    "vocoder": ("Piper's vocoder", "dB from dense", 0.5),
}
IN_OPENVINO = ("resnet18", "dncnn", "wnet", "yolo", "brain", "vocoder")
STOCK = {
    "plain": "plain export",
    "default": "plain export, as it loads",
    "stock_int8": "int8",
}
_TAESD_TOP = 40.0  # stands for the dense model's score, which is infinite


def example_of(net: Network) -> torch.Tensor:
    """A calibration input at the size that is timed. CREPE is timed on eight frames."""
    if net.name == "crepe":
        return net.calibration[:8]
    return F.interpolate(net.calibration[:1], net.size[1:]).contiguous()


def has_other_sizes(net: Network) -> bool:
    return {net.test().shape[1:], net.calibration.shape[1:]} != {example_of(net).shape[1:]}


def path_of(args: argparse.Namespace, name: str, kind: str, suffix: str = ".onnx") -> Path:
    return Path(args.output, f"{name}_{args.runtime}_{kind}{suffix}")


@torch.no_grad()
def call(args: argparse.Namespace, name: str, kind: str = "fastest") -> Figures:
    warnings.simplefilter("ignore")
    net = network(name, args)
    calibration, metric = net.calibration, None
    if net.labels is None:
        calibration, held_out = calibration.tensor_split([len(calibration) * 2 // 3])
        if name == "crepe":  # half a point of a third of its frames would be less than two
            held_out = net.calibration
        metric = metric_for(name, zoo_module(args.zoo), net.model, held_out)
    drop = 1.0 if name == "taesd" else CASES[name][2]  # its metric counts errors of 32 dB
    options = {"drop": drop, "metric": metric, "example_input": example_of(net)}
    options |= {"any_size": has_other_sizes(net)}
    options |= {"runtime": args.runtime} if kind == "fastest" else {}
    cost = measure(fc.fastest, net.model, calibration, path_of(args, name, kind), **options)
    result = cost.value
    print(result, flush=True)
    return {
        "chosen": f"{result.chosen.name}, {result.chosen.macs:.0%}",
        "stated": result.speedup,
        "seconds": cost.seconds,
        "peak_gb": cost.peak_mb / 1000,
    }


def seconds_of_release(args: argparse.Namespace, name: str) -> float:
    sys.path.insert(0, str(args.release))  # a new process inherits it
    try:
        return float(in_own_process(call, args, name, "release")["seconds"])
    finally:
        sys.path.pop(0)


@torch.no_grad()
def outside(args: argparse.Namespace, name: str, ours: Figures) -> Figures:
    """Make the other files, and then time and score them all."""
    warnings.simplefilter("ignore")
    net, path = network(name, args), partial(path_of, args, name)
    model, inputs, example = net.model, net.calibration, example_of(net)
    any_size, in_openvino = has_other_sizes(net), args.runtime == "openvino"
    export = partial(fc.export_onnx, model, example, any_size=any_size, runtime=args.runtime)
    plain_export(model, inputs, any_size, path("plain"))  # first, so that it pays for the imports
    export(path("dense"))
    stock = path("stock_int8", ".xml" if in_openvino else ".onnx")
    theirs = measure(nncf_int8 if in_openvino else quantize_static, model, inputs, any_size, stock)
    int8 = measure(export, path("int8"), precision="int8", calibration=inputs)
    load = InOpenVino if in_openvino else Deployed
    files = {kind: load(path(kind)) for kind in ("dense", "int8", "fastest", "plain")}
    files["stock_int8"] = load(stock)
    if in_openvino:
        files["default"] = files["plain"]  # bfloat16, where the CPU has it
        files["plain"] = InOpenVino(path("plain"), {"INFERENCE_PRECISION_HINT": "f32"})
    figures: Figures = {kind: {} for kind in files} | {"fastest": ours}
    figures["int8"]["seconds"], figures["stock_int8"]["seconds"] = int8.seconds, theirs.seconds
    outputs, top = net.as_built(args.output)
    times = milliseconds(list(files.values()), example)
    for (kind, file), ms in zip(files.items(), times, strict=True):
        score, distance = (top, 0.0) if kind in ("dense", "plain") else net.judge(file, outputs)
        score = min(score, _TAESD_TOP) if name == "taesd" else score
        figures[kind] |= {"ms": ms, "score": score, "distance": distance}
    return figures


def peer(name: str, figures: Figures) -> str:
    """The fastest stock route that keeps the loss on the test set."""
    least = figures["dense"]["score"] - CASES[name][2]
    keeping = [kind for kind in STOCK if kind in figures and figures[kind]["score"] >= least]
    return min(keeping, key=lambda kind: figures[kind]["ms"])


def print_tables(results: Figures) -> None:
    speeds = "ms", "Over dense", "Stated", "Peer", "Over the peer"
    scores = "Dense", "Score", "Peer's score"
    header("Network", "Allowed", "Chosen, MACs", *speeds, *scores, "Seconds", "Peak GB")
    gains = []
    for name, figures in results.items():
        title, _, drop = CASES[name]
        dense, ours, kind = figures["dense"], figures["fastest"], peer(name, figures)
        gains.append(figures[kind]["ms"] / ours["ms"])
        speed = f"{ours['ms']:.3g}", dense["ms"] / ours["ms"], ours["stated"], STOCK[kind]
        score = dense["score"], ours["score"], figures[kind]["score"]
        costs = round(ours["seconds"]), f"{ours['peak_gb']:.1f}"
        row(title, f"{drop:g}", ours["chosen"], *speed, gains[-1], *score, *costs)
    print(f"\nThe geometric mean over the peer is {statistics.geometric_mean(gains):.2f}.")
    each = "ms", "score", "distance", "seconds"
    columns = [f"{who} int8: {what}" for who in ("Our", "Stock") for what in each]
    header("Network", "Our float, over the plain export", *columns)
    for name, figures in results.items():
        cells = [figures["plain"]["ms"] / figures["dense"]["ms"]]
        for file in (figures["int8"], figures["stock_int8"]):
            cells += [f"{file['ms']:.3g}", file["score"], f"{file['distance']:.4f}"]
            cells.append(round(file["seconds"]))
        row(CASES[name][0], *cells)


def draw(results: Figures) -> Figure:
    figure = Figure((12, 2.5 * (len(results) // 4 + 1)), dpi=100, layout="constrained")
    *panels, corner = figure.subplots(len(results) // 4 + 1, 4, squeeze=False).ravel()
    styles = (
        ("plain", "the plain export", "*", "#555555", 13),
        ("stock_int8", "the runtime's stock int8", "^", "#e69f00", 7),
        ("int8", "our int8 alone", "s", "#d55e00", 7),
        ("fastest", "fastest", "o", "#0072b2", 12),
    )
    for axes, (name, figures) in zip(panels, results.items(), strict=False):
        title, score, drop = CASES[name]
        top = figures["dense"]["score"]
        axes.axhspan(top - drop, top, color="#0072b2", alpha=0.1, lw=0, label="loss allowed")
        for kind, label, marker, colour, size in styles:
            point = figures[kind]["ms"], figures[kind]["score"]
            ring: dict[str, Any] = {"mfc": "none", "mew": 2} if kind == "fastest" else {}
            axes.plot(*point, marker, c=colour, ms=size, label=label, **ring)
        axes.margins(0.15)
        slowest = max(figures[kind]["ms"] for kind, *_ in styles)
        axes.set(title=title, xlabel="ms", ylabel=score, xlim=(0, 1.1 * slowest))
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = panels[0].get_legend_handles_labels()
    corner.legend(handles, labels, loc="center", frameon=False, labelspacing=1.2)
    for axes in (*panels[len(results) :], corner):
        axes.axis("off")
    return figure


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(CASES)}")
    parser.add_argument("--runtime", choices=("onnxruntime", "openvino"), default="onnxruntime")
    parser.add_argument("--release", type=Path, help="folder with only another release's package")
    parser.add_argument("--table", action="store_true")
    args = parser.parse_args()
    results = {}
    for name in args.models or (IN_OPENVINO if args.runtime == "openvino" else CASES):
        path = path_of(args, name, "fastest", ".json")
        if not args.table:
            ours = in_own_process(call, args, name)
            if args.release:
                ours["release_seconds"] = seconds_of_release(args, name)
                print(f"{ours['seconds'] / ours['release_seconds']:.2f} of the release's time")
            path.write_text(json.dumps(in_own_process(outside, args, name, ours)), encoding="utf-8")
        results[name] = json.loads(path.read_text(encoding="utf-8"))
    print_tables(results)
    draw(results).savefig(args.output / "fastest.png")


if __name__ == "__main__":
    main()
