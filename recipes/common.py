"""What the recipes and benchmarks share: arguments, trained models, and tables."""

import argparse
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from frappe_compress import load
from frappe_compress.data import Batches
from models import AlexNet, resnet20, resnet56

M = TypeVar("M", bound=nn.Module)
ALEXNET = Path(__file__).parent.parent / "checkpoints" / "alexnet_cifar10.safetensors"


def arguments(
    description: str | None, cifar: bool = True, resnets: bool = False, zoo: bool = False
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=_folder, default="results", help="folder for the results")
    if cifar:
        parser.add_argument(
            "--data", help="CIFAR-10 folder (default: $CIFAR10_DIR, else a download)"
        )
    if resnets:
        parser.add_argument(
            "--resnets", type=Path, help="folder with resnet20-*.th and resnet56-*.th"
        )
    if zoo:
        parser.add_argument(
            "--zoo", type=Path, required=True, help="folder with zoo.py and its data"
        )
    return parser


def zoo_module(folder: Path) -> Any:
    """The zoo of trained networks in ``folder``. docs/benchmarks.md describes it."""
    sys.path.insert(0, str(folder))
    try:
        return import_module("zoo")
    finally:
        sys.path.remove(str(folder))


def zoo_tasks(folder: Path) -> dict[str, Any]:
    return dict(zoo_module(folder).TASKS)


def tuning_arguments(description: str | None, reduction: float, epochs: int) -> argparse.Namespace:
    parser = arguments(description, cifar=False, zoo=True)
    parser.add_argument(
        "--reduction", type=float, default=reduction, help="how many times fewer MACs"
    )
    parser.add_argument("--epochs", type=int, default=epochs)
    parser.add_argument("--precision", default="32", help="Lightning's, such as bf16-mixed")
    return parser.parse_args()


@contextmanager
def before_and_after(task: Any, dense: nn.Module, model: nn.Module) -> Iterator[None]:
    """Print a zoo task's test score on both sides of the fine-tuning inside the ``with``."""
    before, start = task.score(model), time.perf_counter()
    yield
    minutes = (time.perf_counter() - start) / 60
    header("Fewer MACs", "Dense", "Compressed", "Fine-tuned", "Minutes of fine-tuning")
    reduction = count_macs(dense, task.shape) / count_macs(model, task.shape)
    row(reduction, task.score(dense), before, task.score(model), minutes)


def _folder(text: str) -> Path:
    Path(text).mkdir(parents=True, exist_ok=True)
    return Path(text)


def trained(name: str, resnets: Path | None = None) -> nn.Module:
    """``alexnet``, ``resnet20`` or ``resnet56``, ready for inference."""
    if name == "alexnet":
        return for_inference(load(AlexNet(), ALEXNET))
    files = sorted(resnets.glob(f"{name}*.th")) if resnets else []
    if not files:
        raise SystemExit(
            f"pass --resnets, a folder with {name}-*.th from akamaster/pytorch_resnet_cifar10"
        )
    return for_inference(load({"resnet20": resnet20, "resnet56": resnet56}[name](), files[0]))


def for_inference(model: M) -> M:
    model.to(memory_format=torch.channels_last)
    return model.eval()


def images(data: Batches, count: int) -> Tensor:
    """The first inputs of ``data``, unlabelled and without augmentation."""
    plain = Batches(data.images[:count], None, count, data.mean, data.std)
    return next(iter(plain))[0]


def convolutions(model: nn.Module) -> dict[str, nn.Conv2d]:
    return {name: m for name, m in model.named_modules() if isinstance(m, nn.Conv2d)}


def count_macs(model: nn.Module, shape: Sequence[int] = (1, 3, 32, 32)) -> int:
    with torch.no_grad(), FlopCounterMode(display=False) as counter:
        model(torch.zeros(*shape))
    return int(counter.get_total_flops()) // 2


def header(*names: str) -> None:
    """Start a Markdown table."""
    print()
    row(*names)
    print("|" + "---|" * len(names))


def table_line(cells: Iterable[object]) -> str:
    return f"| {' | '.join(f'{c:.2f}' if isinstance(c, float) else str(c) for c in cells)} |"


def row(*cells: object) -> None:
    print(table_line(cells), flush=True)
