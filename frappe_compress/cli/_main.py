"""Running a command: results on stdout; progress, warnings and one-line errors on stderr."""

from __future__ import annotations

import json
import logging
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from importlib import import_module
from pathlib import Path
from typing import Any

from frappe_compress._files import check_destination
from frappe_compress.cli._parser import parser

_HOMES = {
    "rank": "_ranks",
    "inspect": "_ranks",
    "compress": "_models",
    "sweep": "_models",
    "fastest": "_deploy",
    "export": "_deploy",
    "tradeoff": "_tradeoff",
    "demo": "_demo",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Return 0 on success, 1 on an error and 130 on Ctrl-C. Bad usage exits with 2."""
    args = parser().parse_args(argv)
    args.leader = os.environ.get("RANK", "0") == "0"  # under torchrun, one process reports
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        _check_outputs(args)
        with _messages(), redirect_stdout(sys.stderr):
            module = import_module(f"frappe_compress.cli.{_HOMES[args.command]}")
            text, result = getattr(module, f"run_{args.command}")(args)
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except Exception as error:
        if os.environ.get("FRAPPE_DEBUG"):
            raise
        expected = isinstance(error, ValueError | TypeError | OSError | ImportError)
        _say(f"error: {error}" if expected else f"error: {type(error).__name__}: {error}")
        return 1
    if args.leader:
        print(json.dumps(result, indent=1) if args.json else text)
    return 0


def _say(message: str) -> None:
    print(f"frappe-compress: {' '.join(message.split())[:1000]}", file=sys.stderr)


class _AboveProgressBars(logging.Handler):
    """Says each thing once."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        from tqdm import tqdm

        text = self.format(record)
        if text not in self._said:
            self._said.add(text)
            tqdm.write(text, sys.stderr)


@contextmanager
def _messages() -> Iterator[None]:
    def show(message: Any, *_: Any) -> None:
        _say(f"warning: {message}")

    log = logging.getLogger("frappe_compress")
    handler = _AboveProgressBars()
    level = log.level
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = show  # type: ignore[assignment]
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _check_outputs(args: Namespace) -> None:
    """Before any work: every output can be written, and none is an input or another output."""
    if args.command == "demo":
        return
    given = vars(args)
    taken = {
        f"the {name} given": Path(given[name])
        for name in ("file", "weights", "reference", "data")
        if given.get(name)
    }
    if ":" in given.get("model", ""):
        module = args.model.rpartition(":")[0]
        taken["the model's source"] = Path(module.replace(".", "/") + ".py")
    for name in ("output", "plot", "report", "save-weights"):
        path = given.get(name.replace("-", "_"))
        if path is None:
            continue
        check_destination(path)
        if name == "plot" or (name, args.command) == ("output", "tradeoff"):
            _check_picture(path)
        for role, other in taken.items():
            same = path.exists() and other.exists() and path.samefile(other)
            if same or path.resolve() == other.resolve():
                raise ValueError(f"--{name} {path} would overwrite {role}; choose another name")
            if other.is_dir() and path.exists() and other.resolve() in path.resolve().parents:
                raise ValueError(f"--{name} {path} would overwrite a file of {role}")
        taken[f"--{name}"] = path


def _check_picture(path: Path) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    known = FigureCanvasBase.get_supported_filetypes()
    if path.suffix and path.suffix[1:].lower() not in known:
        raise ValueError(f"cannot draw {path}: the suffix must be one of {', '.join(known)}")
