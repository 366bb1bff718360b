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

from coupling.analysis.settlement import Baseline, Settler, settlement
from coupling.batch.days import DayAhead
from coupling.batch.points import point_values, unsolved
from coupling.batch.saved import CARRIED
from coupling.batch.stretches import Stretch
from coupling.batch.windows import Player, Window, windows
from coupling.coordinator.choice import Method
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.market.horizons import Horizons, naming_periods
from coupling.market.rounds import Hosting
from coupling.market.session import Session
from coupling.model.boundary import boundary_of, day_ahead_boundary
from coupling.model.horizon import State
from coupling.model.outcome import Outcome
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.dataset import source_values
from coupling.results.joining import Result
from coupling.results.linked import fixed_values, folded
from coupling.results.periods import stacked
from coupling.results.schema import SCHEMA
from coupling.results.stores import store_values

_ONCE = ("local_solves", "bytes_exchanged")  # a window's effort stands at its first period


def carried_states(batch: xr.Dataset) -> list[State]:
    return [State(*state) for state in batch[CARRIED].values]


def carrying(batch: xr.Dataset, states: Sequence[State]) -> xr.Dataset:
    values = np.array([[state.p_mw, state.energy_mwh] for state in states])
    batch = batch.drop_vars(CARRIED, errors="ignore")
    return batch.assign({CARRIED: (("market", "quantity", "any_unit"), values)})


def roll(
    grid: Grid,
    settings: Settings,
    method: Method,
    stretch: Stretch,
    threads: bool,
    previous: xr.Dataset | None = None,
) -> xr.Dataset:
    """Clear a stretch's markets in turn. `previous` is the batch before, if things carry over."""
    traded, scheduled, untraded = carried_states(previous) if previous else [State.of(grid)] * 3
    markets: list[dict[str, Any]] = []
    with Horizons(grid, settings, method, Hosting(threads=threads)) as horizons:
        day_ahead = DayAhead(grid, horizons, stretch, scheduled)
        with_trade, without_trade = WithTrade(grid, horizons, method), WithoutTrade(horizons)
        for window in windows(horizons, stretch, day_ahead):
            baselines, untraded = without_trade.fix(window, untraded)
            fixed, traded = with_trade.fix(window, traded, baselines)
            markets += fixed
        scheduled = day_ahead.state_for_next_stretch()
    markets[0] |= fixed_values(grid, method.factories(grid.area))
    ds = stacked(markets, attributes(grid, settings, method))
    return carrying(ds, [traded, scheduled, untraded])


class WithoutTrade:
    """The run in which every tie keeps its day-ahead flow."""

    def __init__(self, horizons: Horizons) -> None:
        self._horizons, self._settlers = horizons, dict[Session, Settler]()

    def fix(self, window: Window, before: State) -> tuple[dict[int, Baseline], State]:
        """The baseline of each row that has one, with its costs in $, and the state after them."""
        steps, baselines = window.play(Player(self._clear), before), dict[int, Baseline]()
        for step in steps:
            if not isinstance(step.result, CouplingError):
                baselines |= dict(zip(step.rows, step.result, strict=False))
        return baselines, steps[-1].after

    def _clear(self, grid: Grid) -> tuple[Outcome, list[Baseline]]:
        if (session := self._horizons.session(grid)) not in self._settlers:
            self._settlers[session] = Settler(session)
        outcome, baseline = self._settlers[session].without_trade(grid)
        by_period = (np.split(values, grid.period_count) for values in baseline)
        return outcome, [Baseline(*values) for values in zip(*by_period, strict=True)]


class WithTrade:
    """The run that the result is of."""

    def __init__(self, net: Grid, horizons: Horizons, method: Method) -> None:
        self._horizons, self._method = horizons, method
        self._factories = method.factories(net.area)

    def fix(
        self, window: Window, before: State, baselines: dict[int, Baseline]
    ) -> tuple[list[dict[str, Any]], State]:
        """The variables of each row that the window fixes, and the state after them."""
        player = Player(self._clear, None if any(self._factories) else self._rehearse)
        steps, markets = window.play(player, before), list[dict[str, Any]]()
        for step in steps:
            if isinstance(step.result, CouplingError):
                markets += [self._unsolved(window, row, step.result) for row in step.rows]
                continue
            grid, cleared = step.result
            values = point_values(grid, cleared, self._factories, self._method)
            if cleared.converged:
                known = [baselines.get(step.rows[0] + k) for k in range(grid.period_count)]
                values |= settlement(grid, values, cleared.outcome, _side_by_side(grid, known))
            values["warnings"] = "\n".join([values["warnings"], *step.remarks]).strip()
            markets += _by_period(grid, values)[: len(step.rows)]
        return markets, steps[-1].after

    def _clear(self, grid: Grid) -> tuple[Outcome, tuple[Grid, Result]]:
        with naming_periods(grid.periods, grid.operators):
            cleared = self._horizons.session(grid).intraday(grid)
        unagreed = replace(Outcome.unknown(grid), cost=np.zeros(len(grid.area)))  # leaves no state
        return cleared.outcome if cleared.feasible else unagreed, (grid, cleared)

    def _rehearse(self, grid: Grid) -> Outcome:
        return self._horizons.session(grid).optimum(grid).outcome

    def _unsolved(self, window: Window, row: int, error: CouplingError) -> dict[str, Any]:
        grid, time = window.grid_of(row), window.rows.periods.time[row]
        values = unsolved(grid, error, self._factories) | source_values(grid) | store_values(grid)
        lacks = getattr(error, "by_period", {})
        short = [max(lacks.get((time, area), 0.0), 0.0) for area in grid.area.tolist()]
        return values | {"shortfall_mw": np.array(short)}


def _side_by_side(grid: Grid, baselines: Sequence[Baseline | None]) -> Baseline:
    """One baseline for all periods. One that has none gets no cost, and the day-ahead boundary."""
    no_cost, boundary = np.full(len(grid.area), np.nan), day_ahead_boundary(grid)
    whole = Baseline(
        no_cost, no_cost.copy(), grid.day_ahead_flow_mw.copy(), *boundary_of(grid).by_tie(boundary)
    )
    for period, baseline in enumerate(baselines):
        for target, values in zip(whole, baseline or (), strict=False):
            target[period * len(values) :][: len(values)] = values
    return whole


def _by_period(grid: Grid, values: dict[str, Any]) -> list[dict[str, Any]]:
    by_period, whole = folded(grid, values)
    added = {
        name: array.reindex(time=grid.periods.time) if "time" in array.dims else array
        for name, array in values.items()
        if name not in SCHEMA
    }
    return [
        {name: block[k] for name, block in by_period.items()}
        | whole
        | {name: whole[name] * (k == 0) for name in _ONCE}
        | {name: a.isel(time=k, drop=True, missing_dims="ignore") for name, a in added.items()}
        for k in range(grid.period_count)
    ]
