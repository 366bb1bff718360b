"""Forecasts of load and renewable power for a grid: the day-ahead one, and any later ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.errors import Faults, InputError, listed
from coupling.files.profiles import IN_MW, ProfileTable, Source, read_profile_table
from coupling.files.reading import Reading
from coupling.grid.data import Grid, Periods
from coupling.grid.periods import moment
from coupling.grid.targets import ON, SIZE, Match, Targets, with_settings
from coupling.labelled import Array

_LARGEST_FACTOR = 10.0  # beyond it, the values are surely MW or percent


@dataclass(frozen=True)
class Update:
    """Rows of later forecasts, in the order of their periods and then of their issue."""

    period: Array
    issued: Array | None  # None if all are known from the start
    names: list[str]
    values: Array
    match: Match

    def part(self, start: int, rows: int) -> Update:
        own = slice(*np.searchsorted(self.period, [start, start + rows]))
        issued = None if self.issued is None else self.issued[own]
        return replace(
            self, period=self.period[own] - start, issued=issued, values=self.values[own]
        )

    def settings(self, period: int, now: Any) -> Array | float:
        """Those of the last forecast for this period that has been issued by now, or NaN."""
        first, last = np.searchsorted(self.period, [period, period + 1])
        if self.issued is not None:
            last = first + np.searchsorted(self.issued[first:last], now, side="right")
        return self.match.settings(self.values[last - 1]) if last > first else np.nan


@dataclass(frozen=True)
class Profiles:
    periods: Periods
    names: list[str]
    values: Array  # (period, name)
    match: Match
    notes: tuple[str, ...]
    update: Update | None = None
    actual: Update | None = None

    def part(self, start: int, rows: int) -> Profiles:
        own = slice(start, start + rows)
        update, actual = (each and each.part(start, rows) for each in (self.update, self.actual))
        return Profiles(
            self.periods[own], self.names, self.values[own], self.match, self.notes, update, actual
        )

    def marked(self, g: Grid) -> Grid:
        """The grid with the notes. A controllable sgen that has a forecast is wind or sun."""
        matches = [self.match, *([self.update.match] if self.update else [])]
        has_forecast = np.any([own.column[SIZE, len(g.source) :] >= 0 for own in matches], axis=0)
        is_sgen = np.array([label.startswith("sgen:") for label in g.unit], dtype=bool)
        follows = g.follows_weather | (has_forecast & is_sgen)
        return replace(g, follows_weather=follows, notes=g.notes + self.notes)

    def applied(self, g: Grid, row: int, now: Any = None, has_happened: bool = False) -> Grid:
        """The grid in one period, as the day-ahead market sees it, or as it is known by `now`."""
        settings = self.match.settings(self.values[row])
        for table, is_known in ((self.update, now is not None), (self.actual, has_happened)):
            if table and is_known:
                later = table.settings(row, now)
                settings = np.where(np.isnan(later), settings, later)
        return with_settings(g, settings)


def read_profiles(
    source: Source | None,
    grid: Grid,
    options: Reading,
    update: Source | None = None,
    actual: Source | None = None,
) -> Profiles:
    """With only an update, the day-ahead market has the net's own power in each of its periods."""
    faults, targets = Faults(), Targets(grid)
    later, real = (
        None if own is None else _read(own, targets, options, faults, is_update=True)
        for own in (update, actual)
    )
    if real and real[0].issued is not None:
        raise InputError("actual has a column 'issued', which only a forecast can have. Drop it.")
    table, match = (source is None and (later or real)) or _read(source, targets, options, faults)
    times = table.times
    periods = Periods.of(times.values, times.duration_h, times.timezone, times.local_timezone)
    if source is None:
        table = replace(table, names=[], values=np.zeros((len(periods), 0)))
        match = targets.matched([])
    elif table.issued is not None:
        raise InputError("The profiles have a column 'issued'. Pass such forecasts as update=.")
    rows = later and _update(*later, periods, "update"), real and _update(*real, periods, "actual")
    if rows[1] and (missing := np.setdiff1d(np.arange(len(periods)), rows[1].period)).size:
        when = moment(periods, missing[0])
        raise InputError(f"actual has no row at {when}. Give it one for each period.")
    return Profiles(periods, table.names, table.values, match, tuple(faults.notes), *rows)


def _read(
    source: Any, targets: Targets, options: Reading, faults: Faults, is_update: bool = False
) -> tuple[ProfileTable, Match]:
    table = read_profile_table(source, options, faults, is_update)
    match = targets.matched(table.names)
    for name, values in zip(table.names, table.values.T, strict=True):
        if targets.meant(IN_MW.sub("", name))[2] == ON and (odd := ~np.isin(values, (0, 1))).any():
            problem = f"{name!r} is {values[odd.argmax()]:g}. Give 1 for on, and 0 for off"
            raise table.complain(odd.argmax(), problem)
        if not IN_MW.search(name) and (odd := (values < 0) | (values > _LARGEST_FACTOR)).any():
            raise table.complain(
                odd.argmax(),
                f"{name!r} is {values[odd.argmax()]:g}, which is no factor from 0 to "
                f"{_LARGEST_FACTOR:g}. Name the column '{name} MW' or '{name} %', or pass "
                f"columns={{{name!r}: 'MW'}} (--column '{name}=MW')",
            )
    if unused := [name for name in table.left_out if targets.meant(IN_MW.sub("", name))[0].any()]:
        faults.note(
            f"The column {listed(map(repr, unused))} is not in columns=, so it is not used."
        )
    return table, match


def _update(table: ProfileTable, match: Match, periods: Periods, name: str) -> Update:
    """A forecast with a time of issue may reach beyond the periods. Nothing else may miss one."""
    times = table.times
    if (times.values.dtype.kind, times.timezone) != (periods.time.dtype.kind, periods.timezone):
        raise InputError(
            f"The {name} and the profiles give their times in different ways. Give both as dates "
            "with a zone, as dates without one, or as whole numbers."
        )
    starts = times.values[table.period]
    period = np.searchsorted(periods.time, starts).clip(None, len(periods) - 1)
    is_known = periods.time[period] == starts
    is_beyond = ((starts < periods.time[0]) | (starts > periods.time[-1])) & (
        table.issued is not None
    )
    if (odd := ~is_known & ~is_beyond).any():
        raise table.complain(odd.argmax(), "no period of the profiles starts then. Use their times")
    hours = times.duration_h[table.period]
    if (
        len(times.values) > 2
        and is_known.any()
        and (hours > periods.duration_h[period] + 1e-9)[is_known].all()
    ):
        raise InputError(
            f"The {name}'s rows are longer than the profiles'. Give it a row for each period, or a "
            "column duration_h if it is meant for only some."
        )
    issued = None if table.issued is None else table.issued[is_known]
    return Update(period[is_known], issued, table.names, table.values[is_known], match)
