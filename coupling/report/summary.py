"""A result in words and tables."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.labelled import Array
from coupling.report.commitment_summary import commitment_sections
from coupling.report.comparison_summary import comparison_sections
from coupling.report.measures import CONGESTED_PRICE, area_prices, mean, total, without_noise
from coupling.report.options_summary import options_sections
from coupling.report.parts_summary import disclosure_sections, payments
from coupling.report.security_summary import security_sections
from coupling.report.series_summary import series_sections, span, ties_over_time, totals_over_time
from coupling.report.wording import (
    NO_SETTLEMENT,
    TIE_FLOWS_HELD,
    AmountFormat,
    Section,
    counted,
    number,
    tabled,
    tie_labels,
    unit_labels,
)
from coupling.results.schema import AREA_PART, RELIABILITY, TIES_PART

_SUMMED = ("cost", "day_ahead_cost", "central_cost", "cost_without_trade", "gain", "unserved_mw")
_AVERAGED = ("export_mw", "reserve_mw", "required_reserve_mw")
_WIDE_PRICE_RANGE = (
    0.01  # as a share of the mean price; a wider range of valid prices gets a caution
)


def market_sections(ds: xr.Dataset) -> list[Section]:
    """One market: the outcome first, and then the detail."""
    parts = _warnings, _outcome, _gains, _ties, _prices, _dispatch, _reliability, _convergence
    return [part(ds) for part in parts]


def linked_sections(ds: xr.Dataset) -> list[Section]:
    """One market of several periods: its totals, and each area's reliability at its worst."""
    summed = [name for name in _SUMMED if name in ds]
    totals = {name: total(ds, ds[name]).where(ds[name].notnull().all("time")) for name in summed}
    with_totals = ds.assign(totals)
    if "gain" in ds:
        with_totals["feasible_without_trade"] = ds["feasible_without_trade"].all("time")
    outcome = _outcome(with_totals, "$", "MWh")
    outcome.sentences.append(f"One market links {counted(len(ds['time']), 'period')} {span(ds)}.")
    means = {name: mean(ds, ds[name]) for name in _AVERAGED}
    reliability = _reliability(_least_reliable(ds).assign(means))
    reliability.sentences.append("MW are means over time; chances are of the worst period.")
    return [_warnings(ds), outcome, *totals_over_time(ds, ds), reliability, _convergence(ds)]


def ties_sections(ds: xr.Dataset) -> list[Section]:
    """The coordinator's result."""
    is_timed, sentences = "time" in ds.dims, [_how_rounds_ended(ds)]
    if is_timed:
        sentences.append(f"One market links {counted(len(ds['time']), 'period')} {span(ds)}.")
    names = ("day_ahead_total_cost", "total_cost") if is_timed else ("day_ahead_cost", "cost")
    costs = tabled(
        {"cost of all areas": [_day_ahead_name(ds), "intraday, this result"]},
        {"$" if is_timed else "$/h": AmountFormat(ds).column([ds[name] for name in names])},
    )
    ties = ties_over_time(ds, ds) if is_timed else _ties(ds)
    outcome = Section("Outcome", sentences, costs)
    opening = _warnings(ds), outcome, *commitment_sections(ds)
    return [*opening, payments(ds), ties, *options_sections(ds), _convergence(ds)]


def _least_reliable(ds: xr.Dataset) -> xr.Dataset:
    """The dataset with each area's stress test cut down to that area's worst period."""
    if "shortfall_probability" not in ds or "time" not in ds.dims:
        return ds
    worst_period = ds["shortfall_probability"].argmax("time")
    return ds.assign({name: ds[name].isel(time=worst_period, drop=True) for name in RELIABILITY})


def _day_ahead_name(ds: xr.Dataset) -> str:
    holds_options = "option_up_mw" in ds and "day_ahead_gap" in ds
    return "day-ahead, with options" if holds_options else "day-ahead, without reserve"


def _how_rounds_ended(ds: xr.Dataset) -> str:
    mechanism, rounds = ds.attrs.get("mechanism", "chosen"), counted(ds["rounds"], "round")
    if mechanism == "central":
        return "One operator cleared all areas together: this is the benchmark."
    if ds["converged"]:
        return f"The areas agreed after {rounds} of the {mechanism} mechanism."
    if "market_id" in ds.attrs and not (ds["rounds"] or ds["feasible"]):
        return "NOT CONVERGED: an operator fell silent, so this is only the day-ahead schedule."
    if ds["feasible"]:
        return (
            f"NOT CONVERGED after {rounds}: this is the best agreed schedule so far, and its "
            "prices are provisional."
        )
    if ds.get("outage_overload_mw", xr.DataArray(0)).max() > 0:
        return f"NOT CONVERGED after {rounds}: this is no secure schedule."
    return (
        f"NOT CONVERGED after {rounds}: the areas still differ by "
        f"{float(ds['mismatch_mw']):.3g} MW, so this is no feasible schedule."
    )


def _against_benchmark(cost: float, central_cost: float, money: str) -> str:
    excess = cost - central_cost
    if abs(excess) < 0.005:
        return "The cost is the central benchmark's, to the cent."
    percent = 100 * abs(excess) / (abs(central_cost) or 1.0)
    return (
        f"The cost is {number(abs(excess))} {money} ({percent:.2g} %) "
        f"{'above' if excess > 0 else 'below'} the central benchmark's."
    )


def _outcome(ds: xr.Dataset, money: str = "$/h", power: str = "MW") -> Section:
    amounts, sentences = AmountFormat(ds), [_how_rounds_ended(ds)]
    if is_one_area := ds.attrs.get("part") == AREA_PART:
        sentences.append(f"The figures are those of area {ds['area'].item()} alone.")
    costs: dict[str, xr.DataArray] = {_day_ahead_name(ds): ds["day_ahead_cost"]}
    if "gain" in ds and ds["feasible_without_trade"].all():
        costs["intraday, without trade (tie flows held)"] = ds["cost_without_trade"].sum()
        if ds["feasible"]:
            gain = f"{amounts.text(ds['gain'].sum())} {money}"
            saving = f"Intraday trade saves the areas {gain} together."
            if is_one_area:
                saving = f"Area {ds['area'].item()} gains {gain} by intraday trade."
            sentences.insert(0 if ds["converged"] else len(sentences), saving)
    elif "gain" in ds:
        infeasible_areas = _area_list(ds, ~ds["feasible_without_trade"].values)
        sentences.append(f"Without trade there is no feasible schedule in {infeasible_areas}.")
    if (unserved := amounts.text(ds.get("unserved_mw", xr.DataArray(0.0)).sum())).strip("0."):
        sentences.append(f"{unserved} {power} of load go unserved, at the value of lost load.")
    costs["intraday, this result"] = ds["cost"]
    if "central_cost" in ds and ds.attrs.get("mechanism") != "central":
        costs["intraday, central benchmark"] = ds["central_cost"]
        sentences.append(_against_benchmark(float(ds["cost"]), float(ds["central_cost"]), money))
    column = amounts.column([float(cost) for cost in costs.values()])
    return Section("Outcome", sentences, tabled({"cost": list(costs)}, {money: column}))


def market_warnings(ds: xr.Dataset) -> list[str]:
    """The warnings that one market holds, and any that its stress test gives."""
    texts = [str(ds[name].item()) for name in ("reason", "warnings") if name in ds]
    lines = [line for text in texts for line in text.splitlines()]
    return lines + _undeliverable(_least_reliable(ds))


def _warnings(ds: xr.Dataset) -> Section:
    return Section("Warnings", market_warnings(ds), is_alert=True)


def _dispatch(ds: xr.Dataset) -> Section:
    change, amounts = ds["p_mw"] - ds["day_ahead_p_mw"], AmountFormat(ds)
    ds = ds.assign(change=change).isel(
        unit=np.argsort(-np.abs(change.values).round(6), kind="stable")
    )
    powers = {"day-ahead": "day_ahead_p_mw", "intraday": "p_mw", "change": "change"}
    powers |= {"least": "min_p_mw", "most": "max_p_mw"}
    columns = {heading: amounts.column(ds[name], 1) for heading, name in powers.items()}
    columns["price $/MWh"] = ds["price"].sel(bus=ds["unit_bus"].values).values
    sentence = "Injections in MW, with the units that moved most first."
    return Section("Dispatch", [sentence], tabled(unit_labels(ds), columns), is_detail=True)


def _gains(ds: xr.Dataset) -> Section:
    if "gain" not in ds:
        return NO_SETTLEMENT
    sentences = [
        "In $/h. An area's gain is what it saves in generation plus what it is paid.",
        TIE_FLOWS_HELD,
        *["Each area then holds its own reserve too."] * ("reserve_up_mw" in ds),
    ]
    for area, is_feasible, shortfall in zip(
        *(
            ds[name].values
            for name in ("area", "feasible_without_trade", "shortfall_without_trade_mw")
        ),
        strict=True,
    ):
        if not is_feasible:
            reason = (
                "is infeasible"
                if np.isnan(shortfall)
                else f"misses its reserve by {AmountFormat(ds).text(shortfall)} MW"
            )
            sentences.append(f"Without trade, area {area} {reason}, so its gain has no price.")
    columns = {
        "cost alone": ds["cost_without_trade"],
        "cost with trade": ds["cost_with_trade"],
        "payment": ds["payment"],
        "gain": ds["gain"],
        "congestion rent": ds["congestion_rent"],
    }
    money = {heading: AmountFormat(ds).column(values) for heading, values in columns.items()}
    return Section("Gains", sentences, tabled({"area": ds["area"]}, money))


def _ties(ds: xr.Dataset) -> Section:
    if not ds.sizes["tie"]:
        return Section("Ties", ["There are no ties, so nothing is traded."])
    congested = int((ds["capacity_price"] > CONGESTED_PRICE).sum())
    sentence = (
        f"{congested} of {counted(ds.sizes['tie'], 'tie')} {'is' if congested == 1 else 'are'} "
        "congested."
    )
    dearest_first = ds.isel(tie=np.argsort(-ds["capacity_price"].values.round(3), kind="stable"))
    amounts = AmountFormat(ds)
    columns: dict[str, Any] = {
        "day-ahead": amounts.column(dearest_first["day_ahead_tie_flow_mw"]),
        "flow": amounts.column(dearest_first["tie_flow_mw"]),
        "limit": amounts.column(dearest_first["tie_limit_mw"]),
        "capacity price": dearest_first["capacity_price"],
    }
    if "central_capacity_price" in ds:
        columns["central capacity price"] = dearest_first["central_capacity_price"]
    return Section(
        "Ties",
        [f"{sentence} Flows are in MW, and prices in $/MWh."],
        tabled(tie_labels(dearest_first), columns),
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
    sentence = (
        "In $/MWh. The mean is weighted by demand. The reliability price is the cost of one more "
        "MW of reserve."
    )
    return Section("Prices", [sentence, *_wide_ranges(ds)], tabled({"area": ds["area"]}, columns))


def _wide_ranges(ds: xr.Dataset) -> list[str]:
    """A caution, where the audit found an area's mean price to be far from unique."""
    if "price_range_low" not in ds:
        return []
    low, high = ds["price_range_low"].values, ds["price_range_high"].values
    is_wide = high - low > _WIDE_PRICE_RANGE * np.abs(ds["price"]).mean().item() + 1e-9
    ranges = listed(
        f"from {lowest:z,.2f} to {highest:z,.2f} in area {area}"
        for area, lowest, highest in zip(
            ds["area"].values[is_wide], low[is_wide], high[is_wide], strict=True
        )
    )
    sentence = (
        f"The prices are not unique: the mean could as well be anything {ranges}. Another "
        "mechanism or start may give other prices, and other gains with them."
    )
    return [sentence] * bool(is_wide.any())


def _reliability(ds: xr.Dataset) -> Section:
    amounts = AmountFormat(ds)
    columns: dict[str, Any] = {
        "export MW": amounts.column(ds["export_mw"], 1),
        "reserve MW": amounts.column(ds["reserve_mw"], 1),
        "needed MW": amounts.column(ds["required_reserve_mw"], 1),
        "risk %": 100 * ds["area_risk"],
    }
    if "reserve_up_mw" in ds:  # none is scheduled
        del columns["reserve MW"]
    if "shortfall_probability" not in ds:
        return Section(
            "Reliability",
            ["This file holds no stress test."],
            tabled({"area": ds["area"]}, columns),
        )
    chance, low, high = (100 * ds[f"shortfall_probability{end}"] for end in ("", "_low", "_high"))
    headings = {"total": "short in total %", "network": "short on the grid %"}
    for scope, heading in (
        {"network": "loses load %"} if "expected_cost" in ds else headings
    ).items():
        estimates = (estimate.sel(scope=scope).values for estimate in (chance, low, high))
        columns[heading] = np.array(
            [
                f"{percent:.1f} ({lower:.1f}-{upper:.1f})"
                for percent, lower, upper in zip(*estimates, strict=True)
            ],
            object,
        )
    if "expected_cost" in ds:
        return Section("Reliability", _balanced_draws(ds), tabled({"area": ds["area"]}, columns, 1))
    sentences = [
        f"How often each area fell short in {int(ds.attrs['samples']):,} drawn demands, with "
        f"{100 * ds.attrs['confidence']:g} % confidence intervals: in total, and within the "
        "grid's limits."
    ]
    if _undeliverable(ds) and ds.attrs.get("reserve") != "deliverable":
        sentences.append(
            "Options (--reserve options) plan for the grid's limits, and so does deliverable "
            "reserve (--reserve deliverable)."
        )
    return Section("Reliability", sentences, tabled({"area": ds["area"]}, columns, 1))


def _balanced_draws(ds: xr.Dataset) -> list[str]:
    costs = [ds[f"expected_cost{end}"] for end in ("", "_low", "_high")]
    cost, low, high = (
        AmountFormat(ds).text(mean(ds, cost) if cost.dims else cost, 0) for cost in costs
    )
    return [
        f"How often each area lost load in {int(ds.attrs['samples']):,} draws under "
        f"{ds.attrs['draws_balanced']} balancing, with {100 * ds.attrs['confidence']:g} % "
        "confidence intervals.",
        f"With that lost load, the expected cost is {cost} $/h ({low} to {high}).",
    ]


def _undeliverable(ds: xr.Dataset) -> list[str]:
    """A warning, if the stress test shows beyond doubt that the grid breaks an area's promise."""
    if "shortfall_probability" not in ds or "expected_cost" in ds:
        return []
    promised = np.maximum(ds["area_risk"], ds["shortfall_probability_high"].sel(scope="total"))
    is_worse = (ds["shortfall_probability_low"].sel(scope="network") > promised).values
    sentence = (
        f"The reserve of {_area_list(ds, is_worse)} is less reliable than promised, as the "
        "grid can't carry it to the loads."
    )
    return [sentence] * bool(is_worse.any())


def _area_list(ds: xr.Dataset, is_listed: Array) -> str:
    return f"area{'s' * bool(is_listed.sum() > 1)} {listed(ds['area'].values[is_listed])}"


def _convergence(ds: xr.Dataset) -> Section:
    sentences = []
    if ds["rounds"]:
        solves = f", {counted(ds['local_solves'], 'local solve')}" if "local_solves" in ds else ""
        sentences.append(
            f"{counted(ds['rounds'], 'round')}{solves} and "
            f"{int(ds['bytes_exchanged']) / 1000:,.1f} kB left a mismatch of "
            f"{float(ds['mismatch_mw']):.2g} MW."
        )
        if np.isfinite(ds["gap"]):
            sentences.append(
                "The areas have proved that the cost exceeds the least possible "
                f"{'with these units on ' * ('day_ahead_gap' in ds)}"
                f"by a share of at most {max(float(ds['gap']), 1e-9):.1e}."
            )
    if ds.get("day_ahead_rounds", 0):
        rounds = counted(ds["day_ahead_rounds"], "round")
        sentences.append(f"Before that, the areas cleared the day-ahead market in {rounds}.")
    if "passed" in ds:
        failed = listed(
            str(name).replace("_", " ") for name in ds["check"].values[~ds["check_passed"].values]
        )
        verdict = (
            "an equilibrium, but not an efficient one"
            if ds["is_equilibrium"] and not ds["is_efficient"]
            else "not shown to be an efficient equilibrium"
        )
        proved = "no area could do better alone, and no schedule costs less."
        if "on" in ds:
            proved = (
                f"every unit keeps its rules. With these units on, {proved} The audit can't prove "
                "that no other commitment is cheaper, or that no unit would rather stop."
            )
        sentences.append(
            f"The audit passed: {proved}"
            if ds["passed"]
            else f"The audit failed on {failed}: this is {verdict}."
        )
    return Section("Convergence", sentences or ["There were no rounds."])


def sections(ds: xr.Dataset) -> list[Section]:
    ds = without_noise(ds)
    if "design_kind" in ds.coords:
        return [section for section in comparison_sections(ds) if section.sentences]
    if ds.attrs.get("part") == TIES_PART:
        return [section for section in ties_sections(ds) if section.sentences]
    over_time = series_sections if "status" in ds else linked_sections
    all_sections = over_time(ds) if "time" in ds.dims else market_sections(ds)
    position = 1 + [section.title for section in all_sections].index("Outcome")
    all_sections[position:position] = commitment_sections(ds) + security_sections(ds)
    position = 1 + [section.title for section in all_sections].index("Gains")
    all_sections[position:position] = options_sections(ds)
    return [section for section in all_sections + disclosure_sections(ds) if section.sentences]


def headline(ds: xr.Dataset) -> str:
    network, part = ds.attrs.get("network") or "Unnamed network", ds.attrs.get("part")
    if part == TIES_PART:
        return f"The ties of areas {listed(ds['area'].values)}"
    if part == AREA_PART:
        sizes = ", ".join(counted(ds.sizes[dim], dim) for dim in ("tie", "unit"))
        return f"{network}, area {ds['area'].item()}: {ds.sizes['bus']:,} buses, {sizes}"
    sizes = ", ".join(counted(ds.sizes[dim], dim) for dim in ("area", "tie", "unit"))
    first_count = (
        f"{ds.sizes['bus']:,} buses" if "bus" in ds.dims else counted(ds.sizes["design"], "design")
    )
    return f"{network}: {first_count}, {sizes}"
