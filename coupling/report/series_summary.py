"""A series in words and tables: totals over the markets that were solved."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import xarray as xr

from coupling.labelled import Array
from coupling.report.measures import (
    area_prices,
    congested_hours,
    durations_h,
    local_times,
    mean,
    solved,
    total,
    zone_of,
)
from coupling.report.wording import (
    NO_SETTLEMENT,
    TIE_FLOWS_HELD,
    Amounts,
    Section,
    counted,
    tabled,
    tie_labels,
    unit_labels,
)

_MOST_WARNINGS = 8


def series_sections(ds: xr.Dataset) -> list[Section]:
    good = solved(ds, "A summary")
    last = _reliability(ds, good), _convergence(ds, good)
    return [_warnings(ds, good), _outcome(ds, good), *totals_over_time(ds, good), *last]


def totals_over_time(ds: xr.Dataset, good: xr.Dataset) -> list[Section]:
    return [part(ds, good) for part in (_gains, _ties, _prices, _dispatch, _storage)]


def _times(ds: xr.Dataset) -> pd.Index:
    times = local_times(ds)
    return (
        times.strftime("%Y-%m-%d %H:%M") if times.dtype.kind == "M" else "hour " + times.astype(str)
    )


def span(ds: xr.Dataset) -> str:
    times = _times(ds)
    return f"from {times[0]} to {times[-1]}{f' ({zone_of(ds)})' * bool(zone_of(ds))}"


def _first_of_each_status(ds: xr.Dataset) -> pd.DataFrame:
    rows = pd.DataFrame({"time": _times(ds), "status": ds["status"], "reason": ds["reason"]})
    rows["count"] = rows.groupby("status")["status"].transform("size")
    return rows.drop_duplicates("status").sort_values("status", key=lambda status: status != "ok")


def _warnings(ds: xr.Dataset, _: xr.Dataset) -> Section:
    """Each kind once. Lines are of one kind if they begin alike, apart from their numbers."""
    times, texts = _times(ds), ds["warnings"].values if "warnings" in ds else np.zeros(0, str)
    shared = set.intersection(*(set(text.splitlines()) for text in {*texts} or {""}))
    kinds: dict[str, list[tuple[str, str]]] = {}
    for time, text in zip(times, texts, strict=False):
        for line in text.splitlines():
            kind = line if line in shared else re.sub(r"[\d.,]+", "", line)[:40]
            kinds.setdefault(kind, []).append((time, line))
    said = [
        own[0][1]
        if kind in shared
        else f"In {counted(len(own), 'market')}, first at {own[0][0]}: {own[0][1]}"
        for kind, own in kinds.items()
    ]
    failures = [kind for kind in _first_of_each_status(ds).itertuples() if kind.status != "ok"]
    said[:0] = [
        f"The status is {kind.status} in {counted(kind.count, 'market')}, first at {kind.time}: "
        f"{kind.reason}"
        for kind in failures
    ]
    more = [f"`warnings` in the dataset has {len(said) - _MOST_WARNINGS} more kinds."]
    return Section(
        "Warnings", said[:_MOST_WARNINGS] + more * (len(said) > _MOST_WARNINGS), is_alert=True
    )


def _outcome(ds: xr.Dataset, good: xr.Dataset) -> Section:
    times, kinds, amounts = _times(ds), _first_of_each_status(ds), Amounts(ds)
    kind = "period" if "energy_mwh" in ds else "market"
    said = [f"{good.sizes['time']:,} of {counted(len(times), kind)} {span(ds)} were solved."]
    if len(kinds) > 1:
        said.append("The totals leave out the rest.")
    cost, gain = (amounts.one(total(good, good[name]).sum(), 0) for name in ("cost", "gain"))
    hours = f"{durations_h(good).sum():,g}"
    said.append(f"Over {hours} h they cost {cost} $, and trade saved {gain} $.")
    lost = amounts.one(total(good, good["unserved_mw"]).sum(), 1) if "unserved_mw" in ds else ""
    if lost.strip("0."):
        said.append(f"{lost} MWh of load went unserved, at the value of lost load.")
    names = {"status": kinds["status"], "first": kinds["time"]}
    return Section("Outcome", said, tabled(names, {"markets": kinds["count"]}, 0))


def _gains(ds: xr.Dataset, good: xr.Dataset) -> Section:
    if "gain" not in ds:
        return NO_SETTLEMENT
    names = ("cost_with_trade", "payment", "gain", "congestion_rent")
    columns = {name.replace("_", " "): Amounts(ds)(total(good, good[name]), 0) for name in names}
    columns["gain"][good["gain"].isnull().all("time").values] = "n/a"
    needs_trade = ~good["feasible_without_trade"] & (good["shortfall_without_trade_mw"] != 0)
    columns["hours that need trade"] = _hours(total(good, needs_trade).values)
    said = (
        "In $. If an area can't do without trade in some period of a market, that market adds "
        "nothing to its gain."
    )
    return Section("Gains", [said, TIE_FLOWS_HELD], tabled({"area": ds["area"]}, columns, 0))


def _hours(values: Array) -> Array:
    return np.array([f"{hours:,g}" for hours in values], object)


def _ties(ds: xr.Dataset, good: xr.Dataset) -> Section:
    order = np.argsort(-congested_hours(good).sum(axis=0), kind="stable")
    good, amounts = good.isel(tie=order), Amounts(ds)
    forward, back = congested_hours(good)
    columns = {
        "hours full, forward": _hours(forward),
        "hours full, back": _hours(back),
        "mean flow MW": amounts(mean(good, good["tie_flow_mw"])),
        "limit MW": amounts(good["tie_limit_mw"]),
        "mean capacity price": mean(good, good["capacity_price"]),
    }
    return Section("Ties", ["Capacity prices are in $/MWh."], tabled(tie_labels(good), columns))


def _prices(ds: xr.Dataset, good: xr.Dataset) -> Section:
    prices = xr.DataArray(area_prices(good), dims=("time", "area"))
    columns = {
        "lowest": prices.to_pandas().min(),
        "mean": mean(good, prices),
        "highest": prices.to_pandas().max(),
        "mean reliability price": mean(good, good["reliability_price"]),
    }
    said = "In $/MWh, weighted by demand within each area."
    return Section("Prices", [said], tabled({"area": ds["area"]}, columns))


def _dispatch(ds: xr.Dataset, good: xr.Dataset) -> Section:
    good = good.isel(
        unit=np.argsort(-total(good, abs(good["p_mw"])).values.round(6), kind="stable")
    )
    amounts, p = Amounts(ds), good["p_mw"]
    columns = {
        "day-ahead MWh": amounts(total(good, good["day_ahead_p_mw"]), 0),
        "intraday MWh": amounts(total(good, p), 0),
        "lowest MW": amounts(p.to_pandas().min(), 1),
        "highest MW": amounts(p.to_pandas().max(), 1),
    }
    said = "Injections, with the units that ran most first."
    return Section("Dispatch", [said], tabled(unit_labels(good), columns), is_detail=True)


def _storage(ds: xr.Dataset, good: xr.Dataset) -> Section:
    if not (ds.sizes.get("storage") and good.sizes["time"]):
        return Section("Storage")
    amounts, units = Amounts(ds), good.sel(unit=ds["storage"].values)
    price = good["price"].sel(bus=units["unit_bus"].values).values
    columns = {
        "size MWh": amounts(ds["max_energy_mwh"], 1),
        "taken MWh": amounts(total(good, -units["p_mw"].clip(max=0)), 1),
        "given MWh": amounts(total(good, units["p_mw"].clip(min=0)), 1),
        "at the end MWh": amounts(good["energy_mwh"][-1], 1),
        "earned $": amounts(total(good, units["p_mw"] * price), 0),
    }
    said = "What a store earns is its power at the intraday prices of its bus."
    return Section("Storage", [said], tabled(unit_labels(units), columns))


def _reliability(ds: xr.Dataset, good: xr.Dataset) -> Section:
    amounts = Amounts(ds)
    columns = {
        "mean reserve MW": amounts(mean(good, good["reserve_mw"]), 1),
        "mean needed MW": amounts(mean(good, good["required_reserve_mw"]), 1),
        "largest shortfall MW": amounts(ds["shortfall_mw"].max("time"), 1),
    }
    said = "Every market that was solved met its reserve."
    return Section("Reliability", [said], tabled({"area": ds["area"]}, columns))


def _convergence(_: xr.Dataset, good: xr.Dataset) -> Section:
    rounds = good["rounds"].values
    if not rounds.size:
        return Section("Convergence", ["No market was solved."])
    if not rounds.any():
        return Section("Convergence", ["There were no rounds."])
    return Section(
        "Convergence",
        [f"A market took {rounds.mean():.1f} rounds on average, and at most {rounds.max()}."],
    )
