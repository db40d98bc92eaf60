"""File to model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike
from frappe_compress._state import plain_tensors
from frappe_compress._warn import warn
from frappe_compress.blocks import CPBlock, Dense, Transposed, empty_block
from frappe_compress.model import (
    Support,
    named_layers,
    plain_name,
    set_fidelity,
    set_note,
    swap,
    unwrap,
    update_optimizers,
)
from frappe_compress.storage._choice import choose, needed
from frappe_compress.storage._format import options
from frappe_compress.storage._transformers import in_own_names
from frappe_compress.storage._weights import read_checkpoint, renamed

M = TypeVar("M", bound=nn.Module)
_LOSSES = ("criterion", "loss", "loss_fn")


def load(model: M, source: PathLike | Mapping[str, Any], *, key: str | None = None) -> M:
    """Give a freshly built model the blocks and weights of ``source``, and return it.

    Nothing is decomposed. The model keeps its dtype, device and mode, and after an error it is as
    it was.

    Parameters
    ----------
    source
        A file from ``save``, a ``state_dict`` or a Lightning checkpoint, as a path or already
        loaded; or a Hugging Face folder. It may be compressed or dense.
        Prefixes such as ``module.`` are dropped.
    key
        If ``source`` holds several sets of weights, the entry or the prefix of the one to take,
        such as ``"model_ema"``. Without it, a warning says which was taken.
    """
    check_model(model)
    if not isinstance(key, str | None):
        raise TypeError(f"key must be a string, got {key!r}")
    inner = unwrap(model)
    checkpoint = read_checkpoint(source)
    state, usual = choose(inner, checkpoint, key, partial(in_own_names, inner, source=source))
    description = checkpoint.description if usual else {}  # its verdict is of the usual weights
    stock = Support.of(inner).stock
    blocks = description.get("blocks", {})
    layers = {name: stock.get(layer, layer) for name, layer in named_layers(inner).items()}
    for name, block in blocks.items():
        if name in layers and options(layers[name]) != block["options"]:
            raise _mismatch(
                f"{name!r} has {options(layers[name])} here, but {block['options']} there"
            )
    with ExitStack() as undo, plain_tensors():
        replacements = layers_for(inner, state, stock)
        swap(inner, replacements, undo)
        update_optimizers(replacements, undo)
        backup = copy.deepcopy(inner.state_dict())
        for name in [name for name, value in backup.items() if is_lazy(value)]:
            del backup[name]
        undo.callback(inner.load_state_dict, backup, strict=False)
        _load_state(inner, state)
        undo.pop_all()
    for name, layer in named_layers(inner).items():
        if isinstance(layer, CPBlock) and name in blocks:
            layer.error, layer.form = blocks[name]["error"], blocks[name]["form"]
        elif name in description.get("notes", {}):
            set_note(layer, description["notes"][name])
    set_fidelity(inner, description.get("fidelity"))
    return model


def layers_for(
    model: nn.Module, state: Mapping[str, Any], stock: Mapping[nn.Module, Dense]
) -> dict[nn.Module, nn.Module]:
    """The replacements that make ``model`` fit ``state``. Shapes tell a block's rank and form."""
    replacements: dict[nn.Module, nn.Module] = {}
    for name, layer in named_layers(model).items():
        dense = stock.get(layer)
        if isinstance(layer, CPBlock):
            if _fits(layer, f"{name}.", state):
                continue
            dense = layer._original()
            replacements[layer] = dense
        first = state.get(f"{name}.0.weight")
        if dense is None or not isinstance(first, Tensor) or first.ndim < 2:
            continue
        stages = 1
        while f"{name}.{stages}.weight" in state:
            stages += 1
        if stages == 2 and isinstance(dense, Transposed):  # its first layer is transposed too
            rank = first.shape[1]
        else:
            rank = len(first) // getattr(dense, "groups", 1)
        form = "cp4" if stages > 3 else "cp3"
        bias = f"{name}.{stages - 1}.bias" in state
        replacements[layer] = empty_block(dense, max(rank, 1), form, bias)
    return replacements


def _fits(block: CPBlock, prefix: str, state: Mapping[str, Any]) -> bool:
    own = {key: value.shape for key, value in block.state_dict(prefix=prefix).items()}
    given = {key: getattr(state[key], "shape", None) for key in state if key.startswith(prefix)}
    return own == given


def _load_state(model: nn.Module, state: dict[str, Any]) -> None:
    """Load through the model's own ``load_state_dict``, which may know older names and shapes."""
    current: Any = model.state_dict(keep_vars=True)
    actual = {plain_name(name): name for name in current}
    given: Any = renamed(state, lambda name: actual.get(name, name))
    tied: dict[int, Any] = {}  # a file holds tied weights under one of their names
    for name in current:
        if name in given:
            tied.setdefault(id(current[name]), given[name])
    for name, value in current.items():
        if name not in given and id(value) in tied:
            given[name] = tied[id(value)]
    if not getattr(given, "_metadata", None) and given.keys() == current.keys():
        given._metadata = current._metadata  # the same names, so the same versions of modules
    try:
        missing, extra = model.load_state_dict(given, strict=False)
    except RuntimeError as error:
        raise _mismatch(_other_shapes(current, given) or str(error)) from error
    unsaved = dict(model.named_buffers(remove_duplicate=False))  # if extra, the model makes them
    missing = needed(model, missing)
    extra = [name for name in needed(model, extra) if name not in unsaved]
    if not missing and extra and not any(_could_be_weight(name, given.get(name)) for name in extra):
        warn(f"the model has no place for {', '.join(extra[:5])}, so they were not loaded")
        return
    problems = []
    if missing:
        problems.append(f"{len(missing)} weights are missing, such as {missing[0]!r}")
    if extra:
        problems.append(f"{len(extra)} weights have no place, such as {extra[0]!r}")
    if problems:
        raise _mismatch("; ".join(problems))


def _could_be_weight(name: str, value: Any) -> bool:
    """A step count or a best score is none, and nor is what a loss function holds."""
    path = name.split(".")
    if not isinstance(value, Tensor) or path[0] in _LOSSES:
        return False
    return value.numel() > 1 or path[-1] in ("weight", "bias")


def _other_shapes(current: Mapping[str, Any], given: Mapping[str, Any]) -> str:
    changed = []
    for name, here in current.items():
        there = given.get(name)
        if isinstance(there, Tensor) and not is_lazy(here) and there.shape != here.shape:
            changed.append(f"{name!r} is {tuple(here.shape)} here, but {tuple(there.shape)} there")
    return "; ".join(changed[:3])


def _mismatch(detail: str) -> ValueError:
    return ValueError(f"the weights are for another architecture: {detail}")
