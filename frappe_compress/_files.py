"""Writing files so that a crash or a full disk never damages the earlier version."""

from __future__ import annotations

import errno
import itertools
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_destination(path: PathLike) -> Path:
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder; give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: the folder {target.parent} does not exist")
    scratch = _scratch_for(target)
    try:
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise type(error)(f"cannot write {target}: {error.strerror}") from error
    return target


def free_name(path: Path) -> Path:
    """A name beside ``path``, for what is kept when the work cannot be finished."""
    names = (path.with_stem(f"{path.stem}.kept{number}") for number in itertools.count(1))
    return next(name for name in names if not name.exists())


def _scratch_for(path: Path) -> Path:
    target = path.resolve()
    return target.with_name(f".{target.stem[:100]}.{secrets.token_hex(4)}.tmp{target.suffix}")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write to. It replaces ``path`` once the ``with`` has succeeded."""
    target = check_destination(path).resolve()
    scratch = _scratch_for(target)
    try:
        scratch.touch()
        template = target if target.exists() else scratch
        mode = template.stat().st_mode
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        scratch.chmod(mode)
        scratch.replace(target)
    except OSError as error:
        if error.errno is None:
            raise
        cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror
        raise OSError(error.errno, f"cannot write {path}: {cause}") from error
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: PathLike, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
