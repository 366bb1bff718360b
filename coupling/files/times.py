"""A table's times as periods in order, each with its start and its length.

A later table, such as an update, may have only a few rows. It is read by the conventions of the
forecast that it revises, and its rows are as long as that forecast's periods.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import Faults
from coupling.files.lengths import SECOND_H, given_lengths, inferred_lengths
from coupling.files.moments import Complain, Moment, day_comes_first, read_moment
from coupling.files.reading import Reading
from coupling.files.time_columns import Stamps, words_of
from coupling.files.zones import Clock, numbered_periods
from coupling.labelled import Array, area_key, positions

_HOUR = np.timedelta64(3600, "s")
_SERIAL_DAYS = (25_569, 73_051)  # the years 1970 to 2099, as a spreadsheet counts them
_YEARS = (1700, 2250)  # within which pandas can count nanoseconds
_LONGEST_PERIOD_H = 10 * 8784
_NOT_HOURS = {"date", "datum", "fecha", "day", "month", "year", "minute"}
_HOURS = {"hour", "hr", "he", "stunde", "heure", "heures", "hora"}
_PERIODS = {"period", "interval", "mtu"}


@dataclass(frozen=True)
class Conventions:
    """How a table writes its times. What its cells don't show is None."""

    headings: frozenset[str] = frozenset()
    dayfirst: bool | None = None
    is_ending: bool | None = None
    is_numbered: bool = False  # by the hour or the period within a day


@dataclass(frozen=True)
class Times:
    values: Array  # the starts in order: datetime64, or whole numbers that count hours
    duration_h: Array
    order: Array  # the row of each
    timezone: str  # "UTC" for times with a zone, "none" for those without
    local_timezone: str  # the user's, or "none"
    conventions: Conventions = Conventions()
    texts: Array = field(default_factory=lambda: np.zeros(0, object))  # of each, as written

    def period_at(self, starts: Array) -> Array:
        """The period that starts at each of these times, or -1."""
        if starts.dtype.kind != self.values.dtype.kind:
            return np.full(len(starts), -1)
        return pd.Index(self.values).get_indexer(starts)


@dataclass(frozen=True)
class _Instants:
    """By row, before the rows are sorted and checked against each other."""

    values: Array  # in UTC if they have a zone; NaT for a blank row whose time doesn't exist
    wall: Array  # what the clock showed
    lengths: list[Array]  # the lengths that the table gives; several if a clock change blurs them
    are_ends: bool
    zone: str | None
    conventions: Conventions


def read_times(
    stamps: Stamps,
    options: Reading,
    complain: Complain,
    is_blank: Array,
    lengths_h: Array | None,
    faults: Faults,
    forecast: Times | None = None,
) -> Times:
    """A blank row is left out if its time doesn't exist, or if gaps are allowed."""
    for row, cell in enumerate(stamps.cells):
        if cell is pd.NA or cell == "" or pd.isna(cell):
            raise complain(row, "the time is missing. Fill it in, or drop the row")
    instants = forecast and _as_in_the_forecast(stamps, forecast)
    instants = instants or _parsed_instants(stamps, options, complain, is_blank, faults, forecast)
    if lengths_h is not None:
        instants = replace(instants, lengths=[lengths_h])
    elif forecast and not instants.lengths and not _is_finer(instants, forecast):
        instants = replace(instants, lengths=[_lengths_in(forecast, instants)])
    is_dropped = is_blank & (pd.isna(instants.values) | options.allow_gaps)
    if is_dropped.all():
        raise complain(0, "no row has numbers. Fill them in")
    # A blank row's time still says where the row before it ends.
    marks_an_end = pd.notna(instants.values) & ~pd.Index(instants.values).duplicated(keep=False)
    rows = np.flatnonzero(~is_dropped | (marks_an_end & (not instants.lengths)))
    times = _in_order(instants, rows, options, complain)
    if times.values.dtype.kind != "M" and not instants.lengths:
        _check_hour_numbers(times, stamps.heading, complain)
    kept = ~is_dropped[times.order]
    return replace(
        times,
        values=times.values[kept],
        duration_h=times.duration_h[kept],
        order=times.order[kept],
        texts=stamps.texts[times.order[kept]],
    )


def read_instants(
    cells: list[Any], times: Times, zone: str | None, options: Reading, complain: Complain
) -> Array:
    """Further times, such as those of issue, in the terms of `times`.

    A time that comes twice as the clocks go back is taken as the later one.
    """
    if any(is_empty := [cell is pd.NA or cell == "" or pd.isna(cell) for cell in cells]):
        raise complain(is_empty.index(True), "the time of issue is missing. Fill it in")
    if times.values.dtype.kind != "M":
        hours = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
        if np.isnan(hours).any():
            raise complain(
                np.isnan(hours).argmax(), "the times are hour numbers. Give its issue as one"
            )
        return hours
    dayfirst = day_comes_first(cells, options.dayfirst, complain, times.conventions.dayfirst)
    clock = Clock(_moments(cells, dayfirst, complain), zone or options.timezone, complain)
    if clock.has_zone != (times.timezone == "UTC"):
        raise complain(0, "only one of its time and its issue has a zone. Give it for both")
    return clock.latest()


def _as_in_the_forecast(stamps: Stamps, forecast: Times) -> _Instants | None:
    """Times that are written just like the forecast's, under the same headings, are its periods."""
    is_once = ~pd.Index(forecast.texts).duplicated(keep=False)
    period = positions(forecast.texts[is_once], stamps.texts)
    if frozenset(stamps.used) != forecast.conventions.headings or (period < 0).any():
        return None
    starts, hours = forecast.values[is_once][period], forecast.duration_h[is_once][period]
    zone = None if forecast.timezone == "none" else forecast.local_timezone
    return _Instants(starts, starts, [hours], False, zone, forecast.conventions)


def _parsed_instants(
    stamps: Stamps,
    options: Reading,
    complain: Complain,
    is_blank: Array,
    faults: Faults,
    forecast: Times | None,
) -> _Instants:
    headings, usual = frozenset(stamps.used), forecast.conventions if forecast else Conventions()
    counts = _whole_numbers(stamps.cells, complain)
    if counts is not None and counts.max() < 1e7:
        return _Instants(counts, counts, [], False, None, Conventions(headings))

    cells = stamps.cells if counts is None else counts.astype(str).tolist()
    dayfirst = day_comes_first(
        [*cells, *(stamps.ends or ())],
        options.dayfirst,
        lambda row, problem: complain(row % len(cells), problem),
        usual.dayfirst,
    )
    moments, is_numbered = _moments(cells, dayfirst, complain), stamps.numbers is not None
    is_ending = stamps.is_ending if options.hour_ending is None else options.hour_ending
    if is_ending is None and (usual.is_numbered if is_numbered else headings == usual.headings):
        is_ending = usual.is_ending
    clock = Clock(moments, stamps.zone or options.timezone, complain)
    if is_numbered:
        usual_h = float(forecast.duration_h.min()) if forecast else None
        utc, length, is_ending = numbered_periods(
            clock, stamps, is_ending, is_blank, faults, usual_h
        )
        lengths, are_ends = [np.full(len(cells), length)], False
    else:
        ends = [moment.end for moment in moments]
        if stamps.ends is not None:
            ends = [moment.start for moment in _moments(stamps.ends, dayfirst, complain)]
        has_ends = None not in ends
        utc, are_ends = clock.instants(False if has_ends else is_ending, is_blank, faults)
        lengths, is_ending = clock.lengths_h(utc, ends) if has_ends else [], are_ends
    zone = options.timezone or stamps.local_zone or clock.zone_name
    conventions = Conventions(headings, dayfirst, is_ending, is_numbered)
    wall = clock.wall.to_numpy()
    return _Instants(utc, wall, lengths, are_ends, zone if clock.has_zone else None, conventions)


def _is_finer(instants: _Instants, forecast: Times) -> bool:
    """Whether some rows follow each other sooner than any period of the forecast ends."""
    values = np.unique(instants.values[pd.notna(instants.values)])
    steps_h = np.diff(values) / (_HOUR if values.dtype.kind == "M" else 1)
    return bool((steps_h < forecast.duration_h.min() - 1e-6).any())


def _lengths_in(forecast: Times, instants: _Instants) -> Array:
    """The lengths of the forecast's periods that start, or end, then; or else its shortest."""
    if instants.are_ends and forecast.values.dtype.kind == "M":
        forecast = replace(forecast, values=forecast.values + _as_timedelta(forecast.duration_h))
    shortest = forecast.duration_h.min()
    return np.append(forecast.duration_h, shortest)[forecast.period_at(instants.values)]


def _as_timedelta(hours: Array) -> Array:
    return np.round(hours * 3600).astype("timedelta64[s]")


def _whole_numbers(cells: Sequence[Any], complain: Complain) -> Array | None:
    """The cells as whole numbers, or None if some are not numbers."""
    if not all(
        isinstance(cell, Real) or re.fullmatch(r"\d{1,7}([.,]\d+)?", str(cell)) for cell in cells
    ):
        return None
    counts = np.array(
        [
            float(cell) if isinstance(cell, Real) else float(str(cell).replace(",", "."))
            for cell in cells
        ]
    )
    if (invalid_rows := np.flatnonzero((np.abs(counts) > 1e15) | (counts != counts.round()))).size:
        raise complain(
            invalid_rows[0],
            f"{cells[invalid_rows[0]]} is no date. Format the column as dates and times",
        )
    return counts.astype(np.int64)


def _check_hour_numbers(times: Times, heading: str, complain: Complain) -> None:
    """Whole numbers count hours, unless they look like days, minutes or times of day."""
    words, first = words_of(heading), times.values[0]
    remedy = (
        "Write dates and times, like 2026-03-29 14:00. If they do count hours, give each row's "
        "length in a column duration_h"
    )
    is_serial = bool(heading) and _SERIAL_DAYS[0] <= first <= _SERIAL_DAYS[1]
    if not words & _HOURS and (is_serial or (words & _NOT_HOURS and "time" not in words)):
        what = "a spreadsheet's number for a date" if is_serial else f"under {heading!r}"
        raise complain(times.order[0], f"{first} is {what}, and so no hour. {remedy}")
    hours = times.duration_h
    is_usual = (24 % hours == 0) | (hours == 7 * 24) | ((hours < 24) & bool(words & _HOURS))
    if (unusual := np.flatnonzero(~is_usual)).size:
        problem = f"as hours, these times would make a period of {hours[unusual[0]]:g} hours"
        raise complain(times.order[unusual[0]], f"{problem}. {remedy}")
    if words & _PERIODS and not words & _HOURS and len(hours) in (48, 96, 288):
        raise complain(
            times.order[0],
            f"the {len(hours)} numbers under {heading!r} may be hours, or the periods of one day. "
            "Add a column with its date, or each row's length in a column duration_h",
        )


def _moments(cells: Any, dayfirst: bool | None, complain: Complain) -> list[Moment]:
    moments = []
    for row, cell in enumerate(cells):
        try:
            written = area_key(cell) if isinstance(cell, Real | str) else cell
            moments.append(read_moment(written, dayfirst))
        except (ValueError, OverflowError) as error:
            raise complain(
                row, f"{str(cell)!r} is no date and time ({error}). Write it like 2026-03-29 14:00"
            ) from None
        for moment in filter(None, (moments[-1].start, moments[-1].end)):
            if not _YEARS[0] <= moment.year <= _YEARS[1]:
                problem = f"{str(cell)!r} is not in the years {_YEARS[0]} to {_YEARS[1]}"
                raise complain(row, f"{problem}. Correct it")
    return moments


def _in_order(instants: _Instants, rows: Array, options: Reading, complain: Complain) -> Times:
    """These rows as periods in order, checked for duplicates, overlaps and gaps."""
    order, zone = rows[np.argsort(instants.values[rows], kind="stable")], instants.zone
    values, is_date = instants.values[order], instants.values.dtype.kind == "M"
    hour = _HOUR if is_date else 1
    steps, wall_steps = np.diff(values) / hour, np.diff(instants.wall[order]) / hour
    hint = ", or if the clocks changed, pass timezone= (--timezone)" * (is_date and not zone)

    def shown(k: int) -> str:
        return f"{pd.Timestamp(values[k])}{' UTC' * bool(zone)}" if is_date else str(values[k])

    if (repeated := np.flatnonzero(steps == 0)).size:
        raise complain(
            order[repeated[0] + 1],
            f"the time {shown(repeated[0])} is a duplicate. Keep one row{hint}",
        )
    # Ends are taken last to first, so that each row's length is again the step that follows it.
    direction = -1 if instants.are_ends else 1
    if instants.lengths:
        duration = given_lengths(
            np.array(instants.lengths)[:, order[::direction]], steps[::direction]
        )[::direction]
    else:
        nominal = np.where((steps > 12) & (wall_steps % 24 == 0), wall_steps, steps)
        duration = inferred_lengths(steps[::direction], nominal[::direction], options.allow_gaps)[
            ::direction
        ]
    if (invalid := np.flatnonzero(~np.isfinite(duration))).size:
        raise complain(order[invalid[0]], "the period doesn't end after it starts. Correct it")
    if (invalid := np.flatnonzero((duration > _LONGEST_PERIOD_H) | (duration < 1 / 7200))).size:
        problem = f"the period would last {duration[invalid[0]]:.3g} hours"
        raise complain(order[invalid[0]], f"{problem}. Make it from a second to ten years long")
    if instants.are_ends:
        values = values - _as_timedelta(duration)
    gap_h = np.diff(values) / hour - duration[:-1]
    gap_h[np.abs(gap_h) < 0.999 * SECOND_H] = 0.0  # as starts are kept to the second
    if (overlaps := np.flatnonzero(gap_h < -1e-6)).size:
        problem = f"the period from {shown(overlaps[0])} runs into the next. Shorten it{hint}"
        raise complain(order[overlaps[0]], problem)
    if (gaps := np.flatnonzero(gap_h > 1e-6)).size and not options.allow_gaps:
        raise complain(
            order[gaps[0] + 1],
            f"there is a gap between {shown(gaps[0])} and {shown(gaps[0] + 1)}. Fill it, give each "
            f"row's length in a column duration_h, pass allow_gaps=True (--allow-gaps){hint}",
        )
    zones = "UTC" if zone else "none", zone or "none"
    return Times(values, duration, order, *zones, instants.conventions)
