"""Hugging Face's transformers saves some models' weights under other names than their own."""

from __future__ import annotations

import sys
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from torch import nn

from frappe_compress.storage._weights import renamed


def in_own_names(model: Any, state: dict[str, Any], source: Any) -> dict[str, Any]:
    """``state`` under the model's own names, as the library's loader would map them."""
    library = sys.modules.get("transformers")  # if it was never imported, the model is not its
    if library is None or not isinstance(model, library.PreTrainedModel):
        return state
    own = model.state_dict()
    names = _own_names(model, own)
    layers = {
        saved.removesuffix(".weight"): name.removesuffix(".weight") for saved, name in names.items()
    }

    def rename(name: str) -> str:
        if name in own:
            return name
        if name in names:
            return names[name]
        layer, *part = name.rsplit(".", 2)  # in a block: its stage, and the kind of parameter
        return ".".join([layers.get(layer, layer), *part])

    def has_place(name: str) -> bool:
        layer = name.rsplit(".", 2)[0]
        return name in own or f"{layer}.weight" in own

    state = renamed(state, rename)
    is_folder = isinstance(source, str | Path) and Path(source, "config.json").is_file()
    if is_folder and not all(map(has_place, state)):
        with suppress(RuntimeError):  # other sizes, which load then reports
            dense: nn.Module
            dense, loading = type(model).from_pretrained(source, output_loading_info=True)
            return state if loading["missing_keys"] else dense.state_dict()
    return state


def _own_names(model: Any, own: dict[str, Any]) -> dict[str, str]:
    """By the names that ``save_pretrained`` gives them. Before version 5, it renames nothing."""
    if find_spec("transformers.core_model_loading") is None:
        return {}
    from transformers.core_model_loading import revert_weight_conversion

    by_id = {id(value): name for name, value in own.items()}
    saved = revert_weight_conversion(model, dict(own))
    return {name: by_id[id(value)] for name, value in saved.items() if id(value) in by_id}
