"""Rerun the reference figures, and fail if one has slipped by more than its noise.

Each case is Budget(macs=) with calibration, one set of defaults and no training, in a process of
its own. The first seed's result is also exported in int8. reference.json holds three seeds of the
quick networks, and the allowances come from how far those lie apart.
"""

import argparse
import json
import math
import statistics
import sys
from pathlib import Path
from typing import Any

from benchmarks.measure import in_own_process, measure, recorded_warnings, warned

Figures = dict[str, Any]
Record = dict[str, dict[str, Figures]]  # by case, and then by seed

RECORD = Path(__file__).with_name("reference.json")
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
COLUMNS = {
    "fewer": "Fewer MACs",
    "dense": "Dense",
    "score": "Score",
    "distance": "KL or error",
    "seconds": "Seconds",
    "peak_gb": "Peak GB",
    "estimate": "Estimated drop",
    "warned": "Warned",
    "int8_score": "Score in int8",
    "int8_distance": "KL or error in int8",
    "int8_seconds": "Seconds to export",
}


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
    import torch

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
    options: dict[str, Any] = {"calibration": net.calibration, "seed": seed, "effort": args.effort}
    if not args.default_rule:
        options["rank"] = fc.Budget(macs=1 / fewer)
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
    if seed == 0 and is_usual(args):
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


def is_usual(args: argparse.Namespace) -> bool:
    """Whether these are the settings of the recorded figures."""
    return args.effort == 1 and not args.default_rule and args.fewer is None


def noise(record: Record, key: str, test_set: str | None = None) -> float:
    """The deviation between seeds: of scores on one test set, or else of a figure's logarithm."""
    variances = []
    for case, seeds in record.items():
        if len(seeds) < 2 or test_set not in (None, CASES[case.split()[0]][1]):
            continue
        values = [figures[key] for figures in seeds.values()]
        variances.append(statistics.variance(values if test_set else map(math.log, values)))
    return math.sqrt(statistics.fmean(variances))


def slips(record: Record, name: str, now: Figures, then: Figures) -> list[str]:
    """The figures that are worse ``now`` by more than their noise."""
    worse: list[str] = []
    for key in ("score", "int8_score"):
        allowance = DEVIATIONS * noise(record, "score", CASES[name][1])
        if key in now and key in then and now[key] < then[key] - allowance:
            worse.append(key)
    for key in ("distance", "int8_distance", "yardsticks", "peak_gb"):
        factor = math.exp(DEVIATIONS * noise(record, key.removeprefix("int8_")))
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


def cells(figures: Figures) -> list[object]:
    shown = {key: figures.get(key, "") for key in COLUMNS}
    for key in figures.keys() & {"distance", "int8_distance"}:
        shown[key] = f"{figures[key]:.4f}"
    shown["seconds"] = round(figures["seconds"])
    return list(shown.values())


def show_allowances(record: Record) -> None:
    print()
    for test_set in dict.fromkeys(test_set for _, test_set in CASES.values()):
        print(
            f"A score on {test_set} may fall by {DEVIATIONS * noise(record, 'score', test_set):.3f}"
        )
    for key in ("distance", "yardsticks", "peak_gb"):
        print(f"{key} may rise by {math.expm1(DEVIATIONS * noise(record, key)):.0%}")


def parse_arguments() -> argparse.Namespace:
    from recipes.common import arguments

    parser = arguments(__doc__, resnets=True)
    parser.add_argument("--zoo", type=Path, help="folder with zoo.py and its data")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(CASES)}")
    parser.add_argument("--fewer", type=float, help="this reduction of the MACs, for any network")
    parser.add_argument("--default-rule", action="store_true", help="in place of a budget")
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--peer", type=Path, help="another release's folder, to time in turns")
    parser.add_argument("--record", action="store_true", help="write the figures to reference.json")
    parser.add_argument("--table", action="store_true", help="print reference.json, and stop")
    return parser.parse_args()


def main() -> None:
    from recipes.common import header, row

    args = parse_arguments()
    record: Record = json.loads(RECORD.read_text(encoding="utf-8"))
    header("Case", "Seed", *COLUMNS.values())
    if args.table:
        for case, seeds in record.items():
            for label, figures in seeds.items():
                row(case, label, *cells(figures))
        show_allowances(record)
        return
    problems = []
    seconds = peer_seconds = 0.0
    for name, fewer, seed in runs(args):
        case = f"{name} by the default rule" if args.default_rule else f"{name} at {fewer:g}×"
        now = in_own_process(run, args, name, fewer, seed)
        row(case, seed, *cells(now))
        seconds += now["seconds"]
        if args.peer is not None:
            peer = in_own_process(run, args, name, fewer, seed, args.peer)
            row(f"{case}, {args.peer.name}", seed, *cells(peer))
            peer_seconds += peer["seconds"]
        if not is_usual(args):
            continue
        wrong = breaches(fewer, now)
        if args.record:
            record.setdefault(case, {})[str(seed)] = now
            text = json.dumps(record, indent=1, ensure_ascii=False)
            RECORD.write_text(f"{text}\n", encoding="utf-8")
        else:
            wrong += slips(record, name, now, record[case]["0"])
        problems += [f"{case}: {problem}" for problem in wrong]
    if peer_seconds:
        print(f"\n{seconds:.0f} s, which is {seconds / peer_seconds:.2f} of the peer's time")
    if problems:
        raise SystemExit("\n".join(["These have slipped:", *problems]))


def runs(args: argparse.Namespace) -> list[tuple[str, float, int]]:
    every = []
    for name in args.models or CASES:
        reductions = [args.fewer or 1] if args.fewer or args.default_rule else CASES[name][0]
        every += [(name, fewer, seed) for fewer in reductions for seed in args.seeds]
    return every


if __name__ == "__main__":
    main()
