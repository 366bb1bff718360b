"""Load that may go unserved at a price: one more unit at each node that has load."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.labelled import Array, arrays, positions, total_by

_PREFIX = "unserved:"
_LOADS = ("load:", "motor:", "ward:", "xward:")


def real_units(unit: Array) -> int:
    """How many units are the net's own. They come first."""
    return len(unit) - sum(label.startswith(_PREFIX) for label in unit)


def is_load(source: Array) -> Array:
    return np.array([label.startswith(_LOADS) for label in source], dtype=bool)


def with_lost_load(grid: xr.Dataset, value: Array) -> xr.Dataset:
    """The grid with those units, given each area's value of lost load, or NaN for none.

    Any such units that the grid has are replaced, so that their sizes follow its loads.
    """
    grid = grid.assign(value_of_lost_load=("area", value))
    if np.isnan(value).all():
        return grid
    g = arrays(grid)
    loads, price = is_load(g.source), value[positions(g.area, g.node_area)]
    at = positions(g.node, g.source_node[loads])
    node, first = np.unique(at, return_index=True)
    node, first = node[~np.isnan(price[node])], first[~np.isnan(price[node])]
    added: dict[str, Any] = {
        "unit": _PREFIX + g.node[node],
        "unit_node": g.node[node],
        "unit_bus": g.source_bus[loads][first],
        "max_p_mw": total_by(at, g.source_mw[loads].clip(0), len(g.node))[node],
        "cost_c1": price[node],
    }
    own, columns = real_units(g.unit), {}
    for name, column in grid.variables.items():
        if column.dims == ("unit",):
            rest = added.get(str(name), np.inf if str(name).startswith("ramp") else 0.0)
            columns[name] = "unit", np.append(column[:own], np.broadcast_to(rest, len(node)))
    return grid.drop_dims("unit").assign(columns)
