"""What goes into each layer of a model, as a second thing to distil.

A row of class scores tells a student little about each input, and the teacher's features much more.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from frappe_compress.model import named_layers, watched

Features = dict[str, Tensor]


@contextmanager
def recorded(model: nn.Module, wanted: bool) -> Iterator[Features]:
    """By the layer's name. The model's own input is left out, and so is one that layers share."""
    names = {layer: name for name, layer in named_layers(model).items()} if wanted else {}
    seen: list[Tensor] = []
    features: Features = {}

    def record(layer: nn.Module, input: Tensor) -> None:
        if seen and all(input is not other for other in seen):
            features[names[layer]] = input
        seen.append(input)

    with watched(names, record):
        yield features


def feature_error(mine: Features, theirs: Features) -> Tensor | float:
    """The mean of each feature's squared error, as a share of the teacher's mean square."""
    errors = []
    for name, wanted in theirs.items():
        if name in mine and mine[name].shape == wanted.shape:
            got, wanted = mine[name].float(), wanted.float()
            errors.append(F.mse_loss(got, wanted) / wanted.square().mean().clamp_min(1e-12))
    return torch.stack(errors).mean() if errors else 0.0
