"""Finding a model's layers by name, through the wrappers that torch puts around it."""

from __future__ import annotations

import torch
from torch import nn
from torch.nn.modules.conv import _ConvNd

from frappe_compress.blocks import CPBlock

_WRAPPERS = (nn.DataParallel, nn.parallel.DistributedDataParallel)


def unwrap(model: nn.Module) -> nn.Module:
    """The model inside ``DataParallel``, DDP or ``torch.compile``."""
    if isinstance(model, _WRAPPERS):
        return unwrap(model.module)
    return unwrap(model.get_submodule("_orig_mod")) if "_orig_mod" in model._modules else model


def check_editable(model: nn.Module) -> None:
    """Refuse a model whose layers have been compiled into a graph."""
    if isinstance(model, torch.jit.ScriptModule) or "range_constraints" in vars(model):
        raise TypeError(
            "model comes from TorchScript or torch.export, so its layers cannot be replaced; "
            "use the nn.Module that it was made from, and convert afterwards"
        )


def plain_name(name: str) -> str:
    """``name`` without the level that ``torch.compile`` adds, at any depth."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def named_modules(model: nn.Module) -> dict[str, nn.Module]:
    """Every module under every name that it has, except the parts of blocks."""
    modules: dict[str, nn.Module] = {}
    inside: tuple[str, ...] = ()
    for name, module in unwrap(model).named_modules(remove_duplicate=False):
        if not name.startswith(inside):
            modules[plain_name(name)] = module
            if isinstance(module, CPBlock):
                inside = (f"{name}." if name else "",)
    return modules


def named_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Convolutions, linear layers and blocks, each under its first name."""
    first_names: dict[nn.Module, str] = {}
    for name, module in named_modules(model).items():
        if is_layer(module):
            first_names.setdefault(module, name)
    return {name: layer for layer, name in first_names.items()}


def is_layer(module: nn.Module) -> bool:
    if isinstance(module, _ConvNd | nn.Linear | CPBlock):
        return True
    return is_quantised(module) and hasattr(module, "weight")


def is_quantised(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.ao.")
