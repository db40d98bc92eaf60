"""Keeping an optimizer right when layers are replaced."""

from __future__ import annotations

import gc
import itertools
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn

Heirs = dict[Any, list[nn.Parameter]]  # for each old parameter, those that take its place


def update_optimizers(blocks: Mapping[Any, nn.Module], undo: ExitStack) -> None:
    """Update every optimizer that trains a replaced layer, or its block would never be trained.

    A parameter does not know its optimizers, so they are looked for among all live objects.
    """
    replaced = {id(parameter) for layer in blocks for parameter in layer.parameters()}
    kinds = [torch.optim.Optimizer]
    for kind in kinds:
        kinds += kind.__subclasses__()
    live = gc.get_objects() if replaced else []
    # There may be millions, so no Python code runs for each.
    is_optimizer = map(set(map(id, kinds)).__contains__, map(id, map(type, live)))
    for optimizer in itertools.compress(live, is_optimizer):
        groups = vars(optimizer).get("param_groups", ())  # a wrapper has none of its own
        if any(id(parameter) in replaced for group in groups for parameter in group["params"]):
            update_optimizer(optimizer, blocks, undo)


def update_optimizer(
    optimizer: torch.optim.Optimizer, blocks: Mapping[Any, nn.Module], undo: ExitStack
) -> None:
    """Put the new parameters where the old ones stood: weights for weights, bias for bias."""
    heirs: Heirs = {}
    for layer, block in blocks.items():
        heirs |= _heirs(layer, block)
    for group in optimizer.param_groups:
        _update_group(group, heirs, undo)
    stale: Iterable[Any] = heirs
    if isinstance(optimizer, torch.optim.LBFGS):  # it keeps all parameters in one flat vector
        stale = optimizer.state
        undo.callback(setattr, optimizer, "_numel_cache", None)
        optimizer._numel_cache = None
    for key in optimizer.state.keys() & stale:
        undo.callback(optimizer.state.__setitem__, key, optimizer.state[key])
        del optimizer.state[key]
    if isinstance(optimizer, torch.optim.Adagrad):
        _start_sums(optimizer, set(itertools.chain(*heirs.values())), undo)


def _start_sums(optimizer: torch.optim.Adagrad, new: set[nn.Parameter], undo: ExitStack) -> None:
    """In torch 2.9, Adagrad makes its state only when it is built."""
    settings = {key: optimizer.defaults[key] for key in ("initial_accumulator_value", "fused")}
    for group in optimizer.param_groups:
        for parameter in new.intersection(group["params"]):
            undo.callback(optimizer.state.pop, parameter, None)
            optimizer.state.update(torch.optim.Adagrad([parameter], **settings).state)


def _heirs(layer: nn.Module, block: nn.Module) -> Heirs:
    by_kind = {_kind(name): parameter for name, parameter in layer.named_parameters()}
    largest = max(by_kind.values(), key=Tensor.numel)
    weight = by_kind.get("weight", largest)  # a weight norm renames it
    heirs: Heirs = {parameter: [] for parameter in layer.parameters()}
    for name, parameter in block.named_parameters():
        heirs[by_kind.get(_kind(name), weight)].append(parameter)
    return heirs


def _kind(name: str) -> str:
    return name.rpartition(".")[2]


def _update_group(group: dict[str, Any], heirs: Heirs, undo: ExitStack) -> None:
    parameters = group["params"]
    if group.get("param_names") is not None:
        names = []
        for name, old in zip(group["param_names"], parameters, strict=True):
            if old in heirs:
                names += [f"{name}.{index}" for index in range(len(heirs[old]))]
            else:
                names.append(name)
        _refill(group["param_names"], names, undo)
    _refill(parameters, [new for old in parameters for new in heirs.get(old, [old])], undo)


def _refill(items: list[Any], new: list[Any], undo: ExitStack) -> None:
    """In place, since others may hold the list."""
    undo.callback(items.__setitem__, slice(None), list(items))
    items[:] = new
