"""Finding an averaged copy (EMA) of a network inside the same model."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict

from torch import nn
from torch.nn import functional as F

from frappe_compress.blocks._layout import Dense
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
    modules, alike = named_modules(model), defaultdict(list)
    for name, module in modules.items():
        if layers := named_layers(module):
            shapes = tuple((inner, repr(layer)) for inner, layer in layers.items())
            alike[type(module), shapes].append((name, list(layers.values())))

    def marked(name: str) -> bool:
        parents = itertools.accumulate(name.split("."), lambda a, b: f"{a}.{b}")
        words = [name, *(type(modules[p]).__name__ for p in parents if p in modules)]
        return any(map(AVERAGE.search, words))

    found: dict[nn.Module, tuple[nn.Module, bool]] = {}
    for group in alike.values():  # outer modules come first
        for name, copies in group if len(group) > 1 else ():
            named, frozen = marked(name), _frozen(copies)
            if copies[0] in found or not (named or frozen):
                continue
            for other, originals in group:
                plain = (
                    all(isinstance(m, Dense) for m in originals) and originals[0] is not copies[0]
                )
                live = not marked(other) and (named or not _frozen(originals))
                if plain and live and _close(copies, originals, _ALIKE[named]):
                    found |= {a: (b, named) for a, b in zip(copies, originals, strict=True)}
                    break
    return found


def _frozen(layers: list[nn.Module]) -> bool:
    return not any(p.requires_grad for layer in layers for p in layer.parameters())


def _close(first: list[nn.Module], second: list[nn.Module], least: float) -> bool:
    pairs = zip(*(nn.ModuleList(layers).parameters() for layers in (first, second)), strict=True)
    return all(
        F.cosine_similarity(a.flatten().float(), b.flatten().float().to(a.device), 0) > least
        for a, b in pairs
        if a.ndim > 1
    )
