"""Each mechanism that accuracy rests on, switched off in turn.

A cell is the outputs' squared error on calibration inputs that compress did not get, as a multiple
of that with nothing off. No test input is used. The row for another seed shows the noise.
"""

import copy
import warnings
from contextlib import nullcontext
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

import frappe_compress as fc
from benchmarks.networks import network
from frappe_compress.fit._pass import trace
from recipes.common import arguments, header, row

SHARES = {"resnet20": 1 / 3, "squeezenet": 2 / 3}
GIVEN, EFFORT = 128, 0.5
OFF: dict[str, tuple[str, Any]] = {
    "repair of residual sums": ("fit._sequential.trace", lambda *a: (set(), trace(*a)[1])),
    "output metric": (
        "measure._sensitivity.Sensitivity.metric",
        lambda self, group, like: torch.eye(self.layout.shape[0], dtype=torch.float64),
    ),
    "importance of positions": ("measure._sensitivity._EVEN_SHARE", 1e4),
    "restored variance": ("fit._layer._MOST_GAIN", 1.0),
    "prior on the weight": ("fit._layer._PRIOR", 0.0),
    "damping of few samples": ("measure._sensitivity._INPUT_DAMPING", 0.0),
    "errors that add up under pooling": (
        "measure._propagation.Propagation.coherence",
        lambda self, ranks: np.ones(len(ranks)),
    ),
    "errors that stop cancelling": ("measure._curves._loss", lambda joint, apart, lost: joint),
    "directions that no sample shows": ("measure._curves._UNSEEN", 0.0),
    "planning again": ("pipeline._job.Job.correct", lambda self, ranks: []),
    "views of photographs": ("sampling._samples._MOST_VIEWS", 1),
}


def main() -> None:
    parser = arguments(__doc__, resnets=True, zoo=True)
    parser.add_argument("models", nargs="*", default=list(SHARES))
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    nets = [network(name, args) for name in args.models]

    def losses(change: Any, seed: int = 0) -> np.ndarray:
        found = []
        for net in nets:
            small, rule = copy.deepcopy(net.model), fc.Budget(macs=SHARES[net.name])
            options = {"calibration": net.calibration[:GIVEN], "effort": EFFORT, "seed": seed}
            with patch(f"frappe_compress.{change[0]}", change[1]) if change else nullcontext():
                fc.compress(small, rank=rule, progress=False, **options)  # type: ignore[arg-type]
            held = net.calibration[GIVEN : 3 * GIVEN]
            dense, got = (net.outputs(model, held) for model in (net.model, small))
            if net.labels is not None:  # the scores of the five likeliest classes, less their mean
                change_ = (got - dense).gather(1, dense.topk(5).indices)
                found.append(float(change_.var(1).mean()))
            else:
                found.append(float((got - dense).square().mean()))
        return np.array(found)

    header("Switched off", *args.models)
    base = losses(None)
    row("nothing, with another seed", *(losses(None, 1) / base).tolist())
    for name, change in OFF.items():
        row(name, *(losses(change) / base).tolist())


if __name__ == "__main__":
    main()
