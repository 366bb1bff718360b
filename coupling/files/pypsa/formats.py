"""The forms in which PyPSA saves a network, each opened as the dataset of its NetCDF file.

A folder has a CSV file, and a workbook a sheet, for each `<list>` and each `<list>-<attribute>`.
"""

from __future__ import annotations

import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from coupling.errors import InputError
from coupling.files.netcdf import SUFFIXES, is_pypsa, is_result, using_netcdf
from coupling.files.tables import checked_file

_HDF5 = (".h5", ".hdf5")
_LISTS = (
    *("network", "snapshots", "investment_periods", "buses", "carriers", "global_constraints"),
    *("lines", "line_types", "transformers", "transformer_types", "links", "processes"),
    *("loads", "generators", "storage_units", "stores"),
)
#: The attributes whose names are too long for a sheet.
_SHORTENED = {"soc_set": "state_of_charge_set", "eff_dispatch": "efficiency_dispatch"}
_AS_TEXT: dict[str, Any] = {"dtype": str, "keep_default_na": False}


def is_pypsa_source(source: object) -> bool:
    """PyPSA's folders and workbooks have the table "buses", where all others have "bus"."""
    if not isinstance(source, str | os.PathLike):
        return False
    if (path := Path(source).expanduser()).suffix.lower() == ".xlsx":
        with suppress(Exception), zipfile.ZipFile(checked_file(path)) as book:
            titles = book.read("xl/workbook.xml")
            return b'name="buses"' in titles and b'name="snapshots"' in titles
    return path.suffix.lower() in (*SUFFIXES, *_HDF5) or os.path.isfile(path / "buses.csv")


@contextmanager
def opened(source: str | os.PathLike[str], encoding: str | None) -> Iterator[xr.Dataset]:
    """Of a NetCDF file, only what is asked for is read."""
    if not (path := Path(source).expanduser()).exists():
        raise InputError(f"{path} is not a file. Check the path.")
    if path.suffix.lower() in _HDF5:
        raise InputError(
            f"{path} is an HDF5 file, which is not read. Open it in PyPSA, and save it with "
            "export_to_netcdf."
        )
    try:
        if path.is_dir() or path.suffix.lower() == ".xlsx":
            yield _as_dataset(_tables(path, encoding))
            return
        with using_netcdf(), xr.open_dataset(path, engine="netcdf4", decode_timedelta=False) as ds:
            if is_result(ds.attrs):
                raise InputError(
                    f"{path} is a result of coupling, and no network. Open it with load_result or "
                    "`coupling report`, and give the network that it was cleared on here."
                )
            if not is_pypsa(ds.variables):
                raise InputError(
                    f"{path} is a NetCDF file with no PyPSA network. Save one with its method "
                    "export_to_netcdf."
                )
            yield ds
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, LookupError, TypeError, SyntaxError) as error:
        raise InputError(
            f"{path} can't be read as a PyPSA network ({type(error).__name__}: "
            f"{str(error)[:200]}). Save it again with export_to_netcdf."
        ) from error


def _tables(path: Path, encoding: str | None) -> dict[str, pd.DataFrame]:
    """By name, with their cells as text."""
    if not path.is_dir():
        sheets = pd.read_excel(checked_file(path), None, engine="openpyxl", **_AS_TEXT)
        return {name: sheet for name, sheet in sheets.items() if name.split("-")[0] in _LISTS}
    return {
        file.stem: pd.read_csv(checked_file(file), encoding=encoding, **_AS_TEXT)
        for file in sorted(path.glob("*.csv"))
        if file.stem.split("-")[0] in _LISTS
    }


def _as_dataset(tables: dict[str, pd.DataFrame]) -> xr.Dataset:
    """The first column of a table is its index. The rows of a series go by position."""
    of_network = tables.pop("network", pd.DataFrame()).to_dict("records")[:1] or [{}]
    attrs = {
        f"network_{name}": float(value or "nan") if name.endswith("objective") else value
        for name, value in of_network[0].items()
    }
    variables = _snapshots(tables.pop("snapshots", pd.DataFrame({"snapshot": ["now"]})))
    for title, table in tables.items():
        name, _, attribute = title.partition("-")
        if attribute.endswith("pw"):
            variables[f"{name}_pw_{attribute[:-3]}"] = (), 0.0
        elif attribute:
            series = f"{name}_t_{_SHORTENED.get(attribute, attribute)}"
            values = table.iloc[:, 1:].to_numpy(object)
            values[values == ""] = "nan"
            variables[f"{series}_i"] = f"{series}_i", list(map(str, table.columns[1:]))
            variables[series] = ("snapshots", f"{series}_i"), values.astype(float)
        else:
            dim = name if name == "investment_periods" else f"{name}_i"
            variables[dim] = dim, table.iloc[:, 0].to_numpy(object)
            for column in table.columns[1:]:
                variables[f"{name}_{column}"] = dim, table[column].to_numpy(object)
    return xr.Dataset(variables, attrs=attrs)


def _snapshots(table: pd.DataFrame) -> dict[str, Any]:
    """Older files have the snapshots' labels as their index."""
    labels = table["snapshot"] if "snapshot" in table else table.iloc[:, 0]
    if labels.str.fullmatch(r"-?\d+").all():
        labels = labels.astype(int)
    elif labels.str.match(r"\d").all():
        with suppress(ValueError):
            labels = pd.to_datetime(labels, format="ISO8601").dt.tz_localize(None)
    columns = {**table, "snapshot": labels}
    return {f"snapshots_{name}": ("snapshots", cells.values) for name, cells in columns.items()}
