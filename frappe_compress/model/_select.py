"""From the ``layer`` argument to the layers that will be decomposed."""

from __future__ import annotations

import difflib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import TypeVar

from torch import nn

from frappe_compress._warn import warn
from frappe_compress.blocks import CPBlock, CPLinear, Dense
from frappe_compress.model._intercept import relink, swap
from frappe_compress.model._names import is_layer, named_layers, named_modules, plain_name
from frappe_compress.model._support import Support
from frappe_compress.model._twins import averaged_copies

T = TypeVar("T", bound=nn.Module)
LayerSpec = str | Iterable[str] | None
NOT = "!"  # before a pattern, it leaves those layers out


@dataclass
class Selection:
    """What the ``layer`` argument stands for.

    Attributes
    ----------
    layers
        By name, in model order: the plain layer to decompose.
    originals
        By name: the module in the model, which a block will replace.
    skipped
        By name: the reason for each layer that matched but cannot be replaced.
    copies
        The layers of an averaged copy of the network, each with the name of the one it follows.
    named
        Whether every layer was given by its exact name.
    """

    layers: dict[str, Dense] = field(default_factory=dict)
    originals: dict[str, nn.Module] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    copies: dict[nn.Module, str] = field(default_factory=dict)
    named: bool = False

    def with_copies(self, by_name: Mapping[str, T]) -> dict[nn.Module, T]:
        """The same values by module in the model, and a copy of each for an averaged copy."""
        by_module = {self.originals[name]: value for name, value in by_name.items()}
        for twin, name in self.copies.items():
            if name in by_name:
                trained = any(parameter.requires_grad for parameter in twin.parameters())
                copy = deepcopy(by_name[name]).to(next(twin.parameters()))
                by_module[twin] = copy.requires_grad_(trained)
        return by_module

    def without(self, faults: Mapping[nn.Module, str]) -> Selection:
        """Leave some modules dense, each with its reason."""
        names = {module: name for name, module in self.originals.items()} | self.copies
        reasons = {names[module]: reason for module, reason in faults.items()}
        return replace(
            self,
            layers={name: m for name, m in self.layers.items() if name not in reasons},
            originals={name: m for name, m in self.originals.items() if name not in reasons},
            copies={m: name for m, name in self.copies.items() if name not in reasons},
            skipped=self.skipped | reasons,
        )

    @contextmanager
    def plain(self, model: nn.Module) -> Iterator[None]:
        """Hold the plain layers in the model, in place of the originals."""
        pairs = zip(self.originals.values(), self.layers.values(), strict=True)
        with ExitStack() as undo:
            swap(model, {old: new for old, new in pairs if old is not new}, undo)
            # Whichever of a network and its averaged copy runs, the same layers are fitted.
            relink(model, {m: self.layers[name] for m, name in self.copies.items()}, undo)
            yield


class NoLayerError(ValueError):
    pass


def select(model: nn.Module, layer: LayerSpec) -> Selection:
    layers = named_layers(model)
    if "" in layers:
        raise NoLayerError(
            "model is itself one layer, which cannot be replaced in place; wrap it in nn.Sequential"
        )
    support = Support.of(model)
    selection = Selection()
    chosen, excluded = split_patterns(layer)
    modules = named_modules(model)
    for pattern in chosen:
        _check_pattern(model, modules, pattern, support.refused)
    for pattern in excluded:
        if not within(model, pattern):
            raise _no_match(f"{NOT}{pattern}", "matches no layer", _nearest(pattern, modules))
    selection.named = bool(chosen) and all(_find(modules, name) is not None for name in chosen)
    wanted = _matching(model, chosen, excluded)
    left_out = _matching(model, chosen, []) - wanted
    selection.copies = _followers(model, wanted, support)
    for name, module in layers.items():
        if module in left_out:
            selection.skipped[name] = "layer= leaves it out"
        if module not in wanted or module in selection.copies:
            continue
        if module in support.refused:
            selection.skipped[name] = support.refused[module]
            continue
        bad = sum(int((~parameter.isfinite()).sum()) for parameter in module.parameters())
        if bad:
            raise ValueError(f"layer {name!r} has {bad:,} NaN or infinite weights")
        selection.layers[name] = support.stock[module]
        selection.originals[name] = module
    if not selection.layers:
        hint = listed(selection.skipped) or "it has no convolution, and linear layers must be named"
        raise NoLayerError(f"the model has no layer to compress ({hint})")
    return selection


def _followers(model: nn.Module, wanted: set[nn.Module], support: Support) -> dict[nn.Module, str]:
    """The averaged copies of the ``wanted`` layers, each with the name of the one it follows."""
    names = {module: name for name, module in named_layers(model).items()}
    followers = {}
    guessed = []
    for copy, (original, declared) in averaged_copies(model).items():
        if original not in wanted or original in support.refused:
            continue
        if declared or copy in wanted:
            followers[copy] = names[original]
            if not declared:
                guessed.append(names[copy])
    if guessed:
        warn(
            f"the frozen layers {', '.join(guessed[:3])} have nearly the weights of others, so "
            "they are taken for an averaged copy and get the same blocks; if they are none, leave "
            "them out of layer="
        )
    return followers


def listed(reasons: Mapping[str, str]) -> str:
    """Layers, grouped by the reason why they stay dense."""
    groups = defaultdict(list)
    for name, reason in reasons.items():
        groups[reason].append(repr(name))
    parts = []
    for reason, names in groups.items():
        shown = ", ".join(names[:3])
        if len(names) > 3:
            shown += f" and {len(names) - 3} more"
        parts.append(f"{shown}: {reason}")
    return "; ".join(parts)


def split_patterns(layer: LayerSpec) -> tuple[list[str], list[str]]:
    """The patterns that choose layers, and those that leave layers out."""
    if layer is None:
        return [], []
    patterns = [layer] if isinstance(layer, str) or not isinstance(layer, Iterable) else list(layer)
    if not all(isinstance(pattern, str) for pattern in patterns):
        raise TypeError("layer must be a name such as 'features.10', a glob, or a list of them")
    if not patterns:
        raise ValueError("layer is empty; name a layer, or pass None for every convolution")
    chosen = [pattern for pattern in patterns if not pattern.startswith(NOT)]
    excluded = [pattern.removeprefix(NOT) for pattern in patterns if pattern.startswith(NOT)]
    return chosen, excluded


def matching(model: nn.Module, layer: LayerSpec) -> set[nn.Module]:
    """The layers and blocks that ``layer`` stands for, whether or not they can be replaced."""
    return _matching(model, *split_patterns(layer))


def _matching(model: nn.Module, chosen: list[str], excluded: list[str]) -> set[nn.Module]:
    layers = {name: module for name, module in named_modules(model).items() if is_layer(module)}
    matches = set()
    if not chosen:
        matches = {each for each in layers.values() if not isinstance(each, nn.Linear | CPLinear)}
    for pattern in chosen:
        matches.update(_called(layers, pattern))
    for pattern in excluded:
        matches -= within(model, pattern)
    return matches


def within(model: nn.Module, pattern: str) -> set[nn.Module]:
    """The layers that ``pattern`` matches, and those inside the modules that it matches."""
    parts = _called(named_modules(model), pattern)
    return {layer for part in parts for layer in named_layers(part).values()}


def _called(modules: dict[str, nn.Module], pattern: str) -> list[nn.Module]:
    named = _find(modules, pattern)
    if named is not None:
        return [named]
    return [module for name, module in modules.items() if fnmatchcase(name, pattern)]


def _find(modules: dict[str, nn.Module], name: str) -> nn.Module | None:
    """The module called ``name``, with or without the prefixes that wrappers add."""
    plain = plain_name(name)
    return modules.get(plain, modules.get(plain.removeprefix("module.")))


def _check_pattern(
    model: nn.Module, modules: dict[str, nn.Module], pattern: str, refused: dict[nn.Module, str]
) -> None:
    named = _find(modules, pattern)
    if named is not None and named in refused:
        raise ValueError(f"layer {pattern!r} cannot be compressed: {refused[named]}")
    if (named is not None and is_layer(named)) or matching(model, pattern):
        return
    if isinstance(modules.get(pattern.rpartition(".")[0]), CPBlock):
        raise ValueError(f"layer {pattern!r} is part of a block that is already compressed")
    problem = "matches no layer" if named is None else f"is a {type(named).__name__}"
    if named is not None and any(map(is_layer, named.modules())):
        problem += f" (use '{pattern}.*' for the layers inside it)"
    raise _no_match(pattern, problem, _nearest(pattern, modules))


def _no_match(pattern: str, problem: str, nearest: list[str]) -> ValueError:
    names = ", ".join(map(repr, nearest)) or "none"
    return ValueError(f"layer {pattern!r} {problem}; the nearest convolutions are: {names}")


def _nearest(name: str, modules: dict[str, nn.Module]) -> list[str]:
    """Neighbours in the model if ``name`` exists, and otherwise similar spellings."""
    order = list(modules)
    names = [n for n, m in modules.items() if is_layer(m) and not isinstance(m, nn.Linear)]
    if name in modules:
        return sorted(names, key=lambda other: abs(order.index(other) - order.index(name)))[:3]
    return difflib.get_close_matches(name, names, n=3, cutoff=0)
