"""The results that operators wrote apart, merged into one of the whole grid."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Sequence
from itertools import chain, product
from typing import Any

import numpy as np
import xarray as xr

from coupling.errors import InputError, listed, shown
from coupling.labelled import area_key, label_order, positions
from coupling.progress import shows_progress
from coupling.results.netcdf import load_result
from coupling.results.relabelling import with_distinct_labels
from coupling.results.schema import (
    AREA_PART,
    PAIRS,
    SCHEMA,
    TIES_PART,
    storable,
    variable,
    with_added,
)

_ELEMENT_DIMS = (
    *("area", "bus", "star", "unit", "source", "storage", "branch", "tie", "interface"),
    *("skipped_outage", "pair"),
)
#: The variables of which each area has a part.
_SUMMED = (
    *("cost", "day_ahead_cost", "total_cost", "day_ahead_total_cost"),
    *("realised_cost", "total_realised_cost"),
    *("local_solves", "bytes_exchanged"),
)
_OF_ONE_AREA = ("other_element", "disclosure")  # dims
_JSON_BY_AREA = ("constraints", "markets")  # attributes


@shows_progress("merging")
def merge(results: Iterable[xr.Dataset | str | os.PathLike[str]]) -> xr.Dataset:
    """The results of all operators of one market as one, such as `couple` gives for their nets.

    Each is a dataset from `join`, or its file. The coordinator's may be among them, and adds the
    course of the rounds. Labels that several areas use get their area as a prefix.

    Raises:
        InputError: They are not of one market, or an area's is missing.
    """
    if isinstance(results, xr.Dataset | str | os.PathLike):
        raise InputError("merge takes a list of results, one for each area.")
    areas, ties = _sorted_parts([_loaded(result) for result in results])
    areas = _with_equal_error_rows(with_distinct_labels(areas))
    known = [_without_private_variables(ds) for ds in areas]
    whole = known[0].drop_dims(list(_ELEMENT_DIMS), errors="ignore")
    for dim in (dim for dim in _ELEMENT_DIMS if dim in known[0].dims):
        whole = whole.merge(_joined_along(dim, known), compat="override", join="exact")
    whole = _with_tie_ends(whole, known).assign(_totals(known))
    whole = whole.assign(_course_of_rounds(whole, ties, areas[0].attrs["least_cost_scale"]))
    if "day_ahead_gap" in whole:  # an operator is told the gap alone
        cost = float(whole.get("day_ahead_total_cost", whole["day_ahead_cost"]))
        bound = cost - float(whole["day_ahead_gap"]) * (abs(cost) or 1.0)
        whole["day_ahead_lower_bound"] = variable("day_ahead_lower_bound", bound)
    if "skipped_outage" in whole.dims:  # a transformer's neighbour skips one that its owner keeps
        whole = whole.isel(skipped_outage=~whole["skipped_outage"].isin(whole["branch_outage"]))
    whole.attrs = _attributes(areas)
    return storable(with_added(whole, _added(areas)))


def _loaded(result: Any) -> xr.Dataset:
    ds = load_result(result) if isinstance(result, str | os.PathLike) else result
    if not isinstance(ds, xr.Dataset) or ds.attrs.get("part") not in (AREA_PART, TIES_PART):
        name = result if isinstance(result, str | os.PathLike) else shown(result)
        raise InputError(f"{name} is no result of `join`. Give each operator's own result.")
    return ds


def _sorted_parts(parts: list[xr.Dataset]) -> tuple[list[xr.Dataset], xr.Dataset | None]:
    """The areas' results in the market's order, and the coordinator's if it is given."""
    if not parts:
        raise InputError("merge has been given no result. Give each operator's own result.")
    if len({ds.attrs["market_id"] for ds in parts}) > 1:
        raise InputError("These results are of different markets. Give those of one run.")
    by_area: dict[str, xr.Dataset] = {}
    for ds in (ds for ds in parts if ds.attrs["part"] == AREA_PART):
        if by_area.setdefault(area := area_key(ds["area"].item()), ds) is not ds:
            raise InputError(f"The result of area {area} is given twice. Give it once.")
    expected = json.loads(parts[0].attrs["market_areas"])
    if missing := [area for area in expected if area not in by_area]:
        raise InputError(
            f"The result of area {listed(missing)} is missing. A merge needs that of every area."
        )
    ties = next((ds for ds in parts if ds.attrs["part"] == TIES_PART), None)
    return [by_area[area] for area in expected], ties


def _with_equal_error_rows(areas: list[xr.Dataset]) -> list[xr.Dataset]:
    """Tables of errors with fewer rows than others are filled out, as in a whole result."""
    rows = variable("error_row", np.arange(max(ds.sizes["error_row"] for ds in areas)))
    filled = {"bus_error_table_mw": 0.0}
    padded = [ds.reindex(error_row=rows.values, fill_value=filled) for ds in areas]
    return [ds.assign_coords(error_row=rows) for ds in padded]


def _added_names(ds: xr.Dataset) -> list[str]:
    """Of what the area's own constraints have added."""
    return [str(name) for name in ds.data_vars if name not in SCHEMA and name not in PAIRS]


def _added(areas: list[xr.Dataset]) -> dict[str, xr.DataArray]:
    """A name that several areas use gets the dim `area`."""
    by_name: dict[str, list[xr.DataArray]] = {}
    for ds in areas:
        for name in _added_names(ds):
            array = ds[name].reset_coords(drop=True)
            array = array if "area" in array.dims else array.expand_dims(area=ds["area"].values)
            by_name.setdefault(name, []).append(array)
    return {
        name: xr.concat(parts, "area", join="outer")
        if parts[1:]
        else parts[0].squeeze("area", drop=True)
        for name, parts in by_name.items()
    }


def _without_private_variables(ds: xr.Dataset) -> xr.Dataset:
    """Without what only an operator's result has, and what its own constraints have added."""
    schema_dims = {*SCHEMA, *PAIRS, "time"} - {*_OF_ONE_AREA}
    return ds.drop_vars(_added_names(ds)).drop_dims(set(ds.dims) - schema_dims, errors="ignore")


def _joined_along(dim: str, areas: list[xr.Dataset]) -> xr.Dataset:
    """All variables along a dim, with each element once and in a whole grid's order."""
    parts = [
        ds.drop_vars([name for name, array in ds.variables.items() if dim not in array.dims])
        for ds in areas
    ]
    # An empty array doesn't keep its type in a file.
    stacked = xr.concat([part for part in parts if part.sizes[dim]] or parts[:1], dim)
    if dim == "area":
        return stacked
    labels = stacked[dim].values
    distinct, first = np.unique(labels, return_index=True)
    last = len(labels) - 1 - np.unique(labels[::-1], return_index=True)[1]
    order = np.arange(len(distinct)) if dim == "pair" else label_order(distinct)
    joined, other_side = (stacked.isel({dim: places[order]}) for places in (first, last))
    # What two areas both list is a tie, or a row of security. Each may know what the other doesn't.
    for name, array in joined.data_vars.items():
        other = other_side[name].values
        if name == "security_price":
            array.values += other * (first != last)[order]
        elif array.dtype.kind in "fO":
            array.values = np.where(array.isnull() | (array == ""), other, array)
    return joined


def _with_tie_ends(whole: xr.Dataset, areas: list[xr.Dataset]) -> xr.Dataset:
    """An area has its border bus in place of a tie's far end."""
    for end, ds in product(("from", "to"), areas):
        its_ends = ds.isel(tie=ds[f"tie_{end}_area"].values == ds["area"].item())
        for dim in ("tie", "branch"):
            rows = positions(whole[dim].values, its_ends["tie"].values)
            whole[f"{dim}_{end}_bus"].values[rows] = its_ends[f"tie_{end}_bus"].values
    return whole


def _totals(areas: list[xr.Dataset]) -> dict[str, xr.Variable]:
    first = areas[0].variables
    totals = {
        name: first[name].copy(data=np.sum([ds[name].values for ds in areas], axis=0))
        for name in _SUMMED
        if name in first
    }
    by_area = [(ds["area"].item(), ds["warnings"].item().splitlines()) for ds in areas]
    of_all = set.intersection(*(set(lines) for _, lines in by_area))
    warnings = dict.fromkeys(
        line if line in of_all else f"Area {area}: {line}"
        for area, lines in by_area
        for line in lines
    )
    return totals | {"warnings": variable("warnings", "\n".join(warnings))}


def _course_of_rounds(
    whole: xr.Dataset, ties: xr.Dataset | None, least_cost_scale: float
) -> dict[str, xr.Variable]:
    """No operator is told the bound. It follows from the gap, once all costs are known."""
    if ties is not None:
        names = [str(name) for name in ties.data_vars if str(name).startswith("round_")]
        return {name: ties.variables[name] for name in (*names, "lower_bound")}
    cost = (
        whole["total_cost"] / whole["duration_h"].sum() if "time" in whole.dims else whole["cost"]
    )
    if "unmet_call_penalty" in whole:  # the bound is one on both together
        penalty = whole["unmet_call_penalty"].sum("area")
        cost = cost + (penalty.weighted(whole["duration_h"]).mean() if penalty.dims else penalty)
    bound = float(cost - whole["gap"] * (max(abs(float(cost)), least_cost_scale) or 1.0))
    return {"lower_bound": variable("lower_bound", bound)}


def _attributes(areas: Sequence[xr.Dataset]) -> dict[str, Any]:
    """A setting on which the areas differ is given by area, as `couple` gives it."""
    attrs: dict[str, Any] = {}
    for name in dict.fromkeys(name for ds in areas for name in ds.attrs):
        by_area = {
            area_key(ds["area"].item()): np.asarray(ds.attrs[name]).item()
            for ds in areas
            if name in ds.attrs
        }
        distinct = list(dict.fromkeys(by_area.values()))
        if name == "network":
            attrs[name] = " + ".join(filter(None, distinct))
        elif name == "profiled":
            attrs[name] = " ".join(sorted({word for text in distinct for word in text.split()}))
        elif name in _JSON_BY_AREA and distinct != ["default"]:
            entries = [json.loads(text).items() for text in distinct if text != "default"]
            attrs[name] = json.dumps(dict(chain(*entries)), ensure_ascii=False)
        elif name not in ("part", "least_cost_scale"):
            attrs[name] = json.dumps(by_area, ensure_ascii=False) if distinct[1:] else distinct[0]
    return attrs
