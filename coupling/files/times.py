"""A table's times as periods in order, each with its start and its length."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import Faults
from coupling.files.moments import Complain, Moment, day_comes_first, read_moment
from coupling.files.reading import Reading
from coupling.files.time_columns import Stamps
from coupling.files.zones import Clock, numbered_periods
from coupling.labelled import Array, area_key

_HOUR = np.timedelta64(3600, "s")
_SLACK_H = 61 / 3600  # a period may be written as ending a minute or a second before the next


@dataclass(frozen=True)
class Times:
    values: Array  # the starts in order: datetime64, or whole numbers that count hours
    duration_h: Array
    order: Array  # the row of each
    timezone: str  # "UTC" for times with a zone, "none" for those without
    local_timezone: str  # the user's, or "none"


def read_times(
    stamps: Stamps,
    options: Reading,
    complain: Complain,
    is_blank: Array,
    lengths_h: Array | None,
    faults: Faults,
) -> Times:
    """A blank row is left out if its time doesn't exist, or if gaps are allowed."""
    cells = stamps.cells
    for row, cell in enumerate(cells):
        if cell == "" or pd.isna(cell):
            raise complain(row, "the time is missing. Fill it in, or drop the row")
    if (counts := _counts(cells, complain)) is not None and counts.max() < 1e7:
        rows = np.flatnonzero(~(is_blank & options.allow_gaps))
        given = [] if lengths_h is None else [lengths_h]
        return _in_order(counts, counts, rows, given, False, None, options, complain)

    moments = _moments(cells if counts is None else counts.astype(str), options, complain)
    is_ending = stamps.is_ending if options.hour_ending is None else options.hour_ending
    clock = Clock(moments, stamps.zone or options.timezone, complain)
    lengths = [] if lengths_h is None else [lengths_h]
    if stamps.numbers is not None:
        utc, length = numbered_periods(clock, stamps, is_ending, is_blank, faults)
        lengths, is_ending = lengths or [np.full(len(cells), length)], False
    else:
        ends = [moment.end for moment in moments]
        if stamps.ends is not None:
            ends = [moment.start for moment in _moments(stamps.ends, options, complain, cells)]
        has_ends = None not in ends
        utc, is_ending = clock.instants(False if has_ends else is_ending, is_blank, faults)
        lengths = lengths or (clock.lengths_h(utc, ends) if has_ends else [])
    rows = np.flatnonzero(~(is_blank & (np.isnat(utc) | options.allow_gaps)))
    local = clock.has_zone and (options.timezone or stamps.local_zone or clock.zone_name)
    return _in_order(
        utc, clock.wall.to_numpy(), rows, lengths, is_ending, local or None, options, complain
    )


def read_instants(
    cells: list[Any], times: Times, zone: str | None, options: Reading, complain: Complain
) -> Array:
    """Further times, such as those of issue, in the terms of `times`. If in doubt, the later."""
    if any(is_empty := [cell == "" or pd.isna(cell) for cell in cells]):
        raise complain(is_empty.index(True), "the time of issue is missing. Fill it in")
    if times.values.dtype.kind != "M":
        found = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
        if np.isnan(found).any():
            raise complain(
                np.isnan(found).argmax(), "the times are hour numbers. Give its issue as one"
            )
        return found
    clock = Clock(_moments(cells, options, complain), zone or options.timezone, complain)
    if clock.has_zone != (times.timezone == "UTC"):
        raise complain(0, "only one of its time and its issue has a zone. Give it for both")
    return clock.latest()


def _counts(cells: Sequence[Any], complain: Complain) -> Array | None:
    if not all(isinstance(c, Real) or re.fullmatch(r"\d{1,7}([.,]\d+)?", str(c)) for c in cells):
        return None
    counts = np.array([float(str(cell).replace(",", ".")) for cell in cells])
    if (odd := np.flatnonzero(counts % 1)).size:
        raise complain(odd[0], f"{cells[odd[0]]} is no date. Format the column as dates and times")
    return counts.astype(np.int64)


def _moments(
    cells: Any, options: Reading, complain: Complain, beside: Sequence[Any] = ()
) -> list[Moment]:
    cells = [area_key(cell) if isinstance(cell, Real | str) else cell for cell in cells]
    dayfirst = day_comes_first(
        [*cells, *beside], options.dayfirst, lambda row, text: complain(row % len(cells), text)
    )
    moments = []
    for row, cell in enumerate(cells):
        try:
            moments.append(read_moment(cell, dayfirst))
        except (ValueError, OverflowError) as error:
            raise complain(
                row, f"{str(cell)!r} is no date and time ({error}). Write it like 2026-03-29 14:00"
            ) from None
    return moments


def _in_order(
    values: Array,
    wall: Array,
    rows: Array,
    lengths: list[Array],
    is_ending: bool,
    zone: str | None,
    options: Reading,
    complain: Complain,
) -> Times:
    """`lengths` are the readings that each row's own length may have, as the clocks change."""
    if not len(rows):
        raise complain(0, "no row has numbers. Fill them in")
    order, is_date = rows[np.argsort(values[rows], kind="stable")], values.dtype.kind == "M"
    values, hour = values[order], _HOUR if is_date else 1
    steps, on_the_wall = np.diff(values) / hour, np.diff(wall[order]) / hour
    hint = ", or if the clocks changed, pass timezone= (--timezone)" * (is_date and not zone)

    def shown(k: int) -> str:
        return f"{pd.Timestamp(values[k])}{' UTC' * bool(zone)}" if is_date else str(values[k])

    if (twice := np.flatnonzero(steps == 0)).size:
        raise complain(
            order[twice[0] + 1], f"the time {shown(twice[0])} is a duplicate. Keep one row{hint}"
        )
    if lengths:
        duration = _given_lengths(np.array(lengths)[:, order], steps)
    else:
        nominal = np.where((steps > 12) & (on_the_wall % 24 == 0), on_the_wall, steps)
        way = -1 if is_ending else 1
        duration = _inferred_lengths(steps[::way], nominal[::way], options.allow_gaps)[::way]
    if (odd := np.flatnonzero(~np.isfinite(duration))).size:
        raise complain(order[odd[0]], "the period doesn't end after it starts. Correct it")
    if is_ending:
        values = values - np.round(duration * 3600).astype("timedelta64[s]")
    left = np.diff(values) / hour - duration[:-1]
    if (overlaps := np.flatnonzero(left < -1e-6)).size:
        problem = f"the period from {shown(overlaps[0])} runs into the next. Shorten it{hint}"
        raise complain(order[overlaps[0]], problem)
    if (gaps := np.flatnonzero(left > 1e-6)).size and not options.allow_gaps:
        raise complain(
            order[gaps[0] + 1],
            f"there is a gap between {shown(gaps[0])} and {shown(gaps[0] + 1)}. Fill it, give each "
            f"row's length in a column duration_h, pass allow_gaps=True (--allow-gaps){hint}",
        )
    return Times(values, duration, order, "UTC" if zone else "none", zone or "none")


def _given_lengths(readings: Array, steps: Array) -> Array:
    """The reading that reaches the next row, or else the shortest."""
    readings, steps = np.where(readings > 0, readings, np.inf), np.append(steps, np.nan)
    reaches = (np.abs(steps - readings - _SLACK_H / 2 + 1e-6) <= _SLACK_H / 2).any(axis=0)
    reaches &= (steps > 3 * _SLACK_H) | (readings == steps).any(axis=0)
    return np.where(reaches, steps, readings.min(axis=0))


def _inferred_lengths(steps: Array, nominal: Array, allow_gaps: bool) -> Array:
    """A row lasts until the next, unless that step stands out from those beside it: a gap.

    `nominal` are the steps with each day as 24 hours. The last row is as long as the one before.
    """
    if not len(steps):
        return np.ones(1)
    run = np.cumsum(np.append(True, np.diff(nominal) != 0)) - 1
    repeats = np.bincount(run)[run]
    is_shortest = (nominal == nominal.min()) & ((nominal <= 1) | (repeats > 1) | (run[-1] == 0))
    is_length = is_shortest | (repeats >= np.where(nominal <= 1, 2, np.inf if allow_gaps else 3))
    usual = pd.Series(np.append(np.where(is_length, nominal, np.nan), np.nan)).ffill().bfill()
    fitting = np.minimum(usual.fillna(1.0).to_numpy(), np.append(steps, np.inf))
    return np.where(np.append(is_length, False), np.append(steps, 0.0), fitting)
