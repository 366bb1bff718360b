"""A series in which day-ahead markets clear whole days, and intraday windows roll across them.

The windows are run twice, with trade and without. Each run carries its own output and charge from
window to window, so that a gain counts what trade has put into a store.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.analysis.settlement import Baseline, Settler
from coupling.batch.days import DayAhead
from coupling.batch.points import point_values, unsolved_values
from coupling.batch.saved import CARRIED_STATE
from coupling.batch.stretches import Stretch
from coupling.batch.windows import ClearingRule, FixedRows, Window, windows
from coupling.coordinator.choice import Method
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.market.horizons import Horizons, naming_periods
from coupling.market.hosting import Hosting
from coupling.market.real_time import Figures, Scheduled
from coupling.market.session import Session
from coupling.model.boundary import boundary_of, day_ahead_boundary
from coupling.model.horizon import State
from coupling.model.outcome import Outcome
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.commitment import put_uplift_in_first
from coupling.results.dataset import source_values
from coupling.results.joining import Result
from coupling.results.linked import fixed_values, split_by_period
from coupling.results.periods import stack_markets
from coupling.results.real_time import realised_values, unknown_figures
from coupling.results.schema import SCHEMA
from coupling.results.stores import store_values

_PER_WINDOW = ("local_solves", "bytes_exchanged")  # counted in a window's first period only


def carried_states(batch: xr.Dataset) -> list[State]:
    """The states that a batch hands on to the next."""
    return [State(*state) for state in batch[CARRIED_STATE].values]


def with_carried_states(batch: xr.Dataset, states: Sequence[State]) -> xr.Dataset:
    """The hours on are left out where there are none, as in a net with no committable unit."""
    values = np.array([np.broadcast_arrays(s.p_mw, s.energy_mwh, s.on_h) for s in states])
    values = values[:, :2] if np.isnan(values[:, 2]).all() else values
    batch = batch.drop_vars(CARRIED_STATE, errors="ignore")
    return batch.assign({CARRIED_STATE: (("market", "quantity", "any_unit"), values)})


def clear_windows(
    grid: Grid,
    settings: Settings,
    method: Method,
    stretch: Stretch,
    uses_helpers: bool,
    previous: xr.Dataset | None = None,
) -> xr.Dataset:
    """Clear a stretch's markets in turn. `previous` is the batch before, if things carry over."""
    traded_state, day_ahead_state, untraded_state, *real_state = (
        carried_states(previous) if previous else [State.of(grid)] * (3 + bool(stretch.rows.actual))
    )
    markets: list[dict[str, Any]] = []
    with Horizons(grid, settings, method, Hosting(uses_helpers=uses_helpers)) as horizons:
        day_ahead = DayAhead(grid, horizons, stretch, day_ahead_state)
        with_trade = WithTrade(grid, horizons, method, *real_state)
        without_trade = WithoutTrade(horizons)
        for window in windows(horizons, stretch, day_ahead):
            baselines, untraded_state = without_trade.fix(window, untraded_state)
            fixed_markets, traded_state = with_trade.fix(window, traded_state, baselines)
            markets += fixed_markets
        day_ahead_state = day_ahead.state_for_next_stretch()
    if grid.committable.any():
        hours = stretch.rows.periods.duration_h[stretch.spans[0].first :][: len(markets)]
        put_uplift_in_first(grid, markets, hours)
    markets[0] |= fixed_values(grid, method.factories(grid.area))
    ds = stack_markets(markets, attributes(grid, settings, method))
    states = [traded_state, day_ahead_state, untraded_state, with_trade.real_state]
    return with_carried_states(ds, [state for state in states if state])


class WithoutTrade:
    """The run in which every tie keeps its day-ahead flow."""

    def __init__(self, horizons: Horizons) -> None:
        self._horizons, self._settlers = horizons, dict[Session, Settler]()

    def fix(self, window: Window, before: State) -> tuple[dict[int, Baseline], State]:
        """The baseline of each row that has one, with its costs in $, and the state after them."""
        parts, baselines = window.clear(ClearingRule(self._clear), before), dict[int, Baseline]()
        for fixed in parts:
            if not isinstance(fixed.result, CouplingError):
                baselines |= dict(zip(fixed.rows, fixed.result, strict=False))
        return baselines, parts[-1].after

    def _clear(self, grid: Grid) -> tuple[Outcome, list[Baseline]]:
        if (session := self._horizons.session(grid)) not in self._settlers:
            self._settlers[session] = Settler(session)
        outcome, baseline = self._settlers[session].without_trade(grid)
        by_period = (np.split(values, grid.period_count, axis=-1) for values in baseline)
        return outcome, [Baseline(*values) for values in zip(*by_period, strict=True)]


class WithTrade:
    """The run in which the areas trade. The dataset shows this one.

    With a table of what happened, `real_state` is where the units and stores really are.
    """

    def __init__(
        self, net: Grid, horizons: Horizons, method: Method, real_state: State | None = None
    ) -> None:
        self._net, self._horizons, self._method, self.real_state = net, horizons, method, real_state
        self._factories = method.factories(net.area)

    def fix(
        self, window: Window, before: State, baselines: dict[int, Baseline]
    ) -> tuple[list[dict[str, Any]], State]:
        """The variables of each row that the window fixes, and the state after them."""
        rule = ClearingRule(self._clear, None if any(self._factories) else self._preview)
        parts, markets = window.clear(rule, before), list[dict[str, Any]]()
        for fixed in parts:
            if isinstance(fixed.result, CouplingError):
                markets += [self._unsolved_row(window, row, fixed.result) for row in fixed.rows]
                continue
            grid, cleared = fixed.result
            values = point_values(grid, cleared, self._factories, self._method)
            if cleared.converged:
                by_period = [baselines.get(fixed.rows[0] + k) for k in range(grid.period_count)]
                baseline = _joined_baseline(grid, by_period)
                settler = Settler(self._horizons.session(grid))
                own = settler.with_own_reserve(grid, cleared.outcome)
                values |= settler.in_steps(
                    grid, values, cleared.outcome, baseline, own, makes_whole=False
                )
            values["warnings"] = "\n".join([values["warnings"], *fixed.remarks]).strip()
            markets += _by_period(grid, values)[: len(fixed.rows)]
        if self.real_state:
            realised = (figures for fixed in parts for figures in self._balance(window, fixed))
            for market, figures in zip(markets, realised, strict=True):
                market |= realised_values(self._net, figures, is_linked=True)
        return markets, parts[-1].after

    def _balance(self, window: Window, fixed: FixedRows[tuple[Grid, Result]]) -> list[Figures]:
        """Rows with no schedule leave each unit's output free, and the stores as they are."""
        assert self.real_state
        if isinstance(fixed.result, CouplingError) or not fixed.result[1].feasible:
            self.real_state = self.real_state.with_free_output()
            return [unknown_figures(self._net)] * len(fixed.rows)
        grid, cleared = fixed.result
        scheduled = Scheduled(grid, cleared.outcome, window.rows, fixed.rows[0])
        real_time = self._horizons.real_time(
            scheduled, len(fixed.rows), (self.real_state, fixed.before)
        )
        self.real_state = real_time.state
        return real_time.figures()

    def _clear(self, grid: Grid) -> tuple[Outcome, tuple[Grid, Result]]:
        with naming_periods(grid.periods, grid.operators):
            cleared = self._horizons.session(grid).intraday(grid)
        if cleared.feasible:
            return cleared.outcome, (grid, cleared)
        # Schedules that don't fit together leave no state, but don't count as a failure either.
        return replace(Outcome.unknown(grid), cost=np.zeros(len(grid.area))), (grid, cleared)

    def _preview(self, grid: Grid) -> Outcome:
        return self._horizons.session(grid).optimum(grid).outcome

    def _unsolved_row(self, window: Window, row: int, error: CouplingError) -> dict[str, Any]:
        grid, time = window.grid_of(row), window.rows.periods.time[row]
        values = (
            unsolved_values(grid, error, self._factories) | source_values(grid) | store_values(grid)
        )
        shortfall_by_period = getattr(error, "by_period", {})
        shortfall_mw = [
            max(shortfall_by_period.get((time, area), 0.0), 0.0) for area in grid.area.tolist()
        ]
        return values | {"shortfall_mw": np.array(shortfall_mw)}


def _joined_baseline(grid: Grid, baselines: Sequence[Baseline | None]) -> Baseline:
    """One baseline for all periods. One that has none gets no cost, and the day-ahead boundary."""
    unknown = replace(Outcome.unknown(grid), flow_mw=grid.day_ahead_flow_mw.copy())
    boundary = boundary_of(grid).by_tie(day_ahead_boundary(grid))
    joined = Baseline.of(unknown, boundary, unknown.cost.copy())
    for period, baseline in enumerate(baselines):
        for target, values in zip(joined, baseline or (), strict=False):
            np.split(target, grid.period_count, axis=-1)[period][:] = values
    return joined


def _by_period(grid: Grid, values: dict[str, Any]) -> list[dict[str, Any]]:
    """A linked market's variables, as those of one market for each period."""
    by_period, constants = split_by_period(grid.periods, values, grid.profiled)
    user_arrays = {
        name: array.reindex(time=grid.periods.time) if "time" in array.dims else array
        for name, array in values.items()
        if name not in SCHEMA
    }
    return [
        {name: block[period] for name, block in by_period.items()}
        | constants
        | {name: constants[name] * (period == 0) for name in _PER_WINDOW}
        | {
            name: array.isel(time=period, drop=True, missing_dims="ignore")
            for name, array in user_arrays.items()
        }
        for period in range(grid.period_count)
    ]
