"""Result files: written whole or not at all, and read back into memory."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

import xarray as xr

from coupling.errors import InputError
from coupling.files.netcdf import SUFFIXES, is_pypsa, is_result, using_netcdf
from coupling.progress import shows_progress
from coupling.results.outputs import replacing, sealed_at_end
from coupling.results.schema import SCHEMA_VERSION, storable, with_later_variables

_COMPRESSED_ABOVE = 10_000  # numbers in a variable

_UNSEALED_RELEASE = "0.1.0"
#: The library stops reading at the length that the file's header gives, and so before the seal.
_ANY_DATASET = sealed_at_end("NetCDF file", SUFFIXES, "\nsha256 %s\n")


def _is_our_result(path: Path) -> bool:
    """Of one from before the seal, it can be told only that no variable has been added."""
    with using_netcdf(), xr.open_dataset(path, engine="netcdf4", decode_cf=False) as ds:
        is_earlier = ds.attrs.get("coupling_version") == _UNSEALED_RELEASE and all(
            "long_name" in variable.attrs for variable in ds.variables.values()
        )
    return is_result(ds.attrs) and (is_earlier or _ANY_DATASET.is_ours(path))


RESULT = replace(_ANY_DATASET, name="NetCDF result", is_ours=_is_our_result)


@shows_progress("saving the result")
def save_result(ds: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a dataset to `path` as NetCDF, whole or not at all.

    It replaces only a file that coupling wrote, and that nobody has changed since.
    """
    with replacing(path, RESULT if is_result(ds.attrs) else _ANY_DATASET) as draft:
        write_netcdf(ds, draft, path)


def write_netcdf(ds: xr.Dataset, draft: Path, path: object) -> None:
    """Write to the draft that will replace `path`, which only an error message names."""
    ds = storable(ds)
    for variable in ds.variables.values():
        if variable.size > _COMPRESSED_ABOVE:
            variable.encoding |= {"zlib": True, "complevel": 1, "shuffle": False}
    try:
        with using_netcdf():
            ds.to_netcdf(draft, engine="netcdf4")
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} can't be written ({error}). Check the disk's space.") from error


@shows_progress("reading a result")
def load_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read the result at `path` whole, so that it can be concatenated, changed and written over."""
    if not Path(path).expanduser().is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    try:
        with using_netcdf():
            ds = storable(xr.load_dataset(Path(path).expanduser(), engine="netcdf4"))
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path} is not a readable NetCDF file ({error}). Give a result file."
        ) from error
    version = ds.attrs.get("schema_version")
    if version is None and is_pypsa(ds.variables):
        raise InputError(
            f"{path} is a PyPSA network, and no result. Clear it first, as with `coupling run "
            f"{path} -o result.nc`, or read it with load_network."
        )
    if version is None:
        raise InputError(f"{path} is not a result of coupling. Give a file that it wrote.")
    if version not in range(1, SCHEMA_VERSION + 1):
        raise InputError(
            f"{path} has schema version {version}, and this release reads up to {SCHEMA_VERSION}. "
            "Upgrade pandapower-coupling."
        )
    return with_later_variables(ds)
