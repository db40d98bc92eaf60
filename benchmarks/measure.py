"""Time and memory of one call."""

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import psutil

T = TypeVar("T")


@dataclass
class Measured(Generic[T]):
    value: T
    seconds: float
    peak_mb: int  # resident memory of the process, sampled every 5 ms
    extra_mb: int


def measure(call: Callable[[], T]) -> Measured[T]:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        value = call()
        seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return Measured(value, seconds, max(sizes) // 10**6, (max(sizes) - sizes[0]) // 10**6)
