"""Each stage's seconds at half the MACs, beside its floor.

The floor is the stage's convolutions and matrix products, as a second run counts them, at the speed
of one large matrix product on this machine.
"""

import copy
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
from torch.utils.flop_counter import FlopCounterMode

import frappe_compress as fc
from benchmarks.measure import measure
from benchmarks.networks import Network, network
from frappe_compress._progress import Progress
from recipes.common import arguments, header, row


def by_stage(net: Network, clock: Callable[[], float]) -> dict[str, float]:
    spent: Any = Counter()

    @contextmanager
    def stage(progress: Progress, name: str, total: float) -> Iterator[Any]:
        start = clock()
        yield lambda amount: None
        spent[name] += clock() - start

    model, start = copy.deepcopy(net.model), clock()
    with patch.object(Progress, "stage", stage):
        fc.compress(model, rank=fc.Budget(macs=0.5), calibration=net.calibration)
    return {**spent, "all else": clock() - start - sum(spent.values())}


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("model", nargs="?", default="resnet50")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    net, matrix = network(args.model, args), torch.rand(3000, 3000)
    speed = 2 * 3000**3 / min(measure(lambda: matrix @ matrix).seconds for _ in range(3))
    seconds = by_stage(net, time.perf_counter)
    in_place = {torch.ops.aten.addmm_: lambda _, a, b, **options: 2 * a[0] * a[1] * b[1]}
    with FlopCounterMode(display=False, custom_mapping=in_place) as counter:
        flops = by_stage(net, counter.get_total_flops)
    header("Stage", "Seconds", "Floor")
    for name in (name for name in seconds if seconds[name] > 0.05):
        row(name, f"{seconds[name]:.1f}", f"{flops[name] / speed:.1f}")


if __name__ == "__main__":
    main()
