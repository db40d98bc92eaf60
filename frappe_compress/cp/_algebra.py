"""Small operations on lists of CP factors, each of shape (side, rank)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

Factors = list[Tensor]


def khatri_rao(factors: Sequence[Tensor]) -> Tensor:
    """Column-wise Kronecker product; the last factor's index runs fastest."""
    product = factors[-1]
    for factor in reversed(factors[:-1]):
        product = (factor[:, None] * product).flatten(0, 1)
    return product


def rebuild(factors: Sequence[Tensor]) -> Tensor:
    return (factors[0] @ khatri_rao(factors[1:]).T).reshape([len(f) for f in factors])


def hadamard(matrices: Sequence[Tensor], skip: int) -> Tensor:
    first, *rest = (matrix for index, matrix in enumerate(matrices) if index != skip)
    for matrix in rest:
        first = first * matrix
    return first


def contract(partial: Tensor, factors: Sequence[Tensor], keep: int) -> Tensor:
    """Contract ``partial`` (side₀, side₁, ..., rank) with every factor but one, by column."""
    for mode in reversed(range(len(factors))):
        if mode != keep:
            trailing = (1,) * (partial.ndim - mode - 2)
            factor = factors[mode].to(partial.dtype)
            partial = (partial * factor.reshape(len(factor), *trailing, -1)).sum(mode)
    return partial


def cholesky(gram: Tensor, ridge: float) -> Tensor:
    """Factor ``gram`` with its diagonal raised by the share ``ridge``, or more if it must be."""
    diagonal = gram.diagonal()
    floor = diagonal.max() * 1e-14 + 1e-200
    while True:
        raised = gram.clone()
        raised.diagonal().add_(diagonal * ridge + floor)
        lower, failed = torch.linalg.cholesky_ex(raised)
        if not failed:
            return cast(Tensor, lower)
        if ridge > 1:
            raise FloatingPointError("the decomposition met non-finite values")
        ridge = max(ridge * 100, 1e-10)


def solve(lower: Tensor, right: Tensor) -> Tensor:
    """Return ``right @ inverse(lower @ lower.T)``."""
    half = torch.linalg.solve_triangular(lower.T, right.to(lower.dtype), upper=True, left=False)
    return cast(Tensor, torch.linalg.solve_triangular(lower, half, upper=False, left=False))


def balance(factors: Sequence[Tensor]) -> Factors:
    """Give each component the same norm in every mode, strongest component first.

    A component that is zero would get no gradient. It stays zero in the first factor alone.
    """
    norms = torch.stack([factor.double().norm(dim=0) for factor in factors])
    share = norms.log().mean(0).exp()
    dead = ~(share > share.max() * 1e-6)
    spare = float(share.max()) * 0.1 or 0.1
    generator = torch.Generator("cpu").manual_seed(0)
    order = share.argsort(descending=True, stable=True)
    balanced = []
    for mode, (factor, norm) in enumerate(zip(factors, norms, strict=True)):
        scaled = factor * (share / norm)
        noise = torch.randn(
            len(factor), int(dead.sum()), generator=generator, dtype=torch.float64, device="cpu"
        )
        size = spare / math.sqrt(len(factor)) if mode else 0.0
        scaled[:, dead] = noise.to(scaled) * size
        balanced.append(scaled[:, order].to(factor.dtype))
    return balanced


def truncated_svd(matrix: Tensor, rank: int) -> Factors:
    """The best two factors of ``matrix``, padded with zeros past its own rank."""
    if matrix.shape[0] > matrix.shape[1]:
        return truncated_svd(matrix.T, rank)[::-1]
    matrix = matrix.double()
    rising = torch.linalg.eigh(matrix @ matrix.T).eigenvectors
    basis = rising.flip(1)[:, :rank]
    basis = torch.nn.functional.pad(basis, (0, rank - basis.shape[1]))
    return [basis, matrix.T @ basis]
