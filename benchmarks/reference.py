"""Rerun the reference figures, and fail if one has slipped by more than its noise.

Each case is Budget(macs=) with calibration, one set of defaults and no training, in a process of
its own. The first seed's result is also exported in int8. The record holds three seeds of the
quick networks, and the allowances come from how far those lie apart.
"""

import argparse
import itertools
import math
import statistics
import sys
from pathlib import Path
from typing import Any

import torch

from benchmarks import record
from benchmarks.measure import in_own_process, measure, recorded_warnings, warned
from benchmarks.record import Cases, Figures

# name: how many times fewer MACs, and the test set
CASES: dict[str, tuple[list[float], str]] = {
    "squeezenet": ([1.5], "ImageNet"),
    "googlenet": ([2], "ImageNet"),
    "dncnn": ([3], "Set12"),
    "wnet": ([2], "DRIVE"),
    "yolo": ([1.5], "COCO"),
    "resnet20": ([2, 3, 4], "CIFAR-10"),
    "resnet56": ([3], "CIFAR-10"),
    "resnet18": ([2], "ImageNet"),
    "resnet50": ([2], "ImageNet"),
}
DEVIATIONS = 3  # of one run; two runs differ by more about once in thirty times
MOST_GB = 3.0


def import_package(checkout: Path | None) -> Any:
    """Today's package, or the one in another release's folder."""
    if checkout is not None:
        sys.path.insert(0, str(checkout))
    import frappe_compress

    if checkout is not None:
        sys.path.remove(str(checkout))
    return frappe_compress


def yardstick() -> float:
    """The seconds of a fixed piece of work, so that times compare across days and machines."""
    inputs, weight = torch.randn(8, 64, 56, 56), torch.randn(64, 64, 3, 3)

    def work() -> None:
        for _ in range(10):
            torch.conv2d(inputs, weight, padding=1).relu()

    return statistics.median(measure(work).seconds for _ in range(5))


def run(
    args: argparse.Namespace, name: str, fewer: float, seed: int, checkout: Path | None = None
) -> Figures:
    fc = import_package(checkout)
    from benchmarks.networks import network
    from recipes.common import count_macs

    net = network(name, args)
    dense_outputs, dense_score = net.as_built(args.output)
    dense_macs = count_macs(net.model, net.shape)
    options = {"rank": fc.Budget(macs=1 / fewer), "calibration": net.calibration, "seed": seed}
    unit = yardstick()
    with recorded_warnings() as caught:
        cost = measure(lambda: fc.compress(net.model, progress=False, **options))
    unit = (unit + yardstick()) / 2
    if checkout is not None:  # a peer is only timed
        return {"seconds": round(cost.seconds, 1), "peak_gb": round(cost.peak_mb / 1000, 2)}
    score, distance = net.judge(net.model, dense_outputs)
    fidelity = fc.summary(net.model, net.calibration[:1]).fidelity
    drop = fidelity.drop
    figures = {
        "fewer": round(dense_macs / count_macs(net.model, net.shape), 4),
        "dense": round(dense_score, 2),
        "score": round(score, 3),
        "distance": round(distance, 5),
        "estimate": "" if drop is None else f"{drop:.1f}",
        "warned": warned(caught),
        "doubts": list(fidelity.doubts),
        "seconds": round(cost.seconds, 1),
        "yardsticks": round(cost.seconds / unit, 1),
        "peak_gb": round(cost.peak_mb / 1000, 2),
    }
    if seed == 0:
        figures |= in_int8(fc, net, dense_outputs, args.output / f"{name}_reference.onnx")
    return figures


def in_int8(fc: Any, net: Any, dense_outputs: Any, path: Path) -> Figures:
    from benchmarks.files import Deployed

    example = net.test()[:1].clone()
    options = {"precision": "int8", "calibration": net.calibration}
    with recorded_warnings():
        export = measure(fc.export_onnx, net.model, example, path, **options)
    score, distance = net.judge(Deployed(path), dense_outputs)
    return {
        "int8_score": round(score, 3),
        "int8_distance": round(distance, 5),
        "int8_seconds": round(export.seconds),
    }


def by_case(cases: Cases) -> dict[str, list[Figures]]:
    """Each network and size, with the figures of its seeds."""
    seeds: dict[str, list[Figures]] = {}
    for case, figures in cases.items():
        seeds.setdefault(case.partition(", seed")[0], []).append(figures)
    return seeds


def noise(recorded: Cases, key: str, test_set: str | None = None) -> float:
    """The deviation between seeds: of scores on one test set, or else of a figure's logarithm."""
    variances = []
    for case, seeds in by_case(recorded).items():
        if len(seeds) < 2 or test_set not in (None, CASES[case.split()[0]][1]):
            continue
        values = [figures[key] for figures in seeds]
        variances.append(statistics.variance(values if test_set else map(math.log, values)))
    return math.sqrt(statistics.fmean(variances))


def slips(recorded: Cases, name: str, now: Figures, then: Figures) -> list[str]:
    """The figures that are worse ``now`` by more than their noise."""
    worse: list[str] = []
    for key in ("score", "int8_score"):
        allowance = DEVIATIONS * noise(recorded, "score", CASES[name][1])
        if key in now and key in then and now[key] < then[key] - allowance:
            worse.append(key)
    for key in ("distance", "int8_distance", "yardsticks", "peak_gb"):
        factor = math.exp(DEVIATIONS * noise(recorded, key.removeprefix("int8_")))
        if key in now and key in then and now[key] > then[key] * factor:
            worse.append(key)
    return [f"{key} {then[key]} -> {now[key]}" for key in worse]


def breaches(fewer: float, now: Figures) -> list[str]:
    """What is wrong with a run, whatever was recorded."""
    problems = [f"a doubt of sound inputs: {doubt}" for doubt in now["doubts"]]
    if now["fewer"] < fewer - 1e-3:
        problems.append(f"only {now['fewer']} times fewer MACs")
    if now["peak_gb"] > MOST_GB:
        problems.append(f"{now['peak_gb']} GB")
    return problems


def table(cases: Cases) -> str:
    """A row has every seed's score, and the first seed's other figures."""
    from benchmarks.networks import TITLES

    rows = []
    for case, (first, *others) in by_case(cases).items():
        name, _, fewer = case.split()
        scores = ", ".join(f"{figures['score']:.2f}" for figures in (first, *others))
        costs = round(first["seconds"]), f"{first['peak_gb']:.1f}"
        rows.append([TITLES[name], fewer, float(first["dense"]), scores, first["estimate"], *costs])
    columns = "Network", "Fewer MACs", "Dense", "Score, by seed", "Estimated loss", "Seconds", "GB"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    from recipes.common import arguments

    parser = record.add_option(arguments(__doc__, resnets=True))
    parser.add_argument("--zoo", type=Path, help="folder with zoo.py and its data")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(CASES)}")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--peer", type=Path, help="another release's folder, to time in turns")
    args = parser.parse_args()
    recorded = record.read("reference")
    cases: Cases = {}
    problems, shares = [], []
    for name in args.models or CASES:
        for fewer, seed in itertools.product(CASES[name][0], args.seeds):
            case, now = f"{name} at {fewer:g}×", in_own_process(run, args, name, fewer, seed)
            cases |= record.measured(args, "reference", [(f"{case}, seed {seed}", now)])
            if args.peer is not None:
                peer = in_own_process(run, args, name, fewer, seed, args.peer)
                shares.append(now["seconds"] / peer["seconds"])
            wrong = breaches(fewer, now)
            if not args.record:
                wrong += slips(recorded, name, now, recorded[f"{case}, seed 0"])
            problems += [f"{case}: {problem}" for problem in wrong]
    print(table(cases))
    if shares:
        print(f"That is {statistics.geometric_mean(shares):.2f} of the peer's time.")
    if problems:
        raise SystemExit("\n".join(["These have slipped:", *problems]))


if __name__ == "__main__":
    main()
