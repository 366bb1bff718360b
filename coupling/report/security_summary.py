"""A result's N-1 security in words and tables, for one market or over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.report.measures import mean, total
from coupling.report.wording import Section, counted, named, number, tabled


def security_sections(ds: xr.Dataset) -> list[Section]:
    if "secure" not in ds or ds["emergency_limit_mw"].isnull().all():
        return []
    is_priced = "security_price" in ds and bool((ds["security_price"] > 0).any())
    return [_verdict(ds), *([_binding(ds)] if is_priced else []), _loadings(ds)]


def _verdict(ds: xr.Dataset) -> Section:
    outages = counted(len(set(ds["branch_outage"].values) - {""}), "single outage")
    overloaded = _at_worst(ds)["outage_overload_mw"] > 0
    if overloaded.any():
        count = int(overloaded.sum())
        said = [f"NOT SECURE: {count} branch{'es' * (count > 1)} would be overloaded in {outages}."]
    elif ds["secure"].any():
        said = [f"No monitored branch is overloaded in any of {outages}."]
    else:
        said = [f"There is no agreed schedule to check against the {outages}."]
    if "time" in ds["secure"].dims and not ds["secure"].all():
        said.append(f"{int(ds['secure'].sum()):,} of {ds.sizes['time']:,} periods are secure.")
    reasons = ds["skip_reason"].to_series()
    for reason, own in reasons[reasons != ""].groupby(reasons):
        said.append(f"Skipped, as {reason}: {listed(own.index)}.")
    if "security_cost" not in ds:
        return Section("Security", said)
    is_timed = "time" in ds.dims
    cost, money = (
        (total(ds, ds["security_cost"]), "$") if is_timed else (ds["security_cost"], "$/h")
    )
    said.append(
        f"Security costs {number(cost.sum(skipna=False))} {money}, against the same markets with "
        "no contingencies. An area that generates less for it has a negative part."
    )
    return Section("Security", said, tabled({"area": ds["area"]}, {f"security cost {money}": cost}))


def _binding(ds: xr.Dataset) -> Section:
    price = ds["security_price"]
    columns: dict[str, Any] = {"flow MW": ds["pair_flow_mw"], "price $/MWh": price}
    if "time" in ds.dims:
        columns = {"hours": total(ds, 1.0 * (price > 0)), "mean price $/MWh": mean(ds, price)}
    weight = np.asarray(list(columns.values())[-1])
    order = np.argsort(-weight, kind="stable")[: (weight > 0).sum()]
    ends = {"outage": ds["pair_outage"].values[order], "branch": ds["pair_branch"].values[order]}
    said = "These outages hold a branch at its emergency limit. The price is that of one more MW."
    table = tabled(
        {k: _with_names(ds, own) for k, own in ends.items()},
        {k: own.values[order] for k, own in columns.items()},
    )
    return Section("Binding outages", [said], table)


def _with_names(ds: xr.Dataset, labels: Any) -> list[str]:
    names = ds["branch_name"].to_series()
    return [f"{own} ({names[own]})" if names.get(own) else own for own in labels]


def _at_worst(ds: xr.Dataset) -> xr.Dataset:
    own = ds[["worst_loading_percent", "worst_outage", "outage_overload_mw", "emergency_limit_mw"]]
    if "time" not in own.dims:
        return own
    return own.isel(time=own["worst_loading_percent"].fillna(-1).argmax("time"), drop=True)


def _loadings(ds: xr.Dataset) -> Section:
    own = _at_worst(ds).dropna("branch", subset=["worst_loading_percent"])
    own = own.isel(branch=np.argsort(-own["worst_loading_percent"].values.round(3), kind="stable"))
    columns = {
        "limit MW": own["emergency_limit_mw"],
        "loading %": own["worst_loading_percent"],
        "overload MW": own["outage_overload_mw"],
    }
    labels = named(own, "branch") | {"outage": _with_names(ds, own["worst_outage"].values)}
    said = ["Each branch at its worst after any outage, against its emergency limit."]
    table, is_detail = tabled(labels, columns, 1), not (own["outage_overload_mw"] > 0).any()
    return Section("After an outage", said * bool(own.sizes["branch"]), table, is_detail=is_detail)
