"""A series in which day-ahead markets clear whole days, and intraday windows roll across them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.batch.points import PointSolver, unsolved
from coupling.checks import check_count
from coupling.errors import CouplingError, InputError
from coupling.grid.data import Grid, Periods
from coupling.grid.profiles import Profiles
from coupling.labelled import Array
from coupling.market.horizons import Horizons, in_period
from coupling.mechanisms.choice import Method
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.dataset import source_values
from coupling.results.linked import fixed_values, folded
from coupling.results.periods import stacked
from coupling.results.schedules import Schedule
from coupling.results.schema import SCHEMA
from coupling.results.stores import store_values

#: In a batch: the output and energy from which the next one's intraday and day-ahead markets start.
CARRIED = "carried_state"
_ONCE = ("local_solves", "bytes_exchanged")  # a window's effort stands at its first period


@dataclass(frozen=True)
class Rolling:
    horizon: int = 1
    step: int | None = None
    carry: bool = True

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon)
        check_count("step", self.stride)
        if self.stride > self.horizon:
            raise InputError(
                f"step must be at most the horizon of {self.horizon}; got {self.step}."
            )
        if self.carry not in (True, False):
            raise InputError("carry must be True or False.")

    @property
    def stride(self) -> int:
        return self.horizon if self.step is None else self.step


@dataclass(frozen=True)
class Stretch:
    """The windows that start in one day, with the days that they reach into."""

    rows: Profiles
    days: Array  # the first row of each, and then the end
    windows: list[tuple[int, int, int]]  # the first row, the end of those it fixes, and its end

    @property
    def size(self) -> int:
        return self.windows[-1][1] - self.windows[0][0]


def stretches(rows: Profiles, rolling: Rolling) -> list[Stretch]:
    days, found = _days(rows.periods, rolling.horizon), []
    for day, (first, end) in enumerate(pairwise(days)):
        last = int(days[-1] if rolling.carry else end)
        starts = range(first + (-first % rolling.stride) * rolling.carry, end, rolling.stride)
        windows = np.minimum([[k, k + rolling.stride, k + rolling.horizon] for k in starts], last)
        if len(windows):
            own = days[day : 1 + np.searchsorted(days, windows[-1][2])] - first
            found.append(
                Stretch(
                    rows.part(first, own[-1]), own, list(map(tuple, (windows - first).tolist()))
                )
            )
    return found


def whole_days(rows: Profiles) -> list[Stretch]:
    """Each day as one window."""
    days = _days(rows.periods, 1).tolist()
    counts = zip(days, np.diff(days).tolist(), strict=False)
    return [Stretch(rows.part(first, n), np.array([0, n]), [(0, n, n)]) for first, n in counts]


def _days(periods: Periods, horizon: int) -> Array:
    """The first row of each day-ahead market, and then the end. A day is 24 hours on the clock."""
    if periods.time.dtype.kind != "M":
        hours = periods.time - periods.time[0]
    else:
        wall = pd.DatetimeIndex(periods.time)
        if periods.local_timezone != "none":
            wall = wall.tz_localize("UTC").tz_convert(periods.local_timezone).tz_localize(None)
        hours = np.maximum.accumulate((wall - wall[0]) / pd.Timedelta(hours=1))
    if periods.duration_h[:horizon].sum() > 24 + 1e-9:
        return np.append(np.arange(0, len(periods), horizon), len(periods))
    return np.append(np.unique(hours // 24, return_index=True)[1], len(periods))


def roll(
    grid: Grid,
    settings: Settings,
    method: Method,
    stretch: Stretch,
    threads: bool,
    previous: xr.Dataset | None = None,
) -> xr.Dataset:
    """Clear a stretch's markets in turn. `previous` is the batch before, if things carry over."""
    carried = [State.of(grid)] * 2
    if previous is not None:
        carried = [State(*own) for own in previous[CARRIED].values]
    with Horizons(grid, settings, method, threads=threads) as horizons:
        roller = _Roller(grid, settings, method, stretch, horizons, carried[1])
        markets, state = [], carried[0]
        for window in stretch.windows:
            fixed, state = roller.window(*window, state)
            markets += fixed
    day = np.searchsorted(stretch.days, stretch.windows[-1][1], side="right") - 1
    states = [[own.p_mw, own.energy_mwh] for own in (state, roller.day_starts[day])]
    markets[0] |= fixed_values(grid, roller.factories)
    ds = stacked(markets, attributes(grid, settings, method))
    return ds.assign({CARRIED: (("market", "quantity", "any_unit"), np.array(states))})


def day_ahead_markets(
    horizons: Horizons, stretch: Stretch, before: State
) -> tuple[list[Schedule | CouplingError], list[State]]:
    """Each row's schedule or why it has none, and the state at each day's start and at the end.

    The markets follow on from each other, as each is cleared before its day.
    """
    schedules, states = list[Schedule | CouplingError](), [before]
    for first, count in zip(stretch.days[:-1], np.diff(stretch.days), strict=True):
        try:
            *_, last = found = horizons.day_ahead(stretch.rows.part(first, count), states[-1])
        except CouplingError as error:
            schedules += [error] * count
            states.append(idle(states[-1]))
        else:
            schedules += found
            states.append(after(states[-1], last["day_ahead_p_mw"], last["day_ahead_energy_mwh"]))
    return schedules, states


class _Roller:
    def __init__(
        self,
        grid: Grid,
        settings: Settings,
        method: Method,
        stretch: Stretch,
        horizons: Horizons,
        before: State,
    ) -> None:
        self._grid, self._settings, self._method = grid, settings, method
        self._rows, self._horizons = stretch.rows, horizons
        self._solvers: dict[object, PointSolver] = {}
        self.factories = method.factories(grid.area)
        self._schedules, self.day_starts = day_ahead_markets(horizons, stretch, before)

    def window(
        self, first: int, fixed: int, end: int, state: State
    ) -> tuple[list[dict[str, Any]], State]:
        """The results of the periods that it fixes, and the state after them.

        If it is infeasible, or reaches into a day with no schedule, it looks less far ahead.
        """
        if isinstance(failure := self._schedules[first], CouplingError):
            rest = (
                self.window(first + 1, fixed, end, idle(state))
                if first + 1 < fixed
                else ([], idle(state))
            )
            return [self._unsolved(first, first, failure), *rest[0]], rest[1]
        lacking = [k for k in range(first, end) if isinstance(self._schedules[k], CouplingError)]
        if lacking and lacking[0] < fixed:
            markets, state = self.window(first, lacking[0], lacking[0], state)
            later, state = self.window(lacking[0], fixed, end, state)
            return markets + later, state
        end = min([end, *lacking])
        try:
            return self._cleared(first, fixed, end, state)
        except CouplingError as error:
            if end == fixed:
                return [self._unsolved(row, first, error) for row in range(first, fixed)], idle(
                    state
                )
            said = f"The window from here failed, so it looks no further than it fixes. {error}"
        markets, state = self.window(first, fixed, fixed, state)
        for market in markets:
            market["warnings"] = f"{market['warnings']}\n{said}".strip()
        return markets, state

    def _cleared(
        self, first: int, fixed: int, end: int, state: State
    ) -> tuple[list[dict[str, Any]], State]:
        schedules: Any = self._schedules[first:end]
        grid = self._horizons.intraday(self._rows.part(first, end - first), schedules, state)
        if (session := self._horizons.session(grid)) not in self._solvers:
            self._solvers[session] = PointSolver(session, self._settings, self._method)
        values = self._solvers[session].intraday(grid)
        by_period, whole = folded(grid, values)
        added = {name: own for name, own in values.items() if name not in SCHEMA}
        markets = [
            {name: own[k] for name, own in by_period.items()}
            | whole
            | {name: whole[name] * (k == 0) for name in _ONCE}
            | {
                name: own.isel(time=k, drop=True, missing_dims="ignore")
                for name, own in added.items()
            }
            for k in range(fixed - first)
        ]
        if not values["feasible"]:
            return markets, idle(state)
        p, energy = np.full((2, len(self._grid.unit)), np.nan)
        p[~self._grid.is_lost_load], energy[self._grid.is_store] = (
            markets[-1][name] for name in ("p_mw", "energy_mwh")
        )
        return markets, after(state, p, energy)

    def _unsolved(self, row: int, first: int, error: CouplingError) -> dict[str, Any]:
        grid = in_period(
            self._grid, self._settings, self._rows, row, self._rows.periods.time[first]
        )
        if isinstance(schedule := self._schedules[row], dict):
            grid = replace(grid, **schedule)
        values = unsolved(grid, error, self.factories) | source_values(grid) | store_values(grid)
        lacks, time = getattr(error, "by_period", {}), self._rows.periods.time[row]
        short = [max(lacks.get((time, area), 0.0), 0.0) for area in grid.area.tolist()]
        return values | {"shortfall_mw": np.array(short)}


def idle(state: State) -> State:
    """After a market that failed, the stores are as they were, and the units' output is free."""
    return State(np.nan * state.p_mw, state.energy_mwh)


def after(before: State, p_mw: Array, energy_mwh: Array) -> State:
    """A black box may not tell its energy."""
    return State(p_mw, np.where(np.isnan(energy_mwh), before.energy_mwh, energy_mwh))
