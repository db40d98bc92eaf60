"""``demo``: the whole pipeline on 8×8 digits. It needs no network.

digits.npz is the test set of Optical Recognition of Handwritten Digits, by E. Alpaydin and
C. Kaynak (1998), from the UCI Machine Learning Repository, under CC BY 4.0.
"""

from __future__ import annotations

import copy
import json
import logging
from argparse import Namespace
from collections import OrderedDict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

import frappe_compress as fc
from frappe_compress._state import quiet, seeded
from frappe_compress.data import Batches
from frappe_compress.onnx import has_onnx

_log = logging.getLogger("frappe_compress")
_LAYER = "features.5"
_RANKS = (1, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64)


def _digits() -> list[Batches]:
    with np.load(Path(__file__).with_name("digits.npz")) as digits:
        images = torch.tensor(digits["images"][:, None] / 16).float()
        labels = torch.tensor(digits["labels"]).long()
    splits = torch.randperm(len(images)).tensor_split([1100, 1450])
    train, *others = (Batches(images[rows], labels[rows], 32, (0.3,), (0.4,)) for rows in splits)
    return [replace(train, shuffle=True), *others]


def _network() -> nn.Module:
    features = nn.Sequential(
        *(nn.Conv2d(1, 32, 3, padding=1), nn.ReLU()),
        *(nn.Conv2d(32, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
        *(nn.Conv2d(64, 64, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)),
    )
    return nn.Sequential(
        OrderedDict(features=features, flatten=nn.Flatten(), classifier=nn.Linear(256, 10))
    )


def run_demo(args: Namespace) -> tuple[str, Any]:
    args.output.mkdir(parents=True, exist_ok=True)
    with seeded(0):
        train, validation, test = _digits()
        model = _network()
    _log.info("training a small CNN on 1,100 digits")
    with quiet("frappe_compress"):
        fc.finetune(model, train, epochs=8, lr=3e-3, validation=validation)
    _log.info("estimating the rank of %s, then sweeping it", _LAYER)
    estimate = fc.estimate_rank(model.get_parameter(f"{_LAYER}.weight"))
    with quiet("frappe_compress"):
        curve = fc.sweep(model, _LAYER, _RANKS, validation, train=train, progress=False)
    _log.info("compressing the whole network to a quarter of its MACs, with no labels")
    inputs = Batches(train.images, None, 256, train.mean, train.std)
    small = fc.compress(copy.deepcopy(model), rank=fc.Budget(macs=0.25), calibration=inputs)

    runtime = "onnxruntime" if has_onnx() else "torch"
    table = fc.summary(small, next(iter(test))[0], batch_size=256, runtime=runtime)
    accuracy = fc.evaluate(model, test), fc.evaluate(small, test)
    page = args.output / "report.html"
    fc.plot_sweep(curve, args.output / "knee.png", picks={"FRAPPE": estimate.rank})
    fc.report(table, page, accuracy=accuracy, curve=curve, estimate=estimate)
    text = (
        f"Validation accuracy by the rank of {_LAYER}:\n{curve}\n"
        f"FRAPPE picks rank {estimate.rank} from the weights alone.\n\n{table}\n\n"
        f"The true loss on the test digits is {accuracy[0] - accuracy[1]:.1f} points: "
        f"{accuracy[0]:.2f}% -> {accuracy[1]:.2f}%.\nOpen {page}"
    )
    result = {"rank": estimate.rank, "dense_accuracy": accuracy[0], "accuracy": accuracy[1]}
    return text, {**result, "curve": json.loads(curve.to_json()), "report": str(page)}
