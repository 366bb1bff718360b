"""Markets over some rows of profiles: the day-ahead one, and then the intraday one."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import xarray as xr

from coupling.coordinator.choice import Method
from coupling.errors import CouplingError, Faults, InfeasibleError, InputError, warn
from coupling.files.reading import Forecasts
from coupling.grid.arrays import SCHEDULE
from coupling.grid.data import Grid
from coupling.grid.periods import by_period, with_times
from coupling.grid.profiles import NO_PROFILES, Profiles, read_profiles
from coupling.grid.stores import within_first_charge
from coupling.labelled import Array
from coupling.market.hosting import Hosting
from coupling.market.preparing import constrained
from coupling.market.real_time import RealTime, Scheduled
from coupling.market.session import Session
from coupling.model.commitment import as_planned
from coupling.model.horizon import State, linked, store_targets
from coupling.model.outcome import Outcome
from coupling.model.reserve import with_reserve
from coupling.model.settings import Settings
from coupling.protocol.periods import Periods, period_suffixes
from coupling.results.schedules import ScheduleArrays, earlier_schedules

#: Of one linked market. Memory grows with its size, and a round slows faster than its periods grow.
MOST_SIZE, MOST_PERIODS_IN_ROUNDS = 2_000_000, 1_500

#: Gives the grid with its day-ahead schedule.
DayAheadRule = Callable[[Session, Grid], Grid]


def check_size(grid: Grid, periods: int, method: Method) -> None:
    """Refuse a market of so many periods that it would run out of memory, or take days."""
    elements = len(grid.node) + len(grid.branch) + int((~grid.is_lost_load).sum())
    most = max(MOST_SIZE // elements, 1)
    most = min(most, MOST_PERIODS_IN_ROUNDS) if method.options else most
    if periods > most:
        raise InputError(
            f"{periods:,} periods are too many for one market: the limit for this net and "
            f"mechanism is {most:,}. Clear them in rolling windows, as with `coupling series "
            "--horizon 24` or run_series(horizon=24). Or take fewer, as with --hours for a PyPSA "
            "file."
        )


def with_forecasts(
    grid: Grid,
    options: Forecasts,
    settings: Settings,
    method: Method,
    is_linked: bool,
) -> tuple[Grid, Profiles]:
    """The profiles, and the grid with what they and the linking of periods say of it."""
    if not options.has_periods:
        return grid, NO_PROFILES
    if settings.follows_net:
        raise InputError("The net's own schedule suits one hour only. Use day_ahead='joint'.")
    later = options.update, options.actual
    if any(isinstance(table, Mapping) for table in (options.profiles, *later)):
        raise InputError(
            "Only couple takes a table for each area, with separate nets and a coupled day-ahead "
            "market. Give one table here."
        )
    rows = read_profiles(options.profiles, grid, options, *later, bool(settings.balancing))
    marked_grid = (
        with_profile_notes(grid, rows, method) if is_linked else rows.with_notes_and_weather(grid)
    )
    for note in marked_grid.notes[len(grid.notes) :]:
        warn(note)
    return marked_grid, rows


def with_profile_notes(grid: Grid, rows: Profiles, method: Method) -> Grid:
    """The grid with what the profiles and the linking of periods say of it."""
    if not rows.periods.are_linked:
        return grid
    unlinked = tuple(
        f"The market of area {area} is for one period, so nothing links its periods: it has no "
        "ramps between them, and no stored energy. Give it linked = True for those."
        for area, factory in zip(grid.area, method.factories(grid.area), strict=True)
        if factory and not getattr(factory, "linked", False)
    )
    grid = rows.with_notes_and_weather(grid)
    return replace(grid, notes=grid.notes + unlinked)


def in_period(grid: Grid, settings: Settings, rows: Profiles, row: int, now: Any = None) -> Grid:
    """The grid with one period's demand and reserve, day-ahead or as they are known by `now`."""
    if rows.match is not None:
        period, faults = rows.grid_in_period(grid, row, now), Faults()
        grid = with_reserve(period, settings, faults, rows.lead_h(row, now))
        faults.raise_if_any()
    return grid if rows.periods.are_linked else within_first_charge(grid, rows.lone_h)


class Horizons:
    """A context for one network's markets over any periods, with a session for each length."""

    def __init__(self, grid: Grid, settings: Settings, method: Method, hosting: Hosting) -> None:
        self._grid, self._settings, self._method, self._hosting = grid, settings, method, hosting
        self._sessions: dict[tuple[bytes, bool], Session] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def session(self, grid: Grid) -> Session:
        """Real time has further units, and so a session of its own."""
        if (shape := (grid.duration_h.tobytes(), grid.is_real_time)) not in self._sessions:
            session = Session(grid, self._settings, self._method, self._hosting)
            self._sessions[shape] = self._stack.enter_context(session)
        return self._sessions[shape]

    @property
    def has_constraints(self) -> bool:
        return bool(self._settings.constraints)

    @property
    def repeats_day_ahead(self) -> bool:
        """Whether a day-ahead market ends the same to the last bit, whatever was cleared before."""
        return not self._settings.is_coupled

    def day_ahead(
        self,
        rows: Profiles,
        before: State,
        count: int | None = None,
        rule: DayAheadRule | None = None,
    ) -> list[ScheduleArrays]:
        """The schedules of the first `count` periods, or of all, from one market for them all.

        A `rule` clears it in place of the one that the settings name.
        """
        count = count or len(rows.periods)
        if rule is None and isinstance(earlier := self._settings.day_ahead, xr.Dataset):
            return earlier_schedules(earlier, self._grid, rows.periods[:count])
        market = self.day_ahead_market(rows, before, count)
        with naming_periods(market.periods, market.operators):
            cleared = (rule or Session.day_ahead)(self.session(market), market)
        return schedules_by_period(cleared)[:count]

    def day_ahead_market(self, rows: Profiles, before: State, count: int) -> Grid:
        """Its stores are refilled by the end of the first `count` periods too."""
        grids = [
            in_period(self._grid, self._settings, rows, row) for row in range(len(rows.periods))
        ]
        refilled = store_targets(grids[:count], rows.periods, before)[0]
        grids[count - 1] = replace(grids[count - 1], min_e_mwh=refilled)
        return self.joined(grids, rows.periods, before, count)

    def intraday(self, rows: Profiles, schedules: Sequence[ScheduleArrays], before: State) -> Grid:
        """The grid of the intraday market, with the forecasts that are known at its start."""
        return self.joined(self.known_at_start(rows, schedules), rows.periods, before)

    def real_time(
        self,
        scheduled: Scheduled,
        periods: int | None = None,
        states: tuple[State, State] | None = None,
        is_central: bool = False,
    ) -> RealTime:
        """Balance a schedule's first periods, or all, from the real and the planned state."""
        assert self._settings.balancing
        before, planned = states or (State.of(self._grid),) * 2

        def clear(market: Grid) -> tuple[Outcome, int]:
            return self.session(market).real_time(market, is_central)

        real_time = RealTime(self._grid, self._settings.balancing, scheduled, before, planned)
        real_time.balance(periods or scheduled.grid.period_count, clear)
        return real_time

    def known_at_start(self, rows: Profiles, schedules: Sequence[ScheduleArrays]) -> list[Grid]:
        now = rows.periods.time[0]
        return [self.as_known(rows, row, now, schedule) for row, schedule in enumerate(schedules)]

    def joined(self, grids: Sequence[Grid], periods: Periods, before: State, kept: int = 0) -> Grid:
        """The first of these periods, one for each grid, as one market. See `Grid.kept_periods`.

        Users' constraints are given each unit's limits while it runs, so they come first.
        """
        market = constrained(linked(grids, periods[: len(grids)], before), self._settings)
        market = replace(market, kept_periods=kept)
        return as_planned(market) if market.has_schedule else market

    def as_known(self, rows: Profiles, row: int, now: Any, schedule: ScheduleArrays) -> Grid:
        """One period's grid, with the forecasts that have been issued by now."""
        settings = self._settings
        is_updated = rows.update is not None or isinstance(settings.day_ahead, xr.Dataset)
        grid = in_period(self._grid, settings, rows, row, now)
        return replace(grid, **schedule, is_updated=is_updated)


def schedules_by_period(market: Grid) -> list[ScheduleArrays]:
    columns = {name: by_period(market, name) for name in SCHEDULE}
    periods = range(market.period_count)
    return [{name: values[period] for name, values in columns.items()} for period in periods]


@contextmanager
def naming_periods(periods: Periods, areas: Array) -> Iterator[None]:
    """An error tells each period by its time. An area's shortfall is that of its worst period."""
    try:
        yield
    except CouplingError as error:
        if isinstance(error, InfeasibleError) and periods.are_linked and not error.by_period:
            _sort_by_period(error, periods, areas)
        error.args = (with_times(str(error), periods), *error.args[1:])
        raise


def _sort_by_period(error: InfeasibleError, periods: Periods, areas: Array) -> None:
    place = {
        f"{area}{suffix}": (time, area)
        for time, suffix in zip(periods.time, period_suffixes(periods), strict=True)
        for area in areas.tolist()
    }
    for name, sign in (("shortfall_mw", 1.0), ("surplus_mw", -1.0)):
        worst: dict[Any, float] = {}
        for label, mw in getattr(error, name).items():
            time, area = place[label]
            worst[area], error.by_period[time, area] = max(worst.get(area, 0.0), mw), sign * mw
        setattr(error, name, worst)
