"""Keeping a process's memory near what it uses."""

from __future__ import annotations

import ctypes
from contextlib import suppress


def release_memory() -> None:
    """Hand freed memory back. glibc keeps it for small tensors, and maps large ones on top."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
