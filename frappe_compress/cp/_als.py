"""Alternating least squares, tuned for weights: two large modes and some small ones."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from frappe_compress.cp._algebra import (
    Factors,
    cholesky,
    contract,
    hadamard,
    khatri_rao,
    solve,
    truncated_svd,
)

# The penalty on the components' squared norms, as a share of the squared error. It vanishes with
# the error, and unlike a ridge on each factor it shrinks a component but never removes one.
PENALTY = 0.01
_WINDOW = 10  # sweeps over which progress is judged

Update = Callable[[int, Tensor, Tensor], Tensor]


def random_factors(tensor: Tensor, rank: int, seed: int) -> Factors:
    generator = torch.Generator().manual_seed(seed)
    return [
        torch.randn(side, rank, generator=generator, dtype=torch.float64).to(tensor.device)
        / side**0.5
        for side in tensor.shape
    ]


def sweep_modes(tensor: Tensor, factors: Factors, grams: list[Tensor], update: Update) -> None:
    """Replace each factor, in place, by ``update(mode, gram, right)`` of its normal equations.

    The tensor is read twice whatever its order: once for the first mode, and once to contract
    that mode away for all the others.
    """
    flat = tensor.flatten(1)

    def replace(mode: int, right: Tensor) -> None:
        factors[mode] = update(mode, hadamard(grams, mode), right.double())
        grams[mode] = factors[mode].T @ factors[mode]

    replace(0, flat @ khatri_rao([factor.to(tensor.dtype) for factor in factors[1:]]))
    partial = (flat.T @ factors[0].to(tensor.dtype)).view(*tensor.shape[1:], -1)
    for mode in range(1, tensor.ndim - 1):
        replace(mode, contract(partial, factors[mode:], 0))
        shape = (len(factors[mode]), *(1,) * (partial.ndim - 2), -1)
        partial = (partial * factors[mode].to(tensor.dtype).reshape(shape)).sum(0)
    replace(tensor.ndim - 1, partial)


def als(
    tensor: Tensor,
    rank: int,
    seed: int = 0,
    *,
    sweeps: int = 100,
    tolerance: float = 1e-4,
    penalty: float = PENALTY,
) -> Factors:
    """Fit float64 CP factors to a float32 or float64 tensor from a random start.

    It stops early once ten sweeps lower the squared error by less than the share ``tolerance``.
    """
    sides = [mode for mode in range(tensor.ndim) if tensor.shape[mode] > 1]
    sides.sort(key=lambda mode: -tensor.shape[mode])
    ones = torch.ones(1, rank, dtype=torch.float64, device=tensor.device)
    factors = [ones.expand(side, rank).clone() for side in tensor.shape]
    largest = float(tensor.abs().max())
    if largest == 0:
        return [factor * 0 for factor in factors]
    order = sides + [mode for mode in range(tensor.ndim) if mode not in sides]
    order_kept = order[: max(len(sides), 2)]
    core = tensor.permute(order).reshape([tensor.shape[mode] for mode in order_kept]) / largest
    norm = float(core.norm())
    core = core.div_(norm).contiguous()
    if core.ndim == 2:
        fitted = truncated_svd(core, rank)
    else:
        fitted = _Run(core, rank, seed, penalty).run(sweeps, tolerance)
    for mode, factor in zip(order_kept, fitted, strict=True):
        factors[mode] = factor * (largest * norm) ** (1 / len(fitted))
    return factors


class _Run:
    """ALS on a tensor of norm 1, with extrapolation and restarts (Ang, Cohen and Gillis, 2020)."""

    def __init__(self, tensor: Tensor, rank: int, seed: int, penalty: float) -> None:
        self.tensor = tensor
        self.penalty = penalty
        self.solved = random_factors(tensor, rank, seed)
        self.momentum = 0.0
        self.ridge = 0.0
        self.error = 1.0  # squared
        self.energy = 0.0  # of the components, taken one by one

    def update(self, mode: int, gram: Tensor, right: Tensor) -> Tensor:
        factor = solve(cholesky(gram, self.ridge), right)
        previous, self.solved[mode] = self.solved[mode], factor
        if mode == self.tensor.ndim - 1:
            self.energy = float((factor.square() @ gram.diagonal()).sum())
            self.error = max(1 - float((factor * right).sum()) - self.ridge * self.energy, 0.0)
        return torch.lerp(previous, factor, 1 + self.momentum)

    def run(self, sweeps: int, tolerance: float) -> Factors:
        ahead = list(self.solved)
        grams = [factor.T @ factor for factor in ahead]
        errors: list[float] = []
        momentum, ceiling = 0.5, 1.0
        for sweep in range(sweeps):
            # A strong penalty at first keeps the run out of swamps of cancelling components.
            self.ridge = self.error * self.penalty * (1 + 10 * 0.85**sweep) + 1e-12
            before = self.error + self.ridge * self.energy
            self.momentum = momentum if 1 < sweep < sweeps - 1 else 0.0
            sweep_modes(self.tensor, ahead, grams, self.update)
            if sweep and self.error + self.ridge * self.energy > before:
                ahead = list(self.solved)
                grams = [factor.T @ factor for factor in ahead]
                momentum, ceiling = momentum / 1.5, momentum
            else:
                momentum, ceiling = min(ceiling, momentum * 1.05), min(1.0, ceiling * 1.01)
            errors.append(self.error)
            if sweep >= 2 * _WINDOW and errors[-_WINDOW] - self.error <= tolerance * self.error:
                break
        return [*ahead[:-1], self.solved[-1]]
