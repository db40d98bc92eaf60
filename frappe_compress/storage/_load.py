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
from frappe_compress.blocks._names import named_layers, plain_name, unwrap
from frappe_compress.blocks._notes import set_fidelity, set_note
from frappe_compress.blocks._support import Support
from frappe_compress.blocks._swap import swap
from frappe_compress.data._fidelity import Fidelity
from frappe_compress.storage._format import options
from frappe_compress.storage._weights import read_weights

M = TypeVar("M", bound=nn.Module)
_USUAL_PREFIXES = {"module", "model", ""}
_OPTIONAL = "num_batches_tracked"  # checkpoints from before torch 0.4.1 lack it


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
    state = _without_prefix(inner, state)
    stock, blocks = Support.of(inner).stock, description.get("blocks", {})
    layers = {name: stock.get(layer, layer) for name, layer in named_layers(inner).items()}
    for name, block in blocks.items():
        if name in layers and options(layers[name]) != block["options"]:
            raise _mismatch(
                f"{name!r} has {options(layers[name])} here, but {block['options']} there"
            )
    with ExitStack() as undo, plain_tensors():
        swap(inner, layers_for(inner, state, stock), undo)
        current = inner.state_dict()
        _check_fit({plain_name(name): value for name, value in current.items()}, state)
        backup = {name: copy.deepcopy(v) for name, v in current.items() if not is_lazy(v)}
        undo.callback(inner.load_state_dict, backup, strict=False)
        for name in current:
            current[name] = state.get(plain_name(name), current[name])
        inner.load_state_dict(current)
        undo.pop_all()
    for name, layer in named_layers(inner).items():
        if isinstance(layer, CPBlock) and name in blocks:
            layer.error, layer.form = blocks[name]["error"], blocks[name]["form"]
        elif name in description.get("notes", {}):
            set_note(layer, description["notes"][name])
    measured = description.get("fidelity")
    set_fidelity(inner, measured and Fidelity(**measured))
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
    return {name.removeprefix(best): v for name, v in state.items() if name.startswith(best)}


def _check_fit(current: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    missing = [name for name in current if name not in state and not name.endswith(_OPTIONAL)]
    extra = [name for name in state if name not in current]
    problems = [
        f"{len(names)} {kind}, such as {names[0]!r}"
        for kind, names in (("weights are missing", missing), ("weights have no place", extra))
        if names
    ]
    for name, value in current.items():
        if name in state and isinstance(value, Tensor) and not is_lazy(value):
            shape = tuple(state[name].shape) if isinstance(state[name], Tensor) else "no shape"
            if shape != tuple(value.shape):
                problems.append(f"{name!r} is {tuple(value.shape)} here, but {shape} there")
    if problems:
        raise _mismatch("; ".join(problems[:3]))


def _mismatch(detail: str) -> ValueError:
    return ValueError(f"the weights are for another architecture: {detail}")
