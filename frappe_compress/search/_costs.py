"""What a layer, or the whole model, costs at a rank. It knows nothing of losses or budgets."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

from torch import nn

from frappe_compress.blocks import Choice, Dense, Layout
from frappe_compress.model import Profile, count_parameters


class Costs(Protocol):
    """Costs in one unit. They need not be whole, rise with the rank, or add up to the total."""

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        """The cost of a block in place of ``layer``, or with None of the layer itself."""

    def total(self, choices: Mapping[Dense, Choice]) -> float: ...


class _Counted:
    """Costs that add up."""

    dense: float

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        raise NotImplementedError

    def total(self, choices: Mapping[Dense, Choice]) -> float:
        total = self.dense
        for layer, choice in choices.items():
            total += self.layer(layer, choice) - self.layer(layer, None)
        return total


class Parameters(_Counted):
    def __init__(self, model: nn.Module) -> None:
        self.dense = count_parameters(model)

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        if choice is None:
            return count_parameters(layer)
        rank, form = choice
        bias = 0 if layer.bias is None else layer.bias.numel()
        return rank * Layout.of(layer, form).weights_per_rank + bias


class Macs(_Counted):
    def __init__(self, profile: Profile, samples: int) -> None:
        self.dense = profile.macs / samples
        self._profile = profile
        self._samples = samples
        self._per_rank: dict[tuple[Dense, str], int] = {}

    def layer(self, layer: Dense, choice: Choice | None) -> float:
        if choice is None:
            return self._profile.macs_of(layer) / self._samples
        rank, form = choice
        if (layer, form) not in self._per_rank:
            self._per_rank[layer, form] = self._profile.macs_per_rank(layer, form)
        return rank * self._per_rank[layer, form] / self._samples
