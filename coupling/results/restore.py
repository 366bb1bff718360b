"""A result put back on its net: the grid that was cleared, and the outcome by node."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.errors import Faults, InputError, listed, warn
from coupling.grid.data import Grid
from coupling.grid.read import read_net
from coupling.grid.split import with_keepers
from coupling.labelled import Array, area_key, arrays
from coupling.model.constraints import Constraints, with_constraints
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area, with_reserve
from coupling.model.settings import Settings
from coupling.results.added import read_added
from coupling.results.dataset import Buses, network_values, own_units_only
from coupling.results.error_tables import recorded_uncertainty
from coupling.results.picking import one_market
from coupling.results.schema import DAY_AHEAD, INPUT, OUTCOME, setting, variable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_NEEDED = (*OUTCOME, *DAY_AHEAD, *INPUT, "converged", "feasible", "mismatch_mw", "bus_area")
#: What the earliest files lack. Their markets had no unserved load, angle limits or interfaces.
_OPTIONAL = (
    *("unserved_mw", "day_ahead_unserved_mw", "area_value_of_lost_load", "reserve_overload_mw"),
    *("min_flow_mw", "max_flow_mw", "interface_flow_mw", "min_interface_mw", "max_interface_mw"),
    *("min_interface_dual", "max_interface_dual"),
)
_ERRORS = ("error_mw", "independent_error_mw")


class Restored(NamedTuple):
    """A result on its grid: that grid as cleared, the dataset in its order, and the outcome."""

    grid: Grid
    ds: xr.Dataset
    outcome: Outcome


def restore(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> Restored:
    """Refuses another net's result."""
    is_period = "source_demand_mw" in getattr(ds, "variables", ())
    lacking = (*_OPTIONAL, *_ERRORS * is_period)
    ds = one_market(ds, tuple(name for name in _NEEDED if name not in lacking), purpose)
    if np.isnan(ds["cost"]):
        raise InputError(
            f"{purpose} needs a market that was cleared. Pick a point whose status is ok."
        )
    if is_period and ds["angle_degree"].isnull().all() and not ds["area_is_black_box"].any():
        raise InputError(
            f"{purpose} needs angles and duals, which the release that began this series didn't "
            "keep. Run this period again."
        )
    lost_load = ds.get("area_value_of_lost_load")
    settings = Settings(
        **(recorded_uncertainty(ds) if is_period else {"cv": 0.0}),
        window_min=setting(ds, "window_min"),
        reserve=setting(ds, "reserve"),
        value_of_lost_load=None if lost_load is None else lost_load.to_series().dropna().to_dict(),
    )
    faults = Faults()
    if hasattr(net, "bus"):
        _same_labels("bus", net.bus.index, ds["bus"].values)
    n = read_net(net, ds["bus_area"].to_series(), faults)
    n = with_reserve(_in_the_period(n, ds) if is_period else n, settings, faults)
    faults.raise_if_any()

    buses = Buses(n)
    if "interface" not in ds.variables:
        ds = ds.assign_coords(interface=variable("interface", np.zeros(0, object)))
    labels = {
        "bus": n.bus,
        "unit": n.unit[~n.is_lost_load],
        "branch": n.branch,
        "interface": n.interface,
    }
    labels["star"] = n.node[buses.stars]
    for dim, own in labels.items():
        _same_labels(dim, own, ds[dim].values)
    try:
        ds = ds.sel(labels | {"area": n.area, "tie": n.branch[n.is_tie]})
    except KeyError:
        raise _another_net("its areas or ties differ") from None
    ends = {"unit_bus": n.unit_bus, "branch_from_bus": n.from_bus, "branch_to_bus": n.to_bus}
    for name, own in own_units_only(n, ends | network_values(n, buses)).items():
        if name not in ds.variables:
            continue
        numeric = own.dtype.kind == "f"
        same = (
            np.isclose(own, ds[name], rtol=1e-7, atol=1e-9) if numeric else own == ds[name].values
        )
        if not same.all():
            dim = str(ds[name].dims[0])
            raise _another_net(f"{name} differs at {dim} {listed(labels[dim][~same], 5)}")

    n = with_keepers(n, ds["area_is_black_box"].values.astype(bool), faults)
    return on_grid(n, ds)


def _in_the_period(n: Grid, ds: xr.Dataset) -> Grid:
    """The grid with the demand and the units' limits that the profiles gave it."""
    for dim in ("source", "unit"):
        _same_labels(dim, getattr(n, dim), ds[dim].values)
    own = ds[["source_demand_mw", "min_p_mw", "max_p_mw"]].sel(source=n.source, unit=n.unit)
    demand, low, high = (each.values for each in own.data_vars.values())
    return replace(n, source_mw=demand, min_p_mw=low, max_p_mw=high)


def on_grid(n: Grid, ds: xr.Dataset) -> Restored:
    """The reserve, the day-ahead schedule and the outcome, from a dataset in this grid's order."""
    d, buses, lost = arrays(ds), Buses(n), n.is_lost_load

    def with_unserved(prefix: str) -> Array:
        unserved = getattr(d, f"{prefix}unserved_mw", np.zeros(len(n.bus)))
        return np.append(getattr(d, f"{prefix}p_mw"), buses.by_node(unserved)[n.at[lost]])

    errors: dict[str, Any] = {k: buses.by_node(getattr(d, k)) for k in _ERRORS if hasattr(d, k)}
    grid = replace(
        n,
        **errors,
        required_reserve_mw=d.required_reserve_mw,
        reserve_share=buses.by_node(d.reserve_share),
        day_ahead_p_mw=with_unserved("day_ahead_"),
        day_ahead_flow_mw=d.day_ahead_flow_mw,
        day_ahead_angle_rad=np.radians(buses.by_node(d.day_ahead_angle_degree)),
    )
    unit_dual = d.min_p_dual + d.ramp_down_dual - d.max_p_dual - d.ramp_up_dual
    price, none = buses.by_node(d.price, d.star_price), np.zeros(0)
    added, added_dual = read_added(grid, ds)
    outcome = Outcome(
        p_mw=with_unserved(""),
        flow_mw=d.flow_mw,
        angle_rad=np.radians(buses.by_node(d.angle_degree, d.star_angle_degree)),
        price=price,
        reliability_price=d.reliability_price,
        unit_dual=np.append(unit_dual, (n.cost_c1 - price[n.at])[lost]),
        flow_dual=d.min_flow_dual - d.max_flow_dual,
        interface_dual=d.min_interface_dual - d.max_interface_dual if len(n.interface) else none,
        added=added,
        added_dual=added_dual,
        cost=d.area_cost,
    )
    return Restored(grid, ds, outcome)


def under_constraints(result: Restored, constraints: Mapping[Any, Constraints] | None) -> Restored:
    """The result with the constraints that it was cleared under. Refuses those of other areas."""
    grid, ds, faults = result.grid, result.ds, Faults()
    functions = by_area(
        "constraints", Settings(constraints=constraints).constraints, grid.area, faults
    )
    faults.raise_if_any()
    recorded = setting(ds, "constraints") or "default"  # a sweep may have numbered it
    had = set() if recorded == "default" else set(json.JSONDecoder().raw_decode(recorded)[0])
    given = {area_key(area) for area, own in zip(grid.area, functions, strict=True) if own}
    if had != given:
        raise InputError(
            f"The run and constraints= differ on whether area {listed(sorted(had ^ given))} has "
            "constraints of its own. Pass the constraints that the run had."
        )
    return on_grid(with_constraints(grid, functions), ds) if given else result


def refuse_black_boxes(ds: xr.Dataset, purpose: str) -> None:
    if ds["area_is_black_box"].any():
        hidden = listed(ds["area"].values[ds["area_is_black_box"].values])
        raise InputError(
            f"{purpose} needs every area's inner flows, and area {hidden} was a black box. "
            "Run with the built-in markets."
        )


def warn_if_unsettled(ds: xr.Dataset, consequence: str) -> None:
    if not ds["converged"]:
        message = f"This result did not converge, so {consequence}."
        warn(message)


def _same_labels(dim: str, in_net: Any, in_dataset: Array) -> None:
    if differing := sorted(set(in_net) ^ set(in_dataset.tolist()), key=str):
        raise _another_net(f"only one of the two has {dim} {listed(differing, 5)}")


def _another_net(difference: str) -> InputError:
    return InputError(
        f"This dataset is from another net, or the net has changed since: {difference}. "
        "Pass the net that was cleared, or clear this one."
    )
