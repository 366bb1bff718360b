"""A table of profiles, from a DataFrame or a file: its periods, its targets and its numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import Faults, InputError
from coupling.files.headings import Column, added_up, in_our_units, quoted, used_columns
from coupling.files.layouts import aligned, find_profiles
from coupling.files.moments import Complain
from coupling.files.reading import Reading
from coupling.files.sheets import (
    EMPTY,
    ISSUED,
    LENGTH,
    Sheet,
    Source,
    is_time,
    matches,
    read_sheet,
    time_roles,
)
from coupling.files.time_columns import Stamps, find_stamps, is_about_time, with_zone_names
from coupling.files.times import Times, read_instants, read_times
from coupling.labelled import Array, name_key, plain_name

_ZONE_HEADINGS = ("time_zone", "timezone", "tz")


@dataclass(frozen=True)
class ProfileTable:
    """A name that ends in MW has values in MW, and any other has factors."""

    times: Times
    names: list[str]
    values: Array  # (row, name), in the order of the periods, and then of issue
    period: Array  # of each row, among `times`
    issued: Array | None
    complain: Complain  # of a row
    left_out: list[str]  # the headings that `columns` doesn't name
    # What a later table is read by:
    columns: list[Column]
    column_values: Array  # (row, column), before those of one name are added up
    scales: dict[str, float]
    decimal_mark: str | None


def read_profile_table(
    source: Source,
    options: Reading,
    faults: Faults,
    is_later: bool = False,
    earlier: Sequence[ProfileTable] = (),
) -> ProfileTable:
    """A later table, such as an update, may lack rows, cells, and columns that `columns` names.

    It takes its periods and conventions from the first of the `earlier` tables, and its scales
    from all of them. A cell that it lacks is NaN.
    """
    options = replace(options, allow_gaps=True) if is_later else options
    sheet, forecast = read_sheet(source, options), earlier[0] if earlier else None
    stamps, length, issue = _time_columns(sheet, options)
    pairs = [(key, target) for key, target in options.pairs() if not is_time(target)]
    headings = [h for h in sheet.cells if h not in (*stamps.used, length, issue)]
    texts = stamps.texts
    if issue:
        texts = texts + np.array([f" {cell}" for cell in sheet.cells[issue]], object)
    places, unused = find_profiles(sheet, texts, headings, [key for key, _ in pairs])
    if options.columns is None and unused:
        faults.note(f"The column {quoted(unused)} has no numbers, and is not used as a profile.")
    pairs = [pair for pair in pairs if not is_later or matches(pair[0], list(places))]
    if not (columns := used_columns(list(places), pairs, unused)):
        raise InputError(EMPTY)

    used = [places[column.heading] for column in columns]
    rows, cell_rows = aligned(used, texts)
    wanted = list(dict.fromkeys([*(place.heading for place in used), *filter(None, [length])]))
    numbers, mark = sheet.numbers(wanted, forecast.decimal_mark if forecast else None)
    numbers = np.vstack([numbers, np.full(len(wanted), np.nan)])  # for the row -1
    values = numbers[cell_rows, [wanted.index(place.heading) for place in used]]
    is_missing = np.isnan(values)
    is_blank: Any = (
        is_missing.any(axis=1) if options.allow_gaps and not is_later else is_missing.all(1)
    )

    def complain(row: Any, problem: str) -> InputError:
        return sheet.complain(rows[row], problem)

    # Forecasts of several issues repeat their times, so each time is read just once.
    first_row, same = _distinct(stamps.texts[rows]) if issue else (np.arange(len(rows)),) * 2
    times = read_times(
        stamps.at(rows[first_row]),
        options,
        lambda row, problem: complain(first_row[row], problem),
        is_blank[first_row] & (not issue),
        numbers[rows[first_row], wanted.index(length)] if length else None,
        faults,
        forecast.times if forecast else None,
    )
    period = np.full(len(first_row), -1)
    period[times.order] = np.arange(len(times.order))
    period, order, issued = period[same], first_row[times.order], None
    if issue:
        cells = list(sheet.cells[issue])
        issued = read_instants([cells[row] for row in rows], times, stamps.zone, options, complain)
        order = _in_order_of_issue(period, issued, complain)
    _check_numbers(columns, values, order, is_later, complain)

    period, scales = period[order], earlier[-1].scales if earlier else None
    values, scales = in_our_units(columns, values[order], times.duration_h[period], scales, faults)
    if forecast:
        columns, values = _completed(columns, values, times.values[period], forecast)
    return ProfileTable(
        times,
        *added_up(columns, values),
        period,
        None if issued is None else issued[order],
        lambda row, problem: complain(order[row], problem),
        [name for name in places if name not in {column.heading for column in columns}],
        columns,
        values,
        scales,
        mark,
    )


def _time_columns(sheet: Sheet, options: Reading) -> tuple[Stamps, str | None, str | None]:
    """The times, and the headings of the rows' lengths and of their times of issue, if any."""
    roles = time_roles(list(sheet.cells), options)
    about_time = {
        h: list(cells)
        for h, cells in sheet.cells.items()
        if not h or is_about_time(roles.get(h, h))
    }
    stamps = find_stamps(about_time, roles)
    if not stamps and sheet.index is not None:
        stamps = Stamps(list(sheet.index), [], heading=str(sheet.index.name or ""))
    if not stamps:
        raise InputError(
            f"The profiles have no times; the columns are {quoted(sheet.cells)}. Name the one "
            "that has them 'time'."
        )
    length, issue, zone = (
        next((h for h in sheet.cells if plain_name(roles.get(h, h)) in names), None)
        for names in ([LENGTH], [ISSUED], _ZONE_HEADINGS)
    )
    if zone and options.timezone and stamps.numbers is None:
        stamps = with_zone_names(stamps, sheet.cells[zone])
    return replace(stamps, used=[*stamps.used, *filter(None, [zone])]), length, issue


def _distinct(texts: Array) -> tuple[Array, Array]:
    """The first row of each time, and which of those each row has."""
    same, _ = pd.factorize(texts)
    return np.unique(same, return_index=True)[1], same


def _in_order_of_issue(period: Array, issued: Array, complain: Complain) -> Array:
    order = np.lexsort([issued, period])
    twice = (np.diff(period[order]) == 0) & (issued[order][1:] == issued[order][:-1])
    if twice.any():
        raise complain(order[twice.argmax()], "its time and issue come twice. Keep one")
    return order


def _check_numbers(
    columns: list[Column], values: Array, rows: Array, may_lack: bool, complain: Complain
) -> None:
    for column, numbers in zip(columns, values[rows].T, strict=True):
        if (is_vast := np.isinf(numbers)).any():
            raise complain(rows[is_vast.argmax()], f"{column.heading!r} is infinite. Correct it")
        if (is_missing := np.isnan(numbers)).any() and not may_lack:
            raise complain(
                rows[is_missing.argmax()],
                f"{column.heading!r} has no number. Fill it in, or pass allow_gaps=True "
                "(--allow-gaps) to leave out such rows. If the clocks changed, pass timezone= "
                "(--timezone)",
            )


def _completed(
    columns: list[Column], values: Array, starts: Array, forecast: ProfileTable
) -> tuple[list[Column], Array]:
    """Where the forecast adds up columns for one target, those that a later row lacks stay."""
    period, columns, filled = forecast.times.period_at(starts), list(columns), list(values.T)
    first_row = np.searchsorted(forecast.period, period)
    before = np.where(period[:, None] >= 0, forecast.column_values[first_row], 0.0)
    for name in dict.fromkeys(column.name for column in columns):
        later = {name_key(c.key): k for k, c in enumerate(columns) if c.name == name}
        parts = {name_key(c.key): k for k, c in enumerate(forecast.columns) if c.name == name}
        if len(parts) < 2 or not later.keys() <= parts.keys():
            continue
        is_given = ~np.isnan(values[:, list(later.values())]).all(axis=1)
        for key, part in parts.items():
            kept = np.where(is_given, before[:, part], np.nan)
            if key in later:
                filled[later[key]] = np.where(
                    np.isnan(filled[later[key]]), kept, filled[later[key]]
                )
            else:
                columns.append(forecast.columns[part])
                filled.append(kept)
    return columns, np.transpose(filled)
