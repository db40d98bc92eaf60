"""The other processes of ``torchrun``, reached through its key-value store.

A process group would be global state, and would clash with one that the caller has made.
"""

from __future__ import annotations

import itertools
import json
import os
from datetime import timedelta
from typing import Any

import torch.distributed as dist
from torch.distributed.rendezvous import rendezvous

_exchanges = itertools.count()


class Peers:
    def __init__(self) -> None:
        self.index, self.count, self._store = 0, 1, None
        if dist.is_available() and dist.is_torchelastic_launched():
            meeting = rendezvous("env://", timeout=timedelta(days=7))
            self._store, self.index, self.count = next(meeting)

    def exchange(self, value: Any) -> list[Any]:
        """Wait for every process, and return the JSON value that each gave."""
        if self._store is None:
            return [value]
        restart = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
        prefix = f"frappe-compress/{restart}/{next(_exchanges)}"
        self._store.set(f"{prefix}/{self.index}", json.dumps(value))
        return [json.loads(self._store.get(f"{prefix}/{peer}")) for peer in range(self.count)]
