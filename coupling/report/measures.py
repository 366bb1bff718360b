"""Figures of a result that both the summary and the pictures show."""

from __future__ import annotations

import numpy as np
import xarray as xr

from coupling.errors import InputError
from coupling.labelled import Array
from coupling.results.schema import require

CONGESTED_PRICE = 1e-3  # $/MWh; a limit that is worth less counts as not binding


def solved(ds: xr.Dataset, purpose: str) -> xr.Dataset:
    """The rows of a series whose status is ok."""
    require(ds, ("status", "price", "capacity_price"), purpose, single=False)
    if ds["status"].dims != ("time",):
        raise InputError(f"{purpose} needs the dataset of run_series, which lies along time.")
    return ds.isel(time=ds["status"].values == "ok")


def area_prices(ds: xr.Dataset) -> Array:
    """(..., area): the mean price of each area's buses, weighted by their demand if it has any."""
    price, means = ds["price"].transpose(..., "bus").values, []
    for area in ds["area"].values:
        own = (ds["bus_area"].values == area) & (ds["bus_node"].values != "")
        weight = ds["demand_mw"].transpose(..., "bus").values[..., own].clip(0) + 1e-12
        means.append((price[..., own] * weight).sum(axis=-1) / weight.sum(axis=-1))
    return np.stack(means, axis=-1)


def congested_hours(ds: xr.Dataset) -> Array:
    return (ds["capacity_price"] > CONGESTED_PRICE).sum("time").values * ds.attrs["hours_per_row"]
