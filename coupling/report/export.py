"""A result as tables: DataFrames, a workbook, or a folder of CSV files."""

from __future__ import annotations

import csv
import os
import re
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError, listed
from coupling.labelled import Array
from coupling.progress import shows_progress
from coupling.report.measures import local_times, total, without_noise
from coupling.report.summary import market_warnings
from coupling.report.workbook import index_as_columns, write_workbook
from coupling.results.outputs import checksum, replacing
from coupling.results.periods import FIXED
from coupling.results.schema import MONEY, PURE, SCHEMA, require

_TABLE_BY_DIM = {
    "area": "areas",
    "tie": "ties",
    "bus": "buses",
    "unit": "units",
    "branch": "branches",
}
_TABLE_BY_DIM |= {"interface": "interfaces", "source": "fixed injections", "storage": "storage"}
_TABLE_BY_DIM |= {"pair": "binding outages", "skipped_outage": "skipped outages"}
_TABLE_BY_DIM |= {"disclosure": "disclosed"}
_CALL_TABLE_BY_DIM = {"area": "calls", "tie": "calls on ties"}
_TABLE_NAMES = ("summary", *_TABLE_BY_DIM.values(), *_CALL_TABLE_BY_DIM.values())
_TABLE_NAMES += ("domain", "zonal factors", "settings")
_KEPT_IF_EMPTY = ("area", "tie", "bus", "unit", "branch")
_COLUMN_DIMS = ("scope", "check")  # short dims, whose labels become columns
_UNITS_OF_TOTALS = ("$", "MWh")  # totals over time
_CHECKSUMS = ".coupling.sha256"  # of a folder's tables, as CSV has no room for a seal
_TABLE_START = '\ufeff"'.encode()  # a byte-order mark, and a quoted heading


@shows_progress("exporting")
def export(ds: xr.Dataset, path: str | os.PathLike[str] | None = None) -> dict[str, pd.DataFrame]:
    """The result as tables: "summary", "areas", "ties", "buses", "units", "branches", "settings".

    Options add "calls" and "calls on ties".
    Each heading has its unit. A series or a sweep has a row for each market and element. What
    holds for a whole run, such as `total_cost`, stands in its first period alone. With a `path`
    the tables are also written: as a workbook if it ends in `.xlsx`, or as CSV files if it is a
    folder or has no extension. Only an earlier export that nobody has changed is replaced, and
    none of its tables is left.
    """
    require(ds, (), "export")
    if "area" not in ds.dims or "schema_version" not in ds.attrs:
        raise InputError("export needs a result of coupling, with all its areas. Pass one.")
    ds = without_noise(ds)
    main_variables = "cost", "gain", "regret", "secure", "tie_flow_mw"
    main_variable = next((ds[name] for name in main_variables if name in ds), ds["area"])
    market_dims = [str(dim) for dim in main_variable.dims if dim not in ("area", "tie")]
    tables = {"summary": _table(_with_savings_and_warnings(ds), market_dims, None)}
    for dim, name in _TABLE_BY_DIM.items():
        if dim in ds.dims and (ds.sizes[dim] or dim in _KEPT_IF_EMPTY):
            tables[name] = _table(ds, market_dims, dim)
    for dim, name in _CALL_TABLE_BY_DIM.items():
        if of_calls := [key for key in ds.data_vars if {"call", dim} <= set(ds[key].dims)]:
            tables[name] = _table(ds[of_calls], [*market_dims, "call"], dim)
    if "domain" in ds.dims:
        row_dims = [*(["time"] * ("time" in ds.dims)), "domain", "direction"]
        tables["domain"] = _table(ds, row_dims, "element").dropna(subset="ram_mw [MW]")
        tables["zonal factors"] = _table(ds[["zonal_ptdf"]], ["domain", "area"], "element").dropna()
    settings = pd.Series(ds.attrs, dtype=object)
    tables["settings"] = settings.rename_axis("setting").to_frame("value")
    if path is not None:
        is_folder = not Path(path).suffix or Path(path).expanduser().is_dir()
        if is_folder:
            _write_folder(tables, Path(path).expanduser())
        else:
            write_workbook(tables, Path(path).expanduser())
    return tables


def _with_savings_and_warnings(ds: xr.Dataset) -> xr.Dataset:
    """With the saving and the warnings that the printed summary has."""
    if "gain" in ds:
        saving = ds["gain"].sum("area", min_count=1)
        is_complete = ds["gain"].notnull().all("area")
        ds = ds.assign(saving=saving.where(is_complete).assign_attrs(units=MONEY))
        if "time" in ds.dims:
            total_saving = total(ds, saving).where(is_complete.all("time"))
            ds = ds.assign(total_saving=total_saving.assign_attrs(units="$"))
    if "warnings" in ds and ds["warnings"].ndim == 0 and "design" not in ds.dims:
        ds = ds.assign(warnings=ds["warnings"].copy(data="\n".join(market_warnings(ds))))
    return ds


def _table(ds: xr.Dataset, market_dims: list[str], element_dim: str | None) -> pd.DataFrame:
    """A row for each market and element. Without `element_dim`, a row for each market."""
    dims = market_dims if element_dim is None else [*market_dims, element_dim]
    sizes = {dim: ds.sizes[dim] for dim in dims}
    columns: dict[str, Array] = {}
    if "time" in dims and ds.attrs.get("local_timezone", "none") not in ("none", "UTC"):
        local = xr.Variable("time", [moment.isoformat(" ") for moment in local_times(ds)])
        columns["local time"] = local.set_dims(sizes).values.ravel()
    for name in dict.fromkeys([f"{element_dim}_name", *SCHEMA, *ds.variables]):
        if name not in ds.variables or name in ds.dims:
            continue
        other_dims = set(ds.variables[name].dims) - {*_COLUMN_DIMS, *market_dims}
        if other_dims == {element_dim} - {None}:
            columns |= _columns(ds, str(name), element_dim, sizes)
    return pd.DataFrame(columns, _index(ds, dims))


def _columns(
    ds: xr.Dataset, name: str, element_dim: str | None, sizes: dict[str, int]
) -> dict[str, Array]:
    """A variable's column by its heading, or one for each label if it has a short dim."""
    variable = ds.variables[name]
    column_dims = [dim for dim in variable.dims if dim in _COLUMN_DIMS]
    if len(column_dims) > 1:
        return {}
    unit = variable.attrs.get("units", PURE)
    title = name.removeprefix(f"{element_dim}_") if name in ds.coords else name
    parts = {title: variable}
    if column_dims:
        dim = column_dims[0]
        parts = {
            f"{title}, {label}": variable.isel({dim: k}) for k, label in enumerate(ds[dim].values)
        }
    is_total = name in ds.data_vars and (
        element_dim is None or (unit in _UNITS_OF_TOTALS and name not in FIXED)
    )
    columns = {}
    for heading, part in parts.items():
        values = part.set_dims(sizes).values.ravel()
        if is_total and "time" in sizes and "time" not in part.dims:
            values = _in_first_period(values, sizes)
        columns[heading if unit == PURE else f"{heading} [{unit}]"] = values
    return columns


def _index(ds: xr.Dataset, dims: list[str]) -> pd.Index:
    is_utc = ds.attrs.get("timezone") == "UTC"
    headings = ["time [UTC]" if dim == "time" and is_utc else dim for dim in dims]
    if len(dims) > 1:
        return pd.MultiIndex.from_product([ds[dim].values for dim in dims], names=headings)
    return pd.Index(ds[dims[0]].values, name=headings[0]) if dims else pd.RangeIndex(1)


def _in_first_period(values: Array, sizes: dict[str, int]) -> Array:
    """Blank a total in all later periods, so that the column's sum counts it once."""
    is_first = xr.Variable("time", np.arange(sizes["time"]) == 0).set_dims(sizes).values.ravel()
    if values.dtype.kind in "fi":
        return np.where(is_first, values, np.nan)
    return np.where(is_first, values.astype(object), None)  # type: ignore[call-overload]


def _write_folder(tables: dict[str, pd.DataFrame], folder: Path) -> None:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+@-]|[\t\r]", cell) else cell

    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder} can't be made a folder ({error}). Choose another.") from error
    paths = _table_paths(folder, tables)
    stale = _replaced_tables(folder, paths) - {*paths}
    with ExitStack() as stack:
        checksums, *drafts = (
            stack.enter_context(replacing(path)) for path in (folder / _CHECKSUMS, *paths)
        )
        for draft, table in zip(drafts, map(index_as_columns, tables.values()), strict=True):
            texts = {name: table[name].map(as_text) for name in table.select_dtypes(object)}
            table.assign(**texts).rename(columns=as_text).to_csv(
                draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC
            )
        lines = (f"{checksum(d)}  {path.name}\n" for d, path in zip(drafts, paths, strict=True))
        checksums.write_text("".join(lines), "utf-8")
        for path in stale:
            path.unlink()


def _table_paths(folder: Path, names: Iterable[str]) -> list[Path]:
    return [folder / f"{name.replace(' ', '_')}.csv" for name in names]


def _replaced_tables(folder: Path, new: list[Path]) -> set[Path]:
    """The files that are in the way, or are of an earlier export. All must be as that left them."""
    record = folder / _CHECKSUMS
    lines = record.read_text("utf-8", "replace").splitlines() if record.is_file() else []
    checksums = {folder / line[66:]: line[:64] for line in lines}

    def is_of_an_export(path: Path) -> bool:
        with path.open("rb") as file:
            return path in checksums or file.read(len(_TABLE_START)) == _TABLE_START

    present = filter(Path.is_file, _table_paths(folder, _TABLE_NAMES))
    earlier = [path for path in present if path in new or is_of_an_export(path)]
    if changed := [path.name for path in earlier if checksums.get(path) != checksum(path)]:
        raise InputError(
            f"{folder} holds tables that coupling did not write, or that may have been edited "
            f"since: {listed(changed, 100)}. Each stays as it is. Choose another folder, or delete "
            "them."
        )
    return set(earlier)
