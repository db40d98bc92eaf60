"""The state of the memory allocator, on which times in eager torch depend.

Torch allocates the output of every layer anew. glibc hands such large pieces back to the system as
soon as they are freed, and the page faults that follow can take half of a model's time. But once
the heap has a large hole in it, as it often has after ``compress``, that hole is reused and there
are no faults. A block's share of a dense layer's time is not the same in the two states.
"""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PIECE = 100_000  # bytes; small enough for glibc to take it from the heap
_LARGEST_HOLE = 2**30
_FAULTING = 0.05  # the share of the CPU time that is spent in the system


@contextmanager
def reusing_memory(size: int) -> Iterator[None]:
    """Keep a hole of ``size`` bytes in the heap. With other allocators this does no harm."""
    pieces = [bytearray(_PIECE) for _ in range(min(size, _LARGEST_HOLE) // _PIECE)]
    del pieces[:-1]  # a heap shrinks only from its end, which the last piece holds in place
    yield


def in_slower_state(share: Callable[[], float], size: int) -> float:
    """Measure ``share``. If it met page faults, measure it without them too, and give the larger.

    ``size`` is the memory, in bytes, that the measured code may need at once.
    """
    start = os.times()
    first = share()
    end = os.times()
    user = end.user - start.user
    system = end.system - start.system
    if system <= _FAULTING * (user + system):
        return first
    with reusing_memory(size):
        return max(first, share())
