"""A day-ahead schedule that the net itself gives, in place of a market."""

from __future__ import annotations

import numpy as np

from coupling.errors import Faults, listed
from coupling.grid.data import Grid
from coupling.labelled import Array, total_by


def merit_order_prices(n: Grid) -> Array:
    """By node: the marginal cost of its area's dearest unit that runs above its minimum."""
    p = n.day_ahead_p_mw
    marginal = n.marginal_costs(p, n.day_ahead_flow_mw)[: len(p)]
    dearest = np.zeros(len(n.area))
    np.maximum.at(dearest, n.in_area[n.at], np.where(p > n.min_p_mw, marginal, 0.0))
    return dearest[n.in_area]


def net_schedule(n: Grid, faults: Faults) -> Array:
    """The net's own `p_mw`, checked. An island's one ext_grid without a `p_mw` takes the rest."""
    p, islands = n.scheduled_p_mw.copy(), n.island.max() + 1
    table = np.array([label.partition(":")[0] for label in n.unit])

    def fault(units: Array, problem: str, remedy: str) -> None:
        for name in dict.fromkeys(table[units]):
            index = [label.partition(":")[2] for label in n.unit[units & (table == name)]]
            rows = [int(row) if row.isdigit() else row for row in index]
            faults.add(name, rows, "p_mw", problem, f"{remedy}, or use day_ahead='joint'")

    unit_island, unset = n.island[n.at], ~np.isfinite(p)
    is_slack = unset & (table == "ext_grid")
    is_slack &= np.bincount(unit_island[is_slack], minlength=islands)[unit_island] == 1
    fault(unset & ~is_slack, "day_ahead='net' needs its scheduled power", "Fill in p_mw")
    p[unset] = 0.0
    excess = n.injection(p, np.nan_to_num(n.scheduled_flow_mw)) - n.demand_mw
    excess = total_by(n.island, excess, islands)
    p[is_slack] = -excess[unit_island[is_slack]]
    excess[unit_island[unset]] = 0.0
    allowed = 1e-6 * max(np.abs(n.demand_mw).sum(), n.typical_mw)
    for island in np.flatnonzero(np.abs(excess) > allowed):
        faults.add(
            "island of",
            [n.node[n.island == island][0]],
            "p_mw",
            f"the day_ahead='net' schedule doesn't balance: supply less demand is "
            f"{excess[island]:+.6g} MW",
            "Balance the units' p_mw against the load, or use day_ahead='joint'",
        )
    outside = (p < n.min_p_mw - allowed) | (p > n.max_p_mw + allowed)
    fault(outside & ~unset, "the schedule lies outside its limits", "Correct p_mw")
    fault(
        outside & is_slack,
        "the day_ahead='net' schedule doesn't balance: "
        f"{listed(p[outside & is_slack].round(3))} MW "
        "are left to it, beyond its limits",
        "Balance the units' p_mw against the load",
    )
    return np.clip(p, n.min_p_mw, n.max_p_mw)
