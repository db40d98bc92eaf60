"""How well the estimated drop foretells the true one, on trained classifiers at several sizes.

Each network gets 512 of its training images, or one of them as an example. The outputs are kept in
--output, so a second run only applies the estimate to them again.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch

import frappe_compress as fc
from benchmarks.networks import Network, network
from frappe_compress.objective import _drop
from frappe_compress.objective._fidelity import LARGE_DROP
from recipes.common import arguments, header, row

# The shares of the MACs. The estimate was designed on the first group alone.
DESIGN = {
    "alexnet": (0.5, 0.25, 0.15, 0.1),
    "resnet20": (0.6, 0.4, 0.3, 0.2),
    "squeezenet": (0.8, 0.66, 0.55),
    "resnet18": (0.7, 0.5, 0.35),
}
ASIDE = {
    "resnet56": (0.5, 0.3, 0.18),
    "googlenet": (0.6, 0.45, 0.33),
    "lite0": (0.95, 0.88, 0.8),
    "resnet50": (0.75, 0.6, 0.45),
}
HELD_OUT = 128  # of 512, as compress holds out
EFFORT = 0.25  # of the fit, which the estimate knows nothing of


class Sizes:
    """A rule that fits each size, and keeps the outputs on held-out and on test inputs."""

    def __init__(self, net: Network, shares: tuple[float, ...], real: bool) -> None:
        self.net, self.shares, self.real = net, shares, real
        self.outputs: dict[Any, Any] = {}

    def ranks(self, job: fc.Job) -> dict[str, int]:
        held = self.net.calibration[512 - HELD_OUT : 512]
        if not self.real and job._measured is not None:
            held = torch.cat([sample.args[0] for sample in job._measured.samples.verdict])
        self.outputs["dense"] = self.net.outputs(job.model, held)
        for share in self.shares:
            with job.trial(fc.Budget(macs=share).ranks(job)) as model:
                self.outputs[share] = self.net.outputs(model, held), self.net.outputs(model)
        return {}


def outputs(args: argparse.Namespace, name: str, kind: str) -> Any:
    if not (path := Path(args.output, f"{name}_{kind}_verdict.pt")).exists():
        net = network(name, args)
        dense, rule = (
            net.dense_outputs(args.output),
            Sizes(net, (DESIGN | ASIDE)[name], kind == "real"),
        )
        inputs: dict[str, Any] = {"example_input": net.calibration[:1]}
        if kind == "real":
            inputs = {"calibration": net.calibration[: 512 - HELD_OUT], "effort": EFFORT}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            fc.compress(net.model, rank=rule, progress=False, **inputs)
        torch.save((rule.outputs, dense, net.labels), path)
    return torch.load(path)


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*", default=[*DESIGN, *ASIDE])
    parser.add_argument("--inputs", choices=("real", "synthetic"), default="real")
    args = parser.parse_args()
    header("Network", "MACs", "True drop", "Its noise", "Estimate", "Interval", "Holds", "Warns")
    for name in args.models:
        found, dense, labels = outputs(args, name, args.inputs)
        held = found.pop("dense")
        for share, (got, test) in found.items():
            lost = 100.0 * (dense.argmax(1) == labels) - 100.0 * (test.argmax(1) == labels)
            true, noise = float(lost.mean()), 1.645 * float(lost.std()) / len(lost) ** 0.5
            evidence = _drop.evidence(got, held, None)
            drop, (low, high) = _drop.estimate(evidence, args.inputs)
            holds = (
                "yes"
                if low <= true <= high
                else "within noise" * (low - noise <= true <= high + noise)
            )
            figures = true, f"±{noise:.2f}", drop, f"{low:.1f} to {high:.1f}"
            row(name, share, *figures, holds or "NO", "yes" * (drop > LARGE_DROP))


if __name__ == "__main__":
    main()
