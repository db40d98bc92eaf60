"""Hugging Face's transformers saves some models' weights under other names than their own."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from torch import nn

from frappe_compress.storage._weights import renamed


def in_own_names(model: Any, state: dict[str, Any], source: Any) -> dict[str, Any]:
    """``state`` under the model's own names, as the library's loader would map them."""
    library = sys.modules.get("transformers")  # if it was never imported, the model is not its
    if library is None or not isinstance(model, library.PreTrainedModel):
        return state
    own, names = model.state_dict(), {}
    with suppress(ImportError):  # before version 5, nothing is renamed on saving
        from transformers.core_model_loading import revert_weight_conversion

        by_id = {id(value): name for name, value in own.items()}
        saved = revert_weight_conversion(model, dict(own)).items()
        names = {name: by_id[id(value)] for name, value in saved if id(value) in by_id}
    layers = {a.removesuffix(".weight"): b.removesuffix(".weight") for a, b in names.items()}

    def rename(name: str) -> str:
        if name in own or name in names:
            return name if name in own else names[name]
        layer, *part = name.rsplit(".", 2)  # in a block: its stage, and the kind of parameter
        return ".".join([layers.get(layer, layer), *part])

    state = renamed(state, rename)
    strange = [n for n in state if n not in own and f"{n.rsplit('.', 2)[0]}.weight" not in own]
    if strange and isinstance(source, str | Path) and Path(source, "config.json").is_file():
        with suppress(RuntimeError):  # other sizes, which load then reports
            dense: nn.Module
            dense, found = type(model).from_pretrained(source, output_loading_info=True)
            return state if found["missing_keys"] else dense.state_dict()
    return state
