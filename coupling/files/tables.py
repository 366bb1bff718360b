"""The one reader of tables, for CSV and xlsx files as people save them."""

from __future__ import annotations

import codecs
import csv
import io
import os
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import openpyxl

from coupling.errors import InputError, listed
from coupling.labelled import Array, area_key

#: The headings of the columns that say how long a row lasts, and when it was issued.
LENGTH, ISSUED = "duration_h", "issued"
MAX_FILE_BYTES = 256 * 2**20
MAX_UNPACKED_BYTES = 4 * MAX_FILE_BYTES
MAX_ROWS = 2_000_000
_HEADER_WITHIN = 50  # rows
_DELIMITERS = ",;\t|"
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}%?")
_WITH_MARKS = re.compile(r"[+-]?(\d+|\d{1,3}([.,]\d{3})+)[.,]\d+([eE][+-]?\d+)?%?")

Row = tuple[int, list[Any]]  # the number of its line, and its cells


def checked_file(path: str | os.PathLike[str]) -> Path:
    """The path of a file that exists and is small enough to read."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"{path} is not a file. Check the path.")
    if not os.access(path, os.R_OK):
        raise InputError(f"{path} can't be read. Check its permissions.")
    too_large = path.stat().st_size > MAX_FILE_BYTES
    if not too_large and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            too_large = sum(item.file_size for item in archive.infolist()) > MAX_UNPACKED_BYTES
    if too_large:
        raise InputError(
            f"{path} is too large: the limit is {MAX_FILE_BYTES >> 20} MiB, or "
            f"{MAX_UNPACKED_BYTES >> 20} MiB unpacked. Load it yourself and pass the object."
        )
    return path


def check_encoding(encoding: str | None) -> None:
    try:
        b"ab\0\0".decode(encoding or "ascii", errors="replace")
    except (LookupError, TypeError):
        raise InputError(f"{encoding!r} is no encoding. Name one such as 'cp1252'.") from None


def decoded(raw: bytes, fallback: str) -> str:
    """Text with plain line ends: as its byte-order mark says, else UTF-8, else the fallback."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), "utf-8")
    odd_nuls, even_nuls = raw[1:200:2].count(0), raw[:200:2].count(0)
    if encoding == "utf-8" and max(odd_nuls, even_nuls) > len(raw[:200]) / 5:
        encoding = "utf-16-le" if odd_nuls > even_nuls else "utf-16-be"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(fallback, errors="surrogateescape")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


@dataclass(frozen=True)
class Table:
    """Columns of cells, by their names in lower case. A cell is text, a number or a date."""

    path: Path
    headings: dict[str, str]  # as typed
    columns: dict[str, list[Any]]
    lines: list[int]
    delimiter: str

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}.")

    def only(self, rows: Array) -> Table:
        if len(rows) == len(self.lines):
            return self
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, lines=[self.lines[row] for row in rows])

    def texts(self, name: str) -> list[str]:
        texts = [area_key(cell) for cell in self.columns[name]]
        for line, text in zip(self.lines, texts, strict=True):
            check_decoded(self.path, line, text)
        return texts

    def whole_numbers(self, name: str) -> list[int]:
        values = self.numbers([name])[:, 0]
        for line, value in zip(self.lines, values, strict=True):
            if not value.is_integer():
                raise self.error(line, f"{name} must be a whole number, not {value}. Correct it")
        return [int(value) for value in values]

    def numbers(
        self, names: list[str], missing: tuple[str, ...] = (), mark: str | None = None
    ) -> Array:
        """(row, name): the cells as numbers, under one decimal mark. The `missing` ones are NaN."""
        cells = [[_without_digit_spaces(cell) for cell in self.columns[name]] for name in names]
        mark = mark or self.decimal_mark(names) or "."
        group = re.escape("," if mark == "." else ".")
        whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)"
        point = re.escape(mark)
        pattern = re.compile(rf"[+-]?({whole}({point}\d*)?|{point}\d+)([eE][+-]?\d+)?%?")
        values = np.empty((len(self.lines), len(names)))
        for column, name in enumerate(names):
            for row, cell in enumerate(cells[column]):
                if isinstance(cell, str) and pattern.fullmatch(cell):
                    digits = re.sub(group, "", cell).replace(mark, ".")
                    cell = float(digits.rstrip("%")) / (100 if cell.endswith("%") else 1)
                elif isinstance(cell, str) and cell.casefold() in missing:
                    cell = np.nan
                if isinstance(cell, bool) or not isinstance(cell, int | float) or np.isinf(cell):
                    what = f"is {self.columns[name][row]!r}" if cell != "" else "is empty"
                    problem = f"{self.headings[name]!r} {what}. Give a number"
                    raise self.error(self.lines[row], problem)
                values[row, column] = cell
        return values

    def decimal_mark(self, names: list[str], usual: str | None = None) -> str | None:
        """The mark that these columns prove, or else the `usual` one; None if none is needed.

        `1,234` alone proves nothing. The table's other columns are then asked.
        """
        doubtful: tuple[int, str] | None = None
        for name in names:
            for line, cell in zip(
                self.lines, map(_without_digit_spaces, self.columns[name]), strict=True
            ):
                if mark := _proven_mark(cell):
                    return mark
                if not doubtful and isinstance(cell, str) and _AMBIGUOUS.fullmatch(cell):
                    doubtful = None if self.delimiter == "," and "." in cell else (line, cell)
        if doubtful is None:
            return None
        if mark := usual or self._mark_from_context(names):
            return mark
        raise self.error(
            doubtful[0],
            f"{doubtful[1]!r} is ambiguous: its mark may be a decimal mark or group thousands. "
            "Save the numbers without grouping, or with other than three decimals",
        )

    def _mark_from_context(self, names: list[str]) -> str | None:
        """The decimal mark that any other cell proves.

        In a comma-separated file, `998` beside `"1,001"`, or a time with PM, shows that it is ".".
        """
        is_comma_separated = self.delimiter == ","
        for name, cells in self.columns.items():
            for cell in (
                cell for cell in map(_without_digit_spaces, cells) if isinstance(cell, str)
            ):
                if _WITH_MARKS.fullmatch(cell) and (mark := _proven_mark(cell)):
                    return mark
                is_hundreds = name in names and re.fullmatch(r"[+-]?[1-9]\d\d", cell)
                if is_comma_separated and (is_hundreds or re.search(r":\d\d ?[AP]M$", cell)):
                    return "."
        return None


def _proven_mark(cell: Any) -> str | None:
    """The decimal mark of a number, if it can be read in only one way."""
    marks = re.findall(r"[.,]", cell) if isinstance(cell, str) else []
    if not marks or _AMBIGUOUS.fullmatch(cell):
        return None
    if len(marks) > 1 and len(set(marks)) == 1:
        return "," if marks[0] == "." else "."
    return marks[-1]


def read_table(
    path: str | os.PathLike[str],
    is_header: Callable[[set[str]], bool],
    wanted: str,
    encoding: str | None = None,
    remedy: str = "Add one above the data",
) -> Table:
    """The table under the first row whose names, in lower case, satisfy `is_header`."""
    path = checked_file(path)
    raw = path.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    is_workbook = raw.startswith(b"PK\x03\x04")
    candidates = _sheets(path, raw) if is_workbook else _delimited(path, raw, encoding)
    tables = []
    for name, read_rows in candidates:
        head = read_rows(_HEADER_WITHIN)
        for header_row, (_, row) in enumerate(head):
            if is_header(set(_column_positions(row, head[header_row + 1 :]))):
                tables.append((header_row, name, read_rows))
                break
    if not tables:
        rows = (row for _, read_rows in candidates for _, row in read_rows(_HEADER_WITHIN))
        widest = max(rows, key=lambda row: sum(cell != "" for cell in row), default=[])
        seen = listed((repr(str(cell)[:40]) for cell in widest if cell != ""), 20) or "none"
        raise InputError(
            f"{path} has no header row that names {wanted}; the columns found are {seen}. {remedy}."
        )
    if is_workbook and len(tables) > 1:
        sheets = " and ".join(repr(name) for _, name, _ in tables)
        raise InputError(f"{path} has such a table on the sheets {sheets}. Keep one of them.")
    header_row, name, read_rows = min(tables, key=lambda entry: entry[0])
    header_and_body = read_rows(None)[header_row:]
    check_rows(path, len(header_and_body) - 1)
    return _table(path, header_and_body, "" if is_workbook else name)


def _column_positions(header: list[Any], body: list[Row]) -> dict[str, int]:
    """Where each name stands. A first column that has data but no name is called ""."""
    places = {_name(cell): place for place, cell in enumerate(header) if cell != ""}
    if header[0] == "" and body and body[0][1][0] != "":
        places[""] = 0
    return places


def _table(path: Path, rows: list[Row], delimiter: str) -> Table:
    (header_line, header), *body = rows
    places = _column_positions(header, body)
    for place, cell in enumerate(header):
        if _name(cell) and places[_name(cell)] != place:
            raise InputError(f"{path}, line {header_line}: two columns are {cell!r}. Keep one.")
    names = [_name(cell) for cell in header]
    body = [(line, row) for line, row in body if [_name(cell) for cell in row] != names]
    if not body:
        raise InputError(f"{path} has no rows under its header. Add the data.")
    for line, row in body:
        if delimiter and any(cell != "" for cell in row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: more cells than the header has names. If the numbers have "
                "decimal commas, separate the cells with semicolons."
            )
        row.extend([""] * (len(header) - len(row)))
    for name, place in places.items():
        check_decoded(path, header_line, name if any(row[place] != "" for _, row in body) else "")
    return Table(
        path,
        {name: area_key(header[place]) for name, place in places.items()},
        {name: [row[place] for _, row in body] for name, place in places.items()},
        [line for line, _ in body],
        delimiter,
    )


#: One way to read a file: a delimiter or a sheet's title, and a reader of up to so many rows.
Candidate = tuple[str, Callable[[int | None], list[Row]]]


def _delimited(path: Path, raw: bytes, encoding: str | None) -> list[Candidate]:
    try:
        text = decoded(raw, encoding or "ascii")
    except (LookupError, UnicodeError) as error:
        raise InputError(f"{path} can't be read as {encoding}. Name another encoding.") from error
    text = text.rstrip("\0")
    if (nul := text.find("\0")) >= 0:
        line = 1 + text.count("\n", 0, nul)
        raise InputError(f"{path}, line {line}: it holds a NUL, so it is damaged or no CSV table.")
    if text.count("\n") > MAX_ROWS:
        check_rows(path, _least_data_rows(text))

    def read_rows(delimiter: str, max_rows: int | None) -> list[Row]:
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            return _filled_rows(((reader.line_num, row) for row in reader), max_rows)
        except csv.Error as error:
            raise InputError(f"{path} is not a CSV table ({error}). Save it as one.") from error

    return [(delimiter, partial(read_rows, delimiter)) for delimiter in _DELIMITERS]


def _least_data_rows(text: str) -> int:
    """A quick count, from the first line that starts with a digit, to spare reading them all."""
    filled = (line for line in io.StringIO(text) if line.strip(f'{_DELIMITERS}" \n'))
    head = list(islice(filled, _HEADER_WITHIN))
    above = next((k for k, line in enumerate(head) if line.lstrip('"')[:1].isdigit()), len(head))
    return len(head) - above + sum(1 for _ in filled)


def check_rows(source: object, count: int) -> None:
    if count > MAX_ROWS:
        raise InputError(f"{source}: more than the limit of {MAX_ROWS:,} rows. Split it up.")


def sheet_rows(path: Path) -> dict[str, list[Row]]:
    """The rows that hold something, on each sheet of a workbook."""
    return {name: read_rows(None) for name, read_rows in _sheets(path, path.read_bytes(), True)}


def _sheets(path: Path, raw: bytes, hidden_too: bool = False) -> list[Candidate]:
    def read_rows(sheet: Any, max_rows: int | None) -> list[Row]:
        sheet.reset_dimensions()
        return _filled_rows(enumerate(sheet.iter_rows(values_only=True), 1), max_rows)

    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except Exception as error:  # a broken workbook fails in zipfile, XML or openpyxl code
        raise InputError(f"{path} is not an xlsx workbook ({error}). Save it as one.") from error
    visible = [sheet for sheet in book.worksheets if hidden_too or sheet.sheet_state == "visible"]
    return [(sheet.title, partial(read_rows, sheet)) for sheet in visible]


def _filled_rows(rows: Iterable[tuple[int, Iterable[Any]]], max_rows: int | None) -> list[Row]:
    """The rows that hold something, with their cells trimmed."""
    kept: list[Row] = []
    for line, row in rows:
        cells = [_trimmed(cell) for cell in row]
        if any(cell != "" for cell in cells):
            kept.append((line, cells))
        if len(kept) == max_rows:
            break
    return kept


def _trimmed(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is None else cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]", "", cell))
        cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
    return cell.strip()


def _name(cell: Any) -> str:
    return area_key(cell).casefold()


def _without_digit_spaces(cell: Any) -> Any:
    """A number's text without the spaces and apostrophes that group its digits."""
    if not isinstance(cell, str):
        return cell
    return re.sub(r"(?<=\d)[ '\u2019](?=\d{3}\b)| (?=%)|^'", "", cell).replace("\u2212", "-")


def check_decoded(path: Path, line: int, text: str) -> None:
    """Refuse a name that holds bytes of an unnamed code page, where any letter would be a guess."""
    if re.search("[\udc80-\udcff]", text):
        shown = re.sub("[\udc80-\udcff]", "?", text)
        raise InputError(
            f"{path}, line {line}: {shown!r} is not UTF-8, and its encoding is ambiguous. Save the "
            "file as UTF-8, or name the encoding, such as --encoding cp1252."
        )
