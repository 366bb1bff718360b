"""Result files: written whole or not at all, and read back into memory."""

from __future__ import annotations

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from coupling.errors import InputError
from coupling.results.outputs import FileKind, replacing
from coupling.results.schema import SCHEMA_VERSION, storable

_COMPRESSED_ABOVE = 10_000  # numbers in a variable
#: Two threads that are in the NetCDF library at once can crash it, even with different files.
_LIBRARY = threading.RLock()


def _attribute_names(path: Path) -> list[str]:
    import netCDF4  # slow to import

    with _LIBRARY, netCDF4.Dataset(path) as file:
        return file.ncattrs()


RESULT = FileKind(
    "NetCDF result", (".nc", ".nc4"), lambda path: "schema_version" in _attribute_names(path)
)
_ANY_DATASET = FileKind(
    "NetCDF file", RESULT.suffixes, lambda path: _attribute_names(path) is not None
)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C until the block ends. Inside xarray it can leave a lock held, and hang."""
    handler, interrupts = signal.getsignal(signal.SIGINT), []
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


def save_result(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to `path` as NetCDF, whole or not at all. It replaces only a result."""
    with replacing(path, RESULT if "schema_version" in ds.attrs else _ANY_DATASET) as draft:
        write_netcdf(ds, draft, path)


def write_netcdf(ds: xr.Dataset, draft: Path, path: object) -> None:
    """Write to the draft that will replace `path`, which only an error message names."""
    ds = storable(ds)
    for variable in ds.variables.values():
        if variable.size > _COMPRESSED_ABOVE:
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": False}
    try:
        with _LIBRARY, _uninterrupted():
            ds.to_netcdf(draft, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} can't be written ({error}). Check the disk's space.") from error


def load_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the result at `path` whole, so that it can be concatenated, changed and written over."""
    if not Path(path).expanduser().is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        with _LIBRARY, _uninterrupted():
            ds = storable(xr.load_dataset(Path(path).expanduser(), engine="netcdf4"))
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable NetCDF file ({error}). Give a result file."
        ) from error
    version = ds.attrs.get("schema_version")
    if version is None:
        raise InputError(f"{path} is not a result of coupling. Give a file that it wrote.")
    if version not in range(1, SCHEMA_VERSION + 1):
        raise InputError(
            f"{path} has schema version {version}, and this release reads up to {SCHEMA_VERSION}. "
            "Upgrade pandapower-coupling."
        )
    return ds
