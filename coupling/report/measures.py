"""Figures of a result that both the summary and the pictures show."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from coupling.errors import InputError
from coupling.labelled import Array
from coupling.results.schema import require
from coupling.tolerances import NEGLIGIBLE

CONGESTED_PRICE = 1e-3  # $/MWh; a limit that is worth less counts as not binding
_GAINS = (
    *("gain", "option_gain", "total_gain", "attainable_gain"),
    *("payment", "option_payment", "security_cost"),
)


def solved(ds: xr.Dataset, purpose: str) -> xr.Dataset:
    """The rows of a series whose status is ok, or all periods of a linked market."""
    require(ds, ("price", "capacity_price"), purpose, single=False)
    if ds["capacity_price"].dims != ("time", "tie"):
        raise InputError(f"{purpose} needs a result that lies along time, as run_series gives.")
    return ds.isel(time=ds["status"].values == "ok") if "status" in ds else ds


def unless_noise(money: Any, cost: Any) -> Any:
    """A difference of costs, or 0 if it is within what the solvers can prove of this cost."""
    return money * (abs(money) > NEGLIGIBLE * np.fmax(cost, 1.0)) + 0.0


def without_noise(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with 0 for each gain and payment that is only the solvers' noise."""
    if (by_area := ds.get("cost_with_trade", ds.get("area_cost"))) is None:
        return ds
    cost, cleaned = abs(by_area).sum("area"), {}
    cost = cost.max("design") if "design" in cost.dims else cost
    for name in (name for name in _GAINS if name in ds):
        money = unless_noise(ds[name], total(ds, cost) if name == "total_gain" else cost)
        cleaned[name] = ds[name].copy(data=money.transpose(*ds[name].dims).values)
    return ds.assign(cleaned)


def area_prices(ds: xr.Dataset) -> Array:
    """(..., area): the mean price of each area's buses, weighted by their demand if it has any."""
    price, means = ds["price"].transpose(..., "bus").values, []
    for area in ds["area"].values:
        in_area = (ds["bus_area"].values == area) & (ds["bus_node"].values != "")
        weight = ds["demand_mw"].transpose(..., "bus").values[..., in_area].clip(0) + 1e-12
        means.append((price[..., in_area] * weight).sum(axis=-1) / weight.sum(axis=-1))
    return np.stack(means, axis=-1)


def durations_h(ds: xr.Dataset) -> Array:
    """By period. The earliest files have one length for all."""
    if "duration_h" in ds:
        return ds["duration_h"].values
    return np.full(ds.sizes["time"], ds.attrs["hours_per_row"])


def total(ds: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """The sum over time, by each period's length: $/h gives $, MW MWh, and yes or no hours."""
    return (values * xr.DataArray(durations_h(ds), dims="time")).sum("time")


def compared(ds: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """Of a comparison: the total over the periods that count, or one market's own value."""
    if "time" not in ds.dims:
        return values
    is_compared = ds["is_compared"]
    return total(ds, values.where(is_compared)).where(
        values.where(is_compared).notnull().any("time")
    )


def mean(ds: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    """The mean over the time in which there is a value, weighted by each period's length."""
    hours = total(ds, values.notnull())
    return total(ds, values) / hours.where(hours > 0)


def congested_hours(ds: xr.Dataset) -> Array:
    """(2, tie): the hours at its limit from its from-bus to its to-bus, and the other way."""
    binds, forward = ds["capacity_price"] > CONGESTED_PRICE, ds["tie_flow_mw"] > 0
    if "max_flow_dual" in ds:  # a one-way link may be held at zero
        upper_dual = ds["max_flow_dual"].sel(branch=ds["tie"].values).values
        forward = forward.copy(
            data=np.where(np.isnan(upper_dual), forward, upper_dual > CONGESTED_PRICE)
        )
    return np.array([total(ds, binds & direction).values for direction in (forward, ~forward)])


def zone_of(ds: xr.Dataset) -> str:
    """The zone in which a series' times are shown, or "" if they have none."""
    zone = ds.attrs.get("local_timezone", ds.attrs.get("timezone", "none"))
    return "" if zone == "none" else zone


def local_times(ds: xr.Dataset) -> pd.Index:
    times, zone = ds["time"].to_index(), zone_of(ds)
    return times.tz_localize("UTC").tz_convert(zone) if zone else times
