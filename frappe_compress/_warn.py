"""Warnings that point at the user's call, however deep inside the package they arise."""

from __future__ import annotations

import inspect
import warnings


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame = inspect.currentframe()
    level = 0
    outermost = 0
    while frame is not None:
        level += 1
        if frame.f_globals.get("__name__", "").startswith("frappe_compress."):
            outermost = level
        frame = frame.f_back
    warnings.warn(message, category, stacklevel=outermost + 1)
