"""Finding an averaged copy (EMA) of a network inside the same model."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict

from torch import nn
from torch.nn import functional as F

from frappe_compress.blocks import Dense
from frappe_compress.model._names import named_layers, named_modules

AVERAGE = re.compile(
    r"(^|[._])(ema|swa|avg|average|averaged|shadow|momentum)($|[._])|EMA|Ema|Averaged"
)
# The least cosine between weights. An average may lag far behind, but unrelated layers have 0.
_ALIKE = {True: 0.4, False: 0.8}  # by whether the name speaks of averaging


def averaged_copies(model: nn.Module) -> dict[nn.Module, tuple[nn.Module, bool]]:
    """For each layer of a copy: the layer that it follows, and whether the copy's name says so.

    A copy has the same class and the same layers as its original. Its weights resemble the
    original's, and either it is frozen, or its name or its wrapper's class speaks of averaging.
    """
    modules = named_modules(model)
    copies: dict[nn.Module, tuple[nn.Module, bool]] = {}
    for networks in _alike_networks(modules):  # outer modules come first
        marked = {name for name in networks if _speaks_of_averaging(name, modules)}
        for name, layers in networks.items():
            declared = name in marked
            if layers[0] in copies or not (declared or _frozen(layers)):
                continue
            for other, originals in networks.items():
                if other not in marked and _follows(layers, originals, declared):
                    for layer, original in zip(layers, originals, strict=True):
                        copies[layer] = original, declared
                    break
    return copies


def _alike_networks(modules: dict[str, nn.Module]) -> list[dict[str, list[nn.Module]]]:
    """Groups of two or more modules of one class and build: each one's layers, by its name."""
    groups: dict[object, dict[str, list[nn.Module]]] = defaultdict(dict)
    for name, module in modules.items():
        layers = named_layers(module)
        if layers:
            build = tuple((inner, repr(layer)) for inner, layer in layers.items())
            groups[type(module), build][name] = list(layers.values())
    return [group for group in groups.values() if len(group) > 1]


def _speaks_of_averaging(name: str, modules: dict[str, nn.Module]) -> bool:
    """Whether the name does, or the class of the module or of one around it."""
    parents = itertools.accumulate(name.split("."), lambda path, part: f"{path}.{part}")
    classes = [type(modules[parent]).__name__ for parent in parents if parent in modules]
    return any(map(AVERAGE.search, [name, *classes]))


def _follows(layers: list[nn.Module], originals: list[nn.Module], declared: bool) -> bool:
    if originals[0] is layers[0] or not all(isinstance(layer, Dense) for layer in originals):
        return False
    if not declared and _frozen(originals):
        return False
    return _close(layers, originals, _ALIKE[declared])


def _frozen(layers: list[nn.Module]) -> bool:
    return not any(p.requires_grad for layer in layers for p in layer.parameters())


def _close(first: list[nn.Module], second: list[nn.Module], least: float) -> bool:
    pairs = zip(nn.ModuleList(first).parameters(), nn.ModuleList(second).parameters(), strict=True)
    for mine, theirs in pairs:
        if mine.ndim < 2:
            continue
        other = theirs.flatten().float().to(mine.device)
        if not F.cosine_similarity(mine.flatten().float(), other, 0) > least:
            return False
    return True
