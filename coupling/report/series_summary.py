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
    AmountFormat,
    Section,
    counted,
    tabled,
    tie_labels,
    unit_labels,
)

_MOST_WARNINGS = 8


def series_sections(ds: xr.Dataset) -> list[Section]:
    cleared = solved(ds, "A summary")
    return [
        _warnings(ds),
        _outcome(ds, cleared),
        *totals_over_time(ds, cleared),
        _reliability(ds, cleared),
        _convergence(cleared),
    ]


def totals_over_time(ds: xr.Dataset, cleared: xr.Dataset) -> list[Section]:
    """`cleared` holds those periods of `ds` that were solved."""
    return [
        section(ds, cleared) for section in (_gains, ties_over_time, _prices, _dispatch, _storage)
    ]


def _time_labels(ds: xr.Dataset) -> pd.Index:
    times = local_times(ds)
    return (
        times.strftime("%Y-%m-%d %H:%M") if times.dtype.kind == "M" else "hour " + times.astype(str)
    )


def span(ds: xr.Dataset) -> str:
    times = _time_labels(ds)
    return f"from {times[0]} to {times[-1]}{f' ({zone_of(ds)})' * bool(zone_of(ds))}"


def _first_of_each_status(ds: xr.Dataset) -> pd.DataFrame:
    rows = pd.DataFrame({"time": _time_labels(ds), "status": ds["status"], "reason": ds["reason"]})
    rows["count"] = rows.groupby("status")["status"].transform("size")
    return rows.drop_duplicates("status").sort_values("status", key=lambda status: status != "ok")


def _warnings(ds: xr.Dataset) -> Section:
    sentences = [
        f"The status is {first.status} in {counted(first.count, 'market')}, first at {first.time}: "
        f"{first.reason}"
        for first in _first_of_each_status(ds).itertuples()
        if first.status != "ok"
    ]
    sentences += _warnings_by_kind(ds)
    if (left_out := len(sentences) - _MOST_WARNINGS) > 0:
        sentences[_MOST_WARNINGS:] = [f"`warnings` in the dataset has {left_out} more kinds."]
    return Section("Warnings", sentences, is_alert=True)


def _warnings_by_kind(ds: xr.Dataset) -> list[str]:
    """Each kind once. Lines are of one kind if they begin alike, apart from their numbers."""
    texts = ds["warnings"].values if "warnings" in ds else np.zeros(0, str)
    in_all_markets = set.intersection(*(set(text.splitlines()) for text in {*texts} or {""}))
    by_kind: dict[str, list[tuple[str, str]]] = {}
    for time, text in zip(_time_labels(ds), texts, strict=False):
        for line in text.splitlines():
            kind = line if line in in_all_markets else re.sub(r"[\d.,]+", "", line)[:40]
            by_kind.setdefault(kind, []).append((time, line))
    sentences = []
    for kind, occurrences in by_kind.items():
        time, line = occurrences[0]
        when = f"In {counted(len(occurrences), 'market')}, first at {time}: "
        sentences.append(line if kind in in_all_markets else when + line)
    return sentences


def _outcome(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    times, statuses, amounts = _time_labels(ds), _first_of_each_status(ds), AmountFormat(ds)
    noun = "period" if "energy_mwh" in ds else "market"
    sentences = [
        f"{cleared.sizes['time']:,} of {counted(len(times), noun)} {span(ds)} were solved."
    ]
    if len(statuses) > 1:
        sentences.append("The totals leave out the rest.")
    cost, gain = (amounts.text(total(cleared, cleared[name]).sum(), 0) for name in ("cost", "gain"))
    hours = f"{durations_h(cleared).sum():,g}"
    sentences.append(f"Over {hours} h they cost {cost} $, and trade saved {gain} $.")
    unserved = (
        amounts.text(total(cleared, cleared["unserved_mw"]).sum(), 1) if "unserved_mw" in ds else ""
    )
    if unserved.strip("0."):
        sentences.append(f"{unserved} MWh of load went unserved, at the value of lost load.")
    names = {"status": statuses["status"], "first": statuses["time"]}
    return Section("Outcome", sentences, tabled(names, {"markets": statuses["count"]}, 0))


def _gains(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    if "gain" not in ds:
        return NO_SETTLEMENT
    names = ("cost_with_trade", "payment", "gain", "congestion_rent")
    columns = {
        name.replace("_", " "): AmountFormat(ds).column(total(cleared, cleared[name]), 0)
        for name in names
    }
    columns["gain"][cleared["gain"].isnull().all("time").values] = "n/a"
    needs_trade = ~cleared["feasible_without_trade"] & (cleared["shortfall_without_trade_mw"] != 0)
    columns["hours that need trade"] = _hours_column(total(cleared, needs_trade).values)
    sentence = (
        "In $. If an area can't do without trade in some period of a market, that market adds "
        "nothing to its gain."
    )
    return Section("Gains", [sentence, TIE_FLOWS_HELD], tabled({"area": ds["area"]}, columns, 0))


def _hours_column(values: Array) -> Array:
    return np.array([f"{hours:,g}" for hours in values], object)


def ties_over_time(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    order = np.argsort(-congested_hours(cleared).sum(axis=0), kind="stable")
    cleared, amounts = cleared.isel(tie=order), AmountFormat(ds)
    (forward, back), limit_mw = congested_hours(cleared), cleared["tie_limit_mw"]
    columns = {
        "hours full, forward": _hours_column(forward),
        "hours full, back": _hours_column(back),
        "mean flow MW": amounts.column(mean(cleared, cleared["tie_flow_mw"])),
        "limit MW": amounts.column(limit_mw.max("time") if limit_mw.ndim > 1 else limit_mw),
        "mean capacity price": mean(cleared, cleared["capacity_price"]),
    }
    return Section("Ties", ["Capacity prices are in $/MWh."], tabled(tie_labels(cleared), columns))


def _prices(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    prices = xr.DataArray(area_prices(cleared), dims=("time", "area"))
    columns = {
        "lowest": prices.to_pandas().min(),
        "mean": mean(cleared, prices),
        "highest": prices.to_pandas().max(),
        "mean reliability price": mean(cleared, cleared["reliability_price"]),
    }
    sentence = "In $/MWh, weighted by demand within each area."
    return Section("Prices", [sentence], tabled({"area": ds["area"]}, columns))


def _dispatch(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    cleared = cleared.isel(
        unit=np.argsort(-total(cleared, abs(cleared["p_mw"])).values.round(6), kind="stable")
    )
    amounts, p_mw = AmountFormat(ds), cleared["p_mw"]
    columns = {
        "day-ahead MWh": amounts.column(total(cleared, cleared["day_ahead_p_mw"]), 0),
        "intraday MWh": amounts.column(total(cleared, p_mw), 0),
        "lowest MW": amounts.column(p_mw.to_pandas().min(), 1),
        "highest MW": amounts.column(p_mw.to_pandas().max(), 1),
    }
    sentence = "Injections, with the units that ran most first."
    return Section("Dispatch", [sentence], tabled(unit_labels(cleared), columns), is_detail=True)


def _storage(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    if not (ds.sizes.get("storage") and cleared.sizes["time"]):
        return Section("Storage")
    amounts, units = AmountFormat(ds), cleared.sel(unit=ds["storage"].values)
    price = cleared["price"].sel(bus=units["unit_bus"].values).values
    columns = {
        "size MWh": amounts.column(ds["max_energy_mwh"], 1),
        "taken MWh": amounts.column(total(cleared, -units["p_mw"].clip(max=0)), 1),
        "given MWh": amounts.column(total(cleared, units["p_mw"].clip(min=0)), 1),
        "at the end MWh": amounts.column(cleared["energy_mwh"][-1], 1),
        "earned $": amounts.column(total(cleared, units["p_mw"] * price), 0),
    }
    sentence = "What a store earns is its power at the intraday prices of its bus."
    return Section("Storage", [sentence], tabled(unit_labels(units), columns))


def _reliability(ds: xr.Dataset, cleared: xr.Dataset) -> Section:
    amounts = AmountFormat(ds)
    columns = {
        "mean reserve MW": amounts.column(mean(cleared, cleared["reserve_mw"]), 1),
        "mean needed MW": amounts.column(mean(cleared, cleared["required_reserve_mw"]), 1),
        "largest shortfall MW": amounts.column(ds["shortfall_mw"].max("time"), 1),
    }
    sentence = "Every market that was solved met its reserve."
    if "reserve_up_mw" in ds:  # none is scheduled
        del columns["mean reserve MW"]
        sentence = "Every market that was solved holds room for its calls, but for any unmet MW."
    return Section("Reliability", [sentence], tabled({"area": ds["area"]}, columns))


def _convergence(cleared: xr.Dataset) -> Section:
    rounds = cleared["rounds"].values
    if not rounds.size:
        return Section("Convergence", ["No market was solved."])
    if not rounds.any():
        return Section("Convergence", ["There were no rounds."])
    return Section(
        "Convergence",
        [f"A market took {rounds.mean():.1f} rounds on average, and at most {rounds.max()}."],
    )
