"""``compress(model, layer=...)`` with no inputs, beside the fit to the weights at the same rank.

Each network also runs behind a wrapper that makes it expect another range of inputs. Scores are
kept in --output by the block's weights, so a block that was scored before is not scored again.
"""

import argparse
import copy
import hashlib
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import frappe_compress as fc
from benchmarks import record
from benchmarks.knee import DROP, EVERY, UNITS
from benchmarks.networks import TITLES
from recipes.common import arguments, for_inference, zoo_tasks
from recipes.peers import spatial_layers

Range = tuple[float, float]

UNIT, BYTES, CAFFE = (0.0, 1.0), (0.0, 255.0), (-115.0, 140.0)
# The range that a network was trained on, and then one that is far from it.
RANGES = dict.fromkeys(("squeezenet", "googlenet"), (CAFFE, UNIT))
RANGES |= dict.fromkeys(("dncnn", "wnet", "yolo"), (UNIT, BYTES))


class Rescaled(nn.Module):
    """A network that was trained on one range of inputs, made to expect another."""

    def __init__(self, network: nn.Module, trained_on: Range, expected: Range) -> None:
        super().__init__()
        self.network = network
        self.gain = (trained_on[1] - trained_on[0]) / (expected[1] - expected[0])
        self.offset = trained_on[0] - self.gain * expected[0]

    def forward(self, inputs: Tensor) -> Any:
        return self.network(self.gain * inputs + self.offset)


def cached_score(task: Any, model: nn.Module, folder: Path) -> float:
    digest = hashlib.sha256()
    for value in model.state_dict().values():
        digest.update(value.contiguous().numpy().tobytes())
    path = folder / f"score_{digest.hexdigest()[:16]}.txt"
    if not path.exists():
        path.write_text(repr(task.score(model)))
    return float(path.read_text())


def run(args: argparse.Namespace, name: str) -> record.Figures:
    task = zoo_tasks(args.zoo)[name]
    dense = for_inference(task.model())
    before, layers = cached_score(task, dense, args.output), list(spatial_layers(dense))
    losses: dict[Range | None, list[float]] = {kind: [] for kind in (*RANGES[name], None)}
    for layer in layers[:: EVERY[name]]:
        for expected in RANGES[name]:
            small = copy.deepcopy(dense)
            wrapped = Rescaled(small, RANGES[name][0], expected).eval()
            fc.compress(wrapped, f"network.{layer}", progress=False)
            losses[expected].append(before - cached_score(task, small, args.output))
        rank = small.get_submodule(layer).rank
        plain = fc.compress(copy.deepcopy(dense), layer, rank=rank, progress=False)
        losses[None].append(before - cached_score(task, plain, args.output))
    allowed = DROP * UNITS.get(name, 1.0)
    return {
        "layers": len(losses[None]),
        "safe": [sum(loss <= allowed for loss in each) for each in losses.values()],
        "worst": [max(losses[expected]) for expected in RANGES[name]],
    }


def table(cases: record.Cases) -> str:
    rows = (
        [TITLES[name], figures["layers"], *figures["safe"], max(figures["worst"])]
        for name, figures in cases.items()
    )
    columns = "Network", "Layers", "Safe", "On another range", "Fitted to the weights", "Worst loss"
    return f"{record.markdown(columns, rows)}\n\n{record.machines(cases)}"


def main() -> None:
    parser = record.add_option(arguments(__doc__, cifar=False, zoo=True))
    parser.add_argument("models", nargs="*", metavar="MODEL", help=f"of {', '.join(RANGES)}")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    cases = ((name, run(args, name)) for name in args.models or RANGES)
    print(table(record.measured(args, "named_layer", cases)))


if __name__ == "__main__":
    main()
