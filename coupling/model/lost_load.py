"""Load that may go unserved at a price: one more unit at each node that has load."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.arrays import DIM
from coupling.grid.data import LOST_LOAD, Grid
from coupling.labelled import Array, is_of, positions, total_by

_NAN_COLUMNS = (
    *("day_ahead_p_mw", "day_ahead_min_p_mw", "day_ahead_max_p_mw", "initial_p_mw"),
    *("least_reach_mw", "most_reach_mw", "unit_sigma_mw", "slack_angle_degree"),
    *("on_before_h", "start_notice_min", "day_ahead_on", "on"),
    *("start_up_mw", "shut_down_mw", "discharge_cost", "min_soc", "max_soc", "most_end_mwh"),
)


def is_load(source: Array) -> Array:
    return is_of(source, "load", "motor", "ward", "xward")


def with_lost_load(grid: Grid, value: Array) -> Grid:
    """The grid with those units, given each area's value of lost load, or NaN for none.

    Any such units that the grid has are replaced, so that their sizes follow its loads.
    """
    if np.isnan(value).all():
        return grid
    is_a_load, price = is_load(grid.source), value[grid.area_index]
    load_node = positions(grid.node, grid.source_node[is_a_load])
    node, first_load = np.unique(load_node, return_index=True)
    node, first_load = node[~np.isnan(price[node])], first_load[~np.isnan(price[node])]
    return with_stand_ins(
        replace(grid, value_of_lost_load=value),
        unit=LOST_LOAD + grid.node[node],
        unit_node=grid.node[node],
        unit_bus=grid.source_bus[is_a_load][first_load],
        max_p_mw=load_mw(grid)[node],
        cost_c1=price[node],
    )


def load_mw(grid: Grid) -> Array:
    """By node: the fixed load that could go unserved."""
    drawn_mw = grid.source_mw.clip(0) * is_load(grid.source)
    return total_by(positions(grid.node, grid.source_node), drawn_mw, len(grid.node))


def with_stand_ins(grid: Grid, **given: Array) -> Grid:
    """The grid with these units after the net's own. Their other columns are 0, or no limit."""
    added: dict[str, Any] = {
        "unit_name": "",
        **dict.fromkeys(_NAN_COLUMNS, np.nan),
        "is_on": True,
        **dict.fromkeys(("follows_weather", "committable", "is_fast"), False),
        **given,
    }
    columns: dict[str, Any] = {}
    for name in (name for name, dim in DIM.items() if dim == "unit"):
        values = np.broadcast_to(
            added.get(name, np.inf if "ramp" in name else 0.0), len(given["unit"])
        )
        columns[name] = np.append(getattr(grid, name)[~grid.is_lost_load], values)
    return replace(grid, **columns)
