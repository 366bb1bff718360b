"""A comparison of designs in words and tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from coupling.report.measures import compared, mean, total
from coupling.report.series_summary import span
from coupling.report.wording import Section, counted, number, tabled


def comparison_sections(ds: xr.Dataset) -> list[Section]:
    warnings = Section("Warnings", str(ds["warnings"].item()).splitlines(), is_alert=True)
    every_row = ds.sizes["design"] * ds.sizes["area"]
    by_design = (
        replace(s, rows_shown=every_row) for s in (_designs(ds), *_realised(ds), _areas(ds))
    )
    return [warnings, *by_design, _domain(ds)]


def _units(ds: xr.Dataset) -> tuple[str, str]:
    return ("$", "MWh") if "time" in ds.dims else ("$/h", "MW")


def _designs(ds: xr.Dataset) -> Section:
    (money, power), said = _units(ds), []
    if "time" in ds.dims:
        periods = counted(ds.sizes["time"], "period")
        said.append(f"Totals are over {int(ds['is_compared'].sum()):,} of {periods} {span(ds)}.")
    said.append(
        f"Trade can save {number(compared(ds, ds['attainable_gain']))} {money}, and the share is "
        "how much of that a design captures. Its market believes one cost, and "
        f"{ds.attrs['redispatch']} redispatch then makes the schedule fit the grid"
        + f", at a markup of {ds.attrs['markup']:g} $/MWh" * bool(ds.attrs["markup"])
        + "."
    )
    said.append(
        "No trade here means net exports held: flows may still shift from one tie to another. "
        "A single run holds each tie's flow instead, so the saving that it shows can be larger."
    )
    columns = {
        f"believed {money}": compared(ds, ds["market_cost"]),
        f"cost {money}": compared(ds, ds["cost"]),
        "share %": 100 * ds["gain_share"],
        f"redispatch {power}": compared(ds, ds["redispatch_mw"]),
        "countertrade": compared(ds, ds["countertrade_mw"]),
        f"rent {money}": compared(ds, ds["market_congestion_rent"]),
    }
    return Section("Designs", said, tabled({"design": ds["design"]}, columns, _digits(ds)))


def _digits(ds: xr.Dataset) -> int:
    return 0 if compared(ds, abs(ds["cost"])).max() >= 1e4 else 2


def _realised(ds: xr.Dataset) -> list[Section]:
    if "realised_cost" not in ds:
        return []
    columns: dict[str, Any] = {"cost $": compared(ds, ds["realised_cost"])}
    for name, heading in (("realised_unserved_mw", "unserved"), ("curtailed_mw", "curtailed")):
        columns[f"{heading} {_units(ds)[1]}"] = compared(ds, ds[name].sum("area", skipna=False))
    often = 100 * ds["shortfall_frequency"].transpose("design", "area").values
    columns["reserve short, % by area"] = np.array(
        [" / ".join(number(v, 1) for v in own) for own in often], object
    )
    promised = " / ".join(f"{100 * own:g}" for own in ds["area_risk"].values)
    said = (
        "The same redispatch on the actual load and wind, with no reserve left to hold. The areas "
        f"promised that their reserve would fall short no more than {promised} % of the time."
    )
    return [
        Section("What happened", [said], tabled({"design": ds["design"]}, columns, _digits(ds)))
    ]


def _areas(ds: xr.Dataset) -> Section:
    names = {"export MW": "export_mw", "after redispatch": "final_export_mw"}
    names |= {"price $/MWh": "zonal_price", "cost $/h": "area_cost"}
    own = ds[list(names.values())]
    if is_timed := "time" in ds.dims:
        own = own.map(lambda values: mean(ds, values))
    own = own.stack(row=("design", "area"))
    table = tabled({k: own[k] for k in ("design", "area")}, {k: own[v] for k, v in names.items()})
    said = "Each market's exports and prices" + ", as means over time" * is_timed + "."
    return Section("Areas", [said], table, is_detail=True)


def _domain(ds: xr.Dataset) -> Section:
    if "domain" not in ds.dims:
        return Section("Domain")
    price = ds["shadow_price"].fillna(0)
    columns = {"margin MW": ds["ram_mw"], "price $/MWh": price}
    if "time" in ds.dims:
        columns = {"hours": total(ds, 1.0 * (price > 0)), "mean price $/MWh": mean(ds, price)}
    dims = "domain", "element", "direction"
    rows = xr.Dataset(columns).stack(row=dims)
    weight = rows[list(columns)[-1]].values
    rows = rows.isel(row=np.argsort(-weight, kind="stable")[: (weight > 1e-6).sum()])
    said = "These flow-based margins bind." if rows.sizes["row"] else "No flow-based margin binds."
    return Section(
        "Domain", [said], tabled({k: rows[k] for k in dims}, {k: rows[k] for k in columns})
    )
