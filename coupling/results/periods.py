"""The markets of many periods as one dataset along `time`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid import commitment
from coupling.labelled import Array
from coupling.protocol.periods import Periods
from coupling.results.profiled import along_time_too
from coupling.results.schema import (
    COORDINATES,
    PURE,
    SCHEMA,
    storable,
    to_dataset,
    variable,
    with_added,
)

#: The variables that no profile of power changes, so they have no dim `time`.
FIXED = (
    *(name for name in COORDINATES if name not in ("end", "round", "error_row")),
    *("limit_mw", "tie_limit_mw", "min_flow_mw", "max_flow_mw", "susceptance", "shift_degree"),
    *("min_interface_mw", "max_interface_mw", "ramp_up_mw", "ramp_down_mw"),
    *("area_cv", "area_correlation", "area_risk", "area_uncertainty", "area_is_black_box"),
    *("area_value_of_lost_load", "unit_follows_weather", "initial_energy_mwh", "max_energy_mwh"),
    *("charge_efficiency", "discharge_efficiency"),
    *commitment.DEFAULTS,
    *("emergency_limit_mw", "branch_outage", "skip_reason"),
)
#: Too large to keep for each period. The errors are worked out again when they are needed.
DROPPED = (
    *("end", "round", "error_row", "error_mw", "independent_error_mw"),
    *(name for name, entry in SCHEMA.items() if entry.dims.startswith("round ")),
)


def fixed_names(profiled: Collection[str]) -> set[str]:
    """`FIXED`, less what these profiles change. See `profiled.py`."""
    return {*FIXED} - {*along_time_too(profiled)}


def stack_markets(markets: Sequence[Mapping[str, Any]], attrs: Mapping[str, Any]) -> xr.Dataset:
    """Each market's variables as a dataset whose `time` has no labels yet."""
    first, fixed = markets[0], fixed_names(attrs.get("profiled", ""))
    kept = [name for name in FIXED if name in first and name in fixed]
    ds = to_dataset({name: first[name] for name in kept}, attrs)
    by_time = {
        name: _concatenate_padded([np.asarray(market[name])[None] for market in markets])
        for name in first
        if name in SCHEMA and name not in fixed and name not in DROPPED
    }
    added = [
        xr.Dataset({name: array for name, array in market.items() if name not in SCHEMA})
        for market in markets
    ]
    return _with_time(ds, by_time, added)


def concatenated(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Datasets from `stack_markets`, one after another in time."""
    first = parts[0]
    by_time = {
        str(name): _concatenate_padded([part.variables[name].values for part in parts])
        for name, array in first.data_vars.items()
        if name in SCHEMA and "time" in array.dims
    }
    added = [
        part[[name for name in part.data_vars if name not in SCHEMA]].reset_coords(drop=True)
        for part in parts
    ]
    fixed = first.drop_dims([dim for dim in first.dims if dim not in SCHEMA or dim == "round"])
    return _with_time(fixed, by_time, added)


def with_time_labels(ds: xr.Dataset, periods: Periods) -> xr.Dataset:
    """The dataset with each period's start and length."""
    attrs = {"long_name": "start of the period"}
    if periods.time.dtype.kind != "M":
        attrs["units"] = PURE
    ds = ds.assign_coords(time=("time", periods.time, attrs))
    ds["duration_h"] = variable("duration_h", periods.duration_h, ("time",))
    zones = {"timezone": periods.timezone, "local_timezone": periods.local_timezone}
    return storable(ds.assign_attrs(zones, hours_per_row=float(periods.duration_h.min())))


def _concatenate_padded(blocks: list[Array]) -> Array:
    """Along the first axis. Runs with fewer rounds than the longest are filled out with NaN."""
    if len({block.shape[1:] for block in blocks}) > 1:
        widest = max(block.shape[1] for block in blocks)
        blocks = [
            np.pad(block, [(0, 0), (0, widest - block.shape[1])], constant_values=np.nan)
            for block in blocks
        ]
    joined = np.concatenate(blocks)
    return joined.astype(object) if joined.dtype.kind == "U" else joined


def _with_time(ds: xr.Dataset, by_time: dict[str, Array], added: list[xr.Dataset]) -> xr.Dataset:
    ds = ds.assign({name: variable(name, values, ("time",)) for name, values in by_time.items()})
    if "round" in ds.dims:
        ds = ds.assign_coords(round=variable("round", 1 + np.arange(ds.sizes["round"])))
    if not any(added):
        return ds
    # The variables of users' constraints may differ from one market to the next.
    joined = xr.concat(added, "time", "all", "minimal", "override", join="outer")
    return with_added(ds, {str(name): values for name, values in joined.data_vars.items()})
