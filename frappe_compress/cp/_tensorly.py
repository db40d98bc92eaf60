"""The border with tensorly, whose backend is global state and which is slow to import."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from frappe_compress.cp._algebra import Factors

if TYPE_CHECKING:
    from tensorly.cp_tensor import CPTensor


@contextmanager
def _numpy_backend() -> Iterator[None]:
    import tensorly

    if tensorly.get_backend() == "numpy":
        yield
        return
    with tensorly.backend_context("numpy", local_threadsafe=True):
        yield


def parafac(tensor: Tensor, rank: int, seed: int) -> Factors:
    """Run tensorly's ``parafac`` from a random start: its SVD start can ask for terabytes."""
    from tensorly.decomposition import parafac

    scale = float(tensor.abs().max())
    if scale == 0:
        return [tensor.new_zeros(side, rank) for side in tensor.shape]
    array = (tensor / scale).cpu().numpy()
    with _numpy_backend():
        for dtype, ridge in ((array.dtype, 0.0), (np.float64, 1e-6)):
            try:
                with np.errstate(all="ignore"):
                    cp = parafac(
                        array.astype(dtype), rank, init="random", random_state=seed, l2_reg=ridge
                    )
            except np.linalg.LinAlgError:
                continue
            first, *rest = (factor.to(tensor.device) for factor in from_tensorly(cp))
            if all(factor.isfinite().all() for factor in (first, *rest)):
                return [first * scale, *rest]
    raise FloatingPointError(f"tensorly's parafac diverged at rank {rank}; use solver='als'")


def to_tensorly(factors: Factors) -> CPTensor:
    """Wrap factors as arrays of the active backend, so that tensorly's functions take them."""
    import tensorly
    from tensorly.cp_tensor import CPTensor

    arrays = [factors[0].new_ones(factors[0].shape[1]), *factors]
    if tensorly.get_backend() != "pytorch":
        arrays = [tensorly.tensor(array.cpu().numpy()) for array in arrays]
    return CPTensor((arrays[0], arrays[1:]))


def from_tensorly(cp: Any) -> Factors:
    """Return the float64 factors of a ``(weights, factors)`` pair, with the weights folded in."""
    try:
        weights, arrays = cp
        factors = [_as_double(array) for array in arrays]
        scale = 1.0 if weights is None else _as_double(weights)
        if not factors or any(f.ndim != 2 or f.shape[1] != factors[0].shape[1] for f in factors):
            raise ValueError("its factors are not matrices of one width")
        return [factors[0] * scale, *factors[1:]]
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"cp must be a CPTensor or a (weights, factors) pair: {error}") from error


def _as_double(array: Any) -> Tensor:
    if isinstance(array, Tensor):
        return array.detach().double()
    return torch.from_numpy(np.array(array, np.float64))
