"""File to model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from frappe_compress._checks import check_model
from frappe_compress._files import PathLike
from frappe_compress._state import plain_tensors
from frappe_compress.blocks._block import CPBlock, empty_block
from frappe_compress.blocks._layout import Dense, Transposed
from frappe_compress.model._intercept import swap
from frappe_compress.model._names import named_layers, plain_name, unwrap
from frappe_compress.model._notes import set_fidelity, set_note
from frappe_compress.model._support import Support
from frappe_compress.storage._format import options
from frappe_compress.storage._transformers import in_own_names
from frappe_compress.storage._weights import read_weights, renamed

M = TypeVar("M", bound=nn.Module)
_USUAL_PREFIXES = {"module", "model", ""}


def load(model: M, source: PathLike | Mapping[str, Any]) -> M:
    """Give a freshly built model the blocks and weights of ``source``, and return it.

    Nothing is decomposed. The model keeps its dtype, device and mode, and after an error it is as
    it was.

    Parameters
    ----------
    source
        A file from ``save``, a ``state_dict`` or a Lightning checkpoint, as a path or already
        loaded; or a Hugging Face folder. It may be compressed or dense.
        Prefixes such as ``module.`` are dropped.
    """
    check_model(model)
    inner = unwrap(model)
    state, description = read_weights(source)
    state = _without_prefix(inner, in_own_names(inner, state, source))
    stock, blocks = Support.of(inner).stock, description.get("blocks", {})
    layers = {name: stock.get(layer, layer) for name, layer in named_layers(inner).items()}
    for name, block in blocks.items():
        if name in layers and options(layers[name]) != block["options"]:
            raise _mismatch(
                f"{name!r} has {options(layers[name])} here, but {block['options']} there"
            )
    with ExitStack() as undo, plain_tensors():
        swap(inner, layers_for(inner, state, stock), undo)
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
        stages = 0
        while f"{name}.{stages}.weight" in state:
            stages += 1
        dense = stock.get(layer)
        if isinstance(layer, CPBlock):
            own = {key: value.shape for key, value in layer.state_dict(prefix=f"{name}.").items()}
            given = {
                k: getattr(v, "shape", None) for k, v in state.items() if k.startswith(f"{name}.")
            }
            if own == given:
                continue
            dense = replacements[layer] = layer._original()
        first = state.get(f"{name}.0.weight")
        if isinstance(first, Tensor) and first.ndim > 1 and dense is not None:
            turned = stages == 2 and isinstance(dense, Transposed)  # its first layer is transposed
            rank = max(1, first.shape[1] if turned else len(first) // getattr(dense, "groups", 1))
            bias = f"{name}.{stages - 1}.bias" in state
            replacements[layer] = empty_block(dense, rank, "cp4" if stages > 3 else "cp3", bias)
    return replacements


def _without_prefix(model: nn.Module, state: dict[str, Any]) -> dict[str, Any]:
    """Find the part of ``state`` that is this model, whatever wrapped it when it was saved."""
    own = [plain_name(name) for name in model.state_dict()]
    first = own[0].rpartition(".")[0] if own else ""
    endings = (*own[:1], f"{first}.0.weight")
    found = {name.removesuffix(end) for name in state for end in endings if name.endswith(end)}

    def merit(prefix: str) -> tuple[int, bool]:
        hits = sum(
            prefix + name in state or f"{prefix}{name.rpartition('.')[0]}.0.weight" in state
            for name in own
        )
        return hits, set(prefix.split(".")) <= _USUAL_PREFIXES

    # If no name is known, the model's own loader may still know them, less the usual prefix.
    usual = [p for p in ("module.", "model.") if all(name.startswith(p) for name in state)]
    if usual and not found and not any(name.startswith(usual[0]) for name in own):
        return renamed(state, lambda name: name.removeprefix(usual[0]))
    best, *others = sorted(
        {"", *(p for p in found if p.endswith("."))},
        key=lambda p: (merit(p), -len(p)),
        reverse=True,
    )
    if best and others and merit(best) == merit(others[0]):
        raise ValueError(
            f"source holds this model twice, under {best!r} and {others[0]!r}; "
            "pass a state_dict with only one of them"
        )
    return renamed(state, lambda name: name.removeprefix(best) if name.startswith(best) else None)


def _load_state(model: nn.Module, state: dict[str, Any]) -> None:
    """Load through the model's own ``load_state_dict``, which may know older names and shapes."""
    current: Any = model.state_dict(keep_vars=True)
    actual = {plain_name(name): name for name in current}
    given: Any = renamed(state, lambda name: actual.get(name, name))
    for name, value in current.items():  # a file holds tied weights under one of their names
        twins = (other for other in actual.values() if current[other] is value and other in given)
        if name not in given and (twin := next(twins, None)):
            given[name] = given[twin]
    if not getattr(given, "_metadata", None) and given.keys() == current.keys():
        given._metadata = current._metadata  # the same names, so the same versions of modules
    try:
        missing, extra = model.load_state_dict(given, strict=False)
    except RuntimeError as error:
        changed = [
            f"{name!r} is {tuple(value.shape)} here, but {tuple(given[name].shape)} there"
            for name, value in current.items()
            if isinstance(given.get(name), Tensor) and not is_lazy(value)
            if given[name].shape != value.shape
        ]
        raise _mismatch("; ".join(changed[:3]) or str(error)) from error
    missing = [name for name in missing if not name.endswith("num_batches_tracked")]
    kinds = ("weights are missing", missing), ("weights have no place", extra)
    if problems := [f"{len(names)} {kind}, such as {names[0]!r}" for kind, names in kinds if names]:
        raise _mismatch("; ".join(problems))


def _mismatch(detail: str) -> ValueError:
    return ValueError(f"the weights are for another architecture: {detail}")
