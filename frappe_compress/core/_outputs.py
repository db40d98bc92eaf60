"""Finding the tensors in what a model returns."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.core._batch import Batch
from frappe_compress.core._tree import leaves


@dataclass(frozen=True)
class Answer:
    """A model's float outputs, the same before any final activation, and that activation's name."""

    values: list[Tensor]
    logits: list[Tensor]
    activations: list[str]


def all_tensors(output: Any) -> list[Tensor]:
    if isinstance(output, Answer):
        return output.logits
    if hasattr(output, "__dataclass_fields__") and not isinstance(output, Mapping):
        output = vars(output)
    return [value for value in leaves(output) if isinstance(value, Tensor)]


def output_tensors(output: Any) -> list[Tensor]:
    """The float tensors in nested tuples, lists and dicts, or in a dataclass.

    A complex tensor comes as its real and imaginary parts, along a new last axis.
    """
    floats = []
    for value in all_tensors(output):
        if value.is_complex():
            floats.append(torch.view_as_real(value.resolve_conj()))
        elif value.is_floating_point():
            floats.append(value)
    if not floats:
        kind = f"a {output.dtype} tensor" if isinstance(output, Tensor) else type(output).__name__
        raise TypeError(
            f"the model, or forward=, must return float tensors, but gave {kind}; pass "
            "forward=lambda model, batch: ... that returns the tensors that must stay the same"
        )
    return floats


def comparable(output: Any) -> list[Tensor]:
    """The float outputs; or of a model that has none, as after an ``argmax``, all as floats."""
    tensors = all_tensors(output)
    floats = any(value.is_floating_point() or value.is_complex() for value in tensors)
    return output_tensors(tensors if floats else [value.float() for value in tensors])


def outputs_on(model: nn.Module, batch: Batch) -> list[Tensor]:
    """The model's output tensors, with the same noise in every run if it draws any."""
    with same_noise():
        return output_tensors(batch.run(model))


@contextmanager
def explained(batch: Batch, name: str) -> Iterator[None]:
    """Turn whatever a first run on ``batch`` raises into an error that names the cause."""
    try:
        yield
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        if batch.forward is not None:
            raise ValueError(f"forward= failed on a batch of {name} with {cause}") from error
        raise ValueError(
            f"the model cannot run on {name} of shape {batch.describe()} ({cause}). "
            "If it takes its batch in another way, pass forward="
        ) from error
