"""What a result records of profiles other than those of power, and reading that back.

A result has these variables only where its profiles set such things. Its attribute `profiled` then
has the words of `Grid.profiled`. In a merged result, an area without such profiles has NaN.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.aspects import LIMITS
from coupling.grid.costs import with_discharge_kinks
from coupling.grid.data import Grid
from coupling.labelled import Array, or_else

#: By word: each variable that is added, with its array of the grid.
_ADDED = {
    "costs": {
        "cost_per_mwh": "cost_c1",
        "branch_cost_per_mwh": "flow_c1",
        "discharge_cost": "discharge_cost",
    },
    "stores": {"min_soc": "min_soc", "max_soc": "max_soc"},
    "ramps": {name: name for name in ("ramp_up_mw_per_min", "ramp_down_mw_per_min")},
}
#: By word: the variables that lie along `time`, and otherwise don't.
_UNFIXED = {
    LIMITS: ("limit_mw", "tie_limit_mw", "min_flow_mw", "max_flow_mw", "emergency_limit_mw"),
    "ramps": ("ramp_up_mw", "ramp_down_mw"),
}
#: All that `with_profiled` may read.
PROFILED_INPUTS = (*(name for names in _ADDED.values() for name in names), *_UNFIXED[LIMITS])


def profiled_attribute(grid: Grid) -> dict[str, str]:
    words = sorted(grid.profiled & {*_ADDED, *_UNFIXED})
    return {"profiled": " ".join(words)} if words else {}


def along_time_too(profiled: Collection[str]) -> list[str]:
    """The variables that are no longer fixed. `profiled` is a grid's, or a result's attribute."""
    return [name for word, names in _UNFIXED.items() if word in profiled for name in names]


def profiled_values(grid: Grid) -> dict[str, Array]:
    return {
        name: getattr(grid, column)
        for word, names in _ADDED.items()
        if word in grid.profiled
        for name, column in names.items()
    }


def with_profiled(grid: Grid, period: xr.Dataset) -> Grid:
    """A net's grid with what the profiles made of it in one period of a result."""
    saved = {
        column: period[name].values
        for names in _ADDED.values()
        for name, column in names.items()
        if name in period
    }
    if "inflow_mw" in period:
        saved["inflow_mw"] = np.zeros(len(grid.unit))
        saved["inflow_mw"][grid.is_store] = period["inflow_mw"].values
    if LIMITS in (words := period.attrs.get("profiled", "")):
        rating_mw = period["limit_mw"].values
        saved |= {name: period[name].values for name in ("min_flow_mw", "max_flow_mw")}
        saved |= {"min_rated_mw": -rating_mw, "max_rated_mw": rating_mw}
        if grid.is_secured:
            saved["emergency_mw"] = period["emergency_limit_mw"].values
    columns: dict[str, Any] = {
        name: or_else(values, getattr(grid, name)) for name, values in saved.items()
    }
    profiled = frozenset(word for word in (*_ADDED, *_UNFIXED) if word in words)
    return with_discharge_kinks(replace(grid, **columns, profiled=profiled))
