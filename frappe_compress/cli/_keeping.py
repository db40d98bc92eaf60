"""Keeping a finished model and its verdict when a later step of a command fails."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch import nn

from frappe_compress._files import free_name
from frappe_compress.fidelity import Fidelity
from frappe_compress.model import fidelity
from frappe_compress.storage import save

_log = logging.getLogger("frappe_compress")


@contextmanager
def save_on_failure(model: nn.Module, output: Path) -> Iterator[None]:
    """For the steps up to the writing of ``output``. If one fails, save the torch model."""
    try:
        yield
    except Exception:
        kept = _rescue(model, output)
        if kept is not None:
            _tell(kept, fidelity(model))
        raise


@contextmanager
def report_on_failure(output: Path, verdict: Fidelity | None) -> Iterator[None]:
    """For the steps after it."""
    try:
        yield
    except Exception:
        _tell(output, verdict)
        raise


def _tell(path: Path, verdict: Fidelity | None) -> None:
    _log.warning("A later step failed, but the model is kept in %s. %s", path, verdict or "")


def _rescue(model: nn.Module, output: Path) -> Path | None:
    """Save it under a free name, beside ``output`` or else among the temporary files."""
    for folder in (output.parent, Path(tempfile.gettempdir())):
        with suppress(OSError, ValueError):
            path = free_name(folder / f"{output.stem}.safetensors")
            save(model, path)
            return path
    return None
