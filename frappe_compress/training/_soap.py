"""The optimizer behind ``finetune``: Adam in the eigenbasis of each weight's gradients.

The components of a CP block overlap, so its loss is steep in a few mixtures of them and flat in
most. Adam scales each number on its own and cannot tell those directions apart. Rotating the
gradient first lets it do so (Vyas et al., "SOAP: Improving and Stabilizing Shampoo using Adam").
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.9, 0.99  # how much of the gradients' mean, and of their squares, is kept
_WIDEST = 512  # a longer side of a weight is not rotated, since its eigenvectors cost too much
_LONGEST_WAIT = 40  # steps between two updates of the eigenvectors; at first they are more frequent
_FLOOR = 1e-4  # of the typical gradient; directions below it hold only rounding errors


class Soap(torch.optim.Optimizer):
    """Each weight is taken as a matrix with a row for each output. For vectors this is Adam."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        super().__init__(groups, {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None if closure is None else closure()
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is None:
                        continue
                    change = _direction(self.state[parameter], _real(parameter.grad))
                    _real(parameter).sub_(change, alpha=group["lr"])
        return loss


def _real(value: Tensor) -> Tensor:
    return torch.view_as_real(value) if value.is_complex() else value


def _direction(state: dict[Any, Any], gradient: Tensor) -> Tensor:
    """Take in one gradient, and return the step for a learning rate of 1."""
    matrix = gradient.flatten(1) if gradient.ndim > 1 else gradient.reshape(-1, 1)
    if not state:
        _start(state, matrix, rotate=gradient.ndim > 1)
    state["step"] += 1
    step = state["step"]
    bases = state["bases"]
    state["mean"].lerp_(matrix, 1 - _MOMENTUM)
    state["squares"].lerp_(_rotated(matrix, bases).square(), 1 - _MEMORY)
    sizes = (state["squares"] / (1 - _MEMORY**step)).sqrt_()
    sizes += _FLOOR * sizes.mean() + 1e-20
    direction = _rotated(state["mean"] / (1 - _MOMENTUM**step), bases) / sizes
    direction = _rotated(direction, {axis: basis.T for axis, basis in bases.items()})
    for axis, gram in state["grams"].items():
        gram.lerp_(matrix.T @ matrix if axis else matrix @ matrix.T, 1 - _MEMORY)
    if step >= state["due"]:
        state["due"] = step + min(step // 4 + 1, _LONGEST_WAIT)
        _update_bases(state)
    return direction.reshape(gradient.shape)


def _start(state: dict[Any, Any], matrix: Tensor, rotate: bool) -> None:
    state.update(step=0, due=1, grams={}, bases={})
    state["mean"] = torch.zeros_like(matrix)
    state["squares"] = torch.zeros_like(matrix)
    for axis, side in enumerate(matrix.shape):
        if rotate and 1 < side <= _WIDEST:
            state["grams"][axis] = matrix.new_zeros(side, side)
            state["bases"][axis] = matrix.new_zeros(side, side).fill_diagonal_(1)


def _rotated(matrix: Tensor, bases: dict[int, Tensor]) -> Tensor:
    for axis, basis in bases.items():
        matrix = matrix @ basis if axis else basis.T @ matrix
    return matrix


def _update_bases(state: dict[Any, Any]) -> None:
    """Find the eigenvectors anew, and carry the squared gradients over to them."""
    overlaps = {}
    for axis, gram in state["grams"].items():
        # A gradient of NaN reaches the weights anyway, and is reported with the next loss.
        basis = torch.linalg.eigh(gram.cpu().double().nan_to_num(0, 0, 0)).eigenvectors.to(gram)
        overlaps[axis] = (state["bases"][axis].T @ basis).square()
        state["bases"][axis] = basis
    state["squares"] = _rotated(state["squares"], overlaps)
