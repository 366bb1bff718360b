"""A result in words and tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.labelled import Array
from coupling.report.comparison_summary import comparison_sections
from coupling.report.measures import CONGESTED_PRICE, area_prices, mean, total
from coupling.report.security_summary import security_sections
from coupling.report.series_summary import series_sections, span, totals_over_time
from coupling.report.wording import (
    NO_SETTLEMENT,
    TIE_FLOWS_HELD,
    Amounts,
    Section,
    counted,
    number,
    tabled,
    tie_labels,
    unit_labels,
)
from coupling.results.schema import RELIABILITY

_SUMMED = ("cost", "day_ahead_cost", "central_cost", "cost_without_trade", "gain", "unserved_mw")
_AVERAGED = ("export_mw", "reserve_mw", "required_reserve_mw")
_WIDE = 0.01  # a range of valid prices, as a share of the mean price


def market_sections(ds: xr.Dataset) -> list[Section]:
    """One market: the outcome first, and then the detail."""
    parts = _warnings, _outcome, _gains, _ties, _prices, _dispatch, _reliability, _convergence
    return [part(ds) for part in parts]


def linked_sections(ds: xr.Dataset) -> list[Section]:
    """One market of several periods: its totals, and each area's reliability at its worst."""
    timed = [name for name in _SUMMED if name in ds]
    totals = {name: total(ds, ds[name]).where(ds[name].notnull().all("time")) for name in timed}
    whole = ds.assign(totals)
    if "gain" in ds:
        whole["feasible_without_trade"] = ds["feasible_without_trade"].all("time")
    outcome = _outcome(whole, "$", "MWh")
    outcome.sentences.insert(
        0, f"One market links {counted(len(ds['time']), 'period')} {span(ds)}."
    )
    means = {name: mean(ds, ds[name]) for name in _AVERAGED}
    reliability = _reliability(_least_reliable(ds).assign(means))
    reliability.sentences.append("MW are means over time; chances are of the worst period.")
    return [_warnings(ds), outcome, *totals_over_time(ds, ds), reliability, _convergence(ds)]


def _least_reliable(ds: xr.Dataset) -> xr.Dataset:
    """With each area's stress test of its worst period alone."""
    if "shortfall_probability" not in ds or "time" not in ds.dims:
        return ds
    when = ds["shortfall_probability"].argmax("time")
    return ds.assign({name: ds[name].isel(time=when, drop=True) for name in RELIABILITY})


def _outcome(ds: xr.Dataset, money: str = "$/h", power: str = "MW") -> Section:
    amounts = Amounts(ds)
    mechanism, rounds = ds.attrs.get("mechanism", "chosen"), counted(ds["rounds"], "round")
    if mechanism == "central":
        said = ["One operator cleared all areas together: this is the benchmark."]
    elif ds["converged"]:
        said = [f"The areas agreed after {rounds} of the {mechanism} mechanism."]
    elif ds["feasible"]:
        said = [
            f"NOT CONVERGED after {rounds}: this is the best agreed schedule so far, and its "
            "prices are provisional."
        ]
    elif ds.get("outage_overload_mw", xr.DataArray(0)).max() > 0:
        said = [f"NOT CONVERGED after {rounds}: this is no secure schedule."]
    else:
        said = [
            f"NOT CONVERGED after {rounds}: the areas still differ by "
            f"{float(ds['mismatch_mw']):.3g} MW, so this is no feasible schedule."
        ]
    costs: dict[str, Any] = {"day-ahead, without reserve": ds["day_ahead_cost"]}
    if "gain" in ds and ds["feasible_without_trade"].all():
        costs["intraday, without trade (tie flows held)"] = ds["cost_without_trade"].sum()
        if ds["feasible"]:
            said.append(f"Trade saves them {amounts.one(ds['gain'].sum())} {money} together.")
    elif "gain" in ds:
        needy = _areas(ds, ~ds["feasible_without_trade"].values)
        said.append(f"Without trade there is no feasible schedule in {needy}.")
    if (unserved := amounts.one(ds.get("unserved_mw", xr.DataArray(0.0)).sum())).strip("0."):
        said.append(f"{unserved} {power} of load go unserved, at the value of lost load.")
    costs["intraday, this result"] = ds["cost"]
    if "central_cost" in ds and mechanism != "central":
        costs["intraday, central benchmark"] = central = float(ds["central_cost"])
        excess = float(ds["cost"]) - central
        share = 100 * abs(excess) / (abs(central) or 1.0)
        said.append(
            "The cost is the central benchmark's, to the cent."
            if abs(excess) < 0.005
            else (
                f"The cost is {number(abs(excess))} {money} ({share:.2g} %) "
                f"{'above' if excess > 0 else 'below'} the central benchmark's."
            )
        )
    table = tabled({"cost": list(costs)}, {money: amounts([float(own) for own in costs.values()])})
    return Section("Outcome", said, table)


def market_warnings(ds: xr.Dataset) -> list[str]:
    """Those that one market holds, and what its stress test shows."""
    said = [str(ds[name].item()) for name in ("reason", "warnings") if name in ds]
    lines = [line for text in said for line in text.splitlines()]
    return lines + _undeliverable(_least_reliable(ds))


def _warnings(ds: xr.Dataset) -> Section:
    return Section("Warnings", market_warnings(ds), is_alert=True)


def _dispatch(ds: xr.Dataset) -> Section:
    change, amounts = ds["p_mw"] - ds["day_ahead_p_mw"], Amounts(ds)
    ds = ds.assign(change=change).isel(
        unit=np.argsort(-np.abs(change.values).round(6), kind="stable")
    )
    powers = {"day-ahead": "day_ahead_p_mw", "intraday": "p_mw", "change": "change"}
    powers |= {"least": "min_p_mw", "most": "max_p_mw"}
    columns = {heading: amounts(ds[name], 1) for heading, name in powers.items()}
    columns["price $/MWh"] = ds["price"].sel(bus=ds["unit_bus"].values).values
    said = "Injections in MW, with the units that moved most first."
    return Section("Dispatch", [said], tabled(unit_labels(ds), columns), is_detail=True)


def _gains(ds: xr.Dataset) -> Section:
    if "gain" not in ds:
        return NO_SETTLEMENT
    said = [
        "In $/h. An area's gain is what it saves in generation plus what it is paid.",
        TIE_FLOWS_HELD,
    ]
    for area, fine, short in zip(
        *(ds[n].values for n in ("area", "feasible_without_trade", "shortfall_without_trade_mw")),
        strict=True,
    ):
        if not fine:
            why = (
                "is infeasible"
                if np.isnan(short)
                else f"misses its reserve by {Amounts(ds).one(short)} MW"
            )
            said.append(f"Without trade, area {area} {why}, so its gain has no price.")
    columns = {
        "cost alone": ds["cost_without_trade"],
        "cost with trade": ds["cost_with_trade"],
        "payment": ds["payment"],
        "gain": ds["gain"],
        "congestion rent": ds["congestion_rent"],
    }
    money = {heading: Amounts(ds)(values) for heading, values in columns.items()}
    return Section("Gains", said, tabled({"area": ds["area"]}, money))


def _ties(ds: xr.Dataset) -> Section:
    if not ds.sizes["tie"]:
        return Section("Ties", ["There are no ties, so nothing is traded."])
    congested = int((ds["capacity_price"] > CONGESTED_PRICE).sum())
    said = (
        f"{congested} of {counted(ds.sizes['tie'], 'tie')} {'is' if congested == 1 else 'are'} "
        "congested."
    )
    order = ds.isel(tie=np.argsort(-ds["capacity_price"].values.round(3), kind="stable"))
    amounts = Amounts(ds)
    columns: dict[str, Any] = {
        "day-ahead": amounts(order["day_ahead_tie_flow_mw"]),
        "flow": amounts(order["tie_flow_mw"]),
        "limit": amounts(order["tie_limit_mw"]),
        "capacity price": order["capacity_price"],
    }
    if "central_capacity_price" in ds:
        columns["central capacity price"] = order["central_capacity_price"]
    return Section(
        "Ties",
        [f"{said} Flows are in MW, and prices in $/MWh."],
        tabled(tie_labels(order), columns),
    )


def _prices(ds: xr.Dataset) -> Section:
    by_area = ds["price"].to_series().groupby(ds["bus_area"].values)
    columns = {
        "lowest": by_area.min()[ds["area"].values],
        "mean": area_prices(ds),
        "highest": by_area.max()[ds["area"].values],
        "reliability price": ds["reliability_price"],
    }
    if "central_reliability_price" in ds:
        columns["central reliability price"] = ds["central_reliability_price"]
    said = (
        "In $/MWh. The mean is weighted by demand. The reliability price is the cost of one more "
        "MW of reserve."
    )
    return Section("Prices", [said, *_wide_ranges(ds)], tabled({"area": ds["area"]}, columns))


def _wide_ranges(ds: xr.Dataset) -> list[str]:
    """A caution, where the audit found an area's mean price to be far from unique."""
    if "price_range_low" not in ds:
        return []
    low, high = ds["price_range_low"].values, ds["price_range_high"].values
    wide = high - low > _WIDE * np.abs(ds["price"]).mean().item() + 1e-9
    ranges = listed(
        f"from {a:z,.2f} to {b:z,.2f} in area {area}"
        for area, a, b in zip(ds["area"].values[wide], low[wide], high[wide], strict=True)
    )
    said = (
        f"The prices are not unique: the mean could as well be anything {ranges}. Another "
        "mechanism or start may give other prices, and other gains with them."
    )
    return [said] * bool(wide.any())


def _reliability(ds: xr.Dataset) -> Section:
    amounts = Amounts(ds)
    columns: dict[str, Any] = {
        "export MW": amounts(ds["export_mw"], 1),
        "reserve MW": amounts(ds["reserve_mw"], 1),
        "needed MW": amounts(ds["required_reserve_mw"], 1),
        "risk %": 100 * ds["area_risk"],
    }
    if "shortfall_probability" not in ds:
        return Section(
            "Reliability",
            ["This file holds no stress test."],
            tabled({"area": ds["area"]}, columns),
        )
    chance, low, high = (100 * ds[f"shortfall_probability{end}"] for end in ("", "_low", "_high"))
    for scope, heading in (("total", "short in total %"), ("network", "short on the grid %")):
        parts = (each.sel(scope=scope).values for each in (chance, low, high))
        columns[heading] = np.array(
            [f"{p:.1f} ({a:.1f}-{b:.1f})" for p, a, b in zip(*parts, strict=True)], object
        )
    said = [
        f"How often each area fell short in {int(ds.attrs['samples']):,} drawn demands, with "
        f"{100 * ds.attrs['confidence']:g} % confidence intervals: in total, and within the "
        "grid's limits."
    ]
    if _undeliverable(ds) and ds.attrs.get("reserve") != "deliverable":
        said.append("Deliverable reserve (--reserve deliverable) plans for the grid's limits.")
    return Section("Reliability", said, tabled({"area": ds["area"]}, columns, 1))


def _undeliverable(ds: xr.Dataset) -> list[str]:
    """A warning, if the stress test shows beyond doubt that the grid breaks an area's promise."""
    if "shortfall_probability" not in ds:
        return []
    promised = np.maximum(ds["area_risk"], ds["shortfall_probability_high"].sel(scope="total"))
    worse = (ds["shortfall_probability_low"].sel(scope="network") > promised).values
    said = (
        f"The reserve of {_areas(ds, worse)} is less reliable than promised, as the grid can't "
        "carry it to the loads."
    )
    return [said] * bool(worse.any())


def _areas(ds: xr.Dataset, chosen: Array) -> str:
    return f"area{'s' * bool(chosen.sum() > 1)} {listed(ds['area'].values[chosen])}"


def _convergence(ds: xr.Dataset) -> Section:
    said = []
    if ds["rounds"]:
        said.append(
            f"{counted(ds['rounds'], 'round')}, {counted(ds['local_solves'], 'local solve')} and "
            f"{int(ds['bytes_exchanged']) / 1000:,.1f} kB left a mismatch of "
            f"{float(ds['mismatch_mw']):.2g} MW."
        )
        if np.isfinite(ds["gap"]):
            said.append(
                "The areas' own bound proves the cost within "
                f"{max(float(ds['gap']), 1e-9):.1e} of the optimum, relatively."
            )
    if "passed" in ds:
        failed = listed(
            str(name).replace("_", " ") for name in ds["check"].values[~ds["check_passed"].values]
        )
        kind = (
            "an equilibrium, but not an efficient one"
            if ds["is_equilibrium"] and not ds["is_efficient"]
            else "not shown to be an efficient equilibrium"
        )
        said.append(
            "The audit passed: this is an efficient equilibrium."
            if ds["passed"]
            else f"The audit failed on {failed}: this is {kind}."
        )
    return Section("Convergence", said or ["There were no rounds."])


def sections(ds: xr.Dataset) -> list[Section]:
    if "design_kind" in ds.coords:
        return [section for section in comparison_sections(ds) if section.sentences]
    over_time = series_sections if "status" in ds else linked_sections
    every = over_time(ds) if "time" in ds.dims else market_sections(ds)
    after = 1 + [section.title for section in every].index("Outcome")
    every[after:after] = security_sections(ds)
    return [section for section in every if section.sentences]


def headline(ds: xr.Dataset) -> str:
    sizes = ", ".join(counted(ds.sizes[dim], dim) for dim in ("area", "tie", "unit"))
    first = (
        f"{ds.sizes['bus']:,} buses" if "bus" in ds.dims else counted(ds.sizes["design"], "design")
    )
    return f"{ds.attrs.get('network') or 'Unnamed network'}: {first}, {sizes}"
