"""A result as tables: DataFrames, a workbook, or a folder of CSV files."""

from __future__ import annotations

import csv
import os
import re
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError
from coupling.report.measures import local_times
from coupling.results.outputs import Kind, replacing
from coupling.results.schema import PURE, SCHEMA, require

_TABLES = {"area": "areas", "tie": "ties", "bus": "buses", "unit": "units", "branch": "branches"}
_TABLES |= {"interface": "interfaces", "source": "fixed injections", "storage": "storage"}
_TABLES |= {"pair": "binding outages", "skipped_outage": "skipped outages"}
_ALWAYS = ("area", "tie", "bus", "unit", "branch")  # also with no rows
_FOLDED = ("scope", "check")  # short dims, whose labels become columns
_SHEET_ROWS, _CELL_CHARACTERS = 1_048_576, 32_767
_MAKER = "pandapower-coupling"


def _is_our_workbook(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return f">{_MAKER}<".encode() in archive.read("docProps/core.xml")


def _is_our_table(path: Path) -> bool:
    """Each has text in quotes, after a byte-order mark, and a unit in brackets or our settings."""
    with path.open("rb") as file:
        header = file.readline(10**6)
    marks = rb'\[(MW|\$/h|\$/MWh)\]"|"setting","value"'
    return header.startswith('\ufeff"'.encode()) and bool(re.search(marks, header))


WORKBOOK = Kind("workbook of results", (".xlsx",), _is_our_workbook)
_TABLE = Kind("table of results", (".csv",), _is_our_table)


def export(ds: xr.Dataset, path: str | os.PathLike[str] | None = None) -> dict[str, pd.DataFrame]:
    """The result as tables: "summary", "areas", "ties", "buses", "units", "branches", "settings".

    Each heading has its unit. A series or a sweep has a row for each market and element. With a
    `path` the tables are also written: as a workbook if it ends in `.xlsx`, and else as CSV files
    in that folder.
    """
    require(ds, (), "export")
    if "area" not in ds.dims or "schema_version" not in ds.attrs:
        raise InputError("export needs a result of coupling, with all its areas. Pass one.")
    marks = "cost", "gain", "regret", "secure"
    example = next((ds[name] for name in marks if name in ds), ds["area"])
    markets = [str(dim) for dim in example.dims if dim != "area"]
    tables = {"summary": _table(ds, markets, None)}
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
        (_write_folder if is_folder else _write_workbook)(tables, Path(path).expanduser())
    return tables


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
        for heading, part in parts.items():
            columns[heading + f" [{unit}]" * (unit != PURE)] = part.set_dims(sizes).values.ravel()
    headings = [
        f"{own} [UTC]" if own == "time" and ds.attrs.get("timezone") == "UTC" else own
        for own in dims
    ]
    if len(dims) > 1:
        index = pd.MultiIndex.from_product([ds[own].values for own in dims], names=headings)
    else:
        index = pd.Index(ds[dims[0]].values, name=headings[0]) if dims else pd.RangeIndex(1)
    return pd.DataFrame(columns, index)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.names == [None])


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
        for draft, table in zip(drafts, map(_flat, tables.values()), strict=True):
            texts = {name: table[name].map(as_text) for name in table.select_dtypes(object)}
            table.assign(**texts).rename(columns=as_text).to_csv(
                draft, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC
            )


def _write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path} is no .xlsx file. Name one, or a folder for CSV files.")
    if long := [name for name, table in tables.items() if len(table) >= _SHEET_ROWS]:
        raise InputError(
            f"The table of {long[0]} has {len(tables[long[0]]):,} rows, more than a sheet holds. "
            "Name a folder for CSV files, or export fewer markets."
        )
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = _MAKER

    def cell(sheet: Any, value: Any, font: Font | None = None) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value)[:_CELL_CHARACTERS])
        text.data_type, text.quotePrefix = "s", True  # never a formula, also once it is edited
        if font:
            text.font = font
        return text if value else None

    with replacing(path, WORKBOOK) as draft:
        for name, indexed in tables.items():
            sheet, table = book.create_sheet(name), _flat(indexed)
            sheet.freeze_panes = f"{get_column_letter(1 + table.shape[1] - indexed.shape[1])}2"
            for k, (heading, column) in enumerate(table.items(), 1):
                texts = [heading, *column[: 50 * (column.dtype.kind in "OM")]]
                width = max(len(str(text)) for text in texts)
                sheet.column_dimensions[get_column_letter(k)].width = np.clip(width + 2, 12, 50)
            sheet.append([cell(sheet, heading, Font(bold=True)) for heading in table])
            for row in table.itertuples(index=False):
                sheet.append([cell(sheet, value) for value in row])
        book.save(draft)
