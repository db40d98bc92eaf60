"""How hard to train: a model that is nearly right already is harmed by a short, strong run."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from frappe_compress.core import Batch

_FULL_RATE = 0.02  # of a tensor's scale, at the peak of the schedule
_CAUTION = 3
_UNIT_STEPS = 25  # a run this long peaks at the linearised step; a longer one can settle from more


@dataclass(frozen=True)
class Pace:
    """What a few batches say of the starting point.

    Attributes
    ----------
    linearised_step_size
        The relative step that would remove the whole loss, were the loss linear.
    steady
        Whether the loss is lower without batch statistics and dropout.
    """

    linearised_step_size: float
    steady: bool

    @classmethod
    def measure(
        cls, model: nn.Module, loss: Callable[[Batch], Tensor], batches: Sequence[Batch]
    ) -> Pace:
        layers = noisy_layers(model)
        start = copy.deepcopy(model.state_dict())
        with torch.no_grad():
            noisy = sum(float(loss(batch)) for batch in batches)
        model.load_state_dict(start)  # that moved the running statistics
        calm = slope = 0.0
        for layer in layers:
            layer.training = False
        for batch in batches:
            value = loss(batch)
            value.backward()
            calm += value.item()
            for parameter in model.parameters():
                if parameter.grad is not None:
                    slope += scale(parameter) * float(parameter.grad.float().abs().sum())
            model.zero_grad()
        for layer in layers:
            layer.training = True
        linearised_step_size = calm / slope if calm > 0 and 0 < slope < math.inf else math.inf
        return cls(linearised_step_size, steady=calm < noisy)

    def apply(self, model: nn.Module, steps: int, classifier: bool, follows: bool) -> float:
        """Return the peak rate as a share of each tensor's scale, and switch off noise that harms.

        A classifier in a strong run keeps its batch statistics and dropout, which regularise it.
        One that ``follows`` its teacher's features is harmed by all noise, even that of steps.
        """
        rate = self.linearised_step_size * math.sqrt(steps / _UNIT_STEPS)
        if self.steady and (rate < _FULL_RATE / 2 or follows or not classifier):
            for layer in noisy_layers(model):
                layer.training = False
        return min(rate / _CAUTION, _FULL_RATE / 2) if follows else min(rate, _FULL_RATE)


def scale(parameter: Tensor) -> float:
    """A size for the parameter. Biases may start at zero, so their size has a floor."""
    size = float(parameter.detach().float().square().mean().sqrt())
    return max(size, 0.1) if parameter.ndim < 2 else size or 0.01


def is_noisy(module: nn.Module) -> bool:
    """Whether training mode makes the module's output depend on chance or on the batch."""
    name = type(module).__name__
    return isinstance(module, _BatchNorm | _DropoutNd) or name in ("StochasticDepth", "DropPath")


def noisy_layers(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if module.training and is_noisy(module)]
