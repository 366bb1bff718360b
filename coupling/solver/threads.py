"""Sets the process up for dense algebra on many middling arrays.

They are too small to gain from BLAS threads, which only get in the way.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each caller inside; the first holds what to restore


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _reuse_freed_memory() -> None:
    """Linux's allocator maps each array afresh, unless it has seen a larger one freed.

    Mapping can take a quarter of a run. This array is just below the 32 MB up to which that holds,
    and is never touched, so it costs nothing.
    """
    np.empty(31 * 2**20, np.uint8)


@contextmanager
def single_threaded_algebra() -> Iterator[None]:
    """One BLAS thread until the last caller leaves. Sums then also repeat bit for bit."""
    _reuse_freed_memory()
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if limit := _limits.pop():
                limit.restore_original_limits()
