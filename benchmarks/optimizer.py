"""What finetune's optimizer and its rate rules earn, against AdamW with a stock schedule.

Each network is compressed once, and then distilled from the dense model for a short while. A cell
is the distance from the dense model on inputs that neither step saw, as a multiple of that before
the training. Every variant ends on the best of its weights, so none is far above 1.
"""

import copy
import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

import torch

import frappe_compress as fc
from benchmarks.ablation import Case
from frappe_compress.data import cifar10
from frappe_compress.training import _module
from recipes.common import arguments, header, images, row

# name: the batch size, and the epochs
RUNS = {
    "resnet20": (64, 1),
    "squeezenet": (8, 2),
    "resnet18": (8, 1),
    "dncnn": (2, 1),
    "yolo": (1, 1),
}
CIFAR_IMAGES = 16384  # the other networks have only their calibration inputs to learn from
STOCK_RATES = (1e-5, 1e-4, 1e-3)


def stock_optimizers(module: Any) -> Any:
    optimizer = torch.optim.AdamW(module.model.parameters())
    steps = int(module.trainer.estimated_stepping_batches)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, module.settings.lr, steps)
    return [optimizer], [{"scheduler": schedule, "interval": "step"}]


def variants() -> dict[str, tuple[Any, dict[str, Any]]]:
    """By name: what to patch, and the options of finetune."""
    every: dict[str, tuple[Any, dict[str, Any]]] = {
        f"ours, seed {seed}": (None, {"seed": seed}) for seed in range(3)
    }
    adam = partial(torch.optim.Adam, betas=(0.9, 0.99))
    every["Adam with our rate rules"] = patch.object(_module, "Soap", adam), {}
    for rate in STOCK_RATES:
        stock = patch.object(_module.Finetuning, "configure_optimizers", stock_optimizers)
        every[f"AdamW, one cycle to {rate:g}"] = stock, {"lr": rate}
    return every


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*", default=["resnet20"], help=f"of {', '.join(RUNS)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Network", *variants())
    for name in args.models:
        case = Case(name, args)
        compressed = case.compress()
        before = case.distance(compressed)
        batch_size, epochs = RUNS[name]
        inputs = case.given
        if name == "resnet20":
            inputs = images(cifar10(args.data).train, CIFAR_IMAGES)
        batches = list(inputs.split(batch_size))
        ratios = []
        for change, options in variants().values():
            model = copy.deepcopy(compressed)
            with ExitStack() as stack:
                if change is not None:
                    stack.enter_context(change)
                teacher = case.net.model
                fc.finetune(
                    model, batches, epochs=epochs, teacher=teacher, progress=False, **options
                )
            ratios.append(case.distance(model) / before)
        row(name, *ratios)


if __name__ == "__main__":
    main()
