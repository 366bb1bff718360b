"""One run of the study: a call of `coupling.compare` on some days, summed up by day."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from gmlc_days import DAY, Days
from gmlc_plan import OWN_ROOM, TIME_LIMIT_S

import coupling
from coupling import Variant

VALUE_OF_LOST_LOAD = 10_000.0
LOOK_AHEAD_H = 6  # of each day-ahead market into the next day. A run goes on for so long, too.
_PRICES = "_prices"  # the design whose prices value all exchange

_MEANINGS = {
    "realised_cost": ("$", "cost on what happened, with lost load and surplus"),
    "cost": ("$", "cost on the last forecast, after redispatch"),
    "control_cost": ("$", "that cost, had the day-ahead forecast never changed"),
    "day_ahead_cost": ("$", "cost of the day-ahead schedule, after redispatch"),
    "area_net_cost": ("$", "realised cost of the area, less what its exports earn"),
    "lost_load_mwh": ("MWh", "load that went unserved"),
    "surplus_mwh": ("MWh", "power that nothing could take"),
    "planned_shed_mwh": ("MWh", "load that the last schedule shed; real time may serve it"),
    "curtailed_mwh": ("MWh", "wind and sun that went unused"),
    "starts": ("1", "starts of thermal units"),
    "reserve_mw": ("MW", "mean upward reserve that the area needs"),
    "hours_short": ("h", "hours in which the area's error exceeded its reserve"),
    "hours_not_ok": ("h", "hours with no result, or in which the rounds did not converge"),
}


@dataclass(frozen=True)
class Run:
    """`case` says what it is for. `risk` is that of each design that gives none of its own."""

    case: str
    first: pd.Timestamp
    days: int
    designs: dict[str, Variant]
    risk: Any
    gap: float
    has_control: bool = False
    seed: int = 0
    tie_factor: float = 1.0
    time_limit_s: float = TIME_LIMIT_S

    @property
    def name(self) -> str:
        return f"{self.case}, {self.first:%m-%d}"


def compared(run: Run, data: Days, checkpoint: Path | None = None) -> xr.Dataset:
    return coupling.compare(
        data.net(run.tie_factor),
        run.designs | {_PRICES: Variant("central")},
        own_day_ahead=True,
        control=run.has_control,
        reserve=OWN_ROOM,
        risk=run.risk,
        uncertainty=data.past_errors(run.first),
        balancing="coupled",
        value_of_lost_load=VALUE_OF_LOST_LOAD,
        commitment=coupling.Commitment(run.gap, run.time_limit_s, LOOK_AHEAD_H, run.seed),
        checkpoint=checkpoint,
        **data.market(run.first, run.days * DAY + pd.Timedelta(hours=LOOK_AHEAD_H)),
    )


def by_day(run: Run, data: Days, folder: Path) -> xr.Dataset:
    """The folder keeps each day as it is done, so a run that is repeated only reads them."""
    with warnings.catch_warnings(action="ignore", category=coupling.CouplingWarning):
        return _summed_up(compared(run, data, folder / run.name), run.days)


def _summed_up(ds: xr.Dataset, days: int) -> xr.Dataset:
    """A day on which a design has no result is NaN for it. `warnings` has those of the run."""
    runs = ds["on"].sel(unit=ds["unit"].str.startswith("gen:"))
    amounts = {
        "lost_load_mwh": ds["realised_unserved_mw"],
        "surplus_mwh": ds["realised_surplus_mw"],
        "planned_shed_mwh": ds["area_unserved_mw"],
        "curtailed_mwh": ds["curtailed_mw"],
    }
    costs = ("realised_cost", "cost", "control_cost", "day_ahead_cost")
    hourly = xr.Dataset(
        {name: ds[name] for name in costs if name in ds}
        | {name: mw.sum("area", skipna=False) for name, mw in amounts.items()}
        | {
            "area_net_cost": ds["realised_area_cost"] - _export_revenue(ds),
            "starts": (runs > runs.shift(time=1)).sum("unit"),
            "reserve_mw": ds["required_reserve_mw"] / 24,
            "hours_short": ds["reserve_shortfall_mw"] > 0,
        }
    ).where(ds["realised_cost"].notnull())
    hourly["hours_not_ok"] = ds["status"] != "ok"
    hourly = hourly.reset_coords(drop=True).drop_sel(design=_PRICES).isel(time=slice(24 * days))
    daily = hourly.resample(time="D").sum(skipna=False, keep_attrs=False).rename(time="day")
    for name, array in daily.data_vars.items():
        array.attrs = dict(zip(("units", "long_name"), _MEANINGS[str(name)], strict=True))
    return daily.assign_attrs(warnings=ds["warnings"].item())


def _export_revenue(ds: xr.Dataset) -> xr.DataArray:
    """A tie's real flow is paid the mean of its two areas' prices, the same in every design."""
    price = ds["zonal_price"].sel(design=_PRICES, drop=True)
    is_from, is_to = (1.0 * (ds[end] == ds["area"]) for end in ("tie_from_area", "tie_to_area"))
    tie_price = (price * (is_from + is_to) / 2).sum("area", skipna=False)
    return (ds["realised_tie_flow_mw"] * tie_price * (is_from - is_to)).sum("tie", skipna=False)
