"""Nudging synthetic inputs until a recogniser sees many different things in them.

Generated shapes exercise a network's early layers, but in the late ones they all look alike, so
those layers would seem to need little rank. A few gradient steps towards random answers mend that.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn

from frappe_compress.core import Batch, output_tensors
from frappe_compress.fidelity import Emphasis, Meaning

_STEPS = 2
_STEP = 0.15  # of the inputs' deviation
_SPOTS = 6  # places in a map at which to ask for an answer


def recognises(meaning: Meaning) -> bool:
    """Whether the model tells many things apart, and so needs varied inputs."""
    return meaning.many_answers


def excite(model: nn.Module, batch: Batch, emphasis: Emphasis, generator: torch.Generator) -> Batch:
    """Return a copy of ``batch`` that moves each sample's outputs towards answers of its own."""
    batch = batch.to(model, copy=True)
    inputs = [value for value in batch.tensors() if value.is_floating_point() and value.ndim > 2]
    if not inputs:
        return batch
    wishes: dict[int, Tensor] = {}
    for _ in range(_STEPS):
        for value in inputs:
            value.requires_grad_()
        try:
            with torch.enable_grad():
                outputs = output_tensors(batch.run(model))[: len(emphasis)]
                wishes = wishes or _wishes(outputs, emphasis, generator)
                gain = sum((outputs[index] * wish).sum() for index, wish in wishes.items())
                gradients = torch.autograd.grad(gain, inputs)  # type: ignore[arg-type]
        except (RuntimeError, TypeError):  # measure reports a model that cannot run backward
            break
        for value, gradient in zip(inputs, gradients, strict=True):
            sizes = gradient.float().flatten(1).std(1).view(-1, *[1] * (gradient.ndim - 1))
            step = (gradient / sizes).nan_to_num(0, 0, 0).clamp(-3, 3)
            value.requires_grad_(False).add_(step * (_STEP * value.std()))
    return batch.map(Tensor.detach)


def _wishes(
    outputs: list[Tensor], emphasis: Emphasis, generator: torch.Generator
) -> dict[int, Tensor]:
    """By the place of each output that has channels."""
    wishes = {}
    for index, output in enumerate(outputs):
        if output.ndim > 1:
            wishes[index] = _wish(output, *emphasis.gates(index), generator)
    return wishes


def _wish(output: Tensor, axis: int, gates: Tensor | None, generator: torch.Generator) -> Tensor:
    """A direction that raises one random channel, and any gates, at a few random places."""
    output = output.movedim(axis, 1)
    wish = torch.zeros(output.shape, device="cpu").view(*output.shape[:2], -1)
    samples, channels, places = wish.shape
    spots = samples, min(_SPOTS, places)
    where = torch.randint(places, spots, generator=generator, device="cpu")
    which = torch.randint(channels, spots, generator=generator, device="cpu")
    rows = torch.arange(samples, device="cpu")[:, None]
    wish[rows, :, where] = -1 / channels
    wish[rows, which, where] = 1.0
    if gates is not None:
        wish[rows, :, where] += (gates / gates.sum()).cpu()
    return wish.view(output.shape).movedim(1, axis).to(output)
