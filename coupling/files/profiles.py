"""A table of profiles, from a DataFrame or a file: its periods, its targets and its numbers."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from coupling.errors import Faults, InputError, listed
from coupling.files.moments import Complain
from coupling.files.reading import Reading
from coupling.files.tables import check_rows, read_table
from coupling.files.time_columns import Stamps, find_stamps, is_about_time
from coupling.files.times import Times, read_instants, read_times
from coupling.labelled import Array, area_key, name_key, plain_name

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]
IN_MW = re.compile(r"[ _:]*[(\[]?(?:p_)?mw[)\]]?$", re.IGNORECASE)
MAPPING = "columns={'HEADING': 'load@AREA MW'} (--column 'HEADING=load@AREA MW')"
_MW_IN = {"mw": 1.0, "kw": 1e-3, "gw": 1e3}
_UNIT = re.compile(r"(?:^|[ _:]+|\s*[(\[])(?:p_)?([kmg]wh?|%|relative)[)\]]?$", re.IGNORECASE)
_UNIT_WITHIN = re.compile(r"[(\[]([kmg]wh?|%)[)\]]", re.IGNORECASE)
_MISSING = ("", "-", "n/e", "n/a", "na", "nan", "#n/a", "null")
_NUMBER = re.compile(r"['+\u2212-]*[\d.,][\d.,'\u2019 ]*([eE][+-]?\d+)?%?")
_LENGTH, _ISSUED = "duration_h", "issued"


@dataclass(frozen=True)
class ProfileTable:
    """A name that ends in MW has values in MW, and any other has factors."""

    times: Times
    names: list[str]
    values: Array  # (row, name), in the order of the periods, and then of issue
    period: Array  # of each row
    issued: Array | None
    complain: Complain  # of a row
    left_out: list[str]  # the headings that `columns` doesn't name


@dataclass(frozen=True)
class _Sheet:
    """Columns by their headings. A DataFrame's index is a last resort for the times."""

    cells: dict[str, Any]
    numbers: Callable[[list[str]], Array]
    complain: Complain
    index: list[Any] | None = None


@dataclass(frozen=True)
class _Series:
    """Where a column's numbers are. In a long table it has only some of the rows."""

    heading: str
    rows: Array


def read_profile_table(
    source: Source, options: Reading, faults: Faults, is_update: bool = False
) -> ProfileTable:
    """An update may have gaps, and may lack some of the headings that `columns` names."""
    options = replace(options, allow_gaps=True) if is_update else options
    sheet = _sheet(source, options)
    told = {
        heading: target
        for key, target in options.pairs()
        if _is_time(target)
        for heading in _matches(key, list(sheet.cells))
    }
    about_time = {
        h: list(c) for h, c in sheet.cells.items() if not h or is_about_time(told.get(h, h))
    }
    stamps = find_stamps(about_time, told) or (sheet.index and Stamps(sheet.index, []))
    if not stamps:
        raise InputError(
            f"The profiles have no times; the columns are {_quoted(sheet.cells)}. Name the one "
            "that has them 'time'."
        )
    length, issue = (
        next((h for h in sheet.cells if plain_name(told.get(h, h)) == own), None)
        for own in (_LENGTH, _ISSUED)
    )
    headings = [heading for heading in sheet.cells if heading not in (*stamps.used, length, issue)]
    rows, series, texts = _series(sheet, stamps, headings)
    if options.columns is None and texts:
        faults.note(f"The column {_quoted(texts)} has no numbers, and is not used as a profile.")
    pairs = [(key, target) for key, target in options.pairs() if not _is_time(target)]
    pairs = [pair for pair in pairs if not is_update or _matches(pair[0], list(series))]
    targets = _targets(list(series), pairs, texts)
    if not targets:
        raise InputError("The profiles are empty. Give rows of times, and a column such as 'load'.")

    wanted = list(
        dict.fromkeys([*(series[name].heading for name, _ in targets), *[length][: bool(length)]])
    )
    numbers = dict(zip(wanted, sheet.numbers(wanted).T, strict=True))  # type: ignore[arg-type]
    values = np.transpose([numbers[series[name].heading][series[name].rows] for name, _ in targets])
    # Forecasts of several issues repeat their times, so each time is read just once.
    own, same = _distinct(_at(stamps, rows)) if issue else (np.arange(len(rows)),) * 2
    times = read_times(
        _at(stamps, rows[own]),
        options,
        lambda row, problem: sheet.complain(rows[own[row]], problem),
        np.isnan(values[own]).all(axis=1) & (not issue),
        numbers[length][rows[own]] if length else None,
        faults,
    )
    period, issued = np.full(len(own), -1), None
    period[times.order] = np.arange(len(times.order))
    period, order = period[same], own[times.order]
    if issue:
        issued = read_instants(
            [*map(list(sheet.cells[issue]).__getitem__, rows)],
            times,
            stamps.zone,
            options,
            lambda row, problem: sheet.complain(rows[row], problem),
        )
        order = np.lexsort([issued, period])
        if (
            twice := (np.diff(period[order]) == 0) & (issued[order][1:] == issued[order][:-1])
        ).any():
            raise sheet.complain(
                rows[order[twice.argmax()]], "its time and issue come twice. Keep one"
            )
    for (name, _), column in zip(targets, values[order].T, strict=True):
        if (odd := ~np.isfinite(column)).any():
            raise sheet.complain(
                series[name].rows[order[odd.argmax()]],
                f"{name!r} has no number. Fill it in, or pass allow_gaps=True (--allow-gaps) to "
                "leave out rows that have none. If the clocks changed, pass timezone= (--timezone)",
            )
    return ProfileTable(
        times,
        *_in_our_units(targets, values[order], times.duration_h[period[order]]),
        period[order],
        None if issued is None else issued[order],
        lambda row, problem: sheet.complain(rows[order[row]], problem),
        [name for name in series if name not in dict(targets)],
    )


def _distinct(stamps: Stamps) -> tuple[Array, Array]:
    """The first row of each time, and which of those each row has."""
    same, _ = pd.factorize(_keys(stamps))
    return np.unique(same, return_index=True)[1], same


def _keys(stamps: Stamps) -> Array:
    numbers = stamps.numbers or [""] * len(stamps.cells)
    return np.array([f"{cell} {own}" for cell, own in zip(stamps.cells, numbers, strict=True)])


def _quoted(headings: Any) -> str:
    return listed((repr(heading) for heading in headings if heading), 30)


def _is_time(target: str) -> bool:
    return is_about_time(target) or plain_name(target) in (_LENGTH, _ISSUED)


def _sheet(source: Source, options: Reading) -> _Sheet:
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"profiles must be a DataFrame or a path, not {type(source).__name__}.")
    told = [key for key, target in options.pairs() if _is_time(target)]

    def is_header(names: set[str]) -> bool:  # pandas leaves the index unnamed
        has_time = "" in names or any(map(is_about_time, names))
        return len(names) > 1 and (has_time or any(_matches(key, list(names)) for key in told))

    remedy = "Name the column of times 'time', or pass columns={'HEADING': 'time'} (--column)"
    table = read_table(source, is_header, "times and a profile", options.encoding, remedy)
    keys = {heading: name for name, heading in table.headings.items()}
    return _Sheet(
        {heading: table.columns[name] for heading, name in keys.items()},
        lambda headings: table.numbers([keys[heading] for heading in headings], _MISSING),
        lambda row, problem: table.error(table.lines[row], problem),
    )


def _from_frame(frame: pd.DataFrame) -> _Sheet:
    check_rows("The profiles", len(frame))
    frame = frame.reset_index() if isinstance(frame.index, pd.MultiIndex) else frame
    cells = {area_key(name): frame.iloc[:, k] for k, name in enumerate(frame.columns)}
    if len(cells) < frame.shape[1]:
        raise InputError("Two columns of the profiles have the same name. Keep one.")
    if frame.empty:
        raise InputError("The profiles are empty. Give rows of times, and a column such as 'load'.")
    index = frame.index.to_timestamp() if isinstance(frame.index, pd.PeriodIndex) else frame.index
    if isinstance(index, pd.DatetimeIndex) and "" not in cells:
        cells[""] = index

    def numbers(headings: list[str]) -> Array:
        columns = (pd.to_numeric(cells[heading], errors="coerce") for heading in headings)
        return np.transpose([own.to_numpy(float, na_value=np.nan) for own in columns])

    def complain(row: int, problem: str) -> InputError:
        return InputError(f"The profiles, row {row} ({index[row]}): {problem}.")

    return _Sheet(cells, numbers, complain, list(index))


def _series(
    sheet: _Sheet, stamps: Stamps, headings: list[str]
) -> tuple[Array, dict[str, _Series], list[str]]:
    """The rows that give the times, each profile, and the columns of text that play no part.

    A long table lists the same times once for each label in one of its columns of text.
    """
    texts = [heading for heading in headings if _is_text(sheet.cells[heading])]
    numeric, every = [h for h in headings if h not in texts], np.arange(len(stamps.cells))
    times = _keys(stamps) if texts else every
    groups = [pd.Series(every).groupby(np.array(sheet.cells[h], str)).indices for h in texts]
    for key, own in sorted(zip(texts, groups, strict=True), key=lambda pair: -len(pair[1])):
        first, *rest = own.values()
        if (
            rest
            and "dst" not in key.casefold()
            and all(np.array_equal(times[first], times[rows]) for rows in rest)
        ):
            long = {
                f"{label} [{heading}]": _Series(heading, rows)
                for label, rows in own.items()
                for heading in numeric
            }
            return first, long, [heading for heading in texts if heading != key]
    return every, {heading: _Series(heading, every) for heading in numeric}, texts


def _is_text(cells: Any) -> bool:
    if isinstance(cells, pd.Series) and cells.dtype.kind in "fiub":
        return False
    return not any(
        _NUMBER.fullmatch(cell) if isinstance(cell, str) else not isinstance(cell, bool | np.bool_)
        for cell in cells
    )


def _at(stamps: Stamps, rows: Array) -> Stamps:
    def picked(cells: Any) -> Any:
        return cells and [cells[row] for row in rows]

    cells, ends, numbers = map(picked, (stamps.cells, stamps.ends, stamps.numbers))
    return replace(stamps, cells=cells, ends=ends, numbers=numbers)


def _matches(key: Any, names: list[str]) -> list[str]:
    """The headings that a key of `columns` means: itself, itself with a unit, or any with it."""
    wanted = name_key(key)
    ways: list[Callable[[str], bool]] = [
        lambda name: wanted in (name, "*"),
        lambda name: wanted == re.split(r" ?[(\[]", name)[0],
        lambda name: wanted in name,
    ]
    return next(filter(None, ([n for n in names if way(name_key(n))] for way in ways)), [])


def _targets(
    names: list[str], pairs: list[tuple[Any, str]], texts: list[str]
) -> list[tuple[str, str]]:
    """Each column that is used, with what it stands for."""
    if not pairs:
        return [(name, name) for name in names]
    targets: list[tuple[str, str]] = []
    for key, target in sorted(pairs, key=lambda pair: pair[0] == "*"):
        found = _matches(key, names)
        if key == "*":
            found = [name for name in found if name not in dict(targets)]
        elif len(found) != 1:
            what = "several columns" if found else "no column with numbers"
            raise InputError(
                f"columns names {key!r}, which matches {what}. Use one of "
                f"{_quoted(found or [*names, *texts])}."
            )
        for name in found:
            unit = _UNIT.search(target)
            own = _UNIT_WITHIN.search(name) or _UNIT.search(name)
            if unit and not unit.start():  # only a unit: the heading is the target
                targets.append((name, f"{_UNIT.sub('', name)} {unit[1]}"))
            else:
                targets.append((name, target if unit or not own else f"{target} {own[1]}"))
    return targets


def _in_our_units(
    targets: list[tuple[str, str]], values: Array, duration_h: Array
) -> tuple[list[str], Array]:
    """In MW or as factors. Columns of power that are mapped to one target are added up."""
    columns: dict[str, Array] = {}
    for (heading, target), own in zip(targets, values.T, strict=True):
        found = _UNIT.search(target)
        unit = found[1].casefold() if found and found.start() else ""
        name = target if unit in ("", "mw") else _UNIT.sub("", target)
        if unit == "%" and np.abs(own).max() <= 2:
            raise InputError(
                f"{heading!r} is in percent, yet nowhere above 2. If it holds factors, drop the %."
            )
        if unit in ("%", "relative"):
            own = own / (100 if unit == "%" else np.abs(own).max() or 1)
        elif unit not in ("", "mw"):
            name, own = f"{name} MW", own * _MW_IN[unit[:2]] / duration_h ** unit.endswith("h")
        if name in columns and not IN_MW.search(name):
            raise InputError(f"Two columns give factors for {name!r}. Keep one.")
        columns[name] = columns.get(name, 0) + own
    return list(columns), np.transpose(list(columns.values()))
