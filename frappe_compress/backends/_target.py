"""A back end and a precision: where a model runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._state import seeded
from frappe_compress.backends._clock import Timer, timed
from frappe_compress.blocks import Dense
from frappe_compress.core import Batch
from frappe_compress.model import Call, swapped

FLOAT, INT8 = PRECISIONS = ("float32", "int8")  # of a file
BFLOAT16 = "bfloat16"  # in which a runtime may run a float file

Around = Callable[[], Any]  # gives a context that a model must be in whenever it runs


class Target(ABC):
    """``name`` is the user's word for it."""

    name: str
    precision: str

    def require(self, purpose: str) -> None:  # noqa: B027
        """Raise unless this machine has it."""

    @abstractmethod
    def version(self) -> str: ...

    def width(self, layer: Dense, rank: int) -> int:
        """The channels that a block of this rank has when it runs."""
        return rank

    @abstractmethod
    def layer_timers(self, original: Any, modules: Sequence[Any], call: Call) -> list[Timer]:
        """For a plain dense layer, or the model's ``original`` of it, and the blocks after it."""

    def layer_times(self, times: list[float]) -> list[float]:
        """The modules' own times, from those of ``layer_timers``."""
        return times

    @abstractmethod
    def model_timers(self, model: nn.Module, batch: Batch) -> Callable[[Any, Around], Timer]:
        """A function that gives the timer of ``model`` with some blocks, of any weights."""


def made_up_inputs(call: Call) -> Tensor:
    with seeded(0):
        return torch.rand(call.before, device="cpu")


def device_of(model: nn.Module) -> torch.device:
    return next((p.device for p in model.parameters()), torch.device("cpu"))


@dataclass(frozen=True)
class Torch(Target):
    """Modules as they are, in eager torch."""

    name = "torch"
    precision = FLOAT

    def version(self) -> str:
        return str(torch.__version__)

    def layer_timers(self, original: Any, modules: Sequence[Any], call: Call) -> list[Timer]:
        weight = original.weight
        inputs = made_up_inputs(call).to(weight)
        if call.channels_last:
            inputs = inputs.movedim(1, -1).contiguous().movedim(-1, 1)
        runs = [partial(module.forward, inputs) for module in (original, *modules[1:])]
        return [partial(timed, run, weight.device) for run in runs]

    def model_timers(self, model: nn.Module, batch: Batch) -> Callable[[Any, Around], Timer]:
        def run(blocks: Any, around: Around) -> float:
            with around(), swapped(model, blocks):
                return timed(partial(batch.map(torch.clone).call, model), device_of(model))

        return lambda blocks, around: partial(run, blocks, around)
