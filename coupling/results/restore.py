"""A result put back on its net: the grid that was cleared, and the outcome by node."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.errors import Faults, InputError, listed, warn
from coupling.grid.data import Grid, Periods
from coupling.grid.split import with_keepers
from coupling.labelled import Array, area_key, arrays
from coupling.model.constraints import Constraints, with_constraints
from coupling.model.horizon import State, linked
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area, with_reserve
from coupling.model.settings import Settings, are_separate
from coupling.results.added import read_added
from coupling.results.dataset import Buses, network_values, own_units_only
from coupling.results.error_tables import recorded_uncertainty
from coupling.results.linked import flattened
from coupling.results.periods import FIXED
from coupling.results.picking import one_market
from coupling.results.schema import DAY_AHEAD, INPUT, OUTCOME, require, setting, variable
from coupling.results.security import read_pairs
from coupling.results.stores import DAY_AHEAD_LIMITS, read_links, store_values
from coupling.transport.nets import whole_grid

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
_OF_A_PERIOD = ("source_demand_mw", "min_p_mw", "max_p_mw", "unit_is_on")


class Restored(NamedTuple):
    """A result on its grid: that grid as cleared, the dataset in its order, and the outcome."""

    grid: Grid
    ds: xr.Dataset
    outcome: Outcome


def restore(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> Restored:
    """One market, or one period. Refuses another net's result."""
    ds = one_market(ds, _needed(ds), purpose)
    return next(restored_periods(net, ds, purpose))


def restored_periods(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> Iterator[Restored]:
    """Each period by itself, from one reading of the net."""
    require(ds, _needed(ds), purpose, single=False)
    read, ds, settings = _read(net, ds, purpose)
    for period in (ds.isel(time=k) for k in range(ds.sizes["time"])) if "time" in ds.dims else [ds]:
        _check_same(n := _as_cleared(read, period, settings), period)
        n, period, outcome = on_grid(n, period)
        if "energy_mwh" in period:  # its ramps may have kept a unit from its window
            n = replace(n, least_reach_mw=outcome.p_mw, most_reach_mw=outcome.p_mw)
        yield Restored(n, period, outcome)


def restored_market(
    net: pandapowerNet, ds: xr.Dataset, purpose: str, constraints: Mapping[Any, Constraints] | None
) -> Restored:
    """A whole market with the constraints that it had. Linked periods come side by side."""
    if "energy_mwh" not in getattr(ds, "variables", ()):
        return under_constraints(restore(net, ds, purpose), constraints)
    require(ds, _needed(ds), purpose, single=False)
    if ds["cost"].dims != ("time",) or ds.sizes["time"] != ds.attrs.get("linked_periods"):
        raise InputError(
            f"{purpose} needs all periods of one linked market, as ramps and stores join them. "
            "Pass a whole result of couple or clear_centrally. A rolling series is settled already."
        )
    read, ds, settings = _read(net, ds, purpose)
    inputs = ds[[*_OF_A_PERIOD, "unit_follows_weather", "area_is_black_box"]]
    grids = [_as_cleared(read, inputs.isel(time=k), settings) for k in range(ds.sizes["time"])]
    _check_same(grids[0], ds.isel(time=0))
    for grid, p, energy in zip(
        grids, ds["day_ahead_p_mw"].values, ds["day_ahead_energy_mwh"].values, strict=True
    ):
        grid.day_ahead_p_mw[: len(p)], grid.day_ahead_energy_mwh[grid.is_store] = p, energy
    for name in set(DAY_AHEAD_LIMITS) & set(ds.data_vars):  # without them no limit is forced
        for k, limits in enumerate(ds[name].values):
            column: Any = np.append(limits, getattr(grids[k], name)[len(limits) :])
            grids[k] = replace(grids[k], **{name: column})
    zones = ds.attrs["timezone"], ds.attrs["local_timezone"]
    periods = Periods.of(ds["time"].values, ds["duration_h"].values, *zones)
    grid = linked(grids, periods, State.of(grids[0]))
    return under_constraints(on_grid(grid, flattened(grid, ds), ds), constraints, ds)


def _needed(ds: Any) -> tuple[str, ...]:
    is_period = "source_demand_mw" in getattr(ds, "variables", ())
    return tuple(name for name in _NEEDED if name not in (*_OPTIONAL, *_ERRORS * is_period))


def _read(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> tuple[Grid, xr.Dataset, Settings]:
    """The net's grid, the result in its order, and the settings that the models need."""
    is_period = "source_demand_mw" in ds
    if ds["cost"].isnull().any():
        raise InputError(
            f"{purpose} needs a market that was cleared. Pick a point whose status is ok."
        )
    if (
        is_period
        and ds["angle_degree"].isnull().all("bus").any()
        and not ds["area_is_black_box"].any()
    ):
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
    if hasattr(net, "bus"):
        _same_labels("bus", net.bus.index, ds["bus"].values)
    n = whole_grid(net, ds["bus_area"].to_series(), faults := Faults())
    faults.raise_if_any()
    if "interface" not in ds.variables:
        ds = ds.assign_coords(interface=variable("interface", np.zeros(0, object)))
    labels = {dim: getattr(n, dim) for dim in ("bus", "unit", "branch", "interface", "source")}
    labels |= {"star": n.node[Buses(n).stars], "storage": n.unit[n.is_store]}
    labels = {dim: own for dim, own in labels.items() if dim in ds.dims}
    for dim, own in labels.items():
        _same_labels(dim, own, ds[dim].values)
    try:
        ds = ds.sel(labels | {"area": n.area, "tie": n.branch[n.is_tie]})
    except KeyError:
        raise _another_net("its areas or ties differ") from None
    if not str(setting(ds, "contingencies") or "default").startswith("default"):
        require(ds, names := ("branch_outage", "emergency_limit_mw"), purpose)
        outage, limit = (ds[name].values for name in names)
        n = replace(n, is_secured=True, outage=outage.astype(object), emergency_mw=limit)
    return replace(n, is_updated=bool(setting(ds, "updated"))), ds, settings


def _as_cleared(n: Grid, ds: xr.Dataset, settings: Settings) -> Grid:
    """In a period, the grid has the demand and the units' limits that the profiles gave it."""
    if "source_demand_mw" in ds:
        demand, low, high, is_on = (ds[name].values for name in _OF_A_PERIOD)
        n = replace(
            n,
            source_mw=demand,
            min_p_mw=low,
            max_p_mw=high,
            is_on=is_on,
            cost_c0=n.cost_c0 * is_on,
            follows_weather=ds["unit_follows_weather"].values,
            day_ahead_p_mw=n.day_ahead_p_mw.copy(),
            day_ahead_energy_mwh=n.day_ahead_energy_mwh.copy(),
        )
    n = with_reserve(n, settings, faults := Faults())
    faults.raise_if_any()
    return with_keepers(n, ds["area_is_black_box"].values.astype(bool), faults)


def _check_same(n: Grid, ds: xr.Dataset) -> None:
    ends = {"unit_bus": n.unit_bus, "branch_from_bus": n.from_bus, "branch_to_bus": n.to_bus}
    known = own_units_only(n, ends | network_values(n, Buses(n)))
    known |= {name: own for name, own in store_values(n).items() if name in FIXED}
    for name, own in known.items():
        if name not in ds.variables:
            continue
        saved = ds[name].values
        same = (
            np.isclose(own, saved, rtol=1e-7, atol=1e-9) if own.dtype.kind == "f" else own == saved
        )
        if not same.all():
            dim = str(ds[name].dims[0])
            raise _another_net(f"{name} differs at {dim} {listed(ds[dim].values[~same], 5)}")


def on_grid(n: Grid, ds: xr.Dataset, shown: xr.Dataset | None = None) -> Restored:
    """The reserve, the day-ahead schedule and the outcome, from a dataset in this grid's order.

    Of linked periods, only the result as it is `shown` has what users' constraints add.
    """
    d, buses, lost = arrays(ds), Buses(n), n.is_lost_load

    def with_unserved(prefix: str) -> Array:
        unserved = getattr(d, f"{prefix}unserved_mw", np.zeros(len(n.bus)))
        return np.append(
            getattr(d, f"{prefix}p_mw"), buses.by_node(unserved)[n.unit_node_index[lost]]
        )

    errors: dict[str, Any] = {k: buses.by_node(getattr(d, k)) for k in _ERRORS if hasattr(d, k)}
    grid = replace(
        n,
        **errors,
        required_reserve_mw=d.required_reserve_mw,
        reserve_share=buses.by_node(d.reserve_share),
        day_ahead_p_mw=with_unserved("day_ahead_"),
        day_ahead_area_cost=d.day_ahead_area_cost,
        day_ahead_flow_mw=d.day_ahead_flow_mw,
        day_ahead_angle_rad=np.radians(buses.by_node(d.day_ahead_angle_degree)),
    )
    unit_dual = d.min_p_dual + d.ramp_down_dual - d.max_p_dual - d.ramp_up_dual
    price, none = buses.by_node(d.price, d.star_price), np.zeros(0)
    added, added_dual = read_added(grid, ds if shown is None else shown)
    pairs, pair_dual = read_pairs(grid, ds if shown is None else shown)
    outcome = Outcome(
        p_mw=with_unserved(""),
        flow_mw=d.flow_mw,
        angle_rad=np.radians(buses.by_node(d.angle_degree, d.star_angle_degree)),
        price=price,
        reliability_price=d.reliability_price,
        unit_dual=np.append(unit_dual, (n.cost_c1 - price[n.unit_node_index])[lost]),
        flow_dual=d.min_flow_dual - d.max_flow_dual,
        interface_dual=d.min_interface_dual - d.max_interface_dual if len(n.interface) else none,
        added=added,
        added_dual=added_dual,
        cost=d.area_cost,
        pairs=pairs,
        pair_dual=pair_dual,
    )
    if grid.is_linked:
        read_links(grid, d, outcome)
    return Restored(grid, ds, outcome)


def under_constraints(
    result: Restored, constraints: Mapping[Any, Constraints] | None, shown: xr.Dataset | None = None
) -> Restored:
    """The result with the constraints that it was cleared under. Refuses those of other areas."""
    grid, ds, faults = result.grid, result.ds, Faults()
    functions = by_area(
        "constraints", Settings(constraints=constraints).constraints, grid.operators, faults
    )
    faults.raise_if_any()
    recorded = setting(ds, "constraints") or "default"  # a sweep may have numbered it
    had = set() if recorded == "default" else set(json.JSONDecoder().raw_decode(recorded)[0])
    given = {area_key(area) for area, own in zip(grid.operators, functions, strict=True) if own}
    if had != given:
        raise InputError(
            f"The run and constraints= differ on whether area {listed(sorted(had ^ given))} has "
            "constraints of its own. Pass the constraints that the run had."
        )
    return on_grid(with_constraints(grid, functions), ds, shown) if given else result


def refuse_separate_nets(net: object, purpose: str) -> None:
    if are_separate(net):
        raise InputError(
            f"{purpose} writes into one whole net. For separate ones, read the dataset."
        )


def refuse_black_boxes(result: Restored, purpose: str) -> None:
    if (is_hidden := result.ds["area_is_black_box"].values).any():
        hidden = listed(dict.fromkeys(result.grid.area_operator[is_hidden]))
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
