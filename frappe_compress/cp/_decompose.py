"""Weight and rank to CP factors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import Tensor

from frappe_compress._checks import check_choice, check_rank, check_seed, check_tensor
from frappe_compress._settings import FORMS, SOLVERS
from frappe_compress._state import plain_tensors
from frappe_compress.cp._algebra import Factors, balance
from frappe_compress.cp._als import als
from frappe_compress.cp._tensorly import parafac, to_tensorly

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor


def decompose(
    weight: Any, rank: int, *, form: str = "cp3", solver: str = "als", seed: int = 0
) -> CPTensor:
    """CP-decompose a weight.

    Parameters
    ----------
    weight : torch.Tensor or numpy.ndarray
        Shape (outputs, inputs, *kernel). A matrix gets its truncated SVD.
    rank
        Number of components. It may exceed every side.
    form
        ``"cp3"`` flattens the kernel axes into one; ``"cp4"`` keeps a factor for each axis.
    solver
        ``"als"`` is our solver; ``"tensorly"`` runs ``parafac`` from a random start.

    Returns
    -------
    tensorly.cp_tensor.CPTensor
        Unit weights, and factors in which each component has the same norm in every mode. They
        are arrays of tensorly's active backend: float64 for a float64 weight, else float32.
    """
    check_choice(form, "form", FORMS)
    check_choice(solver, "solver", SOLVERS)
    rank, seed = check_rank(rank), check_seed(seed)
    with plain_tensors():
        tensor = check_tensor(weight, "weight", 2)
        return to_tensorly(fit(tensor.reshape(form_shape(tensor.shape, form)), rank, solver, seed))


def form_shape(shape: Sequence[int], form: str) -> tuple[int, ...]:
    """The shape of the tensor that ``form`` decomposes."""
    if form == "cp3" and len(shape) > 3:
        return (*shape[:2], math.prod(shape[2:]))
    return tuple(shape)


def fit(tensor: Tensor, rank: int, solver: str, seed: int) -> Factors:
    solve = partial(als, thorough=True) if solver == "als" else parafac
    factors = solve(tensor, rank, seed)
    return [factor.to(tensor.dtype) for factor in balance(factors)]
