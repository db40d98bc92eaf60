"""Surrogates as JSON, in memory and on disk."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Callable
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

from frappe_compress._files import write_text

_log = logging.getLogger("frappe_compress")

Surrogate = dict[str, Any]


def surrogate(build: Callable[..., Surrogate], *settings: Any, cached: bool) -> Surrogate:
    """Return ``build(*settings)``, which must depend on nothing else."""
    return _remembered(build, settings, _folder()) if cached else build(*settings)


def _folder() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get("FRAPPE_CACHE_DIR")
    if chosen is None:
        return user_cache_path("frappe-compress") / "surrogates"
    return Path(chosen) if chosen else None


@lru_cache(maxsize=64)
def _remembered(
    build: Callable[..., Surrogate], settings: tuple[Any, ...], folder: Path | None
) -> Surrogate:
    if folder is None:
        return build(*settings)
    key = _digest(repr((build.__module__, settings, _code())))
    path = folder / f"{key[:32]}.json"
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        # LightGBM's parser can crash the process on a damaged model, so check before it sees one.
        if stored["sha256"] == _digest(key + json.dumps(stored["surrogate"])):
            return dict(stored["surrogate"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        pass  # missing or damaged
    built = build(*settings)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        write_text(
            path, json.dumps({"sha256": _digest(key + json.dumps(built)), "surrogate": built})
        )
    except OSError as error:
        _log.warning("could not cache a surrogate in %s: %s", folder, error)
    return built


@cache
def _code() -> tuple[str, ...]:
    """What a surrogate depends on besides its settings: this subpackage and two libraries."""
    sources = sorted(Path(__file__).parent.glob("*.py"))
    text = "".join(source.read_text(encoding="utf-8") for source in sources)
    return _digest(text), version("lightgbm"), version("numpy")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()
