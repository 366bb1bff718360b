"""Batches of a checkpoint in format 1: each is kept, unless it may hold a wrong result.

Such a batch doesn't say which run it is of, so the inputs that it holds are compared with today's.
The releases that wrote it could also be wrong where periods are linked: where one day or window
meets the next, in the gains, and in users' constraints. `corrections.py` has their other faults.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from coupling.batch.days import DayAhead
from coupling.batch.first_release import from_first_release
from coupling.batch.rolling import WithoutTrade, carried_states, with_carried_states
from coupling.batch.saved import EarlierBatch
from coupling.batch.stretches import Stretch
from coupling.batch.windows import Window, windows
from coupling.coordinator.choice import Method
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import typical
from coupling.market.horizons import Horizons, in_period
from coupling.market.hosting import Hosting
from coupling.market.preparing import constrained
from coupling.model.constraints import across_periods
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.attributes import attributes
from coupling.results.dataset import result_values, source_values
from coupling.results.schema import variable
from coupling.results.stores import DAY_AHEAD_LIMITS, stored_mw
from coupling.tolerances import AGREEMENT

_NAMES = ("bus_name", "unit_name", "source_name", "branch_name")
_INPUTS = (
    *("demand_mw", "min_p_mw", "max_p_mw", "ramp_up_mw", "ramp_down_mw", "required_reserve_mw"),
    *("unit_cost_at_midrange", "limit_mw", "area_value_of_lost_load"),
)


def upgraded_point(
    grid: Grid, settings: Settings, method: Method, earlier: EarlierBatch
) -> xr.Dataset | None:
    saved, today = earlier.saved, attributes(grid, settings, method)
    same_method = all(
        saved.attrs.get(name) == today[name] for name in (*method.attributes(), "reserve")
    )
    if not same_method or not _has_inputs_of(saved, [grid]):
        return None
    return (
        _with_new_variables(saved)
        if "unserved_mw" in saved
        else from_first_release([grid], settings, saved)
    )


def upgraded_hours(
    grid: Grid, settings: Settings, method: Method, rows: Profiles, earlier: EarlierBatch
) -> xr.Dataset | None:
    saved, times = earlier.saved, rows.periods.time
    grids = [in_period(grid, settings, rows, row, now) for row, now in enumerate(times)]
    if not _has_inputs_of(saved, grids):
        return None
    if "unserved_mw" in saved:
        return _with_new_variables(saved)
    return from_first_release((constrained(hour, settings) for hour in grids), settings, saved)


def upgraded_windows(
    grid: Grid, settings: Settings, method: Method, stretch: Stretch, earlier: EarlierBatch
) -> xr.Dataset | None:
    """The day-ahead markets and the run without trade are cleared again, to check it against."""
    saved, previous = earlier.saved, earlier.previous
    traded_state, day_ahead_state, untraded_state = (
        carried_states(previous) if previous else [State.of(grid)] * 3
    )
    update, last_span = stretch.rows.update, stretch.spans[-1]
    shows_all_forecasts = update is None or (
        update.issued is None and last_span.end == last_span.fixed
    )
    if earlier.misread and not shows_all_forecasts:
        return None
    if may_be_wrong(grid, earlier) or saved.sizes["time"] != stretch.size:
        return None
    if not _starts_from(traded_state, saved.isel(time=0), grid, stretch):
        return None
    grids, costs_without_trade = list[Grid](), list[Any]()
    with Horizons(grid, settings, method, Hosting(uses_helpers=False)) as horizons:
        day_ahead = DayAhead(grid, horizons, stretch, day_ahead_state)
        without_trade = WithoutTrade(horizons)
        for window in windows(horizons, stretch, day_ahead):
            if not window.has_schedule(window.span.first):
                return None
            if _has_wrong_duals(horizons, window, grid):
                return None
            baselines, untraded_state = without_trade.fix(window, untraded_state)
            for row in range(window.span.first, window.span.fixed):
                grids.append(window.grid_of(row))
                cost = baselines[row].cost if row in baselines else np.full(len(grid.area), np.nan)
                costs_without_trade.append(cost / stretch.rows.periods.duration_h[row])
        day_ahead_state = day_ahead.state_for_next_stretch()
    is_ok = saved["status"].values == "ok"
    if not (
        _has_inputs_of(saved, grids)
        and _is_close(
            saved["day_ahead_cost"].values, [period.day_ahead_area_cost.sum() for period in grids]
        )
        and _is_close(
            saved["cost_without_trade"].values[is_ok], np.array(costs_without_trade)[is_ok]
        )
    ):
        return None
    for name in DAY_AHEAD_LIMITS:
        limits = np.array([getattr(period, name)[~grid.is_lost_load] for period in grids])
        saved[name] = variable(name, limits, ("time",))
    return with_carried_states(
        _with_new_variables(saved), [carried_states(saved)[0], day_ahead_state, untraded_state]
    )


def _with_new_variables(saved: xr.Dataset) -> xr.Dataset:
    rounds = variable(
        "day_ahead_rounds", 0 * saved["rounds"].values, tuple(map(str, saved["rounds"].dims))
    )
    return saved.assign(day_ahead_rounds=rounds)


def may_be_wrong(grid: Grid, earlier: EarlierBatch) -> bool:
    """Whether linked periods failed or shed load.

    A failure in the next batch counts too, as this one may have ended where that one can't begin.
    """
    batches = [earlier.saved, *[earlier.following] * bool(grid.is_ramped.any())]
    is_linked = grid.is_ramped.any() or grid.is_store.any()
    return bool(is_linked) and any(_failed_or_shed_load(batch, grid) for batch in batches if batch)


def _failed_or_shed_load(batch: xr.Dataset, grid: Grid) -> bool:
    unserved = batch["unserved_mw" if "unserved_mw" in batch else "area_unserved_mw"]
    has_failed = batch["status"].isin(["infeasible", "failed"]).any()
    return bool(has_failed or (unserved > AGREEMENT * grid.typical_mw).any())


def _has_wrong_duals(horizons: Horizons, window: Window, net: Grid) -> bool:
    """Whether format 1 mishandled users' constraints in this window.

    Their duals were wrong unless each period was an hour, and there was no warning of a constraint
    that starts afresh in each window.
    """
    if not horizons.has_constraints:
        return False
    rows = range(window.span.first, window.span.end)
    periods = window.rows.periods[rows.start : rows.stop]
    market = horizons.joined([window.grid_of(row) for row in rows], periods, State.of(net))
    return (periods.duration_h != 1).any() or any(map(across_periods, market.extensions))


def _starts_from(state: State, first_period: xr.Dataset, grid: Grid, stretch: Stretch) -> bool:
    """Whether the first period follows on from this state, and is held back by no other."""
    periods, is_real_unit = stretch.rows.periods[stretch.spans[0].first :], ~grid.is_lost_load
    noise, dual_noise = AGREEMENT * grid.typical_mw, 1e-4 * grid.typical_price(grid.cost_c1)
    initial_energy = first_period["energy_mwh"] - periods.duration_h[0] * stored_mw(first_period)
    is_sound = ~(np.abs(initial_energy.values - state.energy_mwh[grid.is_store]) > noise).any()
    rise = first_period["p_mw"].values - state.p_mw[is_real_unit]
    for direction, change in (("up", rise), ("down", -rise)):
        mw_per_min = getattr(grid, f"ramp_{direction}_mw_per_min")[is_real_unit]
        room = mw_per_min * 60 * periods.since_h[0] - change
        binds = first_period[f"period_ramp_{direction}_dual"].values > dual_noise
        is_sound &= ~((room < -noise) | (binds & ~(room < noise))).any()
    return bool(is_sound)


def _has_inputs_of(saved: xr.Dataset, grids: Iterable[Grid]) -> bool:
    """Whether the batch has the names, demand and limits of these markets."""
    markets = [
        result_values(grid, None, [None] * len(grid.area)) | source_values(grid) for grid in grids
    ]
    if saved.sizes.get("time", 1) != len(markets):
        return False
    return all(
        _variable_agrees(saved[name], name, markets)
        for name in (*_NAMES, *_INPUTS)
        if name in saved.variables
    )


def _variable_agrees(saved: xr.DataArray, name: str, markets: list[dict[str, Any]]) -> bool:
    values = np.array(
        [market[name] for market in markets] if "time" in saved.dims else markets[0][name]
    )
    if values.shape != saved.shape:
        return False
    return (saved.values == values).all() if name in _NAMES else _is_close(saved.values, values)


def _is_close(saved: Any, today: Any) -> bool:
    return bool(np.allclose(saved, today, AGREEMENT, AGREEMENT * typical(saved), equal_nan=True))
