"""A series in words and tables: totals over the markets that were solved."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from coupling.report.measures import area_prices, congested_hours, solved
from coupling.report.wording import Section, counted, number, tabled, tie_labels


def series_sections(ds: xr.Dataset) -> list[Section]:
    good = solved(ds, "A summary")
    parts = (_outcome, _gains, _ties, _prices, _reliability, _convergence)
    return [part(ds, good) for part in parts]


def _total(good: xr.Dataset, values: xr.DataArray) -> xr.DataArray:
    return values.sum("time") * good.attrs["hours_per_row"]


def _mean(good: xr.Dataset, name: str) -> pd.Series:
    return good[name].to_pandas().mean()


def _first_of_each_status(ds: xr.Dataset) -> pd.DataFrame:
    rows = pd.DataFrame(
        {
            name: ds[name].to_index().astype(str) if name == "time" else ds[name].values
            for name in ("time", "status", "reason")
        }
    )
    rows["count"] = rows.groupby("status")["status"].transform("size")
    return rows.drop_duplicates("status").sort_values("status", key=lambda status: status != "ok")


def _outcome(ds: xr.Dataset, good: xr.Dataset) -> Section:
    times, kinds = ds["time"].to_index().astype(str), _first_of_each_status(ds)
    span = f"from {times[0]} to {times[-1]}{' UTC' * (ds.attrs['timezone'] == 'UTC')}"
    said = [f"{good.sizes['time']:,} of {counted(len(times), 'market')} {span} were solved."]
    if len(kinds) > 1:
        said.append("The totals leave out the rest.")
    cost, gain = (number(_total(good, good[name]).sum(), 0) for name in ("cost", "gain"))
    said.append(f"They cost {cost} $, and trade saved {gain} $.")
    if "unserved_mw" in ds and (lost := float(_total(good, good["unserved_mw"]).sum())) >= 0.05:
        said.append(f"{number(lost, 1)} MWh of load went unserved, at the value of lost load.")
    if len(warned := np.flatnonzero(ds.get("warnings", xr.DataArray("")).values != "")):
        first = " ".join(ds["warnings"].values[warned[0]].splitlines())
        said.append(f"Warnings: {counted(len(warned), 'market')}. At {times[warned[0]]}: {first}")
    names = {"status": kinds["status"], "first": kinds["time"]}
    return Section("Outcome", said, tabled(names, {"markets": kinds["count"]}, 0))


def _gains(ds: xr.Dataset, good: xr.Dataset) -> Section:
    names = ("cost_with_trade", "payment", "gain", "congestion_rent")
    columns = {name.replace("_", " "): _total(good, good[name]) for name in names}
    columns["hours that need trade"] = _total(good, ~good["feasible_without_trade"])
    said = (
        "In $. An hour in which an area can't meet its reserve without trade adds nothing to its "
        "gain."
    )
    return Section("Gains", [said], tabled({"area": ds["area"]}, columns, 0))


def _ties(ds: xr.Dataset, good: xr.Dataset) -> Section:
    columns = {
        "mean flow MW": _mean(good, "tie_flow_mw"),
        "limit MW": ds["tie_limit_mw"],
        "mean capacity price": _mean(good, "capacity_price"),
        "congested hours": np.array([f"{hours:,g}" for hours in congested_hours(good)], object),
    }
    return Section("Ties", ["Capacity prices are in $/MWh."], tabled(tie_labels(ds), columns))


def _prices(ds: xr.Dataset, good: xr.Dataset) -> Section:
    prices = pd.DataFrame(area_prices(good))
    columns = {"lowest": prices.min(), "mean": prices.mean(), "highest": prices.max()}
    columns["mean reliability price"] = _mean(good, "reliability_price")
    said = "In $/MWh, weighted by demand within each area."
    return Section("Prices", [said], tabled({"area": ds["area"]}, columns))


def _reliability(ds: xr.Dataset, good: xr.Dataset) -> Section:
    columns = {
        "mean reserve MW": _mean(good, "reserve_mw"),
        "mean needed MW": _mean(good, "required_reserve_mw"),
        "largest shortfall MW": ds["shortfall_mw"].max("time"),
    }
    kinds = _first_of_each_status(ds).itertuples()
    said = [f"At {kind.time}: {kind.reason}" for kind in kinds if kind.status != "ok"]
    return Section(
        "Reliability",
        said or ["Every market met its reserve."],
        tabled({"area": ds["area"]}, columns, 1),
    )


def _convergence(_: xr.Dataset, good: xr.Dataset) -> Section:
    rounds = good["rounds"].values
    if not rounds.size:
        return Section("Convergence", ["No market was solved."])
    return Section(
        "Convergence",
        [f"A market took {rounds.mean():.1f} rounds on average, and at most {rounds.max()}."],
    )
