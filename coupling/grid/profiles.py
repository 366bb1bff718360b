"""Forecasts of load and renewable power for a grid: the day-ahead one, and any later ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.errors import Faults, InputError, listed
from coupling.files.headings import IN_MW
from coupling.files.profiles import ProfileTable, read_profile_table
from coupling.files.reading import Reading
from coupling.files.sheets import Source
from coupling.grid.aspects import Aspect, spans, what_is_profiled, with_settings
from coupling.grid.data import Grid
from coupling.grid.periods import period_start_text
from coupling.grid.targets import Match, Target, Targets, most_specific, revised
from coupling.labelled import LARGEST, Array, is_of
from coupling.protocol.periods import ONE_HOUR, Periods, in_hours

#: Of real time, in one market or in any 24 hours. A week of minutes is within it.
MOST_STEPS = 12_000
_FEWER_STEPS = 'Each is a market of its own. Take means over longer steps, as with resample("5min")'
_SECOND_H = 1 / 3600
_LARGEST_FACTOR = 10.0  # beyond it, the values are surely MW or percent
_AMOUNTS = {Aspect.SIGMA: "a sigma", Aspect.INFLOW: "an inflow", Aspect.DISCHARGE_COST: "a cost"}


@dataclass(frozen=True)
class Update:
    """Rows of later forecasts, in the order of their periods and then of their issue."""

    period: Array
    issued: Array | None  # None if all are known from the start
    names: list[str]
    values: Array  # (row, name); NaN where a row leaves the earlier forecast as it is
    match: Match
    #: Of what happened, if it comes in steps: each row's share of its period.
    share: Array | None = None

    def part(self, start: int, count: int) -> Update:
        selected = slice(*np.searchsorted(self.period, [start, start + count]))
        issued = None if self.issued is None else self.issued[selected]
        share = None if self.share is None else self.share[selected]
        period, values = self.period[selected] - start, self.values[selected]
        return replace(self, period=period, issued=issued, values=values, share=share)

    def applied_to(self, settings: Array, period: int, now: Any, step: int = 0) -> Array:
        """A period's settings, revised by each forecast issued by now, or by one of its steps."""
        first, last = np.searchsorted(self.period, [period, period + 1])
        if self.share is not None:
            first, last = first + step, first + step + 1
        if self.issued is not None:
            last = first + np.searchsorted(self.issued[first:last], now, side="right")
        for values in self.values[first:last]:
            settings = revised(settings, self.match.settings(values))
        return settings


@dataclass(frozen=True)
class Profiles:
    """The day-ahead forecast of each period, with any update and what really happened."""

    periods: Periods
    names: list[str]
    values: Array  # (period, name)
    match: Match | None
    notes: tuple[str, ...]
    update: Update | None = None
    actual: Update | None = None
    lone_h: float = 1.0  # of a row that stands alone: its true length, for which a store must last

    def part(self, start: int, rows: int) -> Profiles:
        """So many periods, from `start` on."""
        selected = slice(start, start + rows)
        update, actual = (table and table.part(start, rows) for table in (self.update, self.actual))
        periods, values = self.periods[selected], self.values[selected]
        return replace(self, periods=periods, values=values, update=update, actual=actual)

    def alone(self, row: int) -> Profiles:
        """One row as a market that nothing links to the others."""
        if self.match is None:
            return self
        part = self.part(row, 1)
        hour = replace(part.periods, duration_h=np.ones(1), since_h=np.ones(1), are_linked=False)
        return replace(part, periods=hour, lone_h=float(part.periods.duration_h[0]))

    def unchanged(self) -> Profiles:
        """With each later forecast the same as the day-ahead one, and none of what happened."""
        update = self.update and replace(self.update, values=np.nan * self.update.values)
        return replace(self, update=update, actual=None)

    def with_notes_and_weather(self, grid: Grid) -> Grid:
        """The grid with the table's notes, and with `follows_weather` and `profiled` set.

        A controllable sgen that has a forecast is taken to be wind or sun.
        """
        assert self.match
        is_forecast = self.match.is_set | (self.update.match.is_set if self.update else False)
        has_forecast = is_forecast[Aspect.MAX, spans(grid)[1]]
        follows = grid.follows_weather | (has_forecast & is_of(grid.unit, "sgen"))
        profiled = grid.profiled | what_is_profiled(grid, is_forecast)
        notes = grid.notes + self.notes
        return replace(grid, follows_weather=follows, notes=notes, profiled=profiled)

    def lead_h(self, row: int, now: Any) -> float:
        """The hours from the issue of a period's forecast, as it is known by now, to its start.

        Without times of issue they count from now. The day-ahead forecast's are infinite.
        """
        if now is not None and self.update and self.update.issued is not None:
            issued = self.update.issued[(self.update.period == row) & (self.update.issued <= now)]
            now = issued[-1] if len(issued) else None
        return np.inf if now is None else float(in_hours(self.periods.time[row] - now))

    def check_steps(self) -> None:
        """For one market over all the periods."""
        if self.actual and len(self.actual.period) > MOST_STEPS:
            raise InputError(
                f"actual has {len(self.actual.period):,} steps, and the limit for one market is "
                f"{MOST_STEPS:,}. {_FEWER_STEPS}, or clear it in windows, as `coupling series` and "
                "run_series do."
            )

    def steps(self, row: int) -> Array:
        """The share of a period that each of its steps in real time lasts."""
        if self.actual is None or self.actual.share is None:
            return np.ones(1)
        return self.actual.share[self.actual.period == row]

    def grid_in_period(
        self, grid: Grid, row: int, now: Any = None, has_happened: bool = False, step: int = 0
    ) -> Grid:
        """The grid in one period, as the day-ahead market sees it, or as it is known by `now`."""
        if self.match is None:
            return grid
        settings = self.match.settings(self.values[row])
        for table, is_known in ((self.update, now is not None), (self.actual, has_happened)):
            if table and is_known:
                settings = table.applied_to(settings, row, now, step)
        return with_settings(grid, most_specific(settings))


#: One hour of the net as it stands.
NO_PROFILES = Profiles(ONE_HOUR, [], np.zeros((1, 0)), None, ())


def read_profiles(
    source: Source | None,
    grid: Grid,
    options: Reading,
    update: Source | None = None,
    actual: Source | None = None,
    allows_steps: bool = True,
) -> Profiles:
    """With only an update, the day-ahead market has the net's own power in each of its periods."""
    faults, targets = Faults(), Targets(grid)
    tables: dict[str, ProfileTable] = {}
    matches: dict[str, Match] = {}
    for name, table_source in {"profiles": source, "update": update, "actual": actual}.items():
        if table_source is not None:
            table = read_profile_table(
                table_source, options, faults, name != "profiles", [*tables.values()]
            )
            tables[name], matches[name] = table, _matched(table, targets, faults)
    if not tables:
        raise InputError("profiles must be a DataFrame or a path, not None.")
    if "actual" in tables and tables["actual"].issued is not None:
        raise InputError("actual has a column 'issued', which only a forecast can have. Drop it.")
    first = next(iter(tables.values()))
    times = first.times
    periods = Periods.of(times.values, times.duration_h, times.timezone, times.local_timezone)
    if source is None:
        first = replace(first, names=[], values=np.zeros((len(periods), 0)))
        matches["profiles"] = targets.matched([])
    elif first.issued is not None:
        raise InputError("The profiles have a column 'issued'. Pass such forecasts as update=.")
    later = [
        _update(tables[name], matches[name], periods, name, faults) if name in tables else None
        for name in ("update", "actual")
    ]
    if later[1] and later[1].share is not None and not allows_steps:
        raise InputError(
            "actual has shorter periods than the profiles. Give it their periods' lengths, or give "
            "balancing."
        )
    notes = tuple(faults.notes)
    return Profiles(
        periods, first.names, first.values, matches["profiles"], notes, later[0], later[1]
    )


def _matched(table: ProfileTable, targets: Targets, faults: Faults) -> Match:
    match = targets.matched(table.names)
    for name, values in zip(table.names, table.values.T, strict=True):
        for is_invalid, problem in _invalid_values(name, values, targets.target_of(name), targets):
            if is_invalid.any():
                row = is_invalid.argmax()
                raise table.complain(row, f"{name!r} is {values[row]:g}{problem}")
    if unread := [name for name in table.skipped if name and targets.target_of(name).elements.size]:
        raise InputError(
            f"The column {listed(map(repr, unread))} has no numbers. Give plain ones, with 1 and 0 "
            "for on and off and any unit in the heading, or drop the column."
        )
    if unused := [name for name in table.left_out if targets.target_of(name).elements.size]:
        faults.note(
            f"The column {listed(map(repr, unused))} is not in columns=, so it is not used."
        )
    return match


def _invalid_values(
    name: str, values: Array, target: Target, targets: Targets
) -> Iterator[tuple[Array, str]]:
    """For each rule of a column: the rows that break it, and the end of the complaint."""
    aspect = target.aspect
    if aspect == Aspect.ON:
        yield ~np.isin(np.nan_to_num(values), (0, 1)), ". Give 1 for on, and 0 for off"
    if aspect in (Aspect.SIGMA, Aspect.INFLOW, Aspect.DISCHARGE_COST):
        yield values < 0, f". Give {_AMOUNTS[aspect]} from 0"
    if aspect == Aspect.MAX and targets.has_ac_branch(target):
        yield values < 0, ". Give a limit from 0"
    if aspect in (Aspect.MIN_SOC, Aspect.MAX_SOC):
        yield np.abs(values) > 1, ". Give a share of max_e_mwh, such as 0.8"
    elif aspect in (Aspect.COST, Aspect.DISCHARGE_COST):
        yield np.abs(values) > LARGEST, ". Give the costs in a larger unit of money"
    elif aspect in (Aspect.RAMP_UP, Aspect.RAMP_DOWN):
        yield values < 0, ". Give a factor from 0"
    elif not IN_MW.search(name):
        problem = (
            f", which is no factor from 0 to {_LARGEST_FACTOR:g}. Name the column '{name} MW' or "
            f"'{name} %', or pass columns={{{name!r}: 'MW'}} (--column '{name}=MW')"
        )
        yield (values < 0) | (values > _LARGEST_FACTOR), problem


def _update(
    table: ProfileTable, match: Match, periods: Periods, name: str, faults: Faults
) -> Update:
    """The table's rows by period. A row that is longer than its period covers the next ones too."""
    times = table.times
    if (times.values.dtype.kind, times.timezone) != (periods.time.dtype.kind, periods.timezone):
        raise InputError(
            f"The {name} and the profiles give their times in different ways. Give both as dates "
            "with a zone, as dates without one, or as whole numbers."
        )
    if name == "actual" and (steps := _steps(table, periods)):
        return Update(steps[0], None, table.names, table.values, match, steps[1])
    row, period = _covered_periods(table, periods)
    order = np.argsort(period, kind="stable")
    if table.issued is not None:
        order = np.lexsort([table.issued[row], period])
    row, period = row[order], period[order]
    issued = None if table.issued is None else table.issued[row]
    if issued is not None and not (issued <= periods.time[period]).any():
        faults.note(
            "No row of the update is issued by the start of a period that it is for, so it changes "
            "nothing. Check its times, and the column 'issued'."
        )
    _check_left_out(np.unique(period), periods, name, table.has_lengths, faults)
    return Update(period, issued, table.names, table.values[row], match)


def _spans_h(table: ProfileTable, periods: Periods) -> tuple[Array, Array, Array, Array]:
    """The start and the end of each row, and then of each period, from the first one's start."""
    period_start = in_hours(periods.time - periods.time[0])
    start = in_hours(table.times.values[table.period] - periods.time[0])
    end = start + table.times.duration_h[table.period]
    return start, end, period_start, period_start + periods.duration_h


def _steps(table: ProfileTable, periods: Periods) -> tuple[Array, Array] | None:
    """Each row's period and its share of that, or None if no row is shorter than its period."""
    start, end, period_start, period_end = _spans_h(table, periods)
    period = np.searchsorted(period_end, start + _SECOND_H / 2).clip(None, len(periods) - 1)
    is_inside = (start > period_start[period] - _SECOND_H) & (end < period_end[period] + _SECOND_H)
    if not (is_inside & (end - start < periods.duration_h[period] - _SECOND_H)).any():
        return None
    in_a_day = np.searchsorted(start, start + 24 - _SECOND_H / 2) - np.arange(len(start))
    if in_a_day.max() > MOST_STEPS:
        raise InputError(
            f"actual has {in_a_day.max():,} steps within a day, and the limit is {MOST_STEPS:,}. "
            f"{_FEWER_STEPS}."
        )
    if not is_inside.all():
        problem = "other rows are shorter than the profiles' periods, so it must lie within one too"
        raise table.complain(is_inside.argmin(), problem)
    covered_h = np.bincount(period, end - start, len(periods))
    if (is_short := np.abs(covered_h - periods.duration_h) > _SECOND_H).any():
        raise InputError(
            "actual has shorter periods than the profiles, so it must be complete. Its rows don't "
            f"fill the period at {period_start_text(periods, int(is_short.argmax()))}. Add them."
        )
    return period, (end - start) / covered_h[period]


def _covered_periods(table: ProfileTable, periods: Periods) -> tuple[Array, Array]:
    """Each row of the table with each period that it covers, as two arrays of positions.

    A forecast with a time of issue may reach beyond the periods.
    """
    start, end, period_start, period_end = _spans_h(table, periods)
    first_period = np.searchsorted(period_end, start + _SECOND_H / 2)
    stop_period = np.searchsorted(period_start, end - _SECOND_H / 2)
    is_within = stop_period > first_period
    is_beyond = (table.issued is not None) & ((stop_period == 0) | (first_period == len(periods)))
    starts_inside = period_start[first_period.clip(None, len(periods) - 1)] < start - _SECOND_H / 2
    if (is_misplaced := ~is_beyond & (~is_within | starts_inside)).any():
        raise table.complain(
            is_misplaced.argmax(), "no period of the profiles starts then. Use their times"
        )
    if (is_misplaced := is_within & (period_end[stop_period - 1] > end + _SECOND_H)).any():
        problem = "it ends within a period of the profiles. Give it their periods' lengths"
        raise table.complain(is_misplaced.argmax(), problem)
    row = np.repeat(np.arange(len(start)), (stop_period - first_period).clip(0))
    return row, first_period[row] + np.arange(len(row)) - np.searchsorted(row, row)


def _check_left_out(
    covered: Array, periods: Periods, name: str, has_lengths: bool, faults: Faults
) -> None:
    """Evenly spaced rows may be meant to last until the next. A gap in `actual` gets a note."""
    steps = np.diff(covered)
    if not has_lengths and len(steps) > 1 and steps[0] > 1 and (steps == steps[0]).all():
        doubt = (
            f"The {name} has a row for one period in {steps[0]}. Give it a column duration_h, to "
            "say whether each row holds for that period alone, or until the next row."
        )
        spans_all = covered[0] == 0 and covered[-1] + steps[0] >= len(periods)
        minutes = round(60 * periods.duration_h[covered[0] : covered[1]].sum())
        if minutes in (15, 30, 60) or (spans_all and minutes % 60 == 0):
            raise InputError(doubt)  # it looks like a table of longer periods
        faults.note(doubt)
    elif name == "actual" and (missing := np.setdiff1d(np.arange(len(periods)), covered)).size:
        faults.note(
            f"actual has no row for {len(missing)} of {len(periods)} periods, first at "
            f"{period_start_text(periods, missing[0])}. The last forecast stands for what "
            "happened there."
        )
