"""Safe use of the NetCDF library, and telling one kind of such file from another."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

SUFFIXES = (".nc", ".nc4")
#: Two threads that are in the NetCDF library at once can crash it, even with different files.
_LIBRARY = threading.RLock()


def is_result(attributes: Mapping[Any, Any]) -> bool:
    return "schema_version" in attributes


def is_pypsa(variables: Mapping[Any, Any]) -> bool:
    return "buses_i" in variables


@contextmanager
def using_netcdf() -> Iterator[None]:
    """One thread at a time, with Ctrl-C put off. Inside xarray that can leave a lock held."""
    handler, interrupts = signal.getsignal(signal.SIGINT), []
    with _LIBRARY:
        if threading.current_thread() is not threading.main_thread() or not callable(handler):
            yield
            return
        signal.signal(signal.SIGINT, lambda *arguments: interrupts.append(arguments))
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, handler)
            if interrupts:
                handler(*interrupts[0])
