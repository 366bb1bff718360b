"""Tables as an Excel workbook, which replaces no file but an earlier one that nobody has edited."""

from __future__ import annotations

import hashlib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import InputError
from coupling.results.outputs import FileKind, replacing

_SHEET_ROWS, _CELL_CHARACTERS = 1_048_576, 32_767
_CREATOR = "pandapower-coupling"


def index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    return table.reset_index(drop=table.index.names == [None])


def _checksum(archive: zipfile.ZipFile) -> bytes:
    contents = [(member.filename, member.CRC) for member in archive.infolist()]
    return hashlib.sha256(repr(contents).encode()).hexdigest().encode()


def _seal(draft: Path) -> None:
    with zipfile.ZipFile(draft, "a") as archive:
        archive.comment = _checksum(archive)


def _is_sealed(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        return archive.comment == _checksum(archive)


_WORKBOOK = FileKind("workbook of results", (".xlsx",), _is_sealed, _seal)


def _number_format(column: pd.Series) -> str:
    """Cents, or as many digits as the column's largest number needs to show."""
    values = column.to_numpy() if column.dtype.kind == "f" else np.zeros(0)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    return "#,##0.00" if largest >= 1 or not largest else "0.0000" if largest > 1e-3 else "0.0E+00"


def write_workbook(tables: dict[str, pd.DataFrame], path: Path) -> None:
    """Write a sheet for each table."""
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.styles import Font
    from openpyxl.utils import get_column_letter

    if path.suffix.lower() != ".xlsx":
        raise InputError(f"{path} is no .xlsx file. Name one, or a folder for CSV files.")
    if too_long := [name for name, table in tables.items() if len(table) >= _SHEET_ROWS]:
        raise InputError(
            f"The table of {too_long[0]} has {len(tables[too_long[0]]):,} rows, more than a "
            "sheet holds. Name a folder for CSV files, or export fewer markets."
        )
    book = openpyxl.Workbook(write_only=True)
    book.properties.creator = _CREATOR

    def cell(sheet: Any, value: Any, number_format: str = "", font: Font | None = None) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if isinstance(value, float):
            number = WriteOnlyCell(sheet, value)
            number.number_format = number_format
            return number
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", value)[:_CELL_CHARACTERS])
        text.data_type, text.quotePrefix = "s", True  # never a formula, also once it is edited
        if font:
            text.font = font
        return text if value else None

    with replacing(path, _WORKBOOK) as draft:
        for name, indexed in tables.items():
            sheet, table = book.create_sheet(name), index_as_columns(indexed)
            sheet.freeze_panes = f"{get_column_letter(1 + table.shape[1] - indexed.shape[1])}2"
            for k, (heading, column) in enumerate(table.items(), 1):
                texts = [heading, *column[: 50 * (column.dtype.kind in "OM")]]
                width = max(len(str(text)) for text in texts)
                sheet.column_dimensions[get_column_letter(k)].width = np.clip(width + 2, 12, 50)
            sheet.append([cell(sheet, heading, font=Font(bold=True)) for heading in table])
            formats = [_number_format(column) for _, column in table.items()]
            for row in table.itertuples(index=False):
                sheet.append([cell(sheet, *entry) for entry in zip(row, formats, strict=True)])
        book.save(draft)
