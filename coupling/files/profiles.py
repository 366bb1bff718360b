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
    Sheet,
    Source,
    is_time,
    matches,
    read_sheet,
    time_roles,
)
from coupling.files.tables import ISSUED, LENGTH
from coupling.files.time_columns import Stamps, find_stamps, is_about_time, with_zone_names
from coupling.files.times import Times, read_instants, read_times
from coupling.labelled import Array, name_key, or_else, plain_name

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
    skipped: list[str]  # those that have no numbers
    has_lengths: bool  # whether a column gives each row's length or end
    # A later table is read with the help of these:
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
    stamps, length_heading, issue_heading = _time_columns(sheet, options)
    pairs = [(key, target) for key, target in options.pairs() if not is_time(target)]
    headings = [
        heading
        for heading in sheet.cells
        if heading not in (*stamps.used, length_heading, issue_heading)
    ]
    row_keys = stamps.texts  # each row's time, and time of issue, as written
    if issue_heading:
        row_keys = row_keys + np.array([f" {cell}" for cell in sheet.cells[issue_heading]], object)
    places, unused = find_profiles(sheet, row_keys, headings, [key for key, _ in pairs])
    if options.columns is None and unused:
        faults.note(f"The column {quoted(unused)} has no numbers, and is not used as a profile.")
    pairs = [pair for pair in pairs if not is_later or matches(pair[0], list(places))]
    if not (columns := used_columns(list(places), pairs, unused)):
        raise InputError(EMPTY)

    used_places = [places[column.heading] for column in columns]
    rows, cell_rows = aligned(used_places, row_keys)
    number_headings = list(
        dict.fromkeys([*(place.heading for place in used_places), *filter(None, [length_heading])])
    )
    numbers, decimal_mark = sheet.numbers(
        number_headings, forecast.decimal_mark if forecast else None
    )
    numbers = np.vstack([numbers, np.full(len(number_headings), np.nan)])  # for the row -1
    values = numbers[cell_rows, [number_headings.index(place.heading) for place in used_places]]
    is_missing = np.isnan(values)  # (row, column)
    needs_every_cell = options.allow_gaps and not is_later
    is_blank: Any = is_missing.any(axis=1) if needs_every_cell else is_missing.all(axis=1)

    def complain(row: Any, problem: str) -> InputError:
        return sheet.complain(rows[row], problem)

    def is_blank_later(heading: str) -> bool:
        return is_later and not any(str(cell).strip() for cell in sheet.cells[heading])

    # Forecasts of several issues repeat their times, so each time is read just once.
    first_row, time_of_row = (
        _distinct(stamps.texts[rows]) if issue_heading else (np.arange(len(rows)),) * 2
    )
    times = read_times(
        stamps.at(rows[first_row]),
        options,
        lambda row, problem: complain(first_row[row], problem),
        is_blank[first_row] & (not issue_heading),
        numbers[rows[first_row], number_headings.index(length_heading)] if length_heading else None,
        faults,
        forecast.times if forecast else None,
    )
    period = np.full(len(first_row), -1)
    period[times.order] = np.arange(len(times.order))
    period, order, issued = period[time_of_row], first_row[times.order], None
    if issue_heading:
        cells = list(sheet.cells[issue_heading])
        issued = read_instants([cells[row] for row in rows], times, stamps.zone, options, complain)
        order = _in_order_of_issue(period, issued, complain)
    _check_numbers(columns, values, order, is_later, complain)

    period, scales = period[order], earlier[-1].scales if earlier else None
    values, scales = in_our_units(columns, values[order], times.duration_h[period], scales)
    if forecast:
        columns, values = _filled_from_forecast(columns, values, times.values[period], forecast)
    return ProfileTable(
        times,
        *added_up(columns, values),
        period,
        None if issued is None else issued[order],
        lambda row, problem: complain(order[row], problem),
        [name for name in places if name not in {column.heading for column in columns}],
        [name for name in unused if options.columns is None and not is_blank_later(name)],
        bool(length_heading) or stamps.ends is not None,
        columns,
        values,
        scales,
        decimal_mark,
    )


def _time_columns(sheet: Sheet, options: Reading) -> tuple[Stamps, str | None, str | None]:
    """The times, and the headings of the rows' lengths and of their times of issue, if any."""
    roles = time_roles(list(sheet.cells), options)
    about_time = {
        heading: list(cells)
        for heading, cells in sheet.cells.items()
        if not heading or is_about_time(roles.get(heading, heading))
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
        next(
            (
                heading
                for heading in sheet.cells
                if plain_name(roles.get(heading, heading)) in names
            ),
            None,
        )
        for names in ([LENGTH], [ISSUED], _ZONE_HEADINGS)
    )
    if zone and options.timezone and stamps.numbers is None:
        stamps = with_zone_names(stamps, sheet.cells[zone])
    return replace(stamps, used=[*stamps.used, *filter(None, [zone])]), length, issue


def _distinct(texts: Array) -> tuple[Array, Array]:
    """The first row of each distinct time, and for each row the position of its time among them."""
    time_of_row, _ = pd.factorize(texts)
    return np.unique(time_of_row, return_index=True)[1], time_of_row


def _in_order_of_issue(period: Array, issued: Array, complain: Complain) -> Array:
    order = np.lexsort([issued, period])
    is_repeated = (np.diff(period[order]) == 0) & (issued[order][1:] == issued[order][:-1])
    if is_repeated.any():
        raise complain(order[is_repeated.argmax()], "its time and issue come twice. Keep one")
    return order


def _check_numbers(
    columns: list[Column], values: Array, rows: Array, allow_missing: bool, complain: Complain
) -> None:
    for column, numbers in zip(columns, values[rows].T, strict=True):
        if (is_infinite := np.isinf(numbers)).any():
            raise complain(
                rows[is_infinite.argmax()], f"{column.heading!r} is infinite. Correct it"
            )
        if (is_missing := np.isnan(numbers)).any() and not allow_missing:
            raise complain(
                rows[is_missing.argmax()],
                f"{column.heading!r} has no number. Fill it in, or pass allow_gaps=True "
                "(--allow-gaps) to leave out such rows. If the clocks changed, pass timezone= "
                "(--timezone)",
            )


def _filled_from_forecast(
    columns: list[Column], values: Array, starts: Array, forecast: ProfileTable
) -> tuple[list[Column], Array]:
    """A later table's columns and (row, column) values, with the parts of sums that it lacks.

    The forecast may add up several columns for one target. If a later row gives only some of
    them, the others keep the forecast's values.
    """
    period, columns, filled = forecast.times.period_at(starts), list(columns), list(values.T)
    first_row = np.searchsorted(forecast.period, period)
    forecast_values = np.where(period[:, None] >= 0, forecast.column_values[first_row], 0.0)
    for name in dict.fromkeys(column.name for column in columns):
        later_parts, forecast_parts = _parts_of(name, columns), _parts_of(name, forecast.columns)
        if len(forecast_parts) < 2 or not later_parts.keys() <= forecast_parts.keys():
            continue
        is_revised = ~np.isnan(values[:, list(later_parts.values())]).all(axis=1)
        for key, part in forecast_parts.items():
            fallback = np.where(is_revised, forecast_values[:, part], np.nan)
            if key in later_parts:
                k = later_parts[key]
                filled[k] = or_else(filled[k], fallback)
            else:
                columns.append(forecast.columns[part])
                filled.append(fallback)
    return columns, np.transpose(filled)


def _parts_of(name: str, columns: list[Column]) -> dict[str, int]:
    """The position of each column that adds to this target, by its key."""
    return {name_key(column.key): k for k, column in enumerate(columns) if column.name == name}
