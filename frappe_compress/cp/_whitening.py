"""A change of basis in which plain squared error is the error that matters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors, cholesky


def damped(covariance: Tensor, share: float) -> Tensor:
    """Add ``share`` of the mean variance to the diagonal; with no variance, return the identity."""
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
        tensor = (tensor.movedim(mode, -1) @ matrix.to(tensor.dtype)).movedim(-1, mode)
    return tensor.contiguous()


@dataclass(frozen=True)
class Whitening:
    """Cholesky factors of one covariance for each mode of a weight."""

    roots: list[Tensor]

    @classmethod
    def of(cls, covariances: Sequence[Tensor]) -> Whitening:
        return cls([cholesky(covariance.double(), 0.0) for covariance in covariances])

    def apply(self, weight: Tensor) -> Tensor:
        return multiply_modes(weight, self.roots)

    def inverses(self) -> list[Tensor]:
        """For each input mode, the matrix that whitens data (not weights) from the right."""
        return [torch.linalg.inv(root).T for root in self.roots[1:]]

    def undo(self, factors: Factors) -> Factors:
        return [
            torch.linalg.solve_triangular(root.T, factor.double(), upper=True)
            for root, factor in zip(self.roots, factors, strict=False)
        ]
