"""Argument checks shared by the whole package."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, SupportsFloat

import numpy as np
import torch
from torch import Tensor

from frappe_compress._limits import MAX_ELEMENTS, MAX_ORDER, MAX_RANK


def check_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number of at least {least}, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    return int(value)


def check_rank(value: Any, name: str = "rank") -> int:
    rank = check_count(value, name)
    if rank > MAX_RANK:
        raise ValueError(f"{name} is {rank}, above the limit of {MAX_RANK}; choose a lower one")
    return rank


def check_seed(value: Any) -> int:
    seed = check_count(value, "seed", 0)
    if seed >= 2**64:
        raise ValueError(f"seed must be below 2**64, got {seed}")
    return seed


def check_drop(value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, SupportsFloat):
        raise TypeError(f"drop must be a number of accuracy points, got {value!r}")
    if not 0 <= float(value) < math.inf:
        raise ValueError(f"drop must be finite and not negative, got {value}")


def check_choice(value: Any, name: str, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_model(model: Any, name: str = "model") -> None:
    if not isinstance(model, torch.nn.Module):
        raise TypeError(f"{name} must be a torch.nn.Module, got {type(model).__name__}")


def check_size(shape: Sequence[int], name: str) -> None:
    if math.prod(shape) > MAX_ELEMENTS:
        raise ValueError(
            f"{name} has {math.prod(shape):,} elements, above the limit of {MAX_ELEMENTS:,}"
        )


def check_tensor(value: Any, name: str, least_order: int) -> Tensor:
    """Return ``value`` as a finite, detached float32 or float64 tensor. It may share memory."""
    if not isinstance(value, Tensor):
        value = np.asarray(value)
        if value.dtype.kind not in "biuf":
            raise TypeError(f"{name} must be an array of real numbers, got dtype {value.dtype}")
    elif value.is_complex():
        raise TypeError(f"{name} must be an array of real numbers, got dtype {value.dtype}")
    shape = tuple(value.shape)
    if 0 in shape:
        raise ValueError(f"{name} is empty: its shape is {shape}")
    if not least_order <= len(shape) <= MAX_ORDER:
        raise ValueError(
            f"{name} must have order {least_order} to {MAX_ORDER}, "
            f"but shape {shape} has order {len(shape)}"
        )
    check_size(shape, name)
    if isinstance(value, np.ndarray):
        single = value.dtype.kind == "f" and value.itemsize <= 4
        value = torch.from_numpy(np.array(value, np.float32 if single else np.float64, order="C"))
    tensor: Tensor = value.detach().to_dense()
    if tensor.dtype != torch.float64:
        tensor = tensor.float()
    bad = tensor.numel() - int(tensor.isfinite().sum())
    if bad:
        raise ValueError(
            f"{name} has {bad:,} NaN or infinite values; fill them first, as with numpy.nan_to_num"
        )
    return tensor
