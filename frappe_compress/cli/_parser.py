"""Arguments and help. Nothing here imports torch."""

from __future__ import annotations

import argparse
import math
from fractions import Fraction
from pathlib import Path
from typing import Any, NoReturn

from frappe_compress import __version__

_PRECISIONS = ("float32", "int8")
_RUNTIMES = ("onnxruntime", "openvino")
_LAYER = "name or glob, or '!name' to leave out; repeatable"


class _Parser(argparse.ArgumentParser):
    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        parsed, rest = super().parse_known_args(args, namespace)
        if getattr(parsed, "weights", "") is None and not on_a_hub(parsed.model):
            self.error("--weights is required, unless MODEL is timm:NAME or hf:NAME")
        if getattr(parsed, "weights_key", None) and parsed.weights is None:
            self.error("--weights-key goes with --weights")
        return parsed, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see --help)\n")


def _share(text: str) -> float:
    try:
        return float(Fraction(text))
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.5 or 1/3") from None


def _count(text: str) -> int:
    if not text.strip().isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _epochs(text: str) -> int:
    return 0 if text.strip() == "0" else _count(text)


def _counts(text: str) -> list[int]:
    return [_count(part) for part in text.replace("x", ",").split(",")]


def _numbers(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list like 0.5,0.5,0.5") from None


def _effort(text: str) -> float:
    try:
        effort = float(Fraction(text))
    except (ValueError, ZeroDivisionError, OverflowError):
        effort = math.nan
    if not 0 < effort < math.inf:
        raise argparse.ArgumentTypeError(f"effort must be a positive number, got {text!r}")
    return effort


def _crop(text: str) -> float:
    share = _share(text)
    if not 0 < share <= 1:
        raise argparse.ArgumentTypeError(f"the crop is a share above 0 and at most 1, got {text!r}")
    return share


def _names(text: str) -> list[list[str]]:
    return [[name.strip()] for name in text.split(",")]


def on_a_hub(model: str) -> bool:
    """Whether ``model`` is a published one. A module of the user's with such a name comes first."""
    hub, colon, _ = model.partition(":")
    own = Path(f"{hub}.py").exists() or Path(hub, "__init__.py").exists()
    return bool(colon) and hub in ("timm", "hf") and not own


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="frappe-compress",
        description="Make a trained CNN small and fast, by CP decomposition and int8.",
        epilog="Start with 'frappe-compress demo'. Each command's --help has examples.",
    )
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *examples: str) -> Any:
        lines = "".join(f"\n  frappe-compress {name} {example}".rstrip() for example in examples)
        sub = commands.add_parser(
            name,
            help=text,
            description=f"{text[0].upper()}{text[1:]}.",
            epilog=f"examples:{lines}",
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    sub = command(
        "rank", "estimate the CP rank of a tensor", "amino.npz", "model.pt --layer features.10"
    )
    _estimator(sub, ".npy, .npz, .mat, or a checkpoint")
    sub.add_argument("--layer", help="which array or layer, if the file has several")
    sub.add_argument(
        "--fill-nan", type=float, metavar="VALUE", help="stands in for missing readings"
    )
    sub.add_argument("--plot", type=Path, metavar="PNG", help="draw the feature importances")

    sub = command(
        "inspect", "list a checkpoint's layers with cost and estimated rank", "resnet20.th"
    )
    _estimator(sub, "a checkpoint; no model is needed")

    sub = command(
        "fastest",
        "write the fastest ONNX file that loses at most --drop",
        "timm:resnet18.a1_in1k --data photos --drop 1 -o fast.onnx --report report.html",
        "models:resnet20 --weights r20.th --data cifar10 --drop 0.5 --epochs 2 -o fast.onnx",
    )
    _model_and_data(sub, "the .onnx file to write")
    _drop(sub, 1.0)
    sub.add_argument(
        "--epochs",
        type=_epochs,
        help="train each promising plan for this long before it is judged (default: not at all)",
    )
    sub.add_argument(
        "--reference",
        type=Path,
        metavar="WEIGHTS",
        help="the original's, if --weights are already compressed or trained further",
    )
    _runtime(sub)
    _work(sub, "the batch size to time at (default: 1)")
    _any_size(sub)
    _save_weights(sub)
    _seed_and_report(sub)

    sub = command(
        "compress",
        "compress a model and save it",
        "timm:resnet50.a1_in1k --data photos --time 0.6 -o fast.onnx --report report.html",
        "resnet18 --weights r18.pth --params 0.5 -o small.safetensors",
        "models:resnet20 --weights r20.th --data cifar10 --macs 1/3 -o small.safetensors",
        "resnet18 --weights r18.pth --data pics --time 0.7 --runtime onnxruntime-int8 -o q.onnx",
    )
    _model_and_data(sub, "the .safetensors or .onnx file to write")
    _decomposition(sub)
    sub.add_argument("--layer", action="append", help=f"{_LAYER} (default: convolutions)")
    rule = sub.add_argument_group("rank (default: FRAPPE)").add_mutually_exclusive_group()
    rule.add_argument("--rank", type=_count, help="the same rank for every layer")
    rule.add_argument("--macs", type=_share, metavar="SHARE", help="share of the MACs to keep")
    rule.add_argument(
        "--params", type=_share, metavar="SHARE", help="share of the parameters to keep"
    )
    rule.add_argument("--time", type=_share, metavar="SHARE", help="share of the time to keep")
    _drop(rule, None)
    _timing(sub, None, "time it at this batch size, which --time then counts at too")
    sub.add_argument(
        "--precision",
        choices=_PRECISIONS,
        help="of an .onnx output (default: int8 for that --runtime, else float32)",
    )
    _any_size(sub)
    _save_weights(sub)

    sub = command(
        "tradeoff",
        "draw the score, or the fidelity, against measured time for several budgets",
        "resnet18 --weights r18.pth --data photos --times 0.8,0.6,0.4 -o tradeoff.png",
    )
    _model_and_data(sub, "the picture to write")
    sub.add_argument("--layer", action="append", help=_LAYER)
    sub.add_argument(
        "--times",
        type=lambda text: [_share(part) for part in text.split(",")],
        default="0.8,0.65,0.5",
        metavar="SHARES",
        help="shares of the dense model's time (default: %(default)s)",
    )
    _timing(sub, "onnxruntime", "the batch size to time at (default: 1)")
    sub.add_argument("--seed", type=int, default=0)

    sub = command(
        "sweep",
        "trace accuracy against rank; run it again to resume",
        "models:resnet20 --weights r20.th --data cifar10 --layer layer3.1.conv1 -o curve.json",
    )
    _model_and_data(sub, "the JSON file to write")
    _decomposition(sub)
    sub.add_argument("--layer", action="append", required=True, help=_LAYER)
    sub.add_argument(
        "--calibrate",
        action="store_true",
        help="fit the blocks to --data as compress does, and not to the weights",
    )
    sub.add_argument(
        "--ranks", type=_counts, default="2,4,8,16,32,64,128", help="default: %(default)s"
    )
    sub.add_argument("--plot", type=Path, metavar="PNG", help="draw the curve")

    sub = command(
        "export",
        "write a model as ONNX, and check it in its runtime",
        "models:resnet20 --weights small.safetensors --data cifar10 -o small.onnx",
    )
    _model_and_data(sub, "the .onnx file to write")
    sub.add_argument(
        "--precision", choices=_PRECISIONS, default="float32", help="int8 needs --data"
    )
    _runtime(sub)
    _any_size(sub)

    sub = command(
        "demo", "train, sweep and compress a small CNN on bundled digits", "", "--output results"
    )
    sub.add_argument(
        "-o", "--output", type=Path, default=Path("frappe-demo"), help="folder for the results"
    )
    return top


def _estimator(sub: Any, kinds: str) -> None:
    sub.add_argument("file", type=Path, help=kinds)
    sub.add_argument("--method", choices=("matched", "paper"), default="matched")
    sub.add_argument("--max-rank", type=_count, help="ceiling for the estimate")
    sub.add_argument("--seed", type=int, default=0)


def _model_and_data(sub: Any, output: str) -> None:
    sub.add_argument(
        "model", help="timm:NAME, hf:NAME_OR_FOLDER, a torchvision name, or module:callable"
    )
    sub.add_argument(
        "--weights", type=Path, help="a checkpoint, dense or compressed; timm: and hf: need none"
    )
    sub.add_argument(
        "--weights-key", metavar="KEY", help="which of a checkpoint's weights, such as model_ema"
    )
    sub.add_argument("--classes", type=_count, help="passed to the model as num_classes")
    sub.add_argument("-o", "--output", type=Path, required=True, help=output)
    task = sub.add_argument_group("your own task, each as module:callable")
    task.add_argument("--forward", help="forward(model, batch) gives the outputs that matter")
    task.add_argument("--metric", help="metric(model, data) gives a score; higher is better")
    sub.add_argument(
        "--outputs",
        choices=("classes", "values"),
        help="scores that compete, or anything else (default: decided from the outputs)",
    )
    data = sub.add_argument_group("data")
    data.add_argument(
        "--data", help="'cifar10', a CIFAR-10 folder, an image folder, or an array file"
    )
    data.add_argument("--mean", type=_numbers, help="per channel, as in 0.5,0.5,0.5")
    data.add_argument("--std", type=_numbers, help="per channel")
    data.add_argument(
        "--crop",
        type=_crop,
        metavar="SHARE",
        help="of a picture's shorter side to keep (default: the published one, or 1)",
    )
    data.add_argument(
        "--class-names",
        type=_names,
        metavar="NAMES",
        help="the class folders in the order of the outputs, as in dog,cat",
    )
    data.add_argument(
        "--shape",
        type=_counts,
        help="of one input, unless --data tells it (default: the published one, or 3,224,224)",
    )


def _runtime(sub: Any) -> None:
    sub.add_argument(
        "--runtime",
        choices=_RUNTIMES,
        default=_RUNTIMES[0],
        help="where the file will run (default: %(default)s)",
    )


def _timing(sub: Any, runtime: str | None, batch: str) -> None:
    sub.add_argument(
        "--runtime",
        choices=("torch", *_RUNTIMES, *(f"{name}-int8" for name in _RUNTIMES)),
        default=runtime,
        help=f"where time is measured (default: {runtime or 'that of the output file'})",
    )
    _work(sub, batch)


def _drop(sub: Any, default: float | None) -> None:
    text = "validation score to give up; without labels, the estimated loss"
    if default is not None:
        text += f" (default: {default:g})"
    sub.add_argument("--drop", type=float, default=default, metavar="POINTS", help=text)


def _save_weights(sub: Any) -> None:
    sub.add_argument(
        "--save-weights",
        type=Path,
        metavar="SAFETENSORS",
        help="also save the torch model behind the .onnx file, for --weights or load",
    )


def _work(sub: Any, batch: str) -> None:
    sub.add_argument("--latency", type=_count, metavar="BATCH", help=batch)
    sub.add_argument(
        "--samples", type=_count, help="most calibration images (default: as --effort allows)"
    )
    sub.add_argument(
        "--effort", type=_effort, default=1.0, help="0.25 for a quick look, 4 for the best result"
    )


def _any_size(sub: Any) -> None:
    sub.add_argument(
        "--any-size", action="store_true", help="let the .onnx file take any height and width"
    )


def _decomposition(sub: Any) -> None:
    sub.add_argument("--form", choices=("cp3", "cp4"), default="cp3")
    sub.add_argument("--epochs", type=_count, help="fine-tune for this long (default: not at all)")
    sub.add_argument("--loss", help="module:callable; loss(output, target) for --epochs")
    _seed_and_report(sub)


def _seed_and_report(sub: Any) -> None:
    sub.add_argument("--seed", type=int, default=0)
    sub.add_argument("--report", type=Path, metavar="HTML", help="write a self-contained report")
