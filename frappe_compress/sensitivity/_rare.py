"""Finding the outputs that stand for rare classes, of which a few samples say little.

A detector's last layer has a logit for each class, and most of those are off in all the samples. A
block of low rank can drop their filters and still follow the dense model on those samples.
"""

from __future__ import annotations

from torch import Tensor

from frappe_compress.blocks import Dense
from frappe_compress.fidelity import is_off
from frappe_compress.sensitivity._sensitivity import Measured


def rare_filters(measured: Measured) -> dict[Dense, Tensor]:
    """For the last layers with outputs that are usually off: how much each filter counts."""
    if not (measured.has_gradients and measured.samples.judge.meaning.emphasis.rare):
        return {}
    last = [sensitivity for sensitivity in measured.layers.values() if sensitivity.last]
    masks = {each.layer: is_off(each.mean_output()) for each in last}
    outputs = sum(mask.numel() for mask in masks.values())
    return {layer: mask / outputs for layer, mask in masks.items() if mask.any()}
