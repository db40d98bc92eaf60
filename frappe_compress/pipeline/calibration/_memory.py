"""How much memory a forward pass holds at once."""

from __future__ import annotations

import ctypes
from contextlib import suppress
from typing import Any

from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode

from frappe_compress.data._batch import Batch, leaves


class _Watcher(TorchDispatchMode):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._weights = {_storage(t) for t in (*model.parameters(), *model.buffers()) if _plain(t)}
        self._alive: dict[StorageWeakRef, int] = {}
        self.peak = 0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for value in leaves(result):
            if _plain(value) and (key := _storage(value)) not in self._weights:
                self._alive[key] = value.untyped_storage().nbytes()
        self._alive = {key: size for key, size in self._alive.items() if not key.expired()}
        self.peak = max(self.peak, sum(self._alive.values()))
        return result


def _plain(value: Any) -> bool:
    return type(value) in (Tensor, nn.Parameter) and not value.is_sparse and not value.is_mkldnn


def _storage(value: Tensor) -> StorageWeakRef:
    return StorageWeakRef(value.untyped_storage())


def peak_bytes(model: nn.Module, batch: Batch) -> int:
    """The most bytes of activations that are alive at one time."""
    with _Watcher(model) as watcher:
        batch.run(model)
    return int(watcher.peak)


def release() -> None:
    """Hand freed memory back. glibc keeps it for small tensors, and maps large ones on top."""
    with suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)
