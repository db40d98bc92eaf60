"""Time, memory and warnings of one call."""

import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from typing import Any, Generic, TypeVar

import psutil

T = TypeVar("T")


@dataclass
class Measured(Generic[T]):
    value: T
    seconds: float
    peak_mb: int  # resident memory of the process, sampled every 5 ms
    extra_mb: int


def measure(call: Callable[..., T], *args: Any, **kwargs: Any) -> Measured[T]:
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.005):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    start = time.perf_counter()
    try:
        value = call(*args, **kwargs)
        seconds = time.perf_counter() - start
    finally:
        done.set()
        watcher.join()
    return Measured(value, seconds, max(sizes) // 10**6, (max(sizes) - sizes[0]) // 10**6)


def in_own_process(call: Callable[..., T], *args: Any) -> T:
    """Run ``call`` in a new process, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(call, *args).result()


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def warned(caught: Iterable[warnings.WarningMessage]) -> str:
    """A table's cell that says whether ``compress`` warned of a large loss."""
    # The words are not imported from the package, since a baseline checkout may lack them.
    far = any("far from the dense" in str(warning.message) for warning in caught)
    return "yes" if far else ""
