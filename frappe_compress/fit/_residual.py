"""Finding, while a model runs, the layers whose output goes straight into a residual sum.

Such a layer can repair the error that the shortcut carries, as well as its own. Watching torch's
calls needs no tracing, so it works for any Python control flow.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

_ADDS = (torch.add, Tensor.add, Tensor.add_, Tensor.__add__, Tensor.__iadd__)
_BATCH_NORM = inspect.signature(F.batch_norm)


@dataclass
class _Branch:
    layer: nn.Module
    value: Tensor  # held so that its id stays its own
    gain: Tensor  # of each channel, from the layer's output to this value


class SumWatcher(TorchFunctionMode):
    """Follows marked outputs through batch norm, and calls ``on_sum(layer, gain, total)``.

    Attributes
    ----------
    summed
        Layers whose output reached a sum.
    leaked
        Layers whose output reached anything else. Only a first pass with ``strict`` finds them all.
    """

    def __init__(
        self, on_sum: Callable[[Any, Tensor, Tensor], None] | None = None, strict: bool = False
    ) -> None:
        super().__init__()
        self._on_sum = on_sum
        self._strict = strict
        self._branches: dict[int, _Branch] = {}
        self._used: dict[int, _Branch] = {}
        self.summed: set[nn.Module] = set()
        self.leaked: set[nn.Module] = set()

    def mark(self, layer: nn.Module, output: Tensor) -> None:
        self._branches[id(output)] = _Branch(layer, output, output.new_ones(1))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if not (self._branches or self._used):
            return result
        gives_tensor = any(isinstance(value, Tensor) for value in tree_leaves(result))
        if gives_tensor or func is Tensor.__setitem__:
            self._follow(func, args, kwargs, result)
        return result

    def _follow(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        keys = [id(value) for value in tree_leaves((args, kwargs)) if isinstance(value, Tensor)]
        self.leaked.update(self._used[key].layer for key in keys if key in self._used)
        branches = [self._branches.pop(key) for key in keys if key in self._branches]
        if not branches:
            return
        branch, *others = branches
        self.leaked.update(other.layer for other in others)
        if self._strict and branch.value is not result:
            self._used[id(branch.value)] = branch
        gain = _gain(args, kwargs) if func is F.batch_norm else None
        if gain is not None:
            self._branches[id(result)] = _Branch(branch.layer, result, branch.gain * gain)
        elif func in _ADDS and not kwargs and _two_alike(args):
            self.summed.add(branch.layer)
            if self._on_sum is not None:
                self._on_sum(branch.layer, branch.gain, result)
        else:
            self.leaked.add(branch.layer)


def _two_alike(args: tuple[Any, ...]) -> bool:
    return (
        len(args) == 2
        and all(isinstance(value, Tensor) for value in args)
        and args[0] is not args[1]
        and args[0].shape == args[1].shape
    )


def _gain(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """The slope of each channel of a batch norm, if it uses running statistics."""
    call = _BATCH_NORM.bind(*args, **kwargs)
    call.apply_defaults()
    given = call.arguments
    if given["training"] or given["running_var"] is None:
        return None
    gain: Tensor = (given["running_var"] + given["eps"]).rsqrt()
    return gain if given["weight"] is None else gain * given["weight"]
