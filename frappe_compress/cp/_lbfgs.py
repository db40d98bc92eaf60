"""L-BFGS over the inner factors of a CP weight, with an ALS step as its preconditioner."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors, cholesky, hadamard

_WINDOW = 10  # steps over which progress is judged
_ENOUGH = 0.002  # relative progress in one window, below which the search stops
_MEMORY = 8  # steps that are remembered
_REFRESH = 5  # steps between two updates of the preconditioner


@dataclass
class Point:
    """Inner factors, the best output factor for them, and the relative squared error there."""

    inner: Factors
    outer: Tensor
    value: float
    gradient: Tensor  # of half the value, with the inner factors stacked


Objective = Callable[[Factors], Point]


class _Step(NamedTuple):
    move: Tensor
    change: Tensor  # of the gradient
    curvature: float


def minimise(objective: Objective, inner: Factors, steps: int) -> Point:
    point = objective(inner)
    history: deque[_Step] = deque(maxlen=_MEMORY)
    earlier = math.inf
    for step in range(steps):
        if step % _WINDOW == 0:
            if point.value > earlier * (1 - _ENOUGH):
                break
            earlier = point.value
        if step % _REFRESH == 0:
            precondition = partial(_als_step, _inverse_grams(point), list(map(len, inner)))
        direction = -_two_loop(point.gradient, history, precondition)
        if not math.isfinite(_dot(direction, direction)):
            break
        better = _line_search(objective, point, direction)
        if better is None and not history:
            break
        if better is None:
            history.clear()
            continue
        trial, move = better
        change = trial.gradient - point.gradient
        curvature = _dot(move, change)
        if curvature > 0:
            history.append(_Step(move, change, curvature))
        point = trial
    return point


def _line_search(
    objective: Objective, point: Point, direction: Tensor
) -> tuple[Point, Tensor] | None:
    """The first better point along ``direction``, and the move that leads to it."""
    position = torch.cat(point.inner)
    sides = list(map(len, point.inner))
    for length in (1.0, 0.3, 0.06):
        move = length * direction
        trial = objective(list((position + move).split(sides)))
        if trial.value < point.value:
            return trial, move
    return None


def _inverse_grams(point: Point) -> list[Tensor]:
    """For each inner factor, the inverse of its normal equations in ALS."""
    grams = [factor.T @ factor for factor in (point.outer, *point.inner)]
    roots = [cholesky(hadamard(grams, mode), 1e-2) for mode in range(1, len(grams))]
    return list(map(torch.cholesky_inverse, roots))


def _als_step(inverses: list[Tensor], sides: list[int], gradient: Tensor) -> Tensor:
    return torch.cat(list(map(torch.matmul, gradient.split(sides), inverses)))


def _two_loop(
    gradient: Tensor, history: deque[_Step], precondition: Callable[[Tensor], Tensor]
) -> Tensor:
    """The inverse Hessian times the gradient (Nocedal and Wright, algorithm 7.4)."""
    direction = gradient.clone()
    alphas = []
    for move, change, curvature in reversed(history):
        alphas.append(_dot(move, direction) / curvature)
        direction.sub_(change, alpha=alphas[-1])
    direction = precondition(direction)
    if history:
        _, change, curvature = history[-1]
        direction *= curvature / max(_dot(change, precondition(change)), 1e-300)
    for move, change, curvature in history:
        beta = _dot(change, direction) / curvature
        direction.add_(move, alpha=alphas.pop() - beta)
    return direction


def _dot(left: Tensor, right: Tensor) -> float:
    return float(left.flatten() @ right.flatten())
