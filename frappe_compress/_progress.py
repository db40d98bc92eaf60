"""One progress bar for a whole call, which names the stage and the time that it has left."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

_log = logging.getLogger("frappe_compress")
_DELAY = 3.0  # seconds of work before the bar appears
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {remaining} left"

Tick = Callable[[float], None]


class Progress:
    def __init__(self, shown: bool = False) -> None:
        self.shown = shown
        self._start = time.monotonic()
        self._notes: list[str] = []

    def note(self, text: str) -> None:
        """Log ``text``. Where the log does not show it, it is printed once the bar appears."""
        _log.info("%s", text)
        if not _log.isEnabledFor(logging.INFO):
            self._notes.append(text)

    def say(self, text: str) -> None:
        """Log ``text``. Where the log does not show it, it is printed at once."""
        _log.info("%s", text)
        if self.shown and not _log.isEnabledFor(logging.INFO):
            print(text, file=sys.stderr)

    @contextmanager
    def stage(self, name: str, total: float) -> Iterator[Tick]:
        """Yield a function that takes the amount of work just done, out of ``total``."""
        if not self.shown or total <= 0:
            yield lambda amount: None
            return
        from tqdm import tqdm

        terminal = hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
        bar: Any = tqdm(
            desc=name,
            total=total,
            leave=False,
            bar_format=_FORMAT,
            delay=max(0.0, _DELAY - (time.monotonic() - self._start)),
            mininterval=0.2 if terminal else 2.0,
            miniters=0,
            smoothing=0,
        )

        def tick(amount: float) -> None:
            while self._notes and time.monotonic() - self._start > _DELAY:
                bar.write(self._notes.pop(0), sys.stderr)
            bar.update(min(amount, max(0, total - bar.n)))

        with bar:
            yield tick
