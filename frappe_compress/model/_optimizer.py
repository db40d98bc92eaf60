"""Keeping an optimizer right when layers are replaced."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import torch
from torch import Tensor, nn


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
