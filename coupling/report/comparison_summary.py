"""A comparison of designs in words and tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.report.measures import compared, mean, total
from coupling.report.series_summary import span
from coupling.report.wording import Section, counted, number, tabled


def comparison_sections(ds: xr.Dataset) -> list[Section]:
    warnings = Section("Warnings", str(ds["warnings"].item()).splitlines(), is_alert=True)
    row_count = ds.sizes["design"] * ds.sizes["area"]
    by_design = (
        replace(section, rows_shown=row_count)
        for section in (_designs(ds), *_control(ds), *_realised(ds), _areas(ds))
    )
    return [warnings, *by_design, _domain(ds)]


def _units(ds: xr.Dataset) -> tuple[str, str]:
    return ("$", "MWh") if "time" in ds.dims else ("$/h", "MW")


def _designs(ds: xr.Dataset) -> Section:
    money, power = _units(ds)
    markup = f", at a markup of {ds.attrs['markup']:g} $/MWh" * bool(ds.attrs["markup"])
    sentences = [
        f"Trade can save {number(compared(ds, ds['attainable_gain']))} {money}.",
        "The share is how much of that a design saves. A zonal market ignores the lines inside an "
        "area, so its schedule looks cheaper than it turns out to be. The cost is that after "
        f"{ds.attrs['redispatch']} redispatch, which makes the schedule fit the grid{markup}.",
        *_losses(ds),
    ]
    if "time" in ds.dims:
        periods = counted(ds.sizes["time"], "period")
        sentences.append(
            f"Totals are over {int(ds['is_compared'].sum()):,} of {periods} {span(ds)}."
        )
    if ds.attrs.get("own_day_ahead"):
        sentences.append(
            "The zonal designs and CTS have cleared the day-ahead market in their own way too."
        )
    if "design" in ds["area_risk"].dims:
        sentences.append("A design with a reserve of its own may save more than trade alone can.")
    sentences.append(
        "No trade here means net exports held: flows may still shift from one tie to another. "
        "A single run holds each tie's flow instead, so the saving that it shows can be larger."
    )
    columns = {
        f"market cost {money}": compared(ds, ds["market_cost"]),
        f"cost {money}": compared(ds, ds["cost"]),
        "share %": 100 * ds["gain_share"],
        f"redispatch {power}": compared(ds, ds["redispatch_mw"]),
        "countertrade": compared(ds, ds["countertrade_mw"]),
        f"rent {money}": compared(ds, ds["market_congestion_rent"]),
    }
    return Section("Designs", sentences, tabled({"design": ds["design"]}, columns, _digits(ds)))


def _losses(ds: xr.Dataset) -> list[str]:
    """In money, since a share of a small gain can be thousands of percent."""
    share = ds["gain_share"].to_series().sort_values()
    gain, money = float(compared(ds, ds["attainable_gain"])), _units(ds)[0]
    losses = [
        f"{design} {number(-own * gain, _digits(ds))} {money}"
        for design, own in share[share < -0.005].items()
    ]
    sentence = f"A share below 0 is a loss against no trade: {listed(losses, 5)}."
    return [sentence] * bool(losses)


def _digits(ds: xr.Dataset) -> int:
    return 0 if compared(ds, abs(ds["cost"])).max() >= 1e4 else 2


def _control(ds: xr.Dataset) -> list[Section]:
    if "control_cost" not in ds:
        return []
    money, cost, control = _units(ds)[0], compared(ds, ds["cost"]), compared(ds, ds["control_cost"])
    columns = {
        f"cost {money}": cost,
        f"in the control {money}": control,
        f"due to the update {money}": cost - control,
    }
    sentence = (
        "In the control, the day-ahead forecast never changes. What designs differ by there is not "
        "due to how they trade on later forecasts. The last column is."
    )
    return [Section("Control", [sentence], tabled({"design": ds["design"]}, columns, _digits(ds)))]


def _realised(ds: xr.Dataset) -> list[Section]:
    if "realised_cost" not in ds:
        return []
    columns: dict[str, Any] = {"cost $": compared(ds, ds["realised_cost"])}
    for name, heading in (("realised_unserved_mw", "unserved"), ("curtailed_mw", "curtailed")):
        columns[f"{heading} {_units(ds)[1]}"] = compared(ds, ds[name].sum("area", skipna=False))
    shortfall_percent = 100 * ds["shortfall_frequency"].transpose("design", "area").values
    columns["reserve short, % by area"] = np.array(
        [" / ".join(number(percent, 1) for percent in by_area) for by_area in shortfall_percent],
        object,
    )
    method = "The same redispatch on the actual load and wind, with no reserve left to hold."
    if "realised_area_cost" in ds:
        method = f"The actual load and wind, met in real time by {ds.attrs['balancing']} balancing."
    risks = [
        " / ".join(f"{100 * risk:g}" for risk in row) for row in np.atleast_2d(ds["area_risk"])
    ]
    promised = f"{risks[0]} % of the time"
    if len(set(risks)) > 1:
        columns["promised"], promised = np.array(risks, object), "the table says"
    if "realised_area_cost" in ds and "design" in ds["area_risk"].dims:
        method = method[:-1] + ", unless a design has its own."
    sentence = (
        f"{method} The areas promised that their reserve would fall short no more than {promised}."
    )
    return [
        Section("What happened", [sentence], tabled({"design": ds["design"]}, columns, _digits(ds)))
    ]


def _areas(ds: xr.Dataset) -> Section:
    names = {"export MW": "export_mw", "after redispatch": "final_export_mw"}
    names |= {"price $/MWh": "zonal_price", "cost $/h": "area_cost"}
    rows = ds[list(names.values())]
    if is_timed := "time" in ds.dims:
        rows = rows.map(lambda values: mean(ds, values))
    rows = rows.stack(row=("design", "area"))
    table = tabled(
        {dim: rows[dim] for dim in ("design", "area")},
        {heading: rows[name] for heading, name in names.items()},
    )
    sentence = "Each market's exports and prices" + ", as means over time" * is_timed + "."
    return Section("Areas", [sentence], table, is_detail=True)


def _domain(ds: xr.Dataset) -> Section:
    if "domain" not in ds.dims:
        return Section("Domain")
    price = ds["shadow_price"].fillna(0)
    columns = {"margin MW": ds["ram_mw"], "price $/MWh": price}
    if "time" in ds.dims:
        columns = {"hours": total(ds, 1.0 * (price > 0)), "mean price $/MWh": mean(ds, price)}
    dims = "domain", "element", "direction"
    rows = xr.Dataset(columns).stack(row=dims)
    mean_price = rows[list(columns)[-1]].values
    rows = rows.isel(row=np.argsort(-mean_price, kind="stable")[: (mean_price > 1e-6).sum()])
    sentence = (
        "These branches limit the flow-based market. The margin is their room for trade."
        if rows.sizes["row"]
        else "No branch limits the flow-based market."
    )
    table = tabled({dim: rows[dim] for dim in dims}, {name: rows[name] for name in columns})
    return Section("Domain", [sentence], table)
