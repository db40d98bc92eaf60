"""What an error in a layer's weight costs at the model's outputs, on held-out samples."""

from __future__ import annotations

import copy
from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor, nn

from frappe_compress.blocks._layout import Transposed, outputs_first, outputs_of
from frappe_compress.measure._sensitivity import Sensitivity, Slopes
from frappe_compress.model._patches import as_rows, sample_patches

_PAIRS = 2048  # of each layer, over all the samples


class Propagation:
    """To first order, the outputs move by the sum over positions of gradient × error × patch.

    Sampled pairs of a gradient and a patch give the loss if positions were independent. But errors
    at nearby positions are alike, and add up where the model pools them. So a few typical errors
    are also followed over all positions, and the ratio of the two results corrects the estimates.
    """

    def __init__(self, sensitivity: Sensitivity, errors: Mapping[int, Tensor]) -> None:
        """``errors`` are by rising rank, each (groups, outputs in a group, values in a patch)."""
        self._layer, self._mean, self._ranks = sensitivity.layer, sensitivity.mean, list(errors)
        self._pairs: list[tuple[Tensor, Tensor]] = []
        self.wrong = [self._as_layer(error) for error in errors.values()]
        self._sums = np.zeros((2, len(errors)))  # the loss with positions joined, and apart

    def _as_layer(self, error: Tensor) -> nn.Module:
        layer, weight = copy.copy(self._layer), self._layer.weight
        filters = outputs_first(layer, error.reshape(outputs_first(layer, weight).shape))
        # A block's bias takes up the mean of its error.
        offset = None if self._mean is None else (error @ -self._mean.mT).flatten()
        vars(layer).pop("forward", None)  # the layer may be intercepted now
        layer._parameters = {
            "weight": nn.Parameter(filters.to(weight), False),
            "bias": None if offset is None else nn.Parameter(offset.to(weight), False),
        }
        return layer

    def add(
        self,
        input: Tensor,
        shape: torch.Size,
        slope: Tensor | None,
        share: float,
        generator: torch.Generator,
    ) -> None:
        layer = self._layer
        slopes = Slopes.sample(layer, slope, max(16, int(_PAIRS * share)), generator)
        if slope is None or slopes is None:
            return
        patches = sample_patches(layer, input, slopes.positions, shape)
        centred = patches if self._mean is None else patches - self._mean
        self._pairs.append((slopes.rows, centred.bfloat16()))  # to halve the memory
        size = [list(shape[-len(layer.kernel_size) :])] if isinstance(layer, Transposed) else []
        samples = shape[0] if len(shape) >= layer.weight.ndim else 1
        for index, wrong in enumerate(self.wrong):
            moves = as_rows(layer, wrong.forward(input, *size).float().mul_(slope))
            joined = moves.view(samples, -1, outputs_of(layer)).sum(1)
            self._sums[:, index] += [
                float(torch.linalg.vector_norm(v)) ** 2 for v in (joined, moves)
            ]

    def coherence(self, ranks: np.ndarray) -> np.ndarray:
        """How many times more each rank's error costs than if positions were independent."""
        joined, apart = self._sums + 1e-300
        logs = np.interp(np.log(ranks.clip(1)), np.log(self._ranks), np.log(joined / apart))
        return np.asarray(np.exp(logs))

    def pairs(self, group: int) -> tuple[Tensor, Tensor] | None:
        """Rows g and x such that an error E in the weight loses ``coherence`` × Σ(gᵀEx)²."""
        if not self._pairs:
            return None
        slopes, patches = (
            torch.cat([rows[group] for rows in part]) for part in zip(*self._pairs, strict=True)
        )
        return slopes, patches.to(slopes.dtype)
