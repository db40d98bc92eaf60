"""A change of basis in which plain squared error is the error that matters.

A vector stands for a diagonal matrix here, for modes that are too long for a full one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors, cholesky


def damped(covariance: Tensor, share: float) -> Tensor:
    """Add ``share`` of the mean variance to the diagonal; with no variance, return the identity."""
    if covariance.ndim == 1:
        mean = covariance.mean()
        return covariance + share * mean if mean > 0 else torch.ones_like(covariance)
    identity = torch.eye(len(covariance), dtype=covariance.dtype, device=covariance.device)
    mean = covariance.diagonal().mean()
    return covariance + share * mean * identity if mean > 0 else identity


def mode_covariances(covariance: Tensor, sides: Sequence[int]) -> list[Tensor]:
    """Matrices, one for each side, whose Kronecker product approximates ``covariance``."""
    trace = covariance.trace()
    matrices: list[Tensor] = []
    before = 1
    for side in sides:
        after = len(covariance) // (before * side)
        blocks = covariance.view(before, side, after, before, side, after)
        matrix = torch.einsum("aibajb->ij", blocks)
        matrices.append(matrix / trace if matrices else matrix)  # only the first keeps the scale
        before *= side
    return matrices


def multiply_modes(tensor: Tensor, matrices: Sequence[Tensor], first: int = 0) -> Tensor:
    """Multiply mode ``first + n`` by ``matrices[n]`` from the right."""
    for mode, matrix in enumerate(matrices, first):
        multiply = torch.mul if matrix.ndim == 1 else torch.matmul
        tensor = multiply(tensor.movedim(mode, -1), matrix.to(tensor.dtype)).movedim(-1, mode)
    return tensor.contiguous()


@dataclass(frozen=True)
class Whitening:
    """Cholesky factors of one covariance for each mode of a weight."""

    roots: list[Tensor]

    @classmethod
    def of(cls, covariances: Sequence[Tensor]) -> Whitening:
        return cls([_root(covariance.double()) for covariance in covariances])

    def apply(self, weight: Tensor) -> Tensor:
        return multiply_modes(weight, self.roots)

    def inverses(self) -> list[Tensor]:
        """For each input mode, the matrix that whitens data (not weights) from the right."""
        return [torch.linalg.inv(root).T for root in self.roots[1:]]

    def undo(self, factors: Factors, first: int = 0) -> Factors:
        """The weight's own factors, from the whitened ones of the modes from ``first`` on."""
        plain = []
        for root, factor in zip(self.roots[first:], factors, strict=True):
            if root.ndim == 1:
                plain.append(factor.double() / root[:, None])
            else:
                plain.append(torch.linalg.solve_triangular(root.T, factor.double(), upper=True))
        return plain


def _root(covariance: Tensor) -> Tensor:
    return covariance.sqrt() if covariance.ndim == 1 else cholesky(covariance, 0.0)
