"""The saved file's description of its blocks. See docs/saving.md."""

from __future__ import annotations

import json
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from frappe_compress._settings import FORMS
from frappe_compress.blocks import OPTIONS, CPBlock
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import fidelity, named_layers, note

KEY = "frappe_compress"
VERSION = 1
_VERDICT = "frappe_compress_verdict"


def options(layer: nn.Module) -> dict[str, Any]:
    """The options that no tensor's shape reveals, as JSON would give them back."""
    given = {name: getattr(layer, name) for name in OPTIONS if hasattr(layer, name)}
    return dict(json.loads(json.dumps(given)))


def checksum(tensors: Mapping[str, Tensor]) -> int:
    value = 0
    for name in sorted(tensors):
        data = tensors[name].reshape(-1).view(torch.uint8).numpy()
        value = zlib.crc32(data.data, zlib.crc32(name.encode(), value))
    return value


def describe(model: nn.Module, tensors: Mapping[str, Tensor]) -> dict[str, str]:
    blocks = {}
    notes = {}
    for name, layer in named_layers(model).items():
        if isinstance(layer, CPBlock):
            blocks[name] = {
                "rank": layer.rank,
                "form": layer.form,
                "error": layer.error,
                "options": options(layer),
            }
        if note(layer):
            notes[name] = note(layer)
    verdict = fidelity(model)
    description = {
        "version": VERSION,
        "crc32": checksum(tensors),
        "blocks": blocks,
        "notes": notes,
        "fidelity": None if verdict is None else asdict(verdict),
    }
    return {KEY: json.dumps(description)}


def for_checkpoint(model: nn.Module) -> dict[str, Any]:
    """The entry by which a training checkpoint keeps the verdict. It holds only plain types."""
    verdict = fidelity(model)
    return {} if verdict is None else {_VERDICT: json.dumps(asdict(verdict))}


def from_checkpoint(checkpoint: Any) -> dict[str, Any]:
    """As much of a description as ``for_checkpoint`` left."""
    if not isinstance(checkpoint, Mapping):
        return {}
    try:
        return {"fidelity": Fidelity(**json.loads(checkpoint[_VERDICT]))}
    except (KeyError, TypeError, ValueError):  # the weights are of use without it
        return {}


def parse(text: str, tensors: Mapping[str, Tensor], source: str) -> dict[str, Any]:
    """Check the description against its schema and the tensors, and return it."""
    damaged = ValueError(f"{source} is damaged: its description or its checksum is wrong")
    try:
        description = json.loads(text)
        version = description["version"]
        newer = version > VERSION
        whole = not newer and _is_whole(description, tensors)
        if whole:
            description["fidelity"] = _read_fidelity(description)
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
        raise damaged from None
    if newer:
        raise ValueError(
            f"{source} has format version {version}, and this release reads up to {VERSION}; "
            "upgrade frappe-compress"
        )
    if not whole:
        raise damaged
    return dict(description)


def _is_whole(description: dict[str, Any], tensors: Mapping[str, Tensor]) -> bool:
    return (
        description["version"] == VERSION
        and description["crc32"] == checksum(tensors)
        and all(isinstance(reason, str) for reason in description["notes"].values())
        and all(map(_is_block, description["blocks"].values()))
    )


def _is_block(entry: dict[str, Any]) -> bool:
    return (
        isinstance(entry["options"], dict)
        and isinstance(entry["rank"], int)
        and isinstance(entry["error"], float | None)
        and entry["form"] in FORMS
    )


def _read_fidelity(description: dict[str, Any]) -> Fidelity | None:
    if description.get("fidelity") is None:
        return None
    # Some saved files spread the fields over three entries.
    later = {**description.get("verdict", {}), **description.get("trust", {})}
    verdict = Fidelity(**description["fidelity"], **later)
    # Putting it into words fails on fields of the wrong type.
    str(verdict)
    verdict.details()
    return verdict
