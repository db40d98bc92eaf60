"""Rerun the reference figures, and fail if one has slipped by more than its noise.

Each case is Budget(macs=) with calibration, one set of defaults and no training, in a process of
its own; the result is then exported in int8.
--record writes the results to reference.json, and --table prints that file for the docs.
"""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

from benchmarks.measure import in_own_process, measure, recorded_warnings, warned

FIGURES = Path(__file__).with_name("reference.json")
# name: how many times fewer MACs, and how far the score may fall
CASES: dict[str, tuple[list[float], float]] = {
    "squeezenet": ([1.5], 1.0),
    "googlenet": ([2], 1.0),
    "dncnn": ([3], 0.03),
    "wnet": ([2], 0.15),
    "yolo": ([1.5], 1.0),
    "resnet20": ([2, 3, 4], 0.4),
    "resnet56": ([3], 0.4),
    "resnet18": ([2], 1.0),
    "resnet50": ([2], 1.0),
}
DISTANCE_NOISE = 1.15  # the factor by which KL, or the outputs' error, may rise


def run(args: argparse.Namespace, name: str, fewer: float) -> dict[str, Any]:
    if args.checkout is not None:
        sys.path.insert(0, str(args.checkout))
    import frappe_compress as fc

    sys.path = [path for path in sys.path if path != str(args.checkout)]
    from benchmarks.files import Deployed
    from benchmarks.networks import network
    from recipes.common import count_macs

    net = network(name, args)
    dense, macs = net.dense_outputs(args.output), count_macs(net.model, net.shape)
    before = net.task_score(net.model) if net.task_score else net.accuracy(dense)
    options: dict[str, Any] = {
        "rank": fc.Budget(macs=1 / fewer),
        "calibration": net.calibration,
        "seed": args.seed,
    }
    if args.rule != "budget":
        options = {"example_input": net.calibration[:1]} if args.rule == "example" else {}
    options |= {} if args.effort is None else {"effort": args.effort}
    with recorded_warnings() as caught:
        cost = measure(lambda: fc.compress(net.model, progress=False, **options))
    score, distance = net.judge(net.model, dense)
    found = fc.summary(net.model, net.calibration[:1]).fidelity
    drop = getattr(found, "drop", None)  # an earlier release has none
    figures = {
        "macs": round(count_macs(net.model, net.shape) / macs, 4),
        "dense": round(before, 2),
        "score": round(score, 2),
        "distance": round(distance, 4),
        "estimate": "" if drop is None else f"{drop:.1f}",
        "warned": bool(warned(caught)),
        "doubts": list(getattr(found, "doubts", ())),
        "seconds": round(cost.seconds),
        "peak_gb": round(cost.peak_mb / 1000, 1),
    }
    path, example = args.output / f"{name}_reference.onnx", net.test()[:1].clone()
    options = {"precision": "int8", "calibration": net.calibration}
    with recorded_warnings():
        export = measure(fc.export_onnx, net.model, example, path, **options)
    score, distance = net.judge(Deployed(path), dense)
    return figures | {
        "int8_score": round(score, 2),
        "int8_distance": round(distance, 4),
        "int8_seconds": round(export.seconds),
    }


def slips(name: str, fewer: float, now: dict[str, Any], then: dict[str, Any]) -> list[str]:
    worse = {
        "macs": now["macs"] > 1 / fewer + 1e-4,
        "doubts": bool(now["doubts"]),  # these inputs are sound
    }
    for key in then.keys() & {"score", "int8_score"}:
        worse[key] = now[key] < then[key] - CASES[name][1]
    for key in then.keys() & {"distance", "int8_distance"}:
        worse[key] = now[key] > then[key] * DISTANCE_NOISE
    return [
        f"{name} at {fewer:g}×: {key} {then.get(key)} -> {now[key]}" for key in worse if worse[key]
    ]


def cells(case: str, found: dict[str, Any]) -> list[object]:
    figures = (
        1 / found["macs"],
        found["dense"],
        found["score"],
        f"{found['distance']:.4f}",
        found["seconds"],
    )
    return [
        case,
        *figures,
        f"{found['peak_gb']:.1f}",
        found["estimate"],
        "yes" * found["warned"],
        found["int8_score"],
        f"{found['int8_distance']:.4f}",
        found["int8_seconds"],
    ]


def main() -> None:
    from recipes.common import arguments, header, row

    parser = arguments(__doc__, resnets=True)
    parser.add_argument("--zoo", type=Path, help="folder with zoo.py and its data")
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(CASES)}")
    parser.add_argument("--fewer", type=float, help="only this reduction of the MACs")
    parser.add_argument(
        "--rule",
        choices=("budget", "example", "nothing"),
        default="budget",
        help="or the default rule, with one example or no input",
    )
    parser.add_argument("--effort", type=float)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--checkout", type=Path, help="run another release, from this folder")
    parser.add_argument("--record", action="store_true")
    parser.add_argument("--table", action="store_true")
    args = parser.parse_args()
    known = json.loads(FIGURES.read_text(encoding="utf-8")) if FIGURES.exists() else {}
    header(
        "Case",
        "Fewer MACs",
        "Dense",
        "Score",
        "KL or error",
        "Seconds",
        "Peak GB",
        "Estimated drop",
        "Warned",
        "Score in int8",
        "KL or error in int8",
        "Seconds to export",
    )
    slipped = []
    for name in args.models or CASES:
        for fewer in [args.fewer or 1] if args.fewer or args.rule != "budget" else CASES[name][0]:
            case = f"{name} at {fewer:g}×" if args.rule == "budget" else f"{name}, {args.rule}"
            found = known[case] if args.table else in_own_process(run, args, name, fewer)
            row(*cells(case, found))
            slipped += (
                slips(name, fewer, found, known[case]) if case in known and not args.effort else []
            )
            if args.record:
                known[case] = found
                text = json.dumps(known, indent=1, ensure_ascii=False)
                FIGURES.write_text(f"{text}\n", encoding="utf-8")
    if slipped:
        raise SystemExit("\n".join(["These have slipped:", *slipped]))


if __name__ == "__main__":
    main()
