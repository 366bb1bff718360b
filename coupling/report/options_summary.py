"""What a summary says of options, and of real time."""

from __future__ import annotations

import numpy as np
import xarray as xr

from coupling.labelled import Array
from coupling.report.measures import durations_h
from coupling.report.wording import AmountFormat, Section, counted, tabled, tie_labels, unit_labels
from coupling.results.options import NO_OWN_RESERVE
from coupling.results.schema import setting


def options_sections(ds: xr.Dataset) -> list[Section]:
    """Of one market, of many periods, or of the coordinator's result."""
    sections = []
    if "option_up_mw" in ds and ds["option_up_mw"].notnull().all("tie").any():
        sections += [_room(ds), _calls(ds)] if "reserve_up_mw" in ds else []
        sections += [_options_on_ties(ds)] if ds.sizes["tie"] else []
        sections += [_room_by_unit(ds)] if "reserve_up_mw" in ds else []
    return sections + ([_real_time(ds)] if "realised_area_cost" in ds else [])


def _are_traded(ds: xr.Dataset) -> bool:
    return bool(int(setting(ds, "reserve_trade")))  # a sweep may keep it as text


def _over_time(ds: xr.Dataset, array: xr.DataArray, is_mean: bool) -> Array:
    """Its mean, or its sum over the hours, in the periods that have it."""
    if "time" not in array.dims:
        return array.values
    weighted = array.weighted(xr.DataArray(durations_h(ds), dims="time"))
    result = weighted.mean("time") if is_mean else weighted.sum("time")
    return result.where(array.notnull().any("time")).values


def _mean(ds: xr.Dataset, name: str) -> Array:
    return _over_time(ds, ds[name], is_mean=True)


def _total(ds: xr.Dataset, name: str) -> Array:
    return _over_time(ds, ds[name], is_mean=False)


def _by_area(ds: xr.Dataset, by_unit: Array) -> Array:
    return np.array([by_unit[ds["unit_area"].values == area].sum() for area in ds["area"].values])


def _units_of_measure(ds: xr.Dataset) -> str:
    if "time" in ds.dims:
        return "Needs and room are in MW, as means over time, and money is in $."
    return "The table is in MW and $/h."


def _room(ds: xr.Dataset) -> Section:
    amounts, up_mw = AmountFormat(ds), _by_area(ds, _mean(ds, "reserve_up_mw"))
    need_mw = _mean(ds, "required_reserve_mw")
    if not _are_traded(ds):
        sentences = ["Each area holds its own reserve, as room to move up and down."]
    elif "part" in ds.attrs:
        sentences = ["The areas share their reserve, as room to move up and down."]
    else:
        sentences = [
            f"The areas share their reserve. Their units hold {amounts.text(up_mw.sum(), 0)} MW of "
            f"room to rise, where each area alone would need {amounts.text(need_mw.sum(), 0)} MW "
            "in all."
        ]
    columns = {
        "needs up": amounts.column(need_mw, 1),
        "holds up": amounts.column(up_mw, 1),
        "needs down": amounts.column(_mean(ds, "required_down_mw"), 1),
        "holds down": amounts.column(_by_area(ds, _mean(ds, "reserve_down_mw")), 1),
    }
    money = {"fees": "reserve_fees", "penalty": "unmet_call_penalty"}
    money = {heading: name for heading, name in money.items() if (ds[name] > 0.005).any()}
    if "option_gain" in ds and _are_traded(ds):
        if ds["option_gain"].notnull().any():
            money |= {"payment for options": "option_payment", "gain by options": "option_gain"}
            sentences.append("An area's gain by options is against trade in energy alone.")
        else:
            sentences.append(NO_OWN_RESERVE.partition(", and option_")[0] + ".")
    columns |= {heading: amounts.column(_total(ds, name)) for heading, name in money.items()}
    return Section(
        "Options", [*sentences, _units_of_measure(ds)], tabled({"area": ds["area"]}, columns)
    )


def _calls(ds: xr.Dataset) -> Section:
    """Who holds room for whom: in an area's call, the others' exports rise or fall for it."""
    amounts, error_mw = AmountFormat(ds), _mean(ds, "call_error_mw")
    answered_mw = np.array([_by_area(ds, by_unit) for by_unit in _mean(ds, "call_p_mw")])
    columns = {"error": amounts.column(error_mw.sum(axis=1), 1)}
    for area, by_call in zip(ds["area"].values, answered_mw.T, strict=True):
        columns[f"from {area}"] = amounts.column(by_call, 1)
    if (unmet_mw := _mean(ds, "unmet_call_mw").sum(axis=1)).any():
        columns["unmet"] = amounts.column(unmet_mw, 1)
    by_error = (ds["call_price"] * abs(ds["call_error_mw"])).sum("area", skipna=False)
    size_mw = np.abs(error_mw).sum(axis=1)
    paid = np.abs(_over_time(ds, by_error, is_mean=True))
    columns["price"] = np.divide(paid, size_mw, out=0 * paid, where=size_mw > 0)
    sentence = (
        "A call is a forecast error that the schedule can answer. These are the MW by which each "
        "area's units would move, and what one more MW of the error would cost, in $/MWh."
    )
    return Section("Calls", [sentence], tabled({"call": ds["call"]}, columns))


def _options_on_ties(ds: xr.Dataset) -> Section:
    amounts, columns = AmountFormat(ds), {}
    for way in ("up", "down"):
        columns[way] = amounts.column(mw := _mean(ds, f"option_{way}_mw"), 1)
        paid = _over_time(ds, ds[f"option_{way}_mw"] * ds[f"option_{way}_price"], is_mean=True)
        if _are_traded(ds):
            columns[f"price {way}"] = np.divide(paid, mw, out=0 * paid, where=mw > 0)
    if "realised_tie_flow_mw" in ds:
        called_mw = ds["realised_tie_flow_mw"] - ds["tie_flow_mw"]
        columns["most called up"] = amounts.column(called_mw.max("time").clip(0), 1)
        columns["most called down"] = amounts.column((-called_mw).max("time").clip(0), 1)
    sentences = ["By how many MW a call may raise or lower each tie's flow."]
    if _are_traded(ds):
        sentences.append(
            "Prices, in $/MWh, are paid to the from-side. Room that is plentiful is free."
        )
    else:
        sentences.append("No area's export changes, so these are only loop flows.")
    return Section("Options on the ties", sentences, tabled(tie_labels(ds), columns))


def _room_by_unit(ds: xr.Dataset) -> Section:
    up_mw, down_mw = _mean(ds, "reserve_up_mw"), _mean(ds, "reserve_down_mw")
    order = np.argsort(-(up_mw + down_mw).round(6), kind="stable")[
        : np.count_nonzero(up_mw + down_mw)
    ]
    amounts = AmountFormat(ds)
    columns = {"up": amounts.column(up_mw[order], 1), "down": amounts.column(down_mw[order], 1)}
    table = tabled(unit_labels(ds.isel(unit=order)), columns)
    return Section("Room by unit", ["In MW, with the largest first."], table, is_detail=True)


def _real_time(ds: xr.Dataset) -> Section:
    is_balanced = ds["realised_cost"].notnull()
    if not is_balanced.any():
        return Section("Real time", ["No period had a schedule to balance."])
    ds, amounts = ds.isel(time=is_balanced.values), AmountFormat(ds)
    realised, scheduled = (amounts.text(_total(ds, name)) for name in ("realised_cost", "cost"))
    how = "helped each other" if ds.attrs["balancing"] == "coupled" else "each kept their export"
    sentence = (
        f"In real time the areas {how}. {counted(ds.sizes['time'], 'period')} cost "
        f"{realised} $, against {scheduled} $ as scheduled. The table is in MWh, and its cost in "
        "$, before any payment."
    )

    def one_way(name: str, sign: float) -> Array:
        return _over_time(ds, (sign * ds[name]).clip(0), is_mean=False)

    mwh = {
        "called up": _by_area(ds, one_way("called_mw", 1.0)),
        "called down": _by_area(ds, one_way("called_mw", -1.0)),
        "help given": one_way("called_export_mw", 1.0),
        "help taken": one_way("called_export_mw", -1.0),
        "lost load": _total(ds, "realised_unserved_mw"),
        "curtailed": _total(ds, "curtailed_mw"),
    }
    columns = {heading: amounts.column(values, 1) for heading, values in mwh.items()}
    columns["cost"] = amounts.column(_total(ds, "realised_area_cost"))
    return Section("Real time", [sentence], tabled({"area": ds["area"]}, columns))
