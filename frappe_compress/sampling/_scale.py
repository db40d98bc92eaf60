"""What a model remembers of the scale of its training data."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress.core import Batch, outputs_on
from frappe_compress.fidelity import MANY, WITHHELD, Doubt, is_row
from frappe_compress.model import watched

# Misfits. Sound inputs have up to 0.3, those of twice or half the right scale about 0.8.
SUSPECT = 0.6
WRONG = math.log(3)

_FIRST_NORMS = 3
_WEAK = 0.3  # a drive below this may show inputs that are too small
_LARGER = 255.0  # the most that two usual scales differ by
_SETTLED = 30  # batches, after which running statistics have forgotten where they started


def _watch(
    model: nn.Module, batch: Batch, layers: Sequence[Any], measure: Callable[[Any, Tensor], float]
) -> list[float]:
    """``measure(layer, input)`` for each call of the layers, in the order in which they run."""
    figures: list[float] = []

    def see(layer: nn.Module, input: Tensor) -> None:
        if input.numel():
            figures.append(measure(layer, input.float()))

    if layers:
        with watched(layers, see):
            batch.run(model)
    return figures


def _remembers(module: nn.Module) -> bool:
    """Whether ``module`` is a batch norm, frozen or not, that has seen enough data."""
    variance = getattr(module, "running_var", None)
    if not isinstance(variance, Tensor) or nn.parameter.is_lazy(variance):
        return False
    momentum = getattr(module, "momentum", None)
    batches = getattr(module, "num_batches_tracked", None)
    if momentum and batches is not None and 0 < batches < _SETTLED:
        # An averaged copy counts too few. The variance starts at 1, so if it has fallen further
        # than so many batches allow, there were more.
        return bool(variance.min() < 0.999 * (1 - momentum) ** batches)
    return not (variance == 1).all()


def norm_misfit(model: nn.Module, batch: Batch) -> float | None:
    """How far the first batch norms' inputs are from their running statistics, if they have any.

    It is the logarithm of the factor between the deviations, plus that of the means' distance.
    """

    def misfit(norm: Any, values: Tensor) -> float:
        rows = values.transpose(0, 1).flatten(1)
        eps = getattr(norm, "eps", 1e-5)
        variance = norm.running_var.float() + eps
        ratios = (rows.var(1, correction=0) + eps) / variance
        distances = (rows.mean(1) - norm.running_mean).square() / variance
        total = ratios.log().median().abs() / 2 + distances.mean().log1p() / 2
        return float(total.nan_to_num(1e9))

    norms = [module for module in model.modules() if _remembers(module)]
    misfits = _watch(model, batch, norms, misfit)[:_FIRST_NORMS]
    return float(np.mean(misfits)) if misfits else None


def drive(model: nn.Module, batch: Batch) -> float:
    """The share of the last layers' input energy that differs from one sample to the next."""

    def share(layer: nn.Module, values: Tensor) -> float:
        return float((values.var(0, correction=0).mean() / values.square().mean()).nan_to_num())

    convolutions = [module for module in model.modules() if isinstance(module, _ConvNd)]
    shares = _watch(model, batch, convolutions, share)
    return float(np.mean(shares[len(shares) * 3 // 4 :] or [0.0]))


def wrong_scale(model: nn.Module, batch: Batch, inputs: str) -> list[Doubt]:
    """Check a batch of ``"real"`` or ``"synthetic"`` inputs against the model."""
    misfit = norm_misfit(model, batch)
    if misfit is None:
        return _too_small(model, batch) if inputs == "real" else []
    if misfit <= (SUSPECT if inputs == "real" else WRONG):
        return []
    cause = (
        f"the inputs{_figures(batch)} are scaled {'very ' if misfit > WRONG else ''}differently "
        "from the data that the model's batch norms were trained on; check how they are normalised"
    )
    return [Doubt(cause, WITHHELD if misfit > WRONG else math.exp(2 * misfit), of_scale=True)]


def _too_small(model: nn.Module, batch: Batch) -> list[Doubt]:
    """Without batch norm only the biases remember a scale, and they drown inputs far below it.

    That shows in a network that tells many things apart, whose last layers have a drive of about
    0.6. One that restores pictures can have a low drive on sound inputs.
    """
    if len(batch) < 4 or batch.forward is not None:
        return []
    output = outputs_on(model, batch)[0]
    if not is_row(output) or output.shape[1] < MANY:
        return []
    own = drive(model, batch)
    if own >= _WEAK:
        return []

    def enlarge(value: Tensor) -> Tensor:
        return _LARGER * value if value.is_floating_point() else value

    if drive(model, batch.map(enlarge)) < max(2 * own, _WEAK):
        return []
    cause = (
        f"the scale of the inputs{_figures(batch)} looks too small for this model, since its last "
        "layers respond mostly to their biases; check how they are normalised"
    )
    return [Doubt(cause, WITHHELD, of_scale=True)]


def _figures(batch: Batch) -> str:
    values = max(batch.tensors(), key=Tensor.numel, default=None)
    if values is None:
        return ""
    values = values.to(torch.float32)
    return f" (mean {values.mean():.3g}, deviation {values.std():.3g})"
