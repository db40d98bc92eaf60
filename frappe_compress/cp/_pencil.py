"""Factors in closed form, from the eigenvectors of two slices (Leurgans, Ross and Abel, 1993)."""

from __future__ import annotations

import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors, truncated_svd


def pencil_factors(tensor: Tensor, rank: int) -> Factors | None:
    """Exact if ``tensor`` has this rank, which may not exceed its first two sides; else a guess.

    Returns None where the slices are too degenerate to tell.
    """
    cube = tensor.reshape(*tensor.shape[:2], -1).double()
    rows, columns = (_basis(cube.movedim(mode, 0).flatten(1), rank) for mode in (0, 1))
    core = torch.einsum("ijk,ia,jb->kab", cube, rows, columns)
    first, second = torch.einsum("kab,ks->sab", core, _basis(core.flatten(1), 2))
    ratio, singular = torch.linalg.solve_ex(first, second, left=False)
    if singular or not ratio.isfinite().all():
        return None
    vectors = torch.linalg.eig(ratio).eigenvectors
    outer = rows @ (vectors.real + vectors.imag)  # noise can merge two into a conjugate pair
    parts = (torch.linalg.pinv(outer) @ cube.flatten(1)).view(rank, *tensor.shape[1:])
    factors = [outer]
    for mode in range(tensor.ndim - 1):
        leading = [_basis(part.movedim(mode, 0).flatten(1), 1) for part in parts]
        factors.append(torch.cat(leading, 1))
    return factors


def _basis(matrix: Tensor, count: int) -> Tensor:
    """The leading left singular vectors."""
    vectors = truncated_svd(matrix, count)[0]
    return torch.nn.functional.normalize(vectors, dim=0, eps=1e-300)
