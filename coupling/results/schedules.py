"""An earlier result's day-ahead schedule, for a net that may have changed since."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import InputError
from coupling.grid.arrays import SCHEDULE
from coupling.grid.data import Grid
from coupling.grid.periods import period_start_text
from coupling.labelled import Array, or_else, positions
from coupling.model.commitment import plan_ahead
from coupling.model.outcome import Outcome, area_costs
from coupling.model.relaxation import without_reserve
from coupling.protocol.periods import Periods
from coupling.results.buses import Buses
from coupling.results.picking import one_market
from coupling.results.schema import require

ScheduleArrays = dict[str, Any]  # a grid's `SCHEDULE` columns
_NEEDED = ("day_ahead_p_mw", "day_ahead_flow_mw", "day_ahead_angle_degree", "day_ahead_price")
_AHEAD = "day_ahead_stop_mw", "day_ahead_next_on_h"
_PURPOSE = "day_ahead="


def schedule_of(grid: Grid) -> ScheduleArrays:
    return {name: getattr(grid, name) for name in SCHEDULE}


def earlier_schedules(
    ds: xr.Dataset, grid: Grid, periods: Periods | None = None
) -> list[ScheduleArrays]:
    """A schedule for each period, or one for a lone market. An element that is new gets 0 MW."""
    require(ds, _NEEDED, _PURPOSE, single=False)
    kept = [name for name in ds.data_vars if str(name).startswith("day_ahead_")]
    inputs = ("area_risk", "demand_mw", "min_p_mw", "max_p_mw", "limit_mw")
    ds = ds[[*kept, *(name for name in inputs if name in ds)]].assign(_plan_ahead(ds, grid))
    is_undated = periods is not None and not periods.is_dated
    if periods is None or is_undated or (len(periods) == 1 and "time" not in ds.dims):
        return [_read_schedule(one_market(ds, _NEEDED, _PURPOSE), grid, "")]
    rows = ds.indexes["time"].get_indexer(periods.time) if "time" in ds.dims else np.array([-1])
    if (rows < 0).any():
        raise InputError(
            "The result in day_ahead= has no period at "
            f"{period_start_text(periods, int(rows.argmin()))}. Give one that was cleared for "
            "these times."
        )
    return [
        _read_schedule(
            one_market(ds.isel(time=row), _NEEDED, _PURPOSE),
            grid,
            f" at {period_start_text(periods, k)}",
        )
        for k, row in enumerate(rows)
    ]


def _plan_ahead(ds: xr.Dataset, grid: Grid) -> dict[str, Any]:
    """What a rolling window needs to know of a result's commitment beyond its own end."""
    if "day_ahead_on" not in ds or ds["day_ahead_on"].dims != ("time", "unit"):
        return {}
    unit = positions(grid.unit, ds["unit"].values)
    fall_mw_per_min = np.append(grid.ramp_down_mw_per_min, np.inf)[unit]
    shut_down_mw = np.append(grid.shut_down_mw, np.nan)[unit]
    runs, min_p_mw = ds["day_ahead_on"].values > 0, ds["min_p_mw"].values
    ahead = plan_ahead(runs, min_p_mw, fall_mw_per_min, shut_down_mw, ds["duration_h"].values)
    return {name: (("time", "unit"), values) for name, values in zip(_AHEAD, ahead, strict=True)}


def _read_schedule(ds: xr.Dataset, grid: Grid, when: str) -> ScheduleArrays:
    """One market's day-ahead schedule in this grid's order. `when` is for error messages."""

    def looked_up(name: str, labels: Array, default: float = 0.0) -> Array:
        if name not in ds:
            return np.full(len(labels), default)
        return np.append(ds[name].values, default)[positions(ds[ds[name].dims[0]].values, labels)]

    if ds["day_ahead_p_mw"].isnull().any():
        raise InputError(f"The result in day_ahead= has no schedule{when}. Give one that has.")
    if (
        not np.isin(grid.unit, ds["unit"].values).any()
        or (positions(ds["bus"].values, grid.bus) < 0).all()
    ):
        raise InputError("The result in day_ahead= is of another net. Give one of this net.")
    buses, is_lost_load = Buses(grid), grid.is_lost_load
    p_mw, flow = looked_up("day_ahead_p_mw", grid.unit), looked_up("day_ahead_flow_mw", grid.branch)
    p_mw[is_lost_load] = buses.by_node(looked_up("day_ahead_unserved_mw", grid.bus))[
        grid.unit_node_index[is_lost_load]
    ]
    price = buses.by_node(looked_up("day_ahead_price", grid.bus, np.nan), np.nan)
    if np.isfinite(price).any():
        price = or_else(price, np.nanmean(price))
    if set(ds["area"].values.tolist()) == set(grid.area.tolist()):
        cost = looked_up("day_ahead_area_cost", grid.area)
    else:
        unconstrained = replace(without_reserve(grid), extensions=())
        cost = area_costs(
            unconstrained, replace(Outcome.unknown(unconstrained), p_mw=p_mw, flow_mw=flow)
        )
    angle = np.nan_to_num(looked_up("day_ahead_angle_degree", grid.bus))
    min_p_mw, max_p_mw = (
        looked_up(f"day_ahead_{limit}" if f"day_ahead_{limit}" in ds else limit, grid.unit)
        for limit in ("min_p_mw", "max_p_mw")
    )
    return {
        "day_ahead_p_mw": p_mw,
        "day_ahead_min_p_mw": np.minimum(min_p_mw, p_mw),
        "day_ahead_max_p_mw": np.maximum(max_p_mw, p_mw),
        "day_ahead_flow_mw": flow,
        "day_ahead_angle_rad": np.radians(buses.by_node(angle)),
        "day_ahead_price": price,
        "day_ahead_flow_dual": price[grid.from_index] - price[grid.to_index],
        "day_ahead_interface_dual": np.zeros(len(grid.interface)),
        "day_ahead_area_cost": cost,
        "day_ahead_rounds": np.zeros(len(grid.area)),
        "day_ahead_energy_mwh": looked_up("day_ahead_energy_mwh", grid.unit, np.nan),
        "day_ahead_start_mwh": looked_up("day_ahead_start_mwh", grid.unit, np.nan),
        "day_ahead_unsecured_p_mw": p_mw,
    } | _read_commitment(ds, grid, looked_up)


def _read_commitment(ds: xr.Dataset, grid: Grid, looked_up: Callable[..., Array]) -> ScheduleArrays:
    """In a result that committed no unit, each unit that it has is on. A new one is off."""
    names = "on", "profit", "gap", "lower_bound", "hit_time_limit", "relaxed_price"
    columns = {f"day_ahead_{name}": np.nan * getattr(grid, f"day_ahead_{name}") for name in names}
    columns |= {name: looked_up(name, grid.unit, np.nan) for name in _AHEAD}
    if not grid.committable.any():
        return columns
    was_there = positions(ds["unit"].values, grid.unit) >= 0
    was_on = looked_up("day_ahead_on", grid.unit) > 0 if "day_ahead_on" in ds else was_there
    columns["day_ahead_on"] = 1.0 * (was_on | ~grid.committable)
    columns["day_ahead_profit"] = looked_up("day_ahead_profit", grid.unit, np.nan)
    relaxed_price = looked_up("day_ahead_relaxed_price", grid.bus, np.nan)
    return columns | {"day_ahead_relaxed_price": Buses(grid).by_node(relaxed_price, np.nan)}
