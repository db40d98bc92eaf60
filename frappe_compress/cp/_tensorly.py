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

    active = tensorly.get_backend()
    if active == "numpy":
        yield
        return
    # Not backend_context: on leaving, it makes this thread's backend that of every thread.
    tensorly.set_backend("numpy", local_threadsafe=True)
    try:
        yield
    finally:
        tensorly.set_backend(active, local_threadsafe=True)


def parafac(tensor: Tensor, rank: int, seed: int) -> Factors:
    """Run tensorly's ``parafac`` from a random start: its SVD start can ask for terabytes."""
    from tensorly.decomposition import parafac

    scale = float(tensor.abs().max())
    if scale == 0:
        return [tensor.new_zeros(side, rank) for side in tensor.shape]
    array = (tensor / scale).cpu().numpy()
    seed %= 2**32  # the most that tensorly takes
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
        factors = [f[:, None] if f.ndim == 1 else f for f in factors]  # tensorly's rank 1
        scale = 1.0 if weights is None else _as_double(weights)
        if not factors or any(f.ndim != 2 or f.shape[1] != factors[0].shape[1] for f in factors):
            raise ValueError("its factors are not matrices of one width")
        return [factors[0] * scale, *factors[1:]]
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"cp must be a CPTensor or a (weights, factors) pair: {error}") from error


def _as_double(array: Any) -> Tensor:
    tensor = array.detach() if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    if tensor.is_complex():
        raise TypeError("its values are complex")
    return tensor.double()
