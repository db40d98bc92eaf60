"""What can be evaluated: a torch model, with or without blocks, or a file."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from frappe_compress.core import Answer, Batch, answer_on
from frappe_compress.model import intercepted, named_layers, swapped


class Runnable(Protocol):
    @property
    def is_trained(self) -> bool:
        """Whether it has learnt since it was fitted, which makes its loss harder to estimate."""

    def output(self, batch: Batch) -> Any:
        """In the form that the model gives it."""

    def answer(self, batch: Batch) -> Answer: ...

    def as_module(self) -> AbstractContextManager[nn.Module]:
        """For a user's metric, which calls it as it would call the model."""

    def ruined(self) -> Runnable:
        """The same with its values shuffled, which any judge must reject."""


def shuffled(values: Tensor) -> Tensor:
    generator = torch.Generator("cpu").manual_seed(0)
    order = torch.randperm(values.numel(), generator=generator, device="cpu")
    return values.flatten()[order.to(values.device)].view(values.shape)


@dataclass(frozen=True, eq=False)
class TorchModel:
    """``model`` in its current mode, which holds the ``blocks`` only while it runs."""

    model: nn.Module
    blocks: Mapping[Any, nn.Module] = field(default_factory=dict)
    is_ruined: bool = False
    is_trained: bool = False

    @contextmanager
    def as_module(self) -> Iterator[nn.Module]:
        with swapped(self.model, self.blocks):
            layers = set(named_layers(self.model).values()) if self.is_ruined else ()
            with intercepted(layers, lambda layer, forward, input: shuffled(forward(input))):
                yield self.model

    def output(self, batch: Batch) -> Any:
        with self.as_module() as model:
            return batch.run(model)

    def answer(self, batch: Batch) -> Answer:
        with self.as_module() as model:
            return answer_on(model, batch)

    def ruined(self) -> TorchModel:
        return replace(self, is_ruined=True)
