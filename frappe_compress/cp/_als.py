"""Alternating least squares, tuned for weights: two large modes and some small ones."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from frappe_compress.cp._algebra import (
    Factors,
    cholesky,
    contract,
    hadamard,
    khatri_rao,
    rebuild,
    solve,
    truncated_svd,
)
from frappe_compress.cp._pencil import pencil_factors

# The penalty on the components' squared norms, as a share of the squared error. It vanishes with
# the error, and unlike a ridge on each factor it shrinks a component but never removes one.
PENALTY = 0.01
_MANY = 192  # components, from which a rough fit solves its systems in the tensor's own precision
_MOMENTUM = 0.5  # at the start of a run
_WINDOW = 10  # iterations over which progress is judged
_NEAR_EXACT = 0.25  # squared error below which a tensor may truly have the rank asked for

Update = Callable[[int, Tensor, Tensor], Tensor]


def random_factors(tensor: Tensor, rank: int, seed: int) -> Factors:
    generator = torch.Generator("cpu").manual_seed(seed % 2**64)
    factors = []
    for side in tensor.shape:
        noise = torch.randn(side, rank, generator=generator, dtype=torch.float64, device="cpu")
        factors.append(noise.to(tensor.device) / side**0.5)
    return factors


def update_modes(tensor: Tensor, factors: Factors, grams: list[Tensor], update: Update) -> None:
    """Replace each factor, in place, by ``update(mode, gram, right)`` of its normal equations.

    The tensor is read twice whatever its order: once for the first mode, and once to contract
    that mode away for all the others.
    """
    flat = tensor.flatten(1)

    def replace(mode: int, right: Tensor) -> None:
        factors[mode] = update(mode, hadamard(grams, mode), right.to(factors[mode].dtype))
        grams[mode] = factors[mode].T @ factors[mode]

    replace(0, flat @ khatri_rao([factor.to(tensor.dtype) for factor in factors[1:]]))
    rest = (flat.T @ factors[0].to(tensor.dtype)).view(*tensor.shape[1:], -1)
    for mode in range(1, tensor.ndim - 1):
        replace(mode, contract(rest, factors[mode:], 0))
        shape = (len(factors[mode]), *(1,) * (rest.ndim - 2), -1)
        rest = (rest * factors[mode].to(tensor.dtype).reshape(shape)).sum(0)
    replace(tensor.ndim - 1, rest)


def als(
    tensor: Tensor,
    rank: int,
    seed: int = 0,
    *,
    iterations: int = 100,
    tolerance: float = 1e-4,
    penalty: float = PENALTY,
    thorough: bool = False,
) -> Factors:
    """Fit float64 CP factors to a float32 or float64 tensor from a random start.

    It stops early once ten iterations lower the squared error by less than the share ``tolerance``.
    With ``thorough``, a close fit is checked against a second run from closed-form factors.
    """
    ones = torch.ones(1, rank, dtype=torch.float64, device=tensor.device)
    factors = [ones.expand(side, rank).clone() for side in tensor.shape]
    largest = float(tensor.abs().max())
    if largest == 0:
        return [factor * 0 for factor in factors]
    # The core has the longest modes first, none of length 1 unless it needs them, and norm 1.
    order = sorted(range(tensor.ndim), key=lambda mode: -tensor.shape[mode])
    long_modes = sum(side > 1 for side in tensor.shape)
    modes = order[: max(long_modes, 2)]
    core = tensor.permute(order).reshape([tensor.shape[mode] for mode in modes]) / largest
    norm = float(core.norm())
    core = core.div_(norm).contiguous()
    if core.ndim == 2:
        fitted = truncated_svd(core, rank)
    else:
        dtype = torch.float64 if thorough or rank < _MANY else core.dtype
        start = [factor.to(dtype) for factor in random_factors(core, rank, seed)]
        fitted, error = _Run(core, seed, penalty, start).fit(iterations, tolerance)
        if thorough and 1 < rank <= core.shape[1] and error < _NEAR_EXACT:
            closer = _from_pencil(core, rank, seed, penalty, error, iterations, tolerance)
            fitted = closer or fitted
    for mode, factor in zip(modes, fitted, strict=True):
        factors[mode] = factor.double() * (largest * norm) ** (1 / len(fitted))
    return factors


def _from_pencil(
    core: Tensor,
    rank: int,
    seed: int,
    penalty: float,
    to_beat: float,
    iterations: int,
    tolerance: float,
) -> Factors | None:
    """A fit from closed-form factors, if its squared error is below ``to_beat``."""
    start = pencil_factors(core, rank)
    if start is None:
        return None
    # Try it briefly first, since on most weights this start is worse than the random one.
    early, early_error = _Run(core, seed, penalty, start, 0.0).fit(_WINDOW, tolerance)
    if not early_error < to_beat:
        return None
    late, late_error = _Run(core, seed, penalty, early, early_error).fit(iterations, tolerance)
    return late if late_error < early_error else early


class _Run:
    """ALS on a tensor of norm 1, with extrapolation and restarts (Ang, Cohen and Gillis, 2020)."""

    def __init__(
        self, tensor: Tensor, seed: int, penalty: float, start: Factors, error: float = 1.0
    ) -> None:
        self.tensor = tensor
        self.seed = seed
        self.penalty = penalty
        self.solved = list(start)
        # With less ridge, rounding in the large products would be amplified without bound.
        self.floor = 50 * torch.finfo(tensor.dtype).eps
        self.momentum = 0.0
        self.ridge = 0.0
        self.error = error  # squared
        self.energy = 0.0  # of the components, taken one by one

    def update(self, mode: int, gram: Tensor, right: Tensor) -> Tensor:
        factor = solve(cholesky(gram, self.ridge), right)
        previous = self.solved[mode]
        self.solved[mode] = factor
        if mode == self.tensor.ndim - 1:
            self.energy = float((factor.square() @ gram.diagonal()).sum())
            self.error = abs(1 - float((factor * right).sum()) - self.ridge * self.energy)
        return torch.lerp(previous, factor, 1 + self.momentum)

    def fit(self, iterations: int, tolerance: float) -> tuple[Factors, float]:
        """Return the best factors, and their squared error."""
        errors: list[float] = []  # since the last revival
        best = list(self.solved)
        least = math.inf
        momentum, ceiling = _MOMENTUM, 1.0
        restart = True
        for iteration in range(iterations):
            if restart:
                ahead = list(self.solved)
                grams = [factor.T @ factor for factor in ahead]
            # Begin with a strong penalty: once components cancel each other, ALS barely moves.
            self.ridge = self.error * self.penalty * (1 + 10 * 0.85**iteration) + self.floor
            before = self.error + self.ridge * self.energy
            extrapolating = len(errors) > 1 and iteration < iterations - 1
            self.momentum = momentum if extrapolating else 0.0
            update_modes(self.tensor, ahead, grams, self.update)
            after = self.error + self.ridge * self.energy
            restart = bool(errors) and after > before
            if restart:
                ceiling = momentum
                momentum /= 1.5
            else:
                momentum = min(ceiling, momentum * 1.05)
                ceiling = min(1.0, ceiling * 1.01)
            if self.error <= least + self.floor:
                best = [*ahead[:-1], self.solved[-1]]
                least = min(least, self.error)
            errors.append(self.error)
            if len(errors) % _WINDOW:
                continue
            progress = 1 - self.error / (errors[-_WINDOW] or 1)
            if progress < 0.2 and iteration < iterations - _WINDOW and self.revive():
                errors = []
                momentum, ceiling = _MOMENTUM, 1.0
                restart = True
            elif progress <= tolerance or errors[-_WINDOW] < self.floor:
                break
        return best, least

    def revive(self) -> bool:
        """Move components that the others make redundant to what is still unexplained."""
        if not self.penalty or self.error < self.floor:
            return False
        outer = self.solved[0]
        lower = cholesky(hadamard([factor.T @ factor for factor in self.solved], 0), self.floor)
        worth = outer.square().sum(0) / torch.cholesky_inverse(lower).diagonal()
        residual = self.tensor - rebuild([f.to(self.tensor.dtype) for f in self.solved])
        self.seed += 1
        gain = rebuild(als(residual, 1, self.seed, iterations=5)).square().sum()
        # Of two equal components each looks redundant, but one is needed. So only half move.
        count = math.ceil(int((worth < gain).sum()) / 2)
        if not count:
            return False
        idle = worth.argsort()[:count]
        self.solved = [factor.clone() for factor in self.solved]
        replacements = als(residual, count, self.seed, iterations=5)
        for factor, fresh in zip(self.solved, replacements, strict=True):
            factor[:, idle] = fresh.to(factor)
        return True
