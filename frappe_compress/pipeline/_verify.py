"""Running the model that the user gets: does it do what was planned?

Blocks are fitted while they stand in for their layers' ``forward``. A model can tell that from a
real swap in many ways, such as by a layer's type, its weight, or a second reference to it. So both
are run and compared, and no kind of model needs a rule of its own.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress._warn import warn
from frappe_compress.blocks import CPBlock, Dense, placeholder
from frappe_compress.core import Batch, outputs_on
from frappe_compress.model import profile, rerouted, swapped
from frappe_compress.search import Blocks

ONLY_READ = "the model uses its weight without calling it"

_READ_AND_CALLED = (
    "the model reads its weight or its type, so a block would change what it computes"
)
_ROUNDING = 1e-4  # relative difference between two runs of the same arithmetic


def exact_block(layer: Dense) -> CPBlock:
    """A block that gives the layer's own outputs, to try a swap before anything is fitted."""
    block = placeholder(layer, 1, "cp3")
    thin = block.forward
    dense = layer.forward

    def forward(*args: Any, **kwargs: Any) -> Any:
        thin(*args, **kwargs)  # so that it fails where a fitted block would
        return dense(*args, **kwargs)

    vars(block)["forward"] = forward
    return block


class _Run(NamedTuple):
    outputs: list[Tensor]
    layer_macs: list[int]
    macs: int


def _run(model: nn.Module, batch: Batch, layers: Sequence[nn.Module]) -> _Run:
    with same_noise():
        counts = profile(model, batch)
    return _Run(outputs_on(model, batch), list(map(counts.macs_of, layers)), counts.macs)


def find_faults(model: nn.Module, blocks: Blocks, batch: Batch, strict: bool) -> dict[Any, str]:
    """The layers whose swap does not do as planned, with the reasons.

    With ``strict``, any further arithmetic around a block is a fault too.
    """
    dense = outputs_on(model, batch)
    noise = _distance(outputs_on(model, batch), dense)
    if noise > 100 * _ROUNDING:
        warn(
            f"the model's outputs differ by {noise:.0%} between two runs with the same seeds, "
            "which calibration takes for error; pass a forward= that makes them repeatable"
        )

    def symptom(layers: Sequence[nn.Module]) -> str:
        some = {layer: blocks[layer] for layer in layers}
        with rerouted(some):
            planned = _run(model, batch, layers)
        try:
            with swapped(model, some):
                real = _run(model, batch, list(some.values()))
        except Exception as error:
            cause = error.__cause__ or error
            return f"the model fails with a block in its place ({type(cause).__name__}: {cause})"
        if real.layer_macs != planned.layer_macs:
            return "the model also holds it outside its modules, and would run it from there"
        allowed = _ROUNDING + 3 * noise + _distance(planned.outputs, dense) / 4
        if not _distance(real.outputs, planned.outputs) <= allowed:
            return _READ_AND_CALLED if any(planned.layer_macs) else ONLY_READ
        if strict and real.macs > planned.macs and not noise:
            return "the model reads its weight in every run, and rebuilding that costs MACs"
        return ""

    return _culprits(list(blocks), symptom)


def _culprits(layers: list[Any], symptom: Callable[[list[Any]], str]) -> dict[Any, str]:
    """Halve ``layers`` until each one that shows a ``symptom`` is known, and give those."""
    fault = symptom(layers) if layers else ""
    if not fault:
        return {}
    if len(layers) == 1:
        return {layers[0]: fault}
    middle = len(layers) // 2
    culprits = _culprits(layers[:middle], symptom) | _culprits(layers[middle:], symptom)
    # If neither half shows it alone, it takes both, and one of them has to stay dense.
    return culprits or dict.fromkeys(layers[middle:], fault)


def _distance(got: list[Tensor], wanted: list[Tensor]) -> float:
    """The largest relative distance of any output."""
    if [value.shape for value in got] != [value.shape for value in wanted]:
        return math.inf
    distances = []
    for mine, theirs in zip(got, wanted, strict=True):
        mine = mine.double().nan_to_num(0, 0, 0)
        theirs = theirs.double().nan_to_num(0, 0, 0)
        distances.append(float(torch.dist(mine, theirs)) / (float(theirs.norm()) or 1.0))
    return max(distances)
