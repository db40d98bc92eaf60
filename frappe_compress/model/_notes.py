"""What ``compress`` leaves on a model for ``summary`` to show later."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace

from torch import Tensor, nn

from frappe_compress._settings import CLASSES, VALUES
from frappe_compress.fidelity import Fidelity, is_row
from frappe_compress.model._names import is_layer, named_layers


def note(layer: nn.Module) -> str:
    """Why ``compress`` left ``layer`` dense, if it did."""
    return str(vars(layer).get("_frappe_note", ""))


def set_note(layer: nn.Module, text: str) -> None:
    vars(layer)["_frappe_note"] = text


def _size(model: nn.Module) -> float:
    """A number that changes when the weights do, but hardly with their dtype or device."""
    total = 0.0
    for parameter in model.parameters():
        if not (nn.parameter.is_lazy(parameter) or parameter.is_meta):
            total += float(parameter.detach().abs().float().cpu().double().sum())
    return total


def fidelity(model: nn.Module) -> Fidelity | None:
    """What the last ``compress`` measured on ``model``, or on the network inside it."""
    for module in model.modules():
        if "_frappe_fidelity" in vars(module):
            fields, size = vars(module)["_frappe_fidelity"]
            verdict = Fidelity(**fields)
            moved = not math.isclose(size, _size(module), rel_tol=1e-8)
            return replace(verdict, outdated=verdict.outdated or moved)
    return None


def decided_outputs(model: nn.Module, outputs: Callable[[], Sequence[Tensor]]) -> str | None:
    """What ``compress`` took the model's ``outputs()`` for, as a value of ``outputs=``."""
    earlier = fidelity(model)
    if earlier is None or earlier.distinct is None:  # earlier releases took any row for classes
        return None
    if not any(map(is_row, outputs())):  # with another forward=, it may have seen others
        return None
    return VALUES if earlier.agreement is None else CLASSES


def set_fidelity(model: nn.Module, verdict: Fidelity | None) -> None:
    """Keep it on ``model``, and if that only wraps one network, on the network too."""
    for module in model.modules():
        vars(module).pop("_frappe_fidelity", None)
    if verdict is None:
        return
    holders = [model]
    while len(holders) == 1 and not is_layer(holders[0]):
        vars(holders[0])["_frappe_fidelity"] = asdict(verdict), _size(holders[0])
        holders = [child for child in holders[0].children() if named_layers(child)]
