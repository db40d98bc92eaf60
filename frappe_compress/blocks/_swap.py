"""Putting blocks into a model, and taking them out again."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# A block takes over these very dictionaries, so hooks keep firing and their handles keep working.
_HOOKS = (
    "_forward_pre_hooks",
    "_forward_pre_hooks_with_kwargs",
    "_forward_hooks",
    "_forward_hooks_with_kwargs",
    "_forward_hooks_always_called",
    "_backward_pre_hooks",
    "_backward_hooks",
    "_is_full_backward_hook",
)


def norm_hooks(layer: nn.Module) -> list[Any]:
    """The hooks by which old-style weight norm and spectral norm set the layer's weight."""
    hooks = layer._forward_pre_hooks.values()
    return [hook for hook in hooks if isinstance(hook, WeightNorm | SpectralNorm)]


def swap(
    model: nn.Module,
    blocks: Mapping[Any, nn.Module],
    undo: ExitStack,
) -> None:
    """Replace each layer under all of its names. Closing ``undo`` reverses every change."""
    for layer, block in blocks.items():
        for name in _HOOKS:
            setattr(block, name, getattr(layer, name))
        if norms := norm_hooks(layer):
            kept = (item for item in layer._forward_pre_hooks.items() if item[1] not in norms)
            block._forward_pre_hooks = OrderedDict(kept)
    relink(model, blocks, undo)


def relink(model: nn.Module, blocks: Mapping[Any, nn.Module], undo: ExitStack) -> None:
    """The same, but every module keeps its own hooks."""
    for parent in list(model.modules()):
        for name, child in list(parent._modules.items()):
            if child is not None and child in blocks:
                undo.callback(parent._modules.__setitem__, name, child)
                parent._modules[name] = blocks[child]


def update_optimizer(
    optimizer: torch.optim.Optimizer, blocks: Mapping[Any, nn.Module], undo: ExitStack
) -> None:
    """Put the new parameters where the old ones stood: weights for weights, bias for bias."""
    heirs: dict[Any, list[nn.Parameter]] = {}
    for layer, block in blocks.items():
        old = {name.rpartition(".")[2]: p for name, p in layer.named_parameters()}
        heirs.update({parameter: [] for parameter in layer.parameters()})
        weight = old.get("weight", max(old.values(), key=Tensor.numel))  # a norm renames it
        for name, parameter in block.named_parameters():
            heirs[old.get(name.rpartition(".")[2], weight)].append(parameter)
    for group in optimizer.param_groups:
        parameters = group["params"]
        if (names := group.get("param_names")) is not None:
            undo.callback(names.__setitem__, slice(None), list(names))
            names[:] = [
                f"{name}.{index}" if old_one in heirs else name
                for name, old_one in zip(names, parameters, strict=True)
                for index in range(len(heirs.get(old_one, [old_one])))
            ]
        undo.callback(parameters.__setitem__, slice(None), list(parameters))
        parameters[:] = [new for old_one in parameters for new in heirs.get(old_one, [old_one])]
    # In older releases of torch, Adagrad makes a parameter's state only in its constructor.
    born = [new for group in optimizer.param_groups for new in group["params"]]
    born = [new for new in born if new not in optimizer.state]
    if isinstance(optimizer, torch.optim.Adagrad) and born:
        options = {key: optimizer.defaults[key] for key in ("initial_accumulator_value", "fused")}
        for newcomer, state in torch.optim.Adagrad(born, **options).state.items():
            undo.callback(optimizer.state.pop, newcomer)
            optimizer.state[newcomer] = state
    stale: Iterable[Any] = heirs
    if isinstance(optimizer, torch.optim.LBFGS):  # it keeps all parameters in one flat vector
        stale = optimizer.state
        undo.callback(setattr, optimizer, "_numel_cache", None)
        optimizer._numel_cache = None
    for key in optimizer.state.keys() & stale:
        undo.callback(optimizer.state.__setitem__, key, optimizer.state[key])
        del optimizer.state[key]


@contextmanager
def swapped(model: nn.Module, blocks: Mapping[Any, nn.Module]) -> Iterator[None]:
    """Hold the blocks in the model for the length of a ``with``."""
    with ExitStack() as undo:
        swap(model, blocks, undo)
        yield


def call_dense(layer: nn.Module, input: Tensor, *args: Any, **kwargs: Any) -> Tensor:
    """The layer's own ``forward``, even while it is rerouted."""
    return cast(Tensor, type(layer).forward(layer, input, *args, **kwargs))


@contextmanager
def rerouted(forwards: Mapping[Any, Callable[..., Any]]) -> Iterator[None]:
    """Call other functions in place of some layers' ``forward``; attributes and hooks stay."""
    try:
        for layer, forward in forwards.items():
            vars(layer)["forward"] = forward
        yield
    finally:
        for layer in forwards:
            vars(layer).pop("forward", None)
