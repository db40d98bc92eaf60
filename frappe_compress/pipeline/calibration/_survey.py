"""What each dense layer sees, and how much the model's outputs depend on it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress.blocks._layout import Dense, Layout
from frappe_compress.blocks._swap import call_dense, rerouted
from frappe_compress.cp._whitening import Whitening, damped
from frappe_compress.data._inputs import Inputs, output_tensors
from frappe_compress.pipeline.calibration._patches import (
    sample_patches,
    sample_positions,
    sample_rows,
)

WIDEST = 6144  # inputs of one filter, past which no covariance of them is formed
_POSITIONS = 2048  # of each batch
_METRIC_DAMPING = 0.1


@dataclass
class Survey:
    """Sums over the surveyed batches. The first axis of each tensor is the group."""

    layout: Layout
    gradients: Tensor | None = None  # of the outputs, over all positions
    inputs: list[Tensor] | None = None  # for each input mode, the mean over positions

    def metric(self, group: int, like: Tensor) -> Tensor:
        """How much an error in each output direction costs."""
        if self.gradients is None:
            return torch.eye(self.layout.shape[0], dtype=torch.float64, device=like.device)
        return damped(self.gradients[group].double(), _METRIC_DAMPING)

    def whiten(self, weight: Tensor, group: int) -> Tensor:
        """Scale a weight so that its squared error estimates the error in the model's outputs."""
        modes = [damped(mode[group].double(), 1e-3) for mode in self.inputs or ()]
        shares = [mode / mode.trace() for mode in modes[1:]]
        return Whitening.of([self.metric(group, weight), *modes[:1], *shares]).apply(weight)

    def add_inputs(self, patches: Tensor, share: float) -> None:
        patches = (patches - patches.mean(1, keepdim=True)).unflatten(2, self.layout.shape[1:])
        modes = []
        for mode in range(2, patches.ndim):
            rows = patches.movedim(mode, 1).flatten(2)
            modes.append(rows @ rows.mT * (share / patches.shape[1]))
        self.inputs = modes if self.inputs is None else list(map(torch.add, self.inputs, modes))

    def add_gradients(self, rows: Tensor, positions: int) -> None:
        product = rows.mT @ rows * (positions / rows.shape[1])
        self.gradients = product if self.gradients is None else self.gradients + product


def survey(
    model: nn.Module, layers: Iterable[Dense], form: str, batches: list[Inputs], seed: int
) -> dict[Dense, Survey]:
    """Run forward and backward, probing the outputs in random directions. No ``.grad`` is set."""
    generator = torch.Generator().manual_seed(seed)
    surveys = {layer: Survey(Layout.of(layer, form)) for layer in layers}
    # Weights made in inference mode cannot enter a backward pass; all outputs then count alike.
    backward = not any(t.is_inference() for t in (*model.parameters(), *model.buffers()))
    anchor = torch.zeros((), requires_grad=True)

    def forward(layer: Dense, input: Tensor) -> Tensor:
        output = call_dense(layer, input)
        found = surveys[layer]
        positions = sample_positions(layer, output, _POSITIONS, generator)
        if found.layout.shape[1] <= WIDEST:
            found.add_inputs(sample_patches(layer, input.detach(), positions), 1 / len(batches))
        if torch.is_grad_enabled() and found.layout.shape[0] <= WIDEST:
            total = output.numel() // len(layer.weight)
            output = output + anchor
            output.register_hook(
                lambda slope: found.add_gradients(sample_rows(layer, slope, positions), total)
            )
        return output

    with rerouted({layer: partial(forward, layer) for layer in surveys}):
        for batch in batches:
            with torch.set_grad_enabled(backward):
                probe = _probe(batch.feed(model), generator)
                if probe.requires_grad:
                    backward = _propagate(probe, anchor)
    for found in () if backward else surveys.values():
        found.gradients = None
    return surveys


def _propagate(probe: Tensor, anchor: Tensor) -> bool:
    try:
        torch.autograd.grad(probe, anchor, allow_unused=True)
    except RuntimeError as error:  # a reentrant checkpoint, or an operation with no derivative
        warnings.warn(
            "calibration could not run the model backward, so every layer and output counts "
            f"alike, which costs accuracy: {error}",
            stacklevel=2,
        )
        return False
    return True


def _probe(output: Any, generator: torch.Generator) -> Tensor:
    """A random projection in which every output tensor has an equal say."""
    terms = []
    for value in output_tensors(output):
        if not value.isfinite().all():
            raise ValueError("the model's outputs on the calibration inputs are NaN or infinite")
        size = float(value.detach().double().norm()) / math.sqrt(len(value) if value.ndim else 1)
        signs = torch.randint(2, value.shape, generator=generator).to(value) * 2 - 1
        terms.append((value * signs).float().sum() / (size or 1.0))
    return torch.stack(terms).sum()
