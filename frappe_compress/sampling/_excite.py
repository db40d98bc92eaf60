"""Nudging synthetic inputs until a recogniser sees many different things in them.

Generated shapes exercise a network's early layers, but in the late ones they all look alike, so
those layers would seem to need little rank. A few gradient steps towards random answers mend that.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import output_tensors
from frappe_compress.objective._emphasis import find_gates
from frappe_compress.objective._meaning import is_row

_STEPS = 2
_STEP = 0.15  # of the inputs' deviation
_SPOTS = 6  # places in a map at which to ask for an answer
_PICTURE_CHANNELS = 4  # a map with no more is taken for a picture or a mask, and not for answers


def recognises(outputs: Sequence[Tensor]) -> bool:
    """Whether the outputs have room for many answers, for the whole input or at each place."""
    return is_row(outputs[0]) or any(
        value.ndim > 2 and value.shape[1] > _PICTURE_CHANNELS for value in outputs
    )


def excite(model: nn.Module, batch: Batch, generator: torch.Generator) -> Batch:
    """Return a copy of ``batch`` that moves each sample's outputs towards answers of its own."""
    batch, wishes = batch.to(model).map(Tensor.clone), None
    inputs = [v for v in batch.tensors() if v.is_floating_point() and v.ndim > 2]
    for _ in range(_STEPS if inputs else 0):
        with torch.enable_grad():
            for value in inputs:
                value.requires_grad_()
            try:
                outputs = [value for value in output_tensors(batch.run(model)) if value.ndim > 1]
                wishes = wishes or [_wish(value.detach(), generator) for value in outputs]
                gain = sum((a * b).sum() for a, b in zip(outputs, wishes, strict=True))
                slopes = torch.autograd.grad(gain, inputs)  # type: ignore[arg-type]
            except (RuntimeError, TypeError):  # measure reports a model that cannot run backward
                break
        for value, slope in zip(inputs, slopes, strict=True):
            sizes = slope.float().flatten(1).std(1).view(-1, *[1] * (slope.ndim - 1))
            step = (slope / sizes).nan_to_num(0, 0, 0).clamp(-3, 3)
            value.requires_grad_(False).add_(step * (_STEP * value.std()))
    return batch.map(Tensor.detach)


def _wish(output: Tensor, generator: torch.Generator) -> Tensor:
    """A direction that raises one random channel, and any gates, at a few random places."""
    wish = torch.zeros(output.shape, device="cpu").view(*output.shape[:2], -1)
    samples, channels, places = wish.shape
    spots = samples, min(_SPOTS, places)
    where = torch.randint(places, spots, generator=generator, device="cpu")
    which = torch.randint(channels, spots, generator=generator, device="cpu")
    rows = torch.arange(samples, device="cpu")[:, None]
    wish[rows, :, where] = -1 / channels
    wish[rows, which, where] = 1.0
    if (found := find_gates([output.float()])) is not None:
        wish[rows, :, where] += (gates := found[1].cpu()) / gates.sum()
    return wish.view(output.shape).to(output)
