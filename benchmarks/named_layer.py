"""``compress(model, layer=...)`` with no inputs, beside the fit to the weights at the same rank.

Each network also runs behind a wrapper that makes it expect another range of inputs. Scores are
kept in --output by the block's weights, so a block that was scored before is not scored again.
"""

import copy
import hashlib
import logging
from pathlib import Path
from typing import Any

from torch import Tensor, nn

import frappe_compress as fc
from benchmarks.measure import measure, recorded_warnings, warned
from recipes.common import arguments, for_inference, header, row, zoo_tasks
from recipes.peers import spatial_layers

Range = tuple[float, float]

# name: every n-th layer is tried
EVERY = {"squeezenet": 1, "dncnn": 3, "wnet": 3, "googlenet": 5, "yolo": 5, "taesd": 8, "crepe": 2}
UNIT, SIGNED, BYTES, CAFFE = (0.0, 1.0), (-1.0, 1.0), (0.0, 255.0), (-115.0, 140.0)
# The range that a network was trained on, and then one that is far from it.
RANGES = dict.fromkeys(("squeezenet", "googlenet"), (CAFFE, UNIT))
RANGES |= dict.fromkeys(("dncnn", "wnet", "yolo"), (UNIT, BYTES))
RANGES |= dict.fromkeys(("taesd", "crepe"), (SIGNED, BYTES))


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


def main() -> None:
    parser = arguments(__doc__, cifar=False, zoo=True)
    parser.add_argument("models", nargs="*", default=list(EVERY))
    args = parser.parse_args()
    logging.getLogger("frappe_compress").setLevel(logging.ERROR)
    names = "Network", "Expects", "Layer", "Rank", "Dense", "Weights", "Ours", "Seconds", "Warned"
    header(*names, "Unchecked")
    for name in args.models:
        task = zoo_tasks(args.zoo)[name]
        dense = for_inference(task.model())
        before = cached_score(task, dense, args.output)
        for expected in RANGES[name]:
            for layer in list(spatial_layers(dense))[:: EVERY[name]]:
                small = copy.deepcopy(dense)
                wrapped = Rescaled(small, RANGES[name][0], expected).eval()
                with recorded_warnings() as caught:
                    cost = measure(fc.compress, wrapped, f"network.{layer}", progress=False)
                rank = small.get_submodule(layer).rank
                plain = fc.compress(copy.deepcopy(dense), layer, rank=rank, progress=False)
                scores = [cached_score(task, model, args.output) for model in (plain, small)]
                unchecked = any("unchecked" in str(warning.message) for warning in caught)
                case = name, "{:g} to {:g}".format(*expected), layer, rank
                notes = warned(caught), "yes" if unchecked else ""
                row(*case, before, *scores, cost.seconds, *notes)


if __name__ == "__main__":
    main()
