"""Batch norms that can hold the bias which calibration gives a layer that had none.

Tools that fuse a convolution with its batch norm often assume that it has no bias.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from frappe_compress._state import plain_tensors
from frappe_compress.blocks._layout import Dense
from frappe_compress.data._batch import Batch
from frappe_compress.data._outputs import distance, outputs_on
from frappe_compress.model._intercept import Forward, intercepted, watched
from frappe_compress.model._patches import per_channel


def culprits(layers: list[Any], fault: Callable[[list[Any]], Any]) -> dict[Any, Any]:
    """Halve ``layers`` until each one that has a ``fault`` is known, and give those faults."""
    if not layers or not (found := fault(layers)):
        return {}
    if len(layers) == 1:
        return {layers[0]: found}
    first, second = layers[: len(layers) // 2], layers[len(layers) // 2 :]
    return culprits(first, fault) | culprits(second, fault) or dict.fromkeys(second, found)


def shift_mean(norm: Any, shift: Tensor, undo: ExitStack) -> None:
    undo.callback(setattr, norm, "running_mean", norm.running_mean)
    with plain_tensors():
        norm.running_mean = norm.running_mean + shift.to(norm.running_mean)


def following_norms(model: nn.Module, layers: Collection[Dense], batch: Batch) -> dict[Dense, Any]:
    """The batch norm after each layer without a bias, if a trial shows that it could hold one."""
    bare = [m for m in layers if m.bias is None and not isinstance(m, nn.Linear)]
    norms = [m for m in model.modules() if isinstance(m, _BatchNorm) and m.running_mean is not None]
    last: dict[int, tuple[Dense, Tensor]] = {}
    found: dict[Dense, Any] = {}

    def note(layer: Dense, forward: Forward, input: Tensor) -> Tensor:
        output = forward(input)
        last[id(output)] = layer, output
        return output

    def link(norm: nn.Module, input: Tensor) -> None:
        if id(input) in last:
            found[last.pop(id(input))[0]] = norm

    with intercepted(bare, note), watched(norms, link):
        dense = outputs_on(model, batch)

    def differs(some: list[Dense]) -> bool:
        shifts = {m: found[m].running_var.sqrt().to(m.weight) for m in some}

        def shifted(layer: Dense, forward: Forward, input: Tensor) -> Tensor:
            return forward(input) + per_channel(layer, shifts[layer])

        with ExitStack() as undo, intercepted(some, shifted):
            for layer in some:
                shift_mean(found[layer], shifts[layer], undo)
            limit = max(1e-3, 8 * torch.finfo(some[0].weight.dtype).eps)
            return not distance(outputs_on(model, batch), dense) <= limit

    others = culprits(list(found), differs)
    return {layer: norm for layer, norm in found.items() if layer not in others}
