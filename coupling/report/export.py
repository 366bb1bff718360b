"""A result as tables: DataFrames, a workbook, or a folder of CSV files."""

from __future__ import annotations

import csv
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError
from coupling.labelled import Array
from coupling.report.measures import local_times, total
from coupling.report.summary import market_warnings
from coupling.report.workbook import flat, write_workbook
from coupling.results.outputs import Kind, replacing
from coupling.results.periods import FIXED
from coupling.results.schema import MONEY, PURE, SCHEMA, require

_TABLES = {"area": "areas", "tie": "ties", "bus": "buses", "unit": "units", "branch": "branches"}
_TABLES |= {"interface": "interfaces", "source": "fixed injections", "storage": "storage"}
_TABLES |= {"pair": "binding outages", "skipped_outage": "skipped outages"}
_NAMES = ("summary", *_TABLES.values(), "domain", "zonal factors", "settings")
_ALWAYS = ("area", "tie", "bus", "unit", "branch")  # also with no rows
_FOLDED = ("scope", "check")  # short dims, whose labels become columns
_OF_A_RUN = ("$", "MWh")  # units of totals over time


def _is_our_table(path: Path) -> bool:
    """Each has text in quotes, after a byte-order mark, and a unit in brackets or our settings."""
    with path.open("rb") as file:
        header = file.readline(10**6)
    marks = rb'\[(MW|\$/h|\$/MWh)\]"|"setting","value"'
    return header.startswith('\ufeff"'.encode()) and bool(re.search(marks, header))


_TABLE = Kind("table of results", (".csv",), _is_our_table)


def export(ds: xr.Dataset, path: str | os.PathLike[str] | None = None) -> dict[str, pd.DataFrame]:
    """The result as tables: "summary", "areas", "ties", "buses", "units", "branches", "settings".

    Each heading has its unit. A series or a sweep has a row for each market and element. What
    holds for a whole run, such as `total_cost`, stands in its first period alone. With a `path`
    the tables are also written: as a workbook if it ends in `.xlsx`, and else as CSV files
    in that folder.
    """
    require(ds, (), "export")
    if "area" not in ds.dims or "schema_version" not in ds.attrs:
        raise InputError("export needs a result of coupling, with all its areas. Pass one.")
    marks = "cost", "gain", "regret", "secure"
    example = next((ds[name] for name in marks if name in ds), ds["area"])
    markets = [str(dim) for dim in example.dims if dim != "area"]
    tables = {"summary": _table(_summed_up(ds), markets, None)}
    for dim, name in _TABLES.items():
        if dim in ds.dims and (ds.sizes[dim] or dim in _ALWAYS):
            tables[name] = _table(ds, markets, dim)
    if "domain" in ds.dims:
        each = [*(["time"] * ("time" in ds.dims)), "domain", "direction"]
        tables["domain"] = _table(ds, each, "element").dropna(subset="ram_mw [MW]")
        tables["zonal factors"] = _table(ds[["zonal_ptdf"]], ["domain", "area"], "element").dropna()
    settings = pd.Series(ds.attrs, dtype=object)
    tables["settings"] = settings.rename_axis("setting").to_frame("value")
    if path is not None:
        is_folder = not Path(path).suffix or Path(path).expanduser().is_dir()
        if is_folder:
            _write_folder(tables, Path(path).expanduser())
        else:
            write_workbook(tables, Path(path).expanduser(), _NAMES)
    return tables


def _summed_up(ds: xr.Dataset) -> xr.Dataset:
    """With the saving and the warnings that the printed summary has."""
    if "gain" in ds:
        saving = ds["gain"].sum("area", min_count=1)
        is_whole = ds["gain"].notnull().all("area")
        ds = ds.assign(saving=saving.where(is_whole).assign_attrs(units=MONEY))
        if "time" in ds.dims:
            whole = total(ds, saving).where(is_whole.all("time"))
            ds = ds.assign(total_saving=whole.assign_attrs(units="$"))
    if "warnings" in ds and ds["warnings"].ndim == 0 and "design" not in ds.dims:
        ds = ds.assign(warnings=ds["warnings"].copy(data="\n".join(market_warnings(ds))))
    return ds


def _table(ds: xr.Dataset, markets: list[str], dim: str | None) -> pd.DataFrame:
    dims = [*markets, *[dim] * (dim is not None)]
    sizes = {str(own): ds.sizes[own] for own in dims}
    columns: dict[str, Any] = {}
    if "time" in dims and ds.attrs.get("local_timezone", "none") not in ("none", "UTC"):
        local = xr.Variable("time", [moment.isoformat(" ") for moment in local_times(ds)])
        columns["local time"] = local.set_dims(sizes).values.ravel()
    for name in dict.fromkeys([f"{dim}_name", *SCHEMA, *ds.variables]):
        if name not in ds.variables:
            continue
        each = ds.variables[name]
        folded = [own for own in each.dims if own in _FOLDED]
        rest = set(each.dims) - {*folded, *markets}
        if name in ds.dims or rest != {dim} - {None} or len(folded) > 1:
            continue
        unit = each.attrs.get("units", PURE)
        title = str(name).removeprefix(f"{dim}_") if name in ds.coords else str(name)
        parts = {title: each}
        if folded:
            labels = ds[folded[0]].values
            parts = {f"{title}, {own}": each.isel({folded[0]: k}) for k, own in enumerate(labels)}
        is_total = name in ds.data_vars and (
            dim is None or (unit in _OF_A_RUN and name not in FIXED)
        )
        for heading, part in parts.items():
            values = part.set_dims(sizes).values.ravel()
            if is_total and "time" in sizes and "time" not in part.dims:
                values = _in_first_period(values, sizes)
            columns[heading + f" [{unit}]" * (unit != PURE)] = values
    headings = [
        f"{own} [UTC]" if own == "time" and ds.attrs.get("timezone") == "UTC" else own
        for own in dims
    ]
    if len(dims) > 1:
        index = pd.MultiIndex.from_product([ds[own].values for own in dims], names=headings)
    else:
        index = pd.Index(ds[dims[0]].values, name=headings[0]) if dims else pd.RangeIndex(1)
    return pd.DataFrame(columns, index)


def _in_first_period(values: Array, sizes: dict[str, int]) -> Array:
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
    with ExitStack() as stack:
        paths = [folder / f"{name.replace(' ', '_')}.csv" for name in tables]
        drafts = [stack.enter_context(replacing(path, _TABLE)) for path in paths]
        for draft, table in zip(drafts, map(flat, tables.values()), strict=True):
            texts = {name: table[name].map(as_text) for name in table.select_dtypes(object)}
            table.assign(**texts).rename(columns=as_text).to_csv(
                draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC
            )
