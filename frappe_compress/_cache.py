"""Results that are slow to compute, kept as JSON in memory and in the user's cache folder."""

from __future__ import annotations

import hashlib
import json
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from frappe_compress._files import write_text

T = TypeVar("T")

_log = logging.getLogger("frappe_compress")
_MOST_IN_MEMORY = 2**26  # characters of JSON
_memory: dict[tuple[Path | None, str], str] = {}


def cached(kind: str, settings: Any, build: Callable[[], T]) -> T:
    """Return ``build()``, which must depend on nothing but the ``repr`` of ``settings``."""
    folder = _folder()
    key = digest(repr(settings))
    if (folder, key) not in _memory:
        if sum(map(len, _memory.values())) > _MOST_IN_MEMORY:
            _memory.clear()
        path = None if folder is None else folder / f"{kind}-{key[:32]}.json"
        text = _read(path, key)
        if text is None:
            text = json.dumps(build())
            _write(path, key, text)
        _memory[folder, key] = text
    return cast(T, json.loads(_memory[folder, key]))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _folder() -> Path | None:
    from platformdirs import user_cache_path

    chosen = os.environ.get("FRAPPE_CACHE_DIR")
    if chosen is None:
        return user_cache_path("frappe-compress")
    return Path(chosen) if chosen else None


def _read(path: Path | None, key: str) -> str | None:
    if path is None:
        return None
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        text = json.dumps(stored["value"])
        # LightGBM's parser can crash the process on a damaged model, so check before it sees one.
        return text if stored["sha256"] == digest(key + text) else None
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        return None  # missing or damaged


def _write(path: Path | None, key: str, text: str) -> None:
    if path is None:
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, f'{{"sha256": "{digest(key + text)}", "value": {text}}}')
    except OSError as error:
        _log.warning("could not write to the cache in %s: %s", path.parent, error)
