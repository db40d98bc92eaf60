"""fastest beside the fastest stock route that keeps the loss, timed from outside the product."""

import argparse
import os
import statistics
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import torch
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks import record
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
from benchmarks.networks import TITLES, Network, network
from benchmarks.record import Figures
from recipes.common import arguments, zoo_module

# The loss allowed, in the units of each network's score.
DROPS = {"resnet18": 1.5, "resnet50": 1.5, "googlenet": 1.5, "alexnet": 0.5, "squeezenet": 1.0}
DROPS |= {"lite0": 1.0, "mobilenetv3": 1.5, "dncnn": 0.15, "crepe": 0.5, "taesd": 8.0, "wnet": 1.0}
DROPS |= {"yolo": 1.0, "brain": 2.0, "vocoder": 0.5}
IN_OPENVINO = ("resnet18", "dncnn", "wnet", "yolo", "brain", "vocoder")
STOCK = {"plain": "float", "default": "float, as it loads", "stock_int8": "int8"}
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
    drop = 1.0 if name == "taesd" else DROPS[name]  # its metric counts errors of 32 dB
    options = {"drop": drop, "metric": metric, "example_input": example_of(net)}
    options |= {"any_size": has_other_sizes(net)}
    options |= {"runtime": args.runtime} if kind == "fastest" else {}
    with tempfile.TemporaryDirectory() as os.environ["FRAPPE_CACHE_DIR"]:  # so timings start cold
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


def keeps_the_loss(name: str, figures: Figures, kind: str) -> bool:
    return bool(figures[kind]["score"] >= figures["dense"]["score"] - DROPS[name])


def peer(name: str, figures: Figures) -> str:
    """The fastest stock route that keeps the loss on the test set."""
    keeping = [kind for kind in STOCK if kind in figures and keeps_the_loss(name, figures, kind)]
    return min(keeping, key=lambda kind: figures[kind]["ms"])


def run(args: argparse.Namespace, name: str) -> Figures:
    ours = in_own_process(call, args, name)
    if args.release:
        ours["release_seconds"] = seconds_of_release(args, name)
        print(f"{ours['seconds'] / ours['release_seconds']:.2f} of the release's time")
    return in_own_process(outside, args, name, ours)


def _in_order(cases: record.Cases) -> list[tuple[str, Figures]]:
    return [(name, cases[name]) for name in DROPS if name in cases]


def table(cases: record.Cases) -> str:
    rows, gains = [], []
    for name, figures in _in_order(cases):
        dense, ours, kind = figures["dense"], figures["fastest"], peer(name, figures)
        gains.append(figures[kind]["ms"] / ours["ms"])
        speeds = dense["ms"] / ours["ms"], ours["stated"], STOCK[kind], gains[-1]
        bold = "" if keeps_the_loss(name, figures, "fastest") else "**"
        score = f"{bold}{ours['score']:z.2f}{bold}"
        marks = f"{dense['score']:z.2f}", score, round(ours["seconds"]), f"{ours['peak_gb']:.1f}"
        rows.append([TITLES[name], f"{DROPS[name]:g}", ours["chosen"], *speeds, *marks])
    speed = "Over dense", "Stated", "Peer", "Over the peer"
    columns = "Network", "`drop`", "Chosen, MACs", *speed, "Dense", "Score", "Seconds", "GB"
    return (
        f"{record.markdown(columns, rows)}\n\nThe geometric mean over the peer is "
        f"{statistics.geometric_mean(gains):.2f}, and the median {statistics.median(gains):.2f}. "
        f"{record.machines(cases)}"
    )


def exports(cases: record.Cases) -> str:
    """The dense model's files. A pair of figures is ours, and then the stock int8's."""
    rows = []
    for name, figures in _in_order(cases):
        ours, stock = figures["int8"], figures["stock_int8"]
        forms = {"ms": ".1f", "score": ".2f", "distance": ".3g", "seconds": ".0f"}
        pairs = (f"{ours[key]:{form}}/{stock[key]:{form}}" for key, form in forms.items())
        rows.append([TITLES[name], figures["plain"]["ms"] / figures["dense"]["ms"], *pairs])
    columns = "Network", "Float, over plain", "int8: ms", "Score", "Distance", "Seconds"
    return record.markdown(columns, rows)


def release(cases: record.Cases) -> str:
    """The seconds of ``fastest``, where another release was run beside it."""
    timed = {name: case for name, case in cases.items() if "release_seconds" in case["fastest"]}
    rows = []
    for name, figures in timed.items():
        ours, theirs = (figures["fastest"][key] for key in ("seconds", "release_seconds"))
        rows.append([TITLES[name], round(theirs), ours / theirs])
    return record.markdown(("Network", "Its seconds", "Our share of them"), rows)


def main() -> None:
    parser = record.add_option(arguments(__doc__, resnets=True, zoo=True))
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(DROPS)}")
    parser.add_argument("--runtime", choices=("onnxruntime", "openvino"), default="onnxruntime")
    parser.add_argument("--release", type=Path, help="folder with only another release's package")
    args = parser.parse_args()
    names = args.models or (IN_OPENVINO if args.runtime == "openvino" else DROPS)
    cases = record.measured(args, args.runtime, ((name, run(args, name)) for name in names))
    print(table(cases), exports(cases), sep="\n\n")


if __name__ == "__main__":
    main()
