"""How well the estimated drop foretells the true one, on trained classifiers at several sizes.

Each network gets 512 of its training images, or one of them as an example. Nothing tells compress
that it is a classifier.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import frappe_compress as fc
from benchmarks import record
from benchmarks.networks import TITLES, Network, network
from frappe_compress.core._logits import answer_on
from frappe_compress.fidelity._compare import Reference
from recipes.common import arguments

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
    """A rule that fits each size, and keeps its verdict beside its drop on the test set."""

    def __init__(self, net: Network, dense: Any, real: bool) -> None:
        self.net, self.real = net, real
        self.right = dense.argmax(1) == net.labels
        self.found: list[record.Figures] = []

    def ranks(self, job: fc.Job) -> dict[str, int]:
        reference = self._held_out(job)
        for share in (DESIGN | ASIDE)[self.net.name]:
            with job.trial(fc.Budget(macs=share).ranks(job)) as model:
                verdict = reference.compare(partial(answer_on, model))
                right = self.net.outputs(model).argmax(1) == self.net.labels
            lost = 100.0 * self.right - 100.0 * right
            true, noise = float(lost.mean()), 1.645 * float(lost.std()) / len(lost) ** 0.5
            assert verdict.drop_interval is not None, verdict
            low, high = verdict.drop_interval
            holds = "within noise" if low - noise <= true <= high + noise else "no"
            figures = {"macs": share, "true": true, "drop": verdict.drop, "interval": [low, high]}
            self.found.append(figures | {"holds": "yes" if low <= true <= high else holds})
        return {}

    def _held_out(self, job: fc.Job) -> Reference:
        if self.real:
            return job._reference(self.net.calibration[512 - HELD_OUT : 512])
        assert job.measured is not None
        samples = job.measured.samples
        batches = list(samples.batches(samples.verdict))
        return Reference(batches, map(partial(answer_on, job.model), batches), samples.judge)


def run(args: argparse.Namespace, name: str) -> record.Figures:
    net, real = network(name, args), args.inputs == "real"
    inputs: dict[str, Any] = {"example_input": net.calibration[:1]}
    if real:
        inputs = {"calibration": net.calibration[: 512 - HELD_OUT], "effort": EFFORT}
    rule = Sizes(net, net.as_built(args.output)[0], real)
    fc.compress(net.model, rank=rule, progress=False, **inputs)
    return {"sizes": rule.found}


def table(cases: record.Cases) -> str:
    rows = []
    for case, figures in cases.items():
        (name, inputs), sizes = case.split(), figures["sizes"]
        drops = (", ".join(f"{size[key]:.1f}" for size in sizes) for key in ("true", "drop"))
        holds = [size["holds"] for size in sizes]
        counts = (holds.count(answer) for answer in ("yes", "within noise", "no"))
        rows.append([TITLES[name], inputs, *drops, "/".join(map(str, counts))])
    columns = "Network", "Inputs", "True drops", "Estimates", "Held/within noise/missed"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, resnets=True, zoo=True))
    parser.add_argument("models", nargs="*")
    parser.add_argument("--inputs", choices=("real", "synthetic"), default="real")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    names = args.models or (DESIGN | ASIDE if args.inputs == "real" else DESIGN)
    cases = ((f"{name} {args.inputs}", run(args, name)) for name in names)
    print(table(record.measured(args, "verdict", cases)))


if __name__ == "__main__":
    main()
