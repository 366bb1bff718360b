"""One market that has been picked from a sweep or a series."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError, shown
from coupling.results.schema import OPTION_SETTLEMENT, OPTIONS, SCHEMA, require

#: For each dim, a variable that is NaN only at a label that belongs to other points of a sweep.
_PRESENCE_VARIABLES = {
    "area": "area_risk",
    "bus": "demand_mw",
    "unit": "max_p_mw",
    "branch": "limit_mw",
    "tie": "tie_limit_mw",
    "interface": "max_interface_mw",
    "star": "star_price",
}


def one_market(ds: Any, names: tuple[str, ...], purpose: str) -> xr.Dataset:
    """One market, without the labels and rounds that only others in its sweep or series have.

    It must hold the variables `names`.
    """
    require(ds, names, purpose, single=False)
    market_dims = {
        dim for name in names for dim in ds[name].dims if dim not in SCHEMA[name].dims.split()
    }
    ds = ds.squeeze([dim for dim in market_dims if ds.sizes[dim] == 1])
    require(ds, names, purpose)
    kept: dict[str, Any] = {}
    for dim, name in _PRESENCE_VARIABLES.items():
        if (
            name in ds
            and ds[name].dims == (dim,)
            and (is_absent := np.isnan(ds[name].values)).any()
        ):
            kept[dim] = ~is_absent
    if "round" in ds.dims and "rounds" in ds and ds["rounds"].ndim == 0:
        kept["round"] = ds["round"].values <= ds["rounds"].item()
    return _with_own_calls(ds.isel(kept))


def _with_own_calls(ds: xr.Dataset) -> xr.Dataset:
    """A point that holds no options has none, and none of their variables."""
    if "call_error_mw" not in ds or ds["call_error_mw"].dims != ("call", "area"):
        return ds
    if (is_own := ds["call_error_mw"].notnull().any("area").values).any():
        return ds.isel(call=is_own)
    return ds.drop_vars(["call", *OPTIONS, *OPTION_SETTLEMENT], errors="ignore")


def at_time(ds: Any, time: Any) -> Any:
    """The period that starts then. A time with no zone is read in the result's own."""
    if time is None:
        return ds
    require(ds, ("duration_h",), "time=", single=False)
    times, zone = ds.indexes.get("time", pd.Index([])), ds.attrs.get("local_timezone", "none")
    with suppress(ValueError, TypeError):
        start = time.values[()] if isinstance(time, xr.DataArray) else time
        if times.dtype.kind == "M":
            is_local = zone != "none" and not isinstance(start, np.datetime64)
            start = pd.Timestamp(start)
            start = start.tz_localize(zone) if is_local and start.tz is None else start
            start = start if start.tz is None else start.tz_convert(None)
        if start in times:
            return ds.sel(time=start)
    raise InputError(f"No period starts at {shown(time)}. Use one of ds.time.")
