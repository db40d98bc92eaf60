"""How well the estimated drop foretells the true one, on trained classifiers at several sizes.

Each network gets 512 of its training images, or one of them as an example. Nothing tells compress
that it is a classifier.
"""

import warnings
from functools import partial
from typing import Any

import frappe_compress as fc
from benchmarks.networks import Network, network
from frappe_compress.core._logits import answer_on
from frappe_compress.fidelity._compare import Reference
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
    """A rule that fits each size, and prints its verdict beside its drop on the test set."""

    def __init__(self, net: Network, dense: Any, real: bool) -> None:
        self.net, self.real = net, real
        self.right = dense.argmax(1) == net.labels

    def ranks(self, job: fc.Job) -> dict[str, int]:
        reference = self._held_out(job)
        for share in (DESIGN | ASIDE)[self.net.name]:
            with job.trial(fc.Budget(macs=share).ranks(job)) as model:
                verdict = reference.compare(partial(answer_on, model))
                right = self.net.outputs(model).argmax(1) == self.net.labels
            lost = 100.0 * self.right - 100.0 * right
            true, noise = float(lost.mean()), 1.645 * float(lost.std()) / len(lost) ** 0.5
            row(self.net.name, share, true, f"±{noise:.2f}", *cells(verdict, true, noise))
        return {}

    def _held_out(self, job: fc.Job) -> Reference:
        if self.real:
            return job._reference(self.net.calibration[512 - HELD_OUT : 512])
        assert job.measured is not None
        samples = job.measured.samples
        batches = list(samples.batches(samples.verdict))
        return Reference(batches, map(partial(answer_on, job.model), batches), samples.judge)


def cells(verdict: fc.Fidelity, true: float, noise: float) -> list[object]:
    notes = ["yes" if verdict.poor else "", "; ".join(verdict.doubts)]
    if verdict.drop_interval is None:
        return ["none", f"taken for {verdict.outputs}", "", *notes]
    low, high = verdict.drop_interval
    holds = "within noise" if low - noise <= true <= high + noise else "NO"
    return [
        verdict.drop,
        f"{low:.1f} to {high:.1f}",
        "yes" if low <= true <= high else holds,
        *notes,
    ]


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*")
    parser.add_argument("--inputs", choices=("real", "synthetic"), default="real")
    args = parser.parse_args()
    real = args.inputs == "real"
    warnings.simplefilter("ignore")
    names = "Network", "MACs", "True drop", "Its noise", "Estimate", "Interval", "Holds", "Warns"
    header(*names, "Doubts")
    for name in args.models or (DESIGN | ASIDE if real else DESIGN):
        net = network(name, args)
        inputs: dict[str, Any] = {"example_input": net.calibration[:1]}
        if real:
            inputs = {"calibration": net.calibration[: 512 - HELD_OUT], "effort": EFFORT}
        rule = Sizes(net, net.as_built(args.output)[0], real)
        fc.compress(net.model, rank=rule, progress=False, **inputs)


if __name__ == "__main__":
    main()
