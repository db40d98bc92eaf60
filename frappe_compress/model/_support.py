"""Which layers a block can stand in for, and why not the others."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field

from torch import nn
from torch.nn.parameter import UninitializedParameter
from torch.nn.utils import parametrize, prune

from frappe_compress._limits import MAX_ELEMENTS
from frappe_compress.blocks import CPBlock, Dense, Layout
from frappe_compress.model._leftovers import leftovers
from frappe_compress.model._names import is_quantised, named_layers
from frappe_compress.model._stock import as_stock, has_own_forward, is_normalised


@dataclass
class Support:
    """Each layer of a model is in one of the two dicts.

    Attributes
    ----------
    stock
        The plain layer to decompose in its place, which is usually the layer itself.
    refused
        The reason why it cannot be replaced.
    """

    stock: dict[nn.Module, Dense] = field(default_factory=dict)
    refused: dict[nn.Module, str] = field(default_factory=dict)

    @classmethod
    def of(cls, model: nn.Module) -> Support:
        owners = defaultdict(set)
        for module in model.modules():
            for parameter in module.parameters(recurse=False):
                owners[parameter].add(module)
        idle = leftovers(model)
        support = cls()
        for layer in named_layers(model).values():
            stock = _stock_or_reason(layer, idle)
            if isinstance(stock, str):
                support.refused[layer] = stock
            elif any(len(owners[parameter]) > 1 for parameter in layer.parameters()):
                support.refused[layer] = (
                    "its parameters are tied to another layer's; untie them first"
                )
            else:
                support.stock[layer] = stock
        return support


def _stock_or_reason(layer: nn.Module, idle: set[str]) -> Dense | str:
    """A block may drop the ``idle`` buffers."""
    if isinstance(layer, CPBlock):
        return "it is already compressed; start from the original, or from its to_dense()"
    if is_quantised(layer):
        return "it is quantised; compress the float model, then quantise"
    if not isinstance(layer, Dense):
        return f"{type(layer).__name__} is not one of torch's convolutions"
    reason = _reason_in_parameters(layer, idle)
    if reason:
        return reason
    dropped = f"{type(layer).__name__} has its own forward, which a block would drop"
    if "forward" in vars(layer) or type(layer).__call__ is not nn.Module.__call__:
        return dropped
    stock = as_stock(layer)
    if stock is None:
        return f"{dropped}: it does more than pad its input and transform its weight"
    layout = Layout.of(stock, "cp3")
    if layout.groups > 1 and layout.shape[1] == 1:
        return "it is depthwise, so there is nothing left to factor"
    if not 0 < layout.dense_weights <= MAX_ELEMENTS:
        return f"its weight has {layout.dense_weights:,} elements; the limit is {MAX_ELEMENTS:,}"
    return stock


def _reason_in_parameters(layer: Dense, idle: set[str]) -> str | None:
    for parameter in layer.parameters():
        if isinstance(parameter, UninitializedParameter):
            return "it is lazy and has no weights yet; run the model once first"
        if parameter.is_meta:
            return "its weight is on the meta device; load the weights first"
        if not parameter.is_floating_point():
            return f"its weight has dtype {parameter.dtype}; only real floats are supported"
    if prune.is_pruned(layer):
        return "it is pruned; make that permanent first, with torch.nn.utils.prune.remove"
    if isinstance(layer, nn.modules.linear.NonDynamicallyQuantizableLinear):
        return "attention reads its weight without calling it"
    if is_normalised(layer):
        return None
    if parametrize.is_parametrized(layer):
        return "it is parametrised; call torch.nn.utils.parametrize.remove_parametrizations first"
    if "weight" not in layer._parameters or "bias" not in layer._parameters:
        return "its weight or bias is not a parameter of its own"
    if set(layer.state_dict()) - {"weight", "bias", *idle} and not has_own_forward(layer):
        return "it holds more than a weight and a bias, which a block would drop"
    return None
