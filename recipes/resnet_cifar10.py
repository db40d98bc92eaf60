"""Accuracy against MACs with no fine-tuning: ours, plain tensorly CP and tensorly Tucker-2."""

import copy
import time

from matplotlib.figure import Figure
from torch import nn

import frappe_compress as fc
from frappe_compress.data import cifar10
from recipes.common import arguments, count_macs, header, images, row, trained
from recipes.peers import tensorly_cp, tensorly_tucker


def main() -> None:
    parser = arguments(__doc__, resnets=True)
    parser.add_argument("--models", nargs="+", default=["resnet20", "resnet56"])
    parser.add_argument("--reductions", nargs="+", type=float, default=[2, 3, 4])
    parser.add_argument("--no-peers", action="store_true")
    args = parser.parse_args()
    data = cifar10(args.data)
    calibration = images(data.train, 1024)

    def ours(model: nn.Module, macs: float) -> nn.Module:
        return fc.compress(copy.deepcopy(model), rank=fc.Budget(macs=macs), calibration=calibration)

    methods = {
        "frappe-compress": ours,
        "tensorly CP": tensorly_cp,
        "tensorly Tucker-2": tensorly_tucker,
    }
    figure = Figure((4.5 * len(args.models), 3.8), dpi=120, layout="constrained")
    for name, axes in zip(
        args.models, figure.subplots(1, len(args.models), squeeze=False)[0], strict=True
    ):
        dense = trained(name, args.resnets)
        macs, accuracy = count_macs(dense), fc.evaluate(dense, data.test)
        print(f"\n{name}: {accuracy:.2f}%")
        header("Method", "Fewer MACs", "Accuracy", "Seconds")
        for label, method in list(methods.items())[: 1 if args.no_peers else None]:
            points = [(macs / 1e6, accuracy)]
            for reduction in args.reductions:
                start = time.perf_counter()
                model = method(dense, 1 / reduction)
                seconds = time.perf_counter() - start
                points.append((count_macs(model) / 1e6, fc.evaluate(model, data.test)))
                row(label, macs / count_macs(model), points[-1][1], round(seconds))
                if method is ours:
                    fc.save(model, args.output / f"{name}_{reduction:g}x.safetensors")
            axes.plot(*zip(*points, strict=True), "o-", ms=4, label=label)
        axes.set(
            title=name, xlabel="million MACs", ylabel="test accuracy (%)", xlim=0, ylim=(0, 100)
        )
        axes.grid(alpha=0.3)
        axes.legend(loc="lower right")
    figure.savefig(args.output / "resnet.png")


if __name__ == "__main__":
    main()
