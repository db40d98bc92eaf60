"""Whether a float file gives a model's outputs, but for rounding."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial

import torch
from torch import Tensor, nn

from frappe_compress._state import same_noise
from frappe_compress.core import Batch, all_tensors
from frappe_compress.model import float_dtypes

_NOISE = 0.25  # of an input's deviation
_SIGMOID_ERROR = 3e-7  # of onnxruntime's approximation


def as_numbers(tensors: Sequence[Tensor], copy: bool = False) -> list[Tensor]:
    """On the CPU, as floats."""
    parts = (torch.view_as_real(v.resolve_conj()) if v.is_complex() else v for v in tensors)
    return [value.detach().to("cpu", torch.float32, copy=copy) for value in parts]


def answer(model: nn.Module, batch: Batch, seed: int = 0) -> list[Tensor]:
    with same_noise(seed):
        return as_numbers(all_tensors(batch.run(model)), copy=True)


def _noise_like(value: Tensor, generator: torch.Generator) -> Tensor:
    """From -1 to 1."""
    return 2 * torch.rand(value.shape, generator=generator, device="cpu").to(value.device) - 1


def _with_noise(generator: torch.Generator, value: Tensor) -> Tensor:
    """Within the range that it has. A constant one, such as zeros, gets a range."""
    is_picture = value.dtype == torch.uint8 and value.ndim > 2
    if not (value.is_floating_point() or is_picture) or not value.numel():
        return value
    values, noise = value.float(), _noise_like(value, generator)
    low, high = values.aminmax()
    if low < high:
        return (values + 2 * _NOISE * values.std() * noise).clamp(low, high).to(value.dtype)
    top = 255 if is_picture else 1
    return (noise.abs() * (low if low else top)).to(value.dtype)


def with_noise(batch: Batch, seed: int) -> Batch:
    """Flat or repeated inputs would hide faults."""
    return batch.map(partial(_with_noise, torch.Generator("cpu").manual_seed(seed)))


class Case:
    """A batch like the given one, and the model's outputs. It raises if the model cannot run."""

    def __init__(self, model: nn.Module, batch: Batch) -> None:
        self._model = model
        self.batch = with_noise(batch, 0)
        self.wanted: list[Tensor] = []
        with suppress(Exception):  # its floats may stand for indices
            self.wanted = answer(model, self.batch)
        if not self.is_telling:
            self.batch, self.wanted = batch, answer(model, batch)
        rounding = max((torch.finfo(dtype).eps for dtype in float_dtypes(model)), default=0.0)
        self.tolerance = max(1e-3, 30 * rounding)

    @property
    def is_telling(self) -> bool:
        return any(value.isfinite().any() for value in self.wanted)

    @cached_property
    def _slack(self) -> list[Tensor]:
        """How far each output moves when the inputs hardly do, as an argmax does near a tie."""

        def nudged(sign: int, generator: torch.Generator, value: Tensor) -> Tensor:
            if not value.is_floating_point():
                return value
            size = sign * self.tolerance / 10 * (value.abs() + value.abs().mean())
            return (value + size * _noise_like(value, generator)).to(value.dtype)

        slack = [torch.zeros_like(value) for value in self.wanted]
        for seed, sign in ((0, 1), (0, -1), (1, 1), (1, -1)):
            generator = torch.Generator("cpu").manual_seed(seed + 1)
            with suppress(Exception):
                moved = answer(self._model, self.batch.map(partial(nudged, sign, generator)))
                pairs = zip(slack, moved, self.wanted, strict=True)
                slack = [most.fmax(2 * (new - old).abs()) for most, new, old in pairs]
        return slack

    def fault(self, outputs: Sequence[Tensor]) -> str | None:
        """In words, how the first wrong one of a file's ``outputs`` differs."""
        if len(outputs) != len(self.wanted):
            return f"it has {len(outputs)} outputs, and the model {len(self.wanted)}"
        for place, (got, wanted) in enumerate(zip(as_numbers(outputs), self.wanted, strict=True)):
            name = f"output {place}" if len(outputs) > 1 else "its output"
            if got.shape != wanted.shape:
                return f"{name} has the shape {tuple(got.shape)}, not {tuple(wanted.shape)}"
            off = excess(got, wanted, self.tolerance)
            if off and excess(got, wanted, self.tolerance, self._slack[place]):
                return f"{name} is up to {100 * off:.3g}% off"
        return None


def excess(got: Tensor, wanted: Tensor, tolerance: float, slack: Tensor | float = 0.0) -> float:
    """The relative error of the whole, or else of the worst slice, if it is past ``tolerance``.

    Each slice along each axis has its own scale, since scores may stand beside coordinates.
    """
    if not wanted.numel():
        return 0.0
    known = wanted.isfinite()
    error = (got - wanted).abs_().sub_(slack).clamp_min_(0).nan_to_num_(torch.inf)
    if not known.all():
        error, wanted = error.where(known, 0), wanted.where(known, 0)
    low, high = wanted.aminmax()
    floor = tolerance / 50 * _rms(wanted) + (_SIGMOID_ERROR if -1 <= low <= high <= 1 else 0)
    scales = [(_rms(error), wanted.std() if low < high else _rms(wanted))]
    if wanted.ndim > 1:
        for axis in range(wanted.ndim):
            others = [other for other in range(wanted.ndim) if other != axis]
            scales.append((_rms(error, others), _rms(wanted, others)))
    for size, scale in scales:
        wrong = size > tolerance * scale + floor
        if wrong.any():
            return float((size / (scale + floor)).where(wrong, 0).max())
    return 0.0


def _rms(values: Tensor, axes: Sequence[int] | None = None) -> Tensor:
    norms: Tensor = torch.linalg.vector_norm(values, dim=axes)
    return norms / math.sqrt(values.numel() / norms.numel())
