"""The cells of a table of profiles, from a DataFrame or a file, without the rows that are no data.

People put a row of units under the header, and totals or a note of the source at the foot.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coupling.errors import InputError
from coupling.files.moments import Complain, kind_of
from coupling.files.pypsa.formats import is_pypsa_source
from coupling.files.pypsa.network import read_pypsa_profiles
from coupling.files.reading import Reading
from coupling.files.tables import ISSUED, LENGTH, check_rows, read_table
from coupling.files.time_columns import is_about_time
from coupling.labelled import Array, area_key, name_key, plain_name

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
EMPTY = "The profiles are empty. Give rows of times, and a column such as 'load'."

_MISSING = ("", "-", "n/e", "n/a", "na", "nan", "#n/a", "null")
_NUMBER = re.compile(r"['+\u2212-]*[\d.,][\d.,'\u2019 ]*([eE][+-]?\d+)?%?")
_POWER_UNIT = re.compile(r"(?i)[kmg]wh?|%")
_FACTOR_UNIT = re.compile(r"(?i)p\.? ?u\.?|per unit|factor|-")
_TOTAL = re.compile(
    r"(?i)(grand |sub-?|daily )?(totals?|totale|totaal|sum|summe|somme|suma|gesamt\w*|insgesamt"
    r"|average|avg|mean|mittel\w*|min|minimum|max|maximum|peak)\b.*"
)


@dataclass(frozen=True)
class Sheet:
    """Columns of cells by their headings. A DataFrame's index is a last resort for the times."""

    cells: dict[str, Any]
    #: Takes headings, and the decimal mark to assume if their cells prove none. Returns their
    #: numbers by (row, heading), and the mark.
    numbers: Callable[[list[str], str | None], tuple[Array, str | None]]
    complain: Complain
    index: pd.Index | None = None


def read_sheet(source: Source, options: Reading) -> Sheet:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, options)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"profiles must be a DataFrame or a path, not {type(source).__name__}.")
    if is_pypsa_source(source):
        return _from_frame(read_pypsa_profiles(source, options.encoding), options)
    return _from_file(source, options)


def is_time(target: str) -> bool:
    """Whether a heading, or a target of `columns`, says when a row holds and not what."""
    return is_about_time(target) or plain_name(target) in (LENGTH, ISSUED)


def is_text(cells: Any) -> bool:
    if isinstance(cells, pd.Series) and cells.dtype.kind in "fiub":
        return False
    return not any(
        _NUMBER.fullmatch(cell) if isinstance(cell, str) else not isinstance(cell, bool | np.bool_)
        for cell in cells
    )


def matches(key: Any, headings: Sequence[str]) -> list[str]:
    """The headings that a key of `columns` means: itself, itself with a unit, or any with it."""
    wanted = name_key(key)
    rules: list[Callable[[str], bool]] = [
        lambda name: wanted in (name, "*"),
        lambda name: wanted == re.split(r" ?[(\[]", name)[0],
        lambda name: wanted in name,
    ]
    for fits in rules:
        if fitting := [heading for heading in headings if fits(name_key(heading))]:
            return fitting
    return []


def time_roles(headings: Sequence[str], options: Reading) -> dict[str, str]:
    """The headings to which `columns` gives a role such as "time", each with that role."""
    return {
        heading: target
        for key, target in options.pairs()
        if is_time(target)
        for heading in matches(key, headings)
    }


def _from_file(path: str | os.PathLike[str], options: Reading) -> Sheet:
    def is_header(names: set[str]) -> bool:  # pandas leaves the index unnamed
        has_time = "" in names or any(map(is_about_time, names))
        return len(names) > 1 and (has_time or bool(time_roles(list(names), options)))

    remedy = "Name the column of times 'time', or pass columns={'HEADING': 'time'} (--column)"
    table = read_table(path, is_header, "times and a profile", options.encoding, remedy)
    cells = {heading: table.columns[name] for name, heading in table.headings.items()}
    headings, rows = _data_rows(cells, options)
    table, name_of = table.only(rows), dict(zip(headings, table.headings, strict=True))

    def numbers(wanted: list[str], usual_mark: str | None) -> tuple[Array, str | None]:
        names = [name_of[heading] for heading in wanted]
        mark = table.decimal_mark(names, usual_mark)
        return table.numbers(names, _MISSING, mark), mark

    return Sheet(
        {heading: table.columns[name] for heading, name in name_of.items()},
        numbers,
        lambda row, problem: table.error(table.lines[row], problem),
    )


def _from_frame(frame: pd.DataFrame, options: Reading) -> Sheet:
    check_rows("The profiles", len(frame))
    frame = frame.reset_index() if isinstance(frame.index, pd.MultiIndex) else frame
    cells = {area_key(name): frame.iloc[:, k] for k, name in enumerate(frame.columns)}
    if len(cells) < frame.shape[1]:
        raise InputError("Two columns of the profiles have the same name. Keep one.")
    if frame.empty:
        raise InputError(EMPTY)
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(index, pd.DatetimeIndex):
        cells.setdefault("", index.to_series())
    headings, rows = _data_rows(
        cells | ({"": index.to_series()} if index.dtype == object else {}), options
    )
    cells = {new: cells[old].iloc[rows] for old, new in zip(cells, headings, strict=False)}

    def numbers(wanted: list[str], _: str | None) -> tuple[Array, None]:
        columns = (pd.to_numeric(cells[heading], errors="coerce") for heading in wanted)
        return np.transpose([column.to_numpy(float, na_value=np.nan) for column in columns]), None

    def complain(row: int, problem: str) -> InputError:
        return InputError(f"The profiles, row {rows[row]} ({index[rows[row]]}): {problem}.")

    return Sheet(cells, numbers, complain, index[rows])


def _data_rows(cells: Mapping[str, Any], options: Reading) -> tuple[list[str], Array]:
    """The headings, each with its unit if a row gives those; and the rows that hold data."""
    roles = time_roles(list(cells), options)
    columns = [np.fromiter(column, object, len(column)) for column in cells.values()]
    tells_time = np.array(
        [not heading or is_about_time(roles.get(heading, heading)) for heading in cells]
    )
    count, headings = len(columns[0]), list(cells)
    is_data = np.ones(count, bool)
    suspects = {0}  # the first row, and each whose time does not start with a digit
    for column in compress(columns, tells_time):
        suspects.update(k for k, cell in enumerate(column) if not _text(cell)[:1].isdigit())
    for row in sorted(suspects):
        texts = np.array([_text(column[row]) for column in columns], object)
        if row == 0 and _is_row_of_units(texts):
            headings = list(map(_with_unit, headings, texts, tells_time))
            is_data[row] = False
        elif tells_time.any():
            is_data[row] = not _is_summary(texts[tells_time], texts[~tells_time])
    last_row = np.array([_text(column[-1]) for column in columns], object)
    if tells_time.any() and not any(last_row[tells_time]) and is_data[-1]:
        profiles = [column[is_data] for column in compress(columns, ~tells_time)]
        is_data[-1] = not _ends_with_sums(profiles)
    if not is_data.any():
        raise InputError(EMPTY)
    if len(set(headings)) < len(headings):
        raise InputError("Two columns of the profiles have the same name and unit. Keep one.")
    return headings, np.flatnonzero(is_data)


def _text(cell: Any) -> str:
    """A cell's text; "" if it is empty, and "0" for any number or date."""
    if isinstance(cell, str):
        return cell.strip()
    return "" if pd.isna(cell) is True else "0"


def _is_row_of_units(texts: Array) -> bool:
    units = [text.strip("[]() ") for text in texts]
    has_unit = any(_POWER_UNIT.fullmatch(unit) or _FACTOR_UNIT.fullmatch(unit) for unit in units)
    return has_unit and not any(_NUMBER.fullmatch(text) or kind_of(text) for text in texts)


def _with_unit(heading: str, text: str, tells_time: bool) -> str:
    unit = text.strip("[]() ")
    is_repeated = name_key(unit) in re.split(r"[^\w%]+|_", name_key(heading))
    if not (heading and unit) or is_repeated or _FACTOR_UNIT.fullmatch(unit):
        return heading
    extended = f"{heading} [{unit}]"
    if tells_time or is_time(heading):  # a zone counts, but not a format such as hh:mm
        return extended if is_about_time(extended) else heading
    if _POWER_UNIT.fullmatch(re.split(r"[^\w%]+|_", heading.rstrip("]) "))[-1]):
        raise InputError(
            f"The column {heading!r} has the unit {unit!r} under it. Give it one unit."
        )
    return extended


def _is_summary(time_texts: Array, other_texts: Array) -> bool:
    """A row that calls itself a total or the like, or a line of text with nothing beside it."""
    if any(map(_TOTAL.fullmatch, time_texts if any(time_texts) else other_texts)):
        return True
    filled = [text for text in (*time_texts, *other_texts) if text]
    return len(filled) == 1 and not _NUMBER.fullmatch(filled[0]) and not kind_of(filled[0])


def _ends_with_sums(columns: list[Array]) -> bool:
    """Whether each number in the last row is the sum of those above it, to its rounding."""
    verdicts = []
    for column in columns:
        readings = [column, *(_as_plain_numbers(column, group) for group in ",.")]
        numbers = np.array([pd.to_numeric(reading, errors="coerce") for reading in readings], float)
        if len(column) > 2 and np.isfinite(numbers[:, -1]).any():
            sums = np.nansum(numbers[:, :-1], axis=1)
            verdicts.append(np.isclose(sums, numbers[:, -1], rtol=1e-3).any())
    return bool(verdicts) and all(verdicts)


def _as_plain_numbers(column: Array, group_mark: str) -> Array:
    texts = (str(cell).replace(group_mark, "").replace(" ", "") for cell in column)
    return np.array([text.replace(",", ".") for text in texts], object)
