"""Which of a checkpoint's weights are a model's, whatever wrapped it when it was saved."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from frappe_compress._warn import warn
from frappe_compress.model import AVERAGE, leftovers, plain_name
from frappe_compress.storage._weights import Checkpoint, renamed

State = dict[str, Any]

_USUAL_PREFIXES = {"module", "model", ""}
_COUNTERS = {"num_batches_tracked", "n_averaged"}  # of batch norm, and of an average


def needed(model: nn.Module, names: list[str]) -> list[str]:
    """Those of a state dict's ``names`` on which the model's outputs may depend."""
    idle = _COUNTERS | leftovers(model) | leftovers(model, names)
    return [name for name in names if name.rpartition(".")[2] not in idle]


@dataclass(eq=False)
class _Part:
    """The weights under one ``prefix`` of one ``entry``; ``hits`` of them are the model's."""

    entry: str
    prefix: str
    state: State
    hits: int

    @property
    def key(self) -> str:
        return f"{self.entry}.{self.prefix}".strip(".")

    def answers_to(self, key: str) -> bool:
        return f".{key.strip('.')}." in f".{self.key}." or key == self.key


def choose(
    model: nn.Module, checkpoint: Checkpoint, key: str | None, rename: Callable[[State], State]
) -> tuple[State, bool]:
    """The weights under the model's own names, and whether they are those taken by default."""
    own = [plain_name(name) for name in needed(model, list(model.state_dict()))]
    parts = []
    for entry, state in checkpoint.entries.items():
        parts += _parts(entry, rename(state), own)

    def merit(part: _Part) -> tuple[Any, ...]:
        usual = part.entry == checkpoint.usual
        plain = set(part.prefix.split(".")) <= _USUAL_PREFIXES
        return usual and part.hits > 0, part.hits, usual, plain, not AVERAGE.search(part.key)

    parts.sort(key=lambda part: (merit(part), -len(part.prefix)), reverse=True)
    asked = [part for part in parts if key is None or part.answers_to(key)]
    if not asked:
        known = ", ".join(repr(part.key) for part in parts if part.hits) or "none"
        raise ValueError(f"source has no weights under {key!r}; its keys for this model: {known}")
    best = asked[0]
    copies = [part for part in parts if _is_copy(part, best, own)]
    rivals = [part for part in copies if part in asked and _differs(part, best, own)]
    if rivals and merit(rivals[0]) == merit(best):
        raise ValueError(
            f"source holds this model twice, under {best.key!r} and {rivals[0].key!r}; "
            "choose one with key=, or --weights-key"
        )
    if rivals and key is None:
        others = " and ".join(repr(part.key) for part in rivals)
        taken = f"those under {best.key!r}" if best.key else "the bare ones"
        warn(
            f"source holds several sets of weights for this model, and {taken} were taken. For "
            f"those under {others}, pass key={rivals[0].key!r}, or --weights-key {rivals[0].key}"
        )
    return _without_copies(best, copies), best is parts[0]


def _parts(entry: str, state: State, own: list[str]) -> list[_Part]:
    parts = []
    for prefix in _prefixes(state, own):
        inside = _under(prefix, state)
        hits = sum(name in inside or _in_block(name) in inside for name in own)
        parts.append(_Part(entry, prefix, inside, hits))
    return parts


def _prefixes(state: State, own: list[str]) -> list[str]:
    """Those before the model's first weight."""
    endings = [own[0], _in_block(own[0])] if own else []
    prefixes = {name.removesuffix(end) for name in state for end in endings if name.endswith(end)}
    if not prefixes:
        # The model's own loader may still know the names, less the usual prefix.
        for usual in ("module.", "model."):
            everywhere = all(name.startswith(usual) for name in state)
            if everywhere and not any(name.startswith(usual) for name in own):
                return [usual]
    return ["", *sorted(prefix for prefix in prefixes if prefix.endswith("."))]


def _in_block(name: str) -> str:
    """The first weight of the block that would replace the layer with this parameter."""
    return f"{name.rpartition('.')[0]}.0.weight"


def _under(prefix: str, state: State) -> State:
    return renamed(state, lambda name: name[len(prefix) :] if name.startswith(prefix) else None)


def _weights(part: _Part, own: list[str]) -> Mapping[str, Tensor]:
    """By the model's names: each weight with several axes, or the first one of its block."""
    weights = {}
    for name in own:
        value = part.state.get(name, part.state.get(_in_block(name)))
        if name.endswith("weight") and isinstance(value, Tensor) and value.ndim > 1:
            weights[name] = value
    return weights


def _place_inside(part: _Part, best: _Part) -> str | None:
    """The prefix of ``part`` among the names of ``best``, if it lies there."""
    if part.entry == best.entry and part.prefix.startswith(best.prefix):
        return part.prefix.removeprefix(best.prefix)
    return None


def _is_copy(part: _Part, best: _Part, own: list[str]) -> bool:
    place = _place_inside(part, best)
    if place is not None and any(name.startswith(place) for name in own):
        return False  # the model itself, or one of its blocks, whose layers are numbered too
    weights = _weights(best, own)
    return bool(weights) and _weights(part, own).keys() == weights.keys()


def _differs(part: _Part, best: _Part, own: list[str]) -> bool:
    pairs = zip(_weights(part, own).values(), _weights(best, own).values(), strict=True)
    return not all(first.equal(second.to(first)) for first, second in pairs)


def _without_copies(best: _Part, copies: list[_Part]) -> State:
    """A model may have been saved with its average inside it."""
    places = [_place_inside(part, best) for part in copies]
    inside = tuple(place for place in places if place is not None)
    return renamed(best.state, lambda name: None if name.startswith(inside) else name)
