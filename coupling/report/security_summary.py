"""A result's N-1 security in words and tables, for one market or over time."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import listed
from coupling.report.measures import mean, total
from coupling.report.wording import Section, counted, element_labels, number, tabled


def security_sections(ds: xr.Dataset) -> list[Section]:
    if "secure" not in ds or ds["emergency_limit_mw"].isnull().all():
        return []
    is_priced = "security_price" in ds and bool((ds["security_price"] > 0).any())
    return [_verdict(ds), *([_binding_outages(ds)] if is_priced else []), _loadings(ds)]


def _verdict(ds: xr.Dataset) -> Section:
    outages = counted(len(set(ds["branch_outage"].values) - {""}), "single outage")
    overloaded = _in_worst_period(ds)["outage_overload_mw"] > 0
    if overloaded.any():
        count = int(overloaded.sum())
        sentences = [
            f"NOT SECURE: {count} branch{'es' * (count > 1)} would be overloaded in {outages}."
        ]
    elif ds["secure"].any():
        sentences = [f"No monitored branch is overloaded in any of {outages}."]
    else:
        sentences = [f"There is no agreed schedule to check against the {outages}."]
    if "part" in ds.attrs and ds["secure"].all():
        sentences.append("Those are the area's own. No other area's outage overloads one either.")
    if "time" in ds["secure"].dims and not ds["secure"].all():
        sentences.append(f"{int(ds['secure'].sum()):,} of {ds.sizes['time']:,} periods are secure.")
    reasons = ds["skip_reason"].to_series()
    for reason, skipped in reasons[reasons != ""].groupby(reasons):
        sentences.append(f"Skipped, as {reason}: {listed(skipped.index)}.")
    if "security_cost" not in ds:
        return Section("Security", sentences)
    is_timed = "time" in ds.dims
    cost, money = (
        (total(ds, ds["security_cost"]), "$") if is_timed else (ds["security_cost"], "$/h")
    )
    sentences.append(
        f"Security costs {number(cost.sum(skipna=False))} {money}, against the same markets with "
        "no contingencies. An area that generates less for it has a negative part."
    )
    return Section(
        "Security", sentences, tabled({"area": ds["area"]}, {f"security cost {money}": cost})
    )


def _binding_outages(ds: xr.Dataset) -> Section:
    price = ds["security_price"]
    columns: dict[str, Any] = {"flow MW": ds["pair_flow_mw"], "price $/MWh": price}
    if "time" in ds.dims:
        columns = {"hours": total(ds, 1.0 * (price > 0)), "mean price $/MWh": mean(ds, price)}
    mean_price = np.asarray(list(columns.values())[-1])
    order = np.argsort(-mean_price, kind="stable")[: (mean_price > 0).sum()]
    pair_labels = {
        "outage": ds["pair_outage"].values[order],
        "branch": ds["pair_branch"].values[order],
    }
    sentence = (
        "These outages hold a branch at its emergency limit. The price is that of one more MW."
    )
    table = tabled(
        {heading: _with_names(ds, column) for heading, column in pair_labels.items()},
        {heading: column.values[order] for heading, column in columns.items()},
    )
    return Section("Binding outages", [sentence], table)


def _with_names(ds: xr.Dataset, labels: Any) -> list[str]:
    names = ds["branch_name"].to_series()
    return [f"{label} ({names[label]})" if names.get(label) else label for label in labels]


def _in_worst_period(ds: xr.Dataset) -> xr.Dataset:
    loadings = ds[
        ["worst_loading_percent", "worst_outage", "outage_overload_mw", "emergency_limit_mw"]
    ]
    if "time" not in loadings.dims:
        return loadings
    return loadings.isel(
        time=loadings["worst_loading_percent"].fillna(-1).argmax("time"), drop=True
    )


def _loadings(ds: xr.Dataset) -> Section:
    worst = _in_worst_period(ds).dropna("branch", subset=["worst_loading_percent"])
    worst = worst.isel(
        branch=np.argsort(-worst["worst_loading_percent"].values.round(3), kind="stable")
    )
    columns = {
        "limit MW": worst["emergency_limit_mw"],
        "loading %": worst["worst_loading_percent"],
        "overload MW": worst["outage_overload_mw"],
    }
    labels = element_labels(worst, "branch") | {
        "outage": _with_names(ds, worst["worst_outage"].values)
    }
    sentences = ["Each branch at its worst after any outage, against its emergency limit."]
    is_unknown = ds["worst_loading_percent"].isnull() & np.isfinite(ds["emergency_limit_mw"])
    if "market_id" in ds.attrs and is_unknown.any():
        sentences.append(
            "Where another area's outage may be the worst, a branch's own area knows only that it "
            "stays within its limit. Such branches and periods are left out here."
        )
    table, is_detail = tabled(labels, columns, 1), not (worst["outage_overload_mw"] > 0).any()
    return Section(
        "After an outage", sentences * bool(worst.sizes["branch"]), table, is_detail=is_detail
    )
