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
from benchmarks import record
from benchmarks.files import Deployed
from frappe_compress.data import Batches, cifar10
from recipes.common import arguments, count_macs, images, trained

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


def losses(args: argparse.Namespace, name: str) -> record.Figures:
    """The true loss of each run, and the share of the MACs that it keeps. Each has another seed."""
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
        found.append([round(dense - score, 2), round(count_macs(small) / count_macs(model), 2)])
    return {"dense": dense, "runs": found}


def table(cases: record.Cases) -> str:
    columns = "Network", "Dense", "`Tolerance`", "30 labels", "300", "`fastest`", "300 labels"
    rows = (
        [name, figures["dense"], *(f"{lost:.2f}, {share:.0%}" for lost, share in figures["runs"])]
        for name, figures in cases.items()
    )
    used = [lost / DROP for figures in cases.values() for lost, _ in figures["runs"]]
    return (
        f"{record.markdown(columns, rows)}\n\n{sum(share <= 1 for share in used)} of {len(used)} "
        f"runs keep `drop`, and the median uses {statistics.median(used):.2f} of it. "
        f"{record.machines(cases)}"
    )


def main() -> None:
    parser = record.add_option(arguments(__doc__, resnets=True))
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(NETWORKS)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = ((name, losses(args, name)) for name in args.models or NETWORKS)
    print(table(record.measured(args, "promise", cases)))


if __name__ == "__main__":
    main()
