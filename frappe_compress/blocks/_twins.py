"""Finding an averaged copy (EMA) of a network inside the same model."""

from __future__ import annotations

import itertools
import re
from collections import defaultdict

from torch import nn
from torch.nn import functional as F

from frappe_compress.blocks._layout import Dense
from frappe_compress.blocks._names import named_layers, named_modules

_AVERAGE = re.compile(
    r"(^|[._])(ema|swa|avg|average|averaged|shadow|momentum)($|[._])|EMA|Ema|Averaged"
)
_ALIKE = 0.8  # cosine between weights, above which a frozen network is taken for a copy


def averaged_copies(model: nn.Module) -> dict[nn.Module, tuple[nn.Module, bool]]:
    """For each layer of a copy: the layer that it follows, and whether the copy's name says so.

    A copy has the same class and the same layers as its original. Either its name or its wrapper's
    class speaks of averaging, or it is frozen and has nearly the original's weights.
    """
    modules, alike = named_modules(model), defaultdict(list)
    for name, module in modules.items():
        if layers := named_layers(module):
            shapes = tuple((inner, repr(layer)) for inner, layer in layers.items())
            alike[type(module), shapes].append((name, list(layers.values())))

    def marked(name: str) -> bool:
        parents = itertools.accumulate(name.split("."), lambda a, b: f"{a}.{b}")
        words = [name, *(type(modules[p]).__name__ for p in parents if p in modules)]
        return any(map(_AVERAGE.search, words))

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
                # Lone layers of one shape are common, so there only the weights can tell.
                sure = named and len(copies) > 1
                if (
                    plain
                    and not marked(other)
                    and (named or not _frozen(originals))
                    and (sure or _close(copies, originals))
                ):
                    found |= {a: (b, named) for a, b in zip(copies, originals, strict=True)}
                    break
    return found


def _frozen(layers: list[nn.Module]) -> bool:
    return not any(p.requires_grad for layer in layers for p in layer.parameters())


def _close(first: list[nn.Module], second: list[nn.Module]) -> bool:
    pairs = zip(*(nn.ModuleList(layers).parameters() for layers in (first, second)), strict=True)
    return all(
        F.cosine_similarity(a.flatten().float(), b.flatten().float().to(a.device), 0) > _ALIKE
        for a, b in pairs
        if a.ndim > 1
    )
