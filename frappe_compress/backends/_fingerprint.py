"""What a time depends on, as keys for the cache."""

from __future__ import annotations

import os
import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from torch import nn

from frappe_compress.core import leaves


def describe(module: nn.Module) -> list[Any]:
    """All that shows what ``module`` does: its code, plain attributes and kinds of weights."""
    return list(map(_describe_part, module.modules()))


def _describe_part(part: nn.Module) -> tuple[Any, ...]:
    attributes = {
        name: _plain(value) for name, value in vars(part).items() if not name.startswith("_frappe")
    }
    weights = [
        (weight.shape, weight.stride(), weight.dtype, device_name(weight.device))
        for weight in part.parameters(recurse=False)
    ]
    hooks = len(part._forward_hooks) + len(part._forward_pre_hooks)
    return type(part).__qualname__, code_of(part.forward), attributes, weights, hooks


def _plain(value: Any) -> Any:
    """Numbers and text as they are, and of anything else only the name that a function has."""
    plain = all(isinstance(leaf, str | int | float | None) for leaf in leaves(value))
    return value if plain else getattr(value, "__qualname__", None)


def code_of(function: Any) -> Any:
    code = getattr(function, "__code__", None)
    if code is None:
        return None
    return code.co_code, code.co_names, list(map(_plain, code.co_consts))


@cache
def machine() -> tuple[Any, ...]:
    processor = platform.processor()
    with suppress(OSError):  # on Linux that is only the architecture
        lines = Path("/proc/cpuinfo").read_text(encoding="utf-8").split("\n\n")[0].splitlines()
        processor = " ".join(
            line for line in lines if line.startswith(("model", "flags", "Features"))
        )
    return platform.node(), processor, os.cpu_count(), version("frappe-compress")


def device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type
