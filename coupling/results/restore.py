"""A result put back on its net: the grid that was cleared, and the outcome by node."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.errors import Faults, InputError, listed, warn
from coupling.grid.data import Grid
from coupling.grid.split import with_keepers
from coupling.grid.stores import within_first_charge
from coupling.labelled import Array, area_key, arrays
from coupling.model.commitment import committed, uncommitted
from coupling.model.constraints import Constraints, with_constraints
from coupling.model.horizon import State, linked
from coupling.model.outcome import Outcome
from coupling.model.reserve import by_area, with_reserve
from coupling.model.settings import Settings, are_separate
from coupling.protocol.calls import call_labels
from coupling.protocol.commitment import Commitment
from coupling.protocol.options import Options
from coupling.protocol.periods import Periods
from coupling.results.added import read_added
from coupling.results.buses import Buses
from coupling.results.commitment import INPUTS, commits_units, input_values
from coupling.results.dataset import network_values, without_lost_load_units
from coupling.results.error_tables import recorded_uncertainty
from coupling.results.linked import flattened
from coupling.results.options import read_cover, with_lost_load_units
from coupling.results.periods import FIXED
from coupling.results.picking import one_market
from coupling.results.profiled import PROFILED_INPUTS, with_profiled
from coupling.results.schema import (
    DAY_AHEAD,
    INPUT,
    OUTCOME,
    require,
    setting,
    variable,
    with_later_variables,
)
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
_PERIOD_INPUTS = ("source_demand_mw", "min_p_mw", "max_p_mw", "unit_is_on")


class Restored(NamedTuple):
    """A result on its grid: that grid as cleared, the dataset in its order, and the outcome."""

    grid: Grid
    ds: xr.Dataset
    outcome: Outcome


def restore(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> Restored:
    """One market, or one period. Refuses another net's result."""
    ds = one_market(ds, _needed_variables(ds), purpose)
    return next(restored_periods(net, ds, purpose))


def restored_periods(net: pandapowerNet, ds: xr.Dataset, purpose: str) -> Iterator[Restored]:
    """Each period by itself, from one reading of the net."""
    require(ds, _needed_variables(ds), purpose, single=False)
    net_grid, ds, settings = _read_net(net, ds, purpose)
    net_grid = replace(net_grid, initial_p_mw=np.nan * net_grid.initial_p_mw)
    for period in (ds.isel(time=k) for k in range(ds.sizes["time"])) if "time" in ds.dims else [ds]:
        if "error_class" in period:
            settings = replace(settings, **recorded_uncertainty(period))
        grid = _as_cleared(net_grid, period, settings)
        _check_same_net(grid, period)
        if "energy_mwh" in period:  # it may follow other periods
            grid = replace(grid, on_before_h=np.nan * grid.on_before_h)
        grid, period, outcome = restore_on_grid(grid, period)
        if "energy_mwh" in period:  # ramps between periods may have kept a unit from its window
            grid = replace(grid, least_reach_mw=outcome.p_mw, most_reach_mw=outcome.p_mw)
        yield Restored(grid, period, outcome)


def restored_market(
    net: pandapowerNet, ds: xr.Dataset, purpose: str, constraints: Mapping[Any, Constraints] | None
) -> Restored:
    """A whole market with the constraints that it had. Linked periods come side by side."""
    if "energy_mwh" not in getattr(ds, "variables", ()):
        return under_constraints(restore(net, ds, purpose), constraints)
    require(ds, _needed_variables(ds), purpose, single=False)
    if ds["cost"].dims != ("time",) or ds.sizes["time"] != ds.attrs.get("linked_periods"):
        raise InputError(
            f"{purpose} needs all periods of one linked market, as ramps and stores join them. "
            "Pass a whole result of couple or clear_centrally. A rolling series is settled already."
        )
    net_grid, ds, settings = _read_net(net, ds, purpose)
    grid = _unrolled_grid(net_grid, ds, settings)
    return under_constraints(restore_on_grid(grid, flattened(grid, ds), ds), constraints, ds)


def _unrolled_grid(net_grid: Grid, ds: xr.Dataset, settings: Settings) -> Grid:
    """The grid of a linked result: each period as it was cleared, side by side."""
    profiled = [name for name in (*PROFILED_INPUTS, "inflow_mw") if name in ds]
    inputs = ds[[*_PERIOD_INPUTS, *profiled, "unit_follows_weather", "area_is_black_box"]]
    grids = [_as_cleared(net_grid, inputs.isel(time=k), settings) for k in range(ds.sizes["time"])]
    _check_same_net(grids[0], ds.isel(time=0))
    for grid, p_mw, energy in zip(
        grids, ds["day_ahead_p_mw"].values, ds["day_ahead_energy_mwh"].values, strict=True
    ):
        grid.day_ahead_p_mw[: len(p_mw)], grid.day_ahead_energy_mwh[grid.is_store] = p_mw, energy
    for name in set(DAY_AHEAD_LIMITS) & set(ds.data_vars):  # without them no limit is forced
        for k, limits in enumerate(ds[name].values):
            column: Any = np.append(limits, getattr(grids[k], name)[len(limits) :])
            grids[k] = replace(grids[k], **{name: column})
    if "day_ahead_start_mwh" in ds:
        start_mwh = grids[0].day_ahead_start_mwh.copy()
        start_mwh[grids[0].is_store] = ds["day_ahead_start_mwh"].values[0]
        grids[0] = replace(grids[0], day_ahead_start_mwh=start_mwh)
    zones = ds.attrs["timezone"], ds.attrs["local_timezone"]
    periods = Periods.of(ds["time"].values, ds["duration_h"].values, *zones)
    return linked(grids, periods, State.of(grids[0]))


def _is_from_profiles(ds: Any) -> bool:
    """Whether it holds periods, which keep their own demand and limits but not their errors."""
    return "source_demand_mw" in getattr(ds, "variables", ())


def _needed_variables(ds: Any) -> tuple[str, ...]:
    optional = (*_OPTIONAL, *_ERRORS) if _is_from_profiles(ds) else _OPTIONAL
    return tuple(name for name in _NEEDED if name not in optional)


def _read_net(
    net: pandapowerNet, ds: xr.Dataset, purpose: str
) -> tuple[Grid, xr.Dataset, Settings]:
    """The net's grid, the result in that grid's order, and the settings that the models need."""
    _check_restorable(ds, purpose)
    settings = _recorded_settings(ds.drop_vars("error_class", errors="ignore"))
    if hasattr(net, "bus"):
        _check_same_labels("bus", net.bus.index, ds["bus"].values)
    grid = whole_grid(net, ds["bus_area"].to_series(), faults := Faults())
    faults.raise_if_any()
    ds = _in_grid_order(grid, ds)
    if not str(setting(ds, "contingencies") or "default").startswith("default"):
        require(ds, names := ("branch_outage", "emergency_limit_mw"), purpose, single=False)
        outage, limit = (ds[name].values for name in names)
        limit = limit[0] if limit.ndim > 1 else limit  # profiles set it period by period
        grid = replace(grid, is_secured=True, outage=outage.astype(object), emergency_mw=limit)
    return replace(grid, is_updated=bool(setting(ds, "updated"))), ds, settings


def _check_restorable(ds: xr.Dataset, purpose: str) -> None:
    if "part" in ds.attrs:
        raise InputError(
            f"{purpose} needs the result of all areas, and this is one operator's. Pass what "
            "`merge` makes of them all."
        )
    if ds["cost"].isnull().any():
        raise InputError(
            f"{purpose} needs a market that was cleared. Pick a point whose status is ok."
        )
    if (
        _is_from_profiles(ds)
        and ds["angle_degree"].isnull().all("bus").any()
        and not ds["area_is_black_box"].any()
    ):
        raise InputError(
            f"{purpose} needs angles and duals, which the release that began this series didn't "
            "keep. Run this period again."
        )


def _recorded_settings(ds: xr.Dataset) -> Settings:
    lost_load = ds.get("area_value_of_lost_load")
    return Settings(
        **(recorded_uncertainty(ds) if _is_from_profiles(ds) else {"cv": 0.0}),
        window_min=setting(ds, "window_min"),
        reserve=recorded_reserve(ds),
        **(
            {}
            if (minutes := setting(ds, "activation_min")) is None
            else {"activation_min": minutes}
        ),
        commitment=commits_units(ds) and _recorded_commitment(ds),
        value_of_lost_load=None if lost_load is None else lost_load.to_series().dropna().to_dict(),
    )


def recorded_reserve(ds: xr.Dataset) -> str | Options:
    """A sweep keeps a setting that only some points have as text, which is empty at the others."""
    if setting(ds, "reserve_fee") in (None, ""):
        return str(setting(ds, "reserve"))
    fee, trade, correlation = (float(setting(ds, f"reserve_{name}")) for name in vars(Options()))
    return Options(fee, bool(trade), correlation)


def _recorded_commitment(ds: xr.Dataset) -> Commitment:
    return Commitment(
        **{
            name: type(default)(ds.attrs.get(f"commitment_{name}", default))
            for name, default in vars(Commitment()).items()
        }
    )


def _in_grid_order(grid: Grid, ds: xr.Dataset) -> xr.Dataset:
    """The dataset with its elements in the grid's order. Both must have the same ones."""
    if "interface" not in ds.variables:
        ds = ds.assign_coords(interface=variable("interface", np.zeros(0, object)))
    by_dim = {dim: getattr(grid, dim) for dim in ("bus", "unit", "branch", "interface", "source")}
    by_dim |= {"star": grid.node[Buses(grid).stars], "storage": grid.unit[grid.is_store]}
    by_dim = {dim: labels for dim, labels in by_dim.items() if dim in ds.dims}
    for dim, labels in by_dim.items():
        _check_same_labels(dim, labels, ds[dim].values)
    if "call" in ds.dims:
        by_dim["call"] = call_labels(grid.area)
    try:
        return ds.sel(by_dim | {"area": grid.area, "tie": grid.branch[grid.is_tie]})
    except KeyError:
        raise _another_net("its areas or ties differ") from None


def _as_cleared(grid: Grid, ds: xr.Dataset, settings: Settings) -> Grid:
    """In a period, the grid has the demand and the units' limits that the profiles gave it."""
    if _is_from_profiles(ds):
        demand, min_p_mw, max_p_mw, is_on = (ds[name].values for name in _PERIOD_INPUTS)
        grid = replace(
            with_profiled(grid, ds),
            source_mw=demand,
            min_p_mw=min_p_mw,
            max_p_mw=max_p_mw,
            is_on=is_on,
            cost_c0=grid.cost_c0 * is_on,
            follows_weather=ds["unit_follows_weather"].values,
            day_ahead_p_mw=grid.day_ahead_p_mw.copy(),
            day_ahead_energy_mwh=grid.day_ahead_energy_mwh.copy(),
        )
    else:
        grid = within_first_charge(grid, 1.0)
    if "source_sigma_mw" in ds:
        sigmas = ds["source_sigma_mw"].values, ds["unit_sigma_mw"].values
        grid = replace(grid, source_sigma_mw=sigmas[0], unit_sigma_mw=sigmas[1])
    grid = with_reserve(grid, settings, faults := Faults())
    faults.raise_if_any()
    return with_keepers(grid, ds["area_is_black_box"].values.astype(bool), faults)


def _check_same_net(grid: Grid, ds: xr.Dataset) -> None:
    """Refuse a result whose record of its net differs from this grid."""
    buses = {
        "unit_bus": grid.unit_bus,
        "branch_from_bus": grid.from_bus,
        "branch_to_bus": grid.to_bus,
    }
    of_net = without_lost_load_units(grid, buses | network_values(grid, Buses(grid)))
    of_net |= {name: values for name, values in store_values(grid).items() if name in FIXED}
    if (grid.is_cyclic > 0).any():  # its first charge is the market's choice
        del of_net["initial_energy_mwh"]
    of_net |= without_lost_load_units(grid, input_values(grid)) if commits_units(ds) else {}
    for name, values in of_net.items():
        if name not in ds.variables:
            continue
        saved = ds[name].values
        is_float = values.dtype.kind == "f"
        is_same = (
            np.isclose(values, saved, 1e-7, 1e-9, name in INPUTS) if is_float else values == saved
        )
        if not is_same.all():
            dim = str(ds[name].dims[0])
            raise _another_net(f"{name} differs at {dim} {listed(ds[dim].values[~is_same], 5)}")


def restore_on_grid(grid: Grid, ds: xr.Dataset, shown: xr.Dataset | None = None) -> Restored:
    """The reserve, the day-ahead schedule and the outcome, from a dataset in this grid's order.

    For linked periods `ds` is the flat result, and `shown` is the dataset along `time`. Only that
    one holds the binding outages and what users' constraints add.
    """
    saved, buses = arrays(with_later_variables(ds)), Buses(grid)  # xarray may have read its file
    labelled = ds if shown is None else shown
    lost_load_nodes = grid.unit_node_index[grid.is_lost_load]

    def output_of_all_units(prefix: str) -> Array:
        """(unit,): the real units, and then those that stand for lost load."""
        unserved = getattr(saved, f"{prefix}unserved_mw", np.zeros(len(grid.bus)))
        return np.append(getattr(saved, f"{prefix}p_mw"), buses.by_node(unserved)[lost_load_nodes])

    errors: dict[str, Any] = {
        name: buses.by_node(getattr(saved, name)) for name in _ERRORS if hasattr(saved, name)
    }
    grid = replace(
        grid,
        **errors,
        required_reserve_mw=saved.required_reserve_mw,
        reserve_share=buses.by_node(saved.reserve_share),
        day_ahead_p_mw=output_of_all_units("day_ahead_"),
        day_ahead_area_cost=saved.day_ahead_area_cost,
        day_ahead_flow_mw=saved.day_ahead_flow_mw,
        day_ahead_angle_rad=np.radians(buses.by_node(saved.day_ahead_angle_degree)),
    )
    if grid.holds_options:
        unit_share = with_lost_load_units(grid, saved.unit_reserve_share)
        grid = replace(grid, required_down_mw=saved.required_down_mw, unit_reserve_share=unit_share)
    if grid.committable.any():
        planned, on = (
            np.append(states, np.ones(len(lost_load_nodes)))
            for states in (saved.day_ahead_on, saved.on)
        )
        grid = committed(replace(grid, day_ahead_on=planned), on)
    price = buses.by_node(saved.price, saved.star_price)
    unit_dual = saved.min_p_dual + saved.ramp_down_dual - saved.max_p_dual - saved.ramp_up_dual
    lost_load_dual = grid.cost_c1[grid.is_lost_load] - price[lost_load_nodes]
    interface_dual = np.zeros(0)
    if len(grid.interface):
        interface_dual = saved.min_interface_dual - saved.max_interface_dual
    added, added_dual = read_added(grid, labelled)
    pairs, pair_dual = read_pairs(grid, labelled)
    cover = read_cover(grid, buses, saved) if grid.holds_options else None
    outcome = Outcome(
        p_mw=output_of_all_units(""),
        flow_mw=saved.flow_mw,
        angle_rad=np.radians(buses.by_node(saved.angle_degree, saved.star_angle_degree)),
        price=price,
        reliability_price=saved.reliability_price * (cover is None),
        unit_dual=np.append(unit_dual, lost_load_dual),
        flow_dual=saved.min_flow_dual - saved.max_flow_dual,
        interface_dual=interface_dual,
        added=added,
        added_dual=added_dual,
        cost=saved.area_cost + (saved.unmet_call_penalty if cover else 0.0),
        cover=cover,
        on=grid.on,
        pairs=pairs,
        pair_dual=pair_dual,
    )
    if grid.is_linked:
        read_links(grid, saved, outcome)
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
    areas_in_run = (
        set() if recorded == "default" else set(json.JSONDecoder().raw_decode(recorded)[0])
    )
    areas_now = {
        area_key(area) for area, function in zip(grid.operators, functions, strict=True) if function
    }
    if differing := sorted(areas_in_run ^ areas_now):
        raise InputError(
            f"The run and constraints= differ on whether area {listed(differing)} has "
            "constraints of its own. Pass the constraints that the run had."
        )
    if not areas_now:
        return result
    return restore_on_grid(with_constraints(uncommitted(grid), functions), ds, shown)


def refuse_separate_nets(net: object, purpose: str) -> None:
    if are_separate(net):
        raise InputError(
            f"{purpose} writes into one whole net. For separate ones, read the dataset."
        )


def refuse_black_boxes(result: Restored, purpose: str) -> None:
    if (is_black_box := result.ds["area_is_black_box"].values).any():
        operators = listed(dict.fromkeys(result.grid.area_operator[is_black_box]))
        raise InputError(
            f"{purpose} needs every area's inner flows, and area {operators} was a black box. "
            "Run with the built-in markets."
        )


def warn_if_unsettled(ds: xr.Dataset, consequence: str) -> None:
    if not ds["converged"]:
        warn(f"This result did not converge, so {consequence}.")


def _check_same_labels(dim: str, in_net: Any, in_dataset: Array) -> None:
    if differing := sorted(set(in_net) ^ set(in_dataset.tolist()), key=str):
        raise _another_net(f"only one of the two has {dim} {listed(differing, 5)}")


def _another_net(difference: str) -> InputError:
    return InputError(
        f"This dataset is from another net, or the net has changed since: {difference}. "
        "Pass the net that was cleared, or clear this one."
    )
