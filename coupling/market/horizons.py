"""Markets of linked periods on one network, with a session for each shape of horizon."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any, Self

import xarray as xr

from coupling.errors import Faults, InfeasibleError, InputError, warn
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid, Periods
from coupling.grid.periods import SCHEDULE, by_period, told
from coupling.grid.profiles import Profiles, read_profiles
from coupling.market.session import Session, constrained
from coupling.mechanisms.choice import Method
from coupling.model.horizon import State, linked, store_targets
from coupling.model.links import check_stores
from coupling.model.reserve import with_reserve
from coupling.model.settings import Settings
from coupling.results.schedules import Schedule, earlier_schedules

#: Of one linked market. Memory grows with its size, and a round slows faster than its periods grow.
MOST_SIZE, MOST_PERIODS_IN_ROUNDS = 2_000_000, 1_500


def check_size(grid: Grid, periods: int, method: Method) -> None:
    """Refuse a market of so many periods that it would run out of memory, or take days."""
    elements = len(grid.node) + len(grid.branch) + int((~grid.is_lost_load).sum())
    most = max(MOST_SIZE // elements, 1)
    most = min(most, MOST_PERIODS_IN_ROUNDS) if method.options else most
    if periods > most:
        raise InputError(
            f"{periods:,} periods are too many for one market: the limit for this net and "
            f"mechanism is {most:,}. Clear them in rolling windows, as with `coupling series "
            "--horizon 24` or run_series(horizon=24)."
        )


def with_forecasts(
    grid: Grid,
    options: Forecasts,
    settings: Settings,
    method: Method,
    is_linked: bool,
    actual: Any = None,
) -> tuple[Grid, Profiles]:
    """The profiles, and the grid with what they and the linking of periods say of it."""
    if settings.follows_net:
        raise InputError("The net's own schedule suits one hour only. Use day_ahead='joint'.")
    rows = read_profiles(options.profiles, grid, options, options.update, actual)
    marked = rows.marked(grid)
    if is_linked:
        check_stores(grid)
        factories = method.factories(grid.area)
        said = tuple(
            f"The market of area {area} is for one period, so nothing links its periods: it has no "
            "ramps between them, and no stored energy. Give it linked = True for those."
            for area, own in zip(grid.area, factories, strict=True)
            if own and not getattr(own, "linked", False)
        )
        marked = replace(marked, notes=marked.notes + said)
    for note in marked.notes[len(grid.notes) :]:
        warn(note)
    return marked, rows


def in_period(grid: Grid, settings: Settings, rows: Profiles, row: int, now: Any = None) -> Grid:
    """The grid with one period's demand and reserve, day-ahead or as they are known by `now`."""
    period = with_reserve(rows.applied(grid, row, now), settings, faults := Faults())
    faults.raise_if_any()
    return period


class Horizons:
    """`sessions` are the further keywords of each `Session`."""

    def __init__(self, grid: Grid, settings: Settings, method: Method, **sessions: Any) -> None:
        self._grid, self._settings, self._method, self._keywords = grid, settings, method, sessions
        self._sessions: dict[bytes, Session] = {}
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def session(self, grid: Grid) -> Session:
        if (shape := grid.duration_h.tobytes()) not in self._sessions:
            self._sessions[shape] = self._stack.enter_context(
                Session(grid, self._method, **self._keywords)
            )
        return self._sessions[shape]

    @property
    def has_constraints(self) -> bool:
        return bool(self._settings.constraints)

    def day_ahead(self, rows: Profiles, before: State, count: int | None = None) -> list[Schedule]:
        """The schedules of the first `count` periods, or of all, from one market for them all."""
        settings, count = self._settings, count or len(rows.periods)
        if isinstance(settings.day_ahead, xr.Dataset):
            return earlier_schedules(settings.day_ahead, self._grid, rows.periods[:count])
        grids = [in_period(self._grid, settings, rows, row) for row in range(len(rows.periods))]
        refilled = store_targets(grids[:count], rows.periods, before)
        grids[count - 1] = replace(grids[count - 1], min_e_mwh=refilled)
        grid = self.joined(grids, rows.periods, before)
        with naming_periods(grid):
            grid = self.session(grid).models.central.day_ahead(grid, follow_net=False)
        columns = {name: by_period(grid, name) for name in SCHEDULE}
        return [{name: own[row] for name, own in columns.items()} for row in range(count)]

    def intraday(self, rows: Profiles, schedules: Sequence[Schedule], before: State) -> Grid:
        """The grid of the intraday market, with the forecasts that are known at its start."""
        now = rows.periods.time[0]
        grids = [self.as_known(rows, row, now, own) for row, own in enumerate(schedules)]
        return self.joined(grids, rows.periods, before)

    def joined(self, grids: Sequence[Grid], periods: Periods, before: State) -> Grid:
        """The first of these periods, one for each grid, as one market."""
        return constrained(linked(grids, periods[: len(grids)], before), self._settings)

    def as_known(self, rows: Profiles, row: int, now: Any, schedule: Schedule) -> Grid:
        """One period's grid, with the forecasts that have been issued by now."""
        settings = self._settings
        is_updated = rows.update is not None or isinstance(settings.day_ahead, xr.Dataset)
        grid = in_period(self._grid, settings, rows, row, now)
        return replace(grid, **schedule, is_updated=is_updated)


@contextmanager
def naming_periods(grid: Grid) -> Iterator[None]:
    """An error of a linked market gets its periods by their times, and its areas as they are."""
    try:
        yield
    except InfeasibleError as error:
        if (periods := grid.periods) is None:
            raise
        times = [start for start in periods.time for _ in grid.operators]
        place = dict(
            zip(grid.area, zip(times, grid.area_operator.tolist(), strict=True), strict=True)
        )
        worst: list[dict[Any, float]] = [{}, {}]
        for own, amounts in zip(worst, (error.shortfall_mw, error.surplus_mw), strict=True):
            for area, mw in amounts.items():
                own[place[area][1]] = max(mw, own.get(place[area][1], 0.0))
        signed = {area: -mw for area, mw in error.surplus_mw.items()} | error.shortfall_mw
        each = {place[area]: mw for area, mw in signed.items()}
        error.args, error.by_period = (told(str(error), periods),), each
        error.shortfall_mw, error.surplus_mw = worst
        raise
    except InputError as error:
        error.args = (told(str(error), grid.periods),)
        raise
