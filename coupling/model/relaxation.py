"""A market in which some limits give way, to find out who is short: see `protocol/shortage.py`.

    minimise    sum(short) + sum(surplus)
    subject to  the market's constraints, less what `short` and `surplus` relieve.

`short` is by area for the reserve, by node for the balance, by watched branch for security, and by
cap for caps.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS
from coupling.labelled import Array, total_by
from coupling.protocol.shortage import Relaxation
from coupling.tolerances import NEGLIGIBLE, ROUNDING, SOLVER_ACCURACY

_TIE_BREAK = 1e-3  # in the price of a MW that gives way
_EVENNESS = 1e-2  # likewise: how much dearer an area's last MW of reserve is than its first
_LAST_RESORT = 10.0  # times the highest marginal cost


def without_reserve(grid: Grid) -> Grid:
    """The grid with no reserve, in which no bus may absorb a surplus."""
    kind = "deliverable" if grid.deliverable else "aggregate"
    return replace(grid, reserve=kind, required_reserve_mw=np.zeros(len(grid.area)))


def without_options(grid: Grid) -> Grid:
    return replace(grid, reserve="deliverable") if grid.holds_options else grid


def unsecured(grid: Grid) -> Grid:
    call_rows = None if grid.is_secured else grid.call_rows
    return replace(grid, is_secured=False, pairs=NO_PAIRS, call_rows=call_rows)


def with_ties_held(grid: Grid) -> Grid:
    """Every tie keeps its day-ahead flow.

    After rounds that is the mean of two sides, which an area may be unable to keep exactly. So the
    demand at a tie's end takes up what the day-ahead schedule misses its balance by.
    """
    miss_mw = grid.injection(grid.day_ahead_p_mw, grid.day_ahead_flow_mw) - grid.demand_mw
    share, is_end = np.abs(miss_mw) / grid.typical_mw, np.isin(range(len(miss_mw)), grid.tie_nodes)
    miss_mw = np.where(is_end & (share > ROUNDING) & (share < NEGLIGIBLE), miss_mw, 0.0)
    grid = replace(grid, demand_mw=grid.demand_mw + miss_mw)
    lower = np.where(grid.is_tie, grid.day_ahead_flow_mw, grid.min_flow_mw)
    upper = np.where(grid.is_tie, grid.day_ahead_flow_mw, grid.max_flow_mw)
    return replace(unheld_in_calls(grid, grid.is_tie), min_flow_mw=lower, max_flow_mw=upper)


def unheld_in_calls(grid: Grid, branches: Array) -> Grid:
    """These branches keep their present limits in calls, whatever the schedule's become."""
    unheld = np.stack([grid.unheld_min_flow_mw, grid.unheld_max_flow_mw])
    lower, upper = np.where(branches, grid.flow_limits_in_calls, unheld)
    return replace(grid, unheld_min_flow_mw=lower, unheld_max_flow_mw=upper)


def by_area_mw(grid: Grid, mw: Mapping[Any, float]) -> Array:
    """(area,): the values of a `Shortage`, and 0 for an area that it doesn't name."""
    return np.array([mw.get(area, 0.0) for area in grid.area.tolist()])


def with_own_reserve(grid: Grid) -> Grid:
    """Energy is traded, but options are not."""
    return replace(grid, options=replace(grid.options, trade=False), call_rows=None)


def without_trade(grid: Grid, short_mw: Mapping[Any, float]) -> Grid:
    """Every tie keeps its day-ahead flow, and the areas need this much less reserve.

    With options they hold their own, and one that is ever short may leave its calls unmet.
    """
    if grid.holds_options:
        slopes = grid.marginal_costs(grid.day_ahead_p_mw, np.zeros(len(grid.branch)))
        last_resort = _LAST_RESORT * (np.abs(slopes).max(initial=0.0) or 1.0)
        in_all_mw = total_by(grid.operator_of, by_area_mw(grid, short_mw), len(grid.operators))
        price = np.where(in_all_mw[grid.operator_of] > 0, last_resort, grid.value_of_lost_load)
        return with_ties_held(replace(with_own_reserve(grid), value_of_lost_load=price))
    let_off_mw = by_area_mw(grid, short_mw) * (1 + 1e-6)  # a margin for its rounding
    reserve_mw = np.maximum(grid.required_reserve_mw - let_off_mw, 0)
    return replace(with_ties_held(grid), required_reserve_mw=reserve_mw)


def relaxed(grid: Grid, relaxation: Relaxation) -> Grid:
    """Users' constraints still hold, but only what gives way has a cost."""
    grid = grid if relaxation.keeps_outages else unsecured(grid)
    grid = with_ties_held(grid) if relaxation.holds_ties else grid
    grid = without_reserve(grid).without_caps() if relaxation.kind == "balance" else grid
    costless = (
        replace(extension, cost=0 * extension.cost, curvature=0 * extension.curvature)
        for extension in grid.extensions
    )
    constants = "cost_c0", "flow_c0", "uncommitted_cost_c0", "start_up_cost", "shut_down_cost"
    no_constants: dict[str, Any] = {name: 0 * getattr(grid, name) for name in constants}
    grid = replace(grid, **no_constants, extensions=tuple(costless), call_rows=None)
    return replace(grid, relaxation=relaxation)


def imbalance_prices(grid: Grid) -> tuple[Array, Array]:
    """By node, of a MW short and of a MW too many.

    A lack is put where it is felt, and a surplus where it is made, unless that takes more MW.
    """
    area, areas = grid.area_index, len(grid.area)
    demand = total_by(area, grid.demand_mw, areas)
    max_supply, min_supply = (
        total_by(area[grid.unit_node_index], limit, areas)
        for limit in (grid.upper_p_mw, grid.lower_p_mw)
    )
    worst_loss = 1 / np.minimum(grid.from_share, grid.to_share).min(initial=1.0) - 1
    short = 1 + _TIE_BREAK * (demand <= max_supply)[area] + _TIE_BREAK * (grid.demand_mw <= 0)
    return short, 1 + (_TIE_BREAK + worst_loss) * (demand >= min_supply)[area]


def reserve_relief(grid: Grid) -> tuple[Array, Array]:
    """By area: the most reserve that it may give up, and the curvature of the cost of that."""
    if grid.relaxation is None or (cap_by_area := grid.relaxation.most_mw) is None:
        return grid.required_reserve_mw, np.zeros(len(grid.area))
    cap_mw = by_area_mw(grid, cap_by_area)
    curvature = np.divide(_EVENNESS, cap_mw, out=0 * cap_mw, where=cap_mw > 0)
    # The caps come from an earlier solution, so leave a margin for its rounding.
    margin = (10 * SOLVER_ACCURACY * grid.typical_mw + 1e-4 * cap_mw) * (cap_mw > 0)
    return np.minimum(cap_mw + margin, grid.required_reserve_mw), curvature
