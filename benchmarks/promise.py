"""Whether drop holds as a ceiling, on CIFAR-10, whose test set is large enough to tell."""

import argparse
import copy
import itertools
import statistics
import warnings
from dataclasses import replace

import torch
from torch import nn

import frappe_compress as fc
from benchmarks.files import Deployed
from frappe_compress.data import Batches, cifar10
from recipes.common import arguments, count_macs, header, images, row, trained

# name: the network, and the classes of a new head for it
NETWORKS: dict[str, tuple[str, tuple[int, ...]]] = {
    "AlexNet": ("alexnet", ()),
    "ResNet-20": ("resnet20", ()),
    "ResNet-56": ("resnet56", ()),
    "2 classes": ("resnet20", (3, 5)),
    "3 classes": ("resnet20", (2, 4, 6)),
    "5 classes": ("resnet20", (0, 1, 7, 8, 9)),
}
LABELS = (0, 30, 300)
CALIBRATION, DROP, EFFORT = 2048, 1.0, 0.25


def of_classes(data: Batches, classes: tuple[int, ...]) -> Batches:
    assert data.labels is not None
    wanted = torch.tensor(classes or range(10))
    rows = torch.isin(data.labels, wanted)
    labels = torch.searchsorted(wanted, data.labels[rows])
    return replace(data, images=data.images[rows], labels=labels, augment=False)


def with_new_head(model: nn.Module, train: Batches, count: int) -> nn.Module:
    """One epoch of Adam on the head alone."""
    torch.manual_seed(0)
    model.requires_grad_(False).linear = head = nn.Linear(64, count)
    optimizer = torch.optim.Adam(head.parameters(), 3e-3)
    for inputs, labels in replace(train, batch_size=32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    return model.requires_grad_(True).eval()


def losses(args: argparse.Namespace, name: str) -> list[float]:
    """The true loss of each run. Each has another seed."""
    base, classes = NETWORKS[name]
    train, validation, test = (of_classes(split, classes) for split in cifar10(args.data))
    model = trained(base, args.resnets)
    if classes:
        model = with_new_head(model, train, len(classes))
    inputs, dense, found = images(train, CALIBRATION), fc.evaluate(model, test), []
    runs = [*itertools.product(["Tolerance"], LABELS), ("fastest", 0), ("fastest", 300)]
    for seed, (call, labels) in enumerate(runs):
        data = validation.head(labels) if labels else None
        if call == "Tolerance":
            small, rule = copy.deepcopy(model), fc.Tolerance(DROP, data)
            fc.compress(small, rank=rule, calibration=inputs, effort=EFFORT, seed=seed)
            score = fc.evaluate(small, test)
        else:
            path = args.output / "promise.onnx"
            result = fc.fastest(model, inputs, path, drop=DROP, data=data, effort=EFFORT, seed=seed)
            file, small = Deployed(path), result.model
            right = torch.cat([file(batch).argmax(1) == truth for batch, truth in test])
            score = 100 * float(right.double().mean())
        found.append(dense - score)
        share = count_macs(small) / count_macs(model)
        row(name, call, labels, dense, dense - score, f"{share:.0%}")
    return found


def main() -> None:
    parser = arguments(__doc__, resnets=True)
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(NETWORKS)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    header("Network", "Call", "Labels", "Dense", "Lost", "MACs")
    lost = [loss / DROP for name in args.models or NETWORKS for loss in losses(args, name)]
    within = sum(loss <= 1 + 1e-9 for loss in lost)
    print(f"\n{within} of {len(lost)} runs lose at most drop.", end=" ")
    print(f"The worst loses {max(lost):.2f} of it, and the median {statistics.median(lost):.2f}.")


if __name__ == "__main__":
    main()
