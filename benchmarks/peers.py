"""Score against time in onnxruntime, beside peers that get the same images and the same MACs.

It draws peers.png. Each time is the median of three measurements, in which all take turns.
"""

import copy
import statistics
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor, nn
from torch.fx.experimental.optimization import fuse
from torch.nn import functional as F

import frappe_compress as fc
from benchmarks.networks import network
from frappe_compress.data._batch import Batch
from frappe_compress.runtime._onnx import Session
from frappe_compress.runtime._stopwatch import compare, graph_timer
from recipes.common import arguments, convolutions, count_macs, for_inference, header, row
from recipes.peers import magnitude_pruning

MACS = 0.5
REFIT = 96  # images that the least-squares refit holds at once, beside their dense twins


def rows(values: Tensor) -> Tensor:
    return values.movedim(1, -1).flatten(0, -2)


@torch.no_grad()
def data_aware_svd(dense: nn.Module, images: Tensor, shape: tuple[int, ...]) -> nn.Module:
    """Keep each layer's principal outputs, with ranks by energy for each MAC; then refit the rest.

    After Zhang et al., "Accelerating very deep convolutional networks", 2015, in its linear form.
    Batch norms are folded in first, so that each channel counts at the scale at which it is used.
    """
    model = fuse(dense)
    moments: dict[Any, Any] = {}
    convs: dict[Any, str] = {conv: name for name, conv in convolutions(model).items()}
    positions: dict[nn.Module, int] = {}

    def gather(conv: nn.Module, args: Any, output: Tensor) -> None:
        values, positions[conv] = rows(output), output[0, 0].numel()
        values = values[:: len(values) // 2048 + 1]
        moments[conv] = moments.get(conv, 0) + values.T.cov(correction=0)

    hooks = [conv.register_forward_hook(gather) for conv in convs]
    for batch in images.split(16):
        model(batch)
    for hook in hooks:
        hook.remove()
    spectra = {conv: torch.linalg.eigh(moment.double()) for conv, moment in moments.items()}

    def plan(price: float) -> Iterator[tuple[Any, int, float]]:
        """Each layer's best rank at this price of a MAC, and the MACs that it saves."""
        for conv, (values, _) in spectra.items():
            costs = torch.arange(1, len(values) + 1) * (conv.weight[0].numel() + len(values))
            saved = (conv.weight.numel() - costs) * positions[conv]
            gains = (values.flip(0).cumsum(0) / values.sum()).log() + price * saved
            if gains.max() > 0:
                yield conv, int(gains.argmax()) + 1, float(saved[gains.argmax()])

    prices, wanted = torch.logspace(-12, -6, 600).tolist(), (1 - MACS) * count_macs(model, shape)
    price = next(p for p in prices if sum(saved for *_, saved in plan(p)) >= wanted)
    blocks = {}
    for conv, rank, _ in plan(price):
        first, basis = copy.deepcopy(conv), spectra[conv][1][:, -rank:].float()
        first.weight.data = torch.einsum("or,oihw->rihw", basis, conv.weight)
        first.bias, first.out_channels = None, rank
        blocks[conv] = nn.Sequential(first, nn.Conv2d(rank, conv.out_channels, 1))

    def refit(conv: nn.Module, args: Any, output: Tensor) -> Tensor:
        """The batch's first half runs in the dense model, and its second half in the new one."""
        first, last = blocks[conv]
        inner = first(args[0][REFIT:])
        x, y = F.pad(rows(inner), (0, 1), value=1.0), rows(output[:REFIT])
        weight = torch.linalg.lstsq((x.T @ x).double(), (x.T @ y).double()).solution.T.float()
        last.weight.data, last.bias.data = weight[:, :-1, None, None], weight[:, -1]
        return torch.cat([output[:REFIT], last(inner)])

    for conv in blocks:
        conv.register_forward_hook(refit)
    model(images[:REFIT].repeat(2, 1, 1, 1))
    for conv, block in blocks.items():
        model.set_submodule(convs[conv], block)
    return for_inference(model)


def pruned(dense: nn.Module, images: Tensor, shape: tuple[int, ...]) -> nn.Module:
    model = magnitude_pruning(dense, MACS, shape)
    torch.optim.swa_utils.update_bn(images.split(32), model)
    return for_inference(model)


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("model", nargs="?", default="resnet18")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    net = network(args.model, args)
    dense, images, wanted = net.model, net.calibration, net.dense_outputs(args.output)
    ours = fc.compress(copy.deepcopy(dense), rank=fc.Budget(macs=MACS), calibration=images)
    side = round(net.shape[-1] * MACS**0.5 / 32) * 32
    shrink = partial(F.interpolate, size=side, mode="bilinear", antialias=True)
    cases: dict[str, tuple[nn.Module, str, Any]] = {
        "dense": (dense, "float32", torch.clone),
        "frappe-compress": (ours, "float32", torch.clone),
        "data-aware SVD": (data_aware_svd(dense, images, net.shape), "float32", torch.clone),
        "Torch-Pruning": (pruned(dense, images, net.shape), "float32", torch.clone),
        f"input of {side} pixels": (dense, "float32", shrink),
        "int8 alone": (dense, "int8", torch.clone),
        "frappe-compress and int8": (ours, "int8", torch.clone),
    }
    figures, timers = [], []
    for model, precision, prepare in cases.values():
        example, path = prepare(images[:1]), Path(args.output, "peer.onnx")
        fc.export_onnx(model, example, path, precision=precision, calibration=images)
        fewer = count_macs(dense, net.shape) / count_macs(model, example.shape)
        session = nn.Sequential(_Prepared(prepare), Session(path))
        figures.append([fewer, *net.judge(session, wanted)])
        timers.append(graph_timer(path, Batch((example,), 1)))
    times = list(zip(*(compare(timers) for _ in range(3)), strict=True))
    header("Method", "Fewer MACs", "Top-1", "KL", "ms", "Range")
    for name, (fewer, score, distance), ms in zip(cases, figures, times, strict=True):
        row(
            name,
            fewer,
            score,
            f"{distance:.3f}",
            statistics.median(ms),
            f"{min(ms):.1f}–{max(ms):.1f}",
        )
    points = {
        n: (statistics.median(ms), f[1]) for n, f, ms in zip(cases, figures, times, strict=True)
    }
    draw(points, args.model).savefig(args.output / "peers.png")


class _Prepared(nn.Module):
    def __init__(self, prepare: Any) -> None:
        super().__init__()
        self.forward = prepare


def draw(points: dict[str, tuple[float, float]], title: str) -> Figure:
    """Scores more than 12 points below the dense one stand at the lower edge."""
    figure = Figure((7.5, 4), dpi=120, layout="constrained")
    axes, top = figure.subplots(), points["dense"][1]
    for (name, (ms, score)), marker in zip(points.items(), "oo^vsxD", strict=True):
        colour = "#0072b2" if "frappe" in name else "black" if name == "dense" else "#777777"
        label = f"{name}: {score:.1f}%" + " (below the chart)" * (score < top - 12)
        axes.plot(ms, max(score, top - 12), marker, color=colour, ms=9, mew=1.5, label=label)
    axes.set(xlabel="milliseconds for one image in onnxruntime", ylabel="top-1 accuracy (%)")
    axes.set(xlim=(0, 1.08 * max(ms for ms, _ in points.values())), ylim=(top - 12.6, top + 1))
    axes.set_title(f"{title} at half the MACs, from 512 unlabelled images and no training")
    axes.legend(loc="lower left", fontsize=8, labelspacing=0.9)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.3)
    return figure


if __name__ == "__main__":
    main()
