"""The orders of magnitude with which an area opens a run."""

from __future__ import annotations

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, typical, weighted_median
from coupling.protocol.rounds import Opening


def opening(area: Grid, groups: Array) -> Opening:
    """The area's size, price level and susceptance. Idle units set only `idle_price_level`."""
    p_mw = area.day_ahead_p_mw if area.has_schedule else _merit_order_mw(area)
    size = (np.abs(area.demand_mw).sum() - p_mw[p_mw < 0].sum()) or np.abs(p_mw).sum()
    marginal = np.abs(_marginal_costs(area, p_mw))
    is_producing = (p_mw > 1e-6 * area.typical_mw) & (marginal > 0)
    level = weighted_median(marginal[is_producing], p_mw[is_producing])
    level = 1.0 if area.relaxation else level  # where only what gives way has a price
    is_inner = (area.from_index >= 0) & (area.to_index >= 0)
    least_price = area.select(unit=~area.is_lost_load).least_price if not level else 0.0
    return Opening(
        size_mw=nearest_power_of_two(size / area.period_count),
        price_level=nearest_power_of_two(level),
        idle_price_level=nearest_power_of_two(least_price),
        susceptance=nearest_power_of_two(typical(area.susceptance[is_inner], 0.0)),
        groups=groups,
    )


def _marginal_costs(area: Grid, p_mw: Array) -> Array:
    return area.marginal_costs(p_mw, np.zeros(len(area.branch)))[: len(p_mw)]


def _merit_order_mw(area: Grid) -> Array:
    """A guess at the day-ahead schedule: each period's cheapest units meet the area's demand."""
    unit_period, guess = area.area_index[area.unit_node_index], np.zeros(len(area.unit))
    for period in range(len(area.area)):
        units = np.flatnonzero(unit_period == period)
        demand_mw = area.demand_mw[area.area_index == period]
        demand, gross_demand = demand_mw.sum(), np.abs(demand_mw).sum() or area.typical_mw
        is_bid = (area.max_p_mw[units] <= 0) & np.isfinite(area.min_p_mw[units])
        floor_mw = np.where(is_bid, area.min_p_mw[units], area.min_p_mw[units].clip(0))
        room = (area.max_p_mw[units] - floor_mw).clip(
            0, gross_demand - floor_mw.clip(None, 0).sum()
        )
        guess[units] = floor_mw + room / 2
        order = np.argsort(_marginal_costs(area, guess)[units])
        cheaper_mw = np.cumsum(room[order]) - room[order]
        guess[units[order]] = floor_mw[order] + (demand - floor_mw.sum() - cheaper_mw).clip(
            0, room[order]
        )
    return guess


def nearest_power_of_two(size: float) -> float:
    """It is 0 for a size that isn't positive."""
    return float(2 ** np.round(np.log2(size))) if size > 0 else 0.0
