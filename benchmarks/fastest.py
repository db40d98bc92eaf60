"""fastest beside the dense float file and int8 alone, timed from outside the product.

Each network's figures are kept in the output folder. --table prints them, and draws fastest.png.
"""

import argparse
import json
import time
import warnings
from typing import Any

import torch
from matplotlib.figure import Figure
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks.files import Deployed, milliseconds, quantize_static
from benchmarks.measure import in_own_process, measure
from benchmarks.metrics import metric_for
from benchmarks.networks import Network, network
from recipes.common import arguments, header, row, zoo_module

# name: its title, its score, and the loss allowed
CASES = {
    "resnet18": ("ResNet-18", "top-1 (%)", 1.5),
    "resnet50": ("ResNet-50", "top-1 (%)", 1.5),
    "googlenet": ("GoogLeNet", "top-1 (%)", 1.5),
    "alexnet": ("AlexNet", "top-1 (%)", 0.5),
    "dncnn": ("DnCNN", "PSNR (dB)", 0.15),
    "crepe": ("CREPE", "pitches right (%)", 0.5),
    "taesd": ("TAESD", "dB from dense (at most 40)", 1.0),  # the metric counts errors of 32 dB
    "squeezenet": ("SqueezeNet", "top-1 (%)", 1.0),
    "lite0": ("EfficientNet-Lite0", "top-1 (%)", 1.0),
    "wnet": ("W-Net", "Dice (%)", 1.0),
    "yolo": ("YOLOv5n", "mAP (%)", 1.0),
}
_TAESD_TOP = 40.0
FILES = ("dense", "int8", "quantize_static", "fastest")


def example_of(net: Network) -> torch.Tensor:
    """A calibration input at the size that is timed. CREPE is timed on eight frames."""
    if net.name == "crepe":
        return net.calibration[:8]
    return F.interpolate(net.calibration[:1], net.size[1:]).contiguous()


@torch.no_grad()
def run(args: argparse.Namespace, name: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    net = network(name, args)
    inputs, example = net.calibration, example_of(net)
    any_size = net.test().shape[1:] != example.shape[1:] or inputs.shape[1:] != example.shape[1:]
    paths = {kind: args.output / f"{name}_{kind}.onnx" for kind in FILES}
    calibration, metric = inputs, None
    if net.labels is None:
        calibration, held_out = inputs.tensor_split([len(inputs) * 2 // 3])
        if name == "crepe":  # half a point of a third of its frames would be less than two
            held_out = inputs
        metric = metric_for(name, zoo_module(args.zoo), net.model, held_out)
    options = {"drop": CASES[name][2], "metric": metric, "example_input": example}
    cost = measure(
        fc.fastest, net.model, calibration, paths["fastest"], any_size=any_size, **options
    )
    result = cost.value
    print(result, flush=True)
    fc.export_onnx(net.model, example, paths["dense"], any_size=any_size)
    start = time.perf_counter()
    fc.export_onnx(
        net.model, example, paths["int8"], precision="int8", calibration=inputs, any_size=any_size
    )
    export_seconds = time.perf_counter() - start
    quantize_static(net.model, inputs, any_size, paths["quantize_static"])
    files = [Deployed(path) for path in paths.values()]
    times = milliseconds(files, example)
    dense, _ = net.as_built(args.output)
    figures: dict[str, Any] = {}
    for kind, file, ms in zip(FILES, files, times, strict=True):
        score, distance = net.judge(file, dense)
        figures[kind] = {"ms": ms, "score": score, "distance": distance}
    return figures | {
        "chosen": f"{result.chosen.name}, {result.chosen.macs:.0%}",
        "stated": result.speedup,
        "estimate": result.fidelity.drop,
        "seconds": cost.seconds,
        "peak_gb": cost.peak_mb / 1000,
        "export_seconds": export_seconds,
    }


def rival(figures: dict[str, Any]) -> dict[str, float]:
    """int8 alone is the faster of the two."""
    pair: list[dict[str, float]] = [figures["int8"], figures["quantize_static"]]
    return min(pair, key=lambda file: file["ms"])


def print_tables(results: dict[str, Any]) -> None:
    speeds = "Dense ms", "Over dense", "Stated", "Over int8 alone"
    header("Network", "Chosen, MACs", *speeds, "Dense", "Score", "Estimate", "Seconds", "Peak GB")
    for name, figures in results.items():
        dense, ours = figures["dense"], figures["fastest"]
        gains = dense["ms"] / ours["ms"], figures["stated"], rival(figures)["ms"] / ours["ms"]
        estimate = "" if figures["estimate"] is None else f"{figures['estimate']:.1f}"
        scores = dense["score"], ours["score"], estimate
        costs = round(figures["seconds"]), f"{figures['peak_gb']:.1f}"
        row(CASES[name][0], figures["chosen"], f"{dense['ms']:.3g}", *gains, *scores, *costs)
    columns = [
        f"{who}: {what}" for who in ("Ours", "Theirs") for what in ("ms", "score", "distance")
    ]
    header("Network", *columns, "Seconds to export")
    for name, figures in results.items():
        cells = []
        for file in (figures["int8"], figures["quantize_static"]):
            cells += [f"{file['ms']:.3g}", f"{file['score']:.2f}", f"{file['distance']:.4f}"]
        row(CASES[name][0], *cells, round(figures["export_seconds"]))


def draw(results: dict[str, Any]) -> Figure:
    figure = Figure((12, 2.5 * (len(results) // 4 + 1)), dpi=100, layout="constrained")
    *panels, corner = figure.subplots(len(results) // 4 + 1, 4, squeeze=False).ravel()
    styles = (
        ("dense", "dense, float", "*", "#555555", 13),
        ("int8", "int8 alone, ours", "s", "#d55e00", 7),
        ("quantize_static", "int8 alone, onnxruntime's", "^", "#e69f00", 7),
        ("fastest", "fastest", "o", "#0072b2", 12),
    )
    for axes, (name, figures) in zip(panels, results.items(), strict=False):
        title, score, drop = CASES[name]
        top = figures["dense"]["score"]
        if name == "taesd":  # the dense model's score is infinite, so it is drawn at the top
            top, drop = _TAESD_TOP, _TAESD_TOP - 32
        axes.axhspan(top - drop, top, color="#0072b2", alpha=0.1, lw=0, label="loss allowed")
        for kind, label, marker, colour, size in styles:
            point = figures[kind]
            ring: dict[str, Any] = {"mfc": "none", "mew": 2} if kind == "fastest" else {}
            height = min(point["score"], top) if name == "taesd" else point["score"]
            axes.plot(point["ms"], height, marker, c=colour, ms=size, label=label, **ring)
        axes.margins(0.15)
        slowest = max(figures[kind]["ms"] for kind in FILES)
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
    parser.add_argument("--table", action="store_true")
    args = parser.parse_args()
    results = {}
    for name in args.models or CASES:
        path = args.output / f"{name}_fastest.json"
        if not args.table:
            path.write_text(json.dumps(in_own_process(run, args, name)), encoding="utf-8")
        results[name] = json.loads(path.read_text(encoding="utf-8"))
    print_tables(results)
    draw(results).savefig(args.output / "fastest.png")


if __name__ == "__main__":
    main()
