"""Which layers a block can stand in for."""

from __future__ import annotations

from collections import defaultdict

import torch
from torch import nn
from torch.nn.modules.conv import _ConvNd
from torch.nn.parameter import UninitializedParameter
from torch.nn.utils import parametrize

from frappe_compress._limits import MAX_ELEMENTS
from frappe_compress.blocks._block import CPBlock
from frappe_compress.blocks._layout import Dense

_STOCK = (nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.Linear)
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
    found: dict[str, nn.Module] = {}
    inside: tuple[str, ...] = ()
    for name, module in unwrap(model).named_modules(remove_duplicate=False):
        if not name.startswith(inside):
            found[plain_name(name)] = module
            if isinstance(module, CPBlock):
                inside = (f"{name}." if name else "",)
    return found


def named_layers(model: nn.Module) -> dict[str, nn.Module]:
    """Convolutions, linear layers and blocks, each under its first name."""
    first = {module: name for name, module in reversed(named_modules(model).items())}
    return {
        name: module
        for name, module in named_modules(model).items()
        if is_layer(module) and first[module] == name
    }


def is_layer(module: nn.Module) -> bool:
    return isinstance(module, _ConvNd | nn.Linear | CPBlock) or (
        _is_quantised(module) and hasattr(module, "weight")
    )


def _is_quantised(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.ao.")


def refusals(model: nn.Module) -> dict[nn.Module, str]:
    """Why each layer of ``model`` that cannot be replaced cannot."""
    owners = defaultdict(set)
    for module in model.modules():
        for parameter in module.parameters(recurse=False):
            owners[parameter].add(module)
    found = {}
    for layer in named_layers(model).values():
        if reason := _refusal(layer):
            found[layer] = reason
        elif any(len(owners[parameter]) > 1 for parameter in layer.parameters()):
            found[layer] = "its parameters are tied to another layer's; untie them first"
    return found


def _refusal(layer: nn.Module) -> str | None:
    if isinstance(layer, CPBlock):
        return "it is already compressed; start from the original, or from its to_dense()"
    if _is_quantised(layer):
        return "it is quantised; compress the float model, then quantise"
    if not isinstance(layer, Dense):
        return "transposed convolutions are not supported"
    if parametrize.is_parametrized(layer):
        return "it is parametrised; call torch.nn.utils.parametrize.remove_parametrizations first"
    if isinstance(layer.weight, UninitializedParameter):
        return "it is lazy and has no weights yet; run the model once first"
    if "weight" not in layer._parameters or "bias" not in layer._parameters:
        return "it is pruned or weight-normalised; make that permanent first (prune.remove)"
    stock = next(kind for kind in _STOCK if isinstance(layer, kind))
    if "forward" in vars(layer) or any(
        getattr(type(layer), method, None) is not getattr(stock, method, None)
        for method in ("forward", "_conv_forward", "__call__")
    ):
        return f"{type(layer).__name__} has its own forward, which a block would drop"
    if set(layer.state_dict()) - {"weight", "bias"}:
        return "it holds more than a weight and a bias, which a block would drop"
    if isinstance(layer, nn.modules.linear.NonDynamicallyQuantizableLinear):
        return "attention reads its weight without calling it"
    if layer.weight.is_meta:
        return "its weight is on the meta device; load the weights first"
    if not layer.weight.is_floating_point():
        return f"its weight has dtype {layer.weight.dtype}; only real floats are supported"
    if getattr(layer, "groups", 1) > 1 and layer.weight.shape[1] == 1:
        return "it is depthwise, so there is nothing left to factor"
    if not 0 < layer.weight.numel() <= MAX_ELEMENTS:
        return f"its weight has {layer.weight.numel():,} elements; the limit is {MAX_ELEMENTS:,}"
    return None


def note(layer: nn.Module) -> str:
    """Why ``compress`` left ``layer`` dense, if it did."""
    return str(vars(layer).get("_frappe_note", ""))


def set_note(layer: nn.Module, text: str) -> None:
    vars(layer)["_frappe_note"] = text
