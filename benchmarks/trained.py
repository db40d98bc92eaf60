"""fastest with training, beside the same call without it and int8 alone, timed from outside."""

import argparse
import copy
import json
import shutil
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

import frappe_compress as fc
from benchmarks import record
from benchmarks.files import Deployed, milliseconds, quantize_static
from benchmarks.measure import in_own_process, measure
from frappe_compress.data import Batches, cifar10
from recipes.common import arguments, images, trained, zoo_module
from recipes.tuned_resnet import enlarged, tuned_resnet

# name: its title, the loss allowed, and the epochs
CASES = {
    "resnet18": ("ResNet-18, with labels", 1.0, 1),
    "unlabelled": ("ResNet-18, without labels", 1.0, 1),
    "alexnet": ("AlexNet, with labels", 1.0, 2),
    "dncnn": ("DnCNN", 0.15, 40),
}
FILES = ("dense", "int8", "quantize_static", "untrained", "trained")
_NOISE = 25 / 255


class Case(NamedTuple):
    """``inputs`` are a tensor of some of ``train``'s, for the int8 files."""

    model: nn.Module
    train: Any
    inputs: Tensor
    example: Tensor
    score: Callable[[Any], float]
    options: dict[str, Any]


class NoisyPatches(Dataset[Tensor]):
    """As a denoiser is trained: turned at random, and with new noise at each reading."""

    def __init__(self, clean: Tensor) -> None:
        self._clean = clean

    def __len__(self) -> int:
        return len(self._clean)

    def __getitem__(self, index: int) -> Tensor:
        patch = self._clean[index].rot90(int(torch.randint(4, ())), (1, 2))
        return patch + _NOISE * torch.randn(patch.shape)


def top1(test: Batches, model: Any) -> float:
    device = next(model.parameters()).device if isinstance(model, nn.Module) else "cpu"
    right = torch.cat([model(batch.to(device)).argmax(1).cpu() == truth for batch, truth in test])
    return 100 * float(right.double().mean())


def psnr(model: Any, data: Any) -> float:
    noisy, clean = data
    restored = torch.cat([batch - model(batch) for batch in noisy.split(4)]).clamp(0, 1)
    return float(-10 * (restored - clean).square().mean((1, 2, 3)).log10().mean())


def case(name: str, args: argparse.Namespace) -> Case:
    if name == "dncnn":
        zoo = zoo_module(args.zoo)
        task, clean = zoo.TASKS[name], zoo.images("grey/calibration")
        noisy, cut = task.calibration(), len(clean) * 3 // 4
        options = {"data": (noisy[cut:], clean[cut:]), "metric": psnr, "any_size": True}
        example = nn.functional.interpolate(noisy[:1], task.shape[2:])
        return Case(task.model(), NoisyPatches(clean[:cut]), noisy, example, task.score, options)
    train, _, test = cifar10(args.data)
    if name == "alexnet":
        model, batch = trained(name), 64
    else:
        train, test = enlarged(train), enlarged(test)
        model, batch = tuned_resnet(train, args.output), 8
    inputs = images(train, 512)
    train = replace(train, labels=None) if name == "unlabelled" else train
    return Case(model, train, inputs, inputs[:batch], partial(top1, test), {})


def prepare(args: argparse.Namespace, name: str) -> None:
    """Train the dense model if need be, so that its memory does not count for a call."""
    case(name, args)


def call(args: argparse.Namespace, name: str, kind: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    own, (_, drop, epochs) = case(name, args), CASES[name]
    options = {"drop": drop, "example_input": own.example, "epochs": epochs * (kind == "trained")}
    path = args.output / f"{name}_{kind}.onnx"
    cost = measure(fc.fastest, own.model, own.train, path, **options, **own.options)
    result = cost.value
    print(result, flush=True)
    last = result.candidates.index(result.chosen) + 1 if "trained" in result.chosen.name else 0
    print("In float:", fc.summary(result.model, own.example).fidelity, flush=True)
    return {
        "chosen": f"{result.chosen.name}, {result.chosen.macs:.0%}",
        "estimate": result.fidelity.drop,
        "interval": result.fidelity.drop_interval,
        "trainings": sum("trained" in each.name for each in result.candidates[:last]),
        "minutes": cost.seconds / 60,
        "peak_gb": cost.peak_mb / 1000,
    }


def untrained(args: argparse.Namespace, name: str) -> Any:
    """Without training, ResNet-18's two cases share one call if the folder has it."""
    labelled = args.output / "resnet18_untrained.json"
    if name == "unlabelled" and labelled.exists():
        shutil.copy(labelled.with_suffix(".onnx"), args.output / f"{name}_untrained.onnx")
        return json.loads(labelled.read_text(encoding="utf-8"))
    figures = in_own_process(call, args, name, "untrained")
    (args.output / f"{name}_untrained.json").write_text(json.dumps(figures), encoding="utf-8")
    return figures


def outside(args: argparse.Namespace, name: str, figures: dict[str, Any]) -> dict[str, Any]:
    """Add each file's time, size and score, and the dense model's score after as much training."""
    warnings.simplefilter("ignore")
    own = case(name, args)
    paths = {kind: args.output / f"{name}_{kind}.onnx" for kind in FILES}
    any_size = own.options.get("any_size", False)
    export = partial(fc.export_onnx, own.model, own.example, any_size=any_size)
    export(paths["dense"])
    export(paths["int8"], precision="int8", calibration=own.inputs)
    with torch.no_grad():
        quantize_static(
            copy.deepcopy(own.model).cpu(), own.inputs, any_size, paths["quantize_static"]
        )
        files = [Deployed(path) for path in paths.values()]
        for kind, file, ms in zip(FILES, files, milliseconds(files, own.example), strict=True):
            measured = {"ms": ms, "score": own.score(file), "mb": paths[kind].stat().st_size / 1e6}
            figures[kind] = figures.get(kind, {}) | measured
    epochs = CASES[name][2] * figures["trained"]["trainings"]
    if epochs and getattr(own.train, "labels", None) is not None:
        further = copy.deepcopy(own.model).to(memory_format=torch.channels_last)
        precision = "bf16-mixed" if torch.cpu._is_avx512_bf16_supported() else "32"
        fc.finetune(further, own.train, epochs=epochs, precision=precision)
        with torch.no_grad():
            figures["dense"]["further"] = own.score(further)
    return figures


def run(args: argparse.Namespace, name: str) -> record.Figures:
    in_own_process(prepare, args, name)
    figures = {"untrained": untrained(args, name)}
    figures["trained"] = in_own_process(call, args, name, "trained")
    return in_own_process(outside, args, name, figures)


def table(cases: record.Cases) -> str:
    rows = []
    for name, figures in cases.items():
        rival = min(figures["int8"], figures["quantize_static"], key=lambda file: file["ms"])
        for kind in ("untrained", "trained"):
            ours, dense = figures[kind], figures["dense"]
            epochs = f"{ours['trainings']}×{CASES[name][2]}"
            if not ours["trainings"]:
                epochs = "0" if kind == "untrained" else f"{CASES[name][2]}, in vain"
            gains = rival["ms"] / ours["ms"], ours["mb"] / rival["mb"]
            estimate = "" if ours["estimate"] is None else f"{ours['estimate']:.1f}"
            further = dense.get("further", "") if kind == "trained" else ""
            marks = dense["score"], further, ours["score"], estimate
            costs = f"{ours['minutes']:.1f}", f"{ours['peak_gb']:.1f}"
            rows.append([CASES[name][0], epochs, ours["chosen"], *gains, *marks, *costs])
    scores = "Dense", "Trained as long", "Score", "Estimated loss"
    columns = "Network", "Epochs", "Chosen, MACs", "Speed", "Size", *scores, "Minutes", "GB"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def headline(cases: record.Cases) -> str:
    """The README's table, against the stock int8 file."""
    rows = []
    for name, figures in cases.items():
        (title, drop, _), stock = CASES[name], figures["quantize_static"]
        cells = (
            f"{stock['ms'] / file['ms']:.2f}×, {file['score']:.2f}"
            for file in (figures["untrained"], figures["trained"])
        )
        rows.append([title, f"{drop:g}", figures["dense"]["score"], stock["score"], *cells])
    columns = "Network", "`drop`", "Dense score", "Stock int8's", "`fastest`", "with `epochs`"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, zoo=True))
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    args = parser.parse_args()
    cases = ((name, run(args, name)) for name in args.cases or CASES)
    print(table(record.measured(args, "trained", cases)))


if __name__ == "__main__":
    main()
