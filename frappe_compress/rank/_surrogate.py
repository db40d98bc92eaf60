"""Regressors that are trained during a call, and then cached."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

from frappe_compress._cache import cached, digest

Surrogate = dict[str, Any]


def surrogate(build: Callable[..., Surrogate], *settings: Any, reuse: bool) -> Surrogate:
    """Return ``build(*settings)``, which must depend on nothing else."""
    if not reuse:
        return build(*settings)
    return cached("surrogate", (build.__module__, settings, _code()), partial(build, *settings))


@cache
def _code() -> tuple[str, ...]:
    """What such a regressor depends on besides its settings: this subpackage and two libraries."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    text = "".join(source.read_text(encoding="utf-8") for source in sources)
    return digest(text), version("lightgbm"), version("numpy")
