"""A result as a net's own set points, for a power flow to check."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from coupling.errors import listed, warn
from coupling.grid.data import Grid
from coupling.grid.injections import INJECTION_SIGN
from coupling.labelled import Array
from coupling.model.balancing import balanced, within_charge
from coupling.model.constraints import Constraints
from coupling.model.outcome import Outcome
from coupling.progress import shows_progress
from coupling.results.picking import at_time
from coupling.results.restore import (
    Restored,
    refuse_black_boxes,
    refuse_separate_nets,
    restore,
    under_constraints,
)
from coupling.results.stores import stored_mw
from coupling.results.write_back import injections_by_label
from coupling.tolerances import NOTICEABLE

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_IDLE_MW = 1e-9  # pandapower reads a DC link's direction from the sign of its p_mw


@shows_progress("finding set points")
def write_set_points(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    time: Any = None,
    constraints: Mapping[Any, Constraints] | None = None,
) -> None:
    """Set the net's `p_mw` to a dispatch of this result that balances the mean demand.

    A schedule holds each area's reserve too, unless that is held as options. So its units are first
    backed down, the dearest first, with every branch within its limit and each area's export as
    scheduled. A store stays within its charge, and in linked periods keeps to its schedule if it
    can. Loads, motors and wards get the demand that is served, and a power flow's slack is left
    with the losses. Pass `constraints` again if the run had them. `time` names one of several
    periods.
    """
    refuse_separate_nets(net, "write_set_points")
    result = under_constraints(restore(net, at_time(ds, time), "write_set_points"), constraints)
    refuse_black_boxes(result, "write_set_points")
    grid, dispatch = result.grid, _at_mean_demand(result)
    power = injections_by_label(grid, dispatch.p_mw)
    _set_injections(net, power)
    _set_motors_and_wards(net, power)
    _set_dc_links(net, dict(zip(grid.branch, dispatch.flow_mw, strict=True)))
    _set_further_slacks(net, grid, dispatch)


def _at_mean_demand(result: Restored) -> Outcome:
    """A schedule with no surplus stays as it is, whatever else would cost the same."""
    grid, ds, schedule = result
    if ds["feasible"] and not (grid.scheduled_reserve_mw.any() or grid.as_printed):
        return schedule
    is_held = grid.is_store & ("energy_mwh" in ds)  # later periods count on its charge
    hours = float(ds.get("duration_h", 1.0))
    grid = within_charge(grid, schedule, _energy_at_start(grid, ds, hours), hours)
    dispatch, export_change = balanced(grid, schedule, is_held)
    has_moved = np.abs(export_change) > NOTICEABLE * grid.typical_mw + 2 * float(ds["mismatch_mw"])
    if has_moved.any():
        changes = listed(
            f"area {area} by {mw:+.4g} MW"
            for area, mw in zip(grid.area[has_moved], export_change[has_moved], strict=True)
        )
        warn(f"The scheduled exports don't suit the mean demand, so they move: {changes}.")
    return dispatch


def _set_injections(net: pandapowerNet, power: dict[str, float]) -> None:
    """pandapower multiplies `p_mw` by `scaling`, so a scaling of 0 becomes 1 where power flows."""
    for table in ("gen", "sgen", "load", "storage"):
        frame = net[table]
        mw = INJECTION_SIGN[table] * np.array(
            [power.get(f"{table}:{k}", np.nan) for k in frame.index]
        )
        frame["scaling"] = frame["scaling"].mask((frame["scaling"] == 0) & (np.abs(mw) > 0), 1.0)
        frame["p_mw"] = (mw / frame["scaling"]).where(np.isfinite, frame["p_mw"])


def _set_motors_and_wards(net: pandapowerNet, power: dict[str, float]) -> None:
    """They have no `p_mw`. A motor's share is its `scaling`, and a ward's its constant power."""
    for table in ("motor", "ward", "xward"):
        frame = net[table]
        mw = -np.array([power.get(f"{table}:{k}", np.nan) for k in frame.index])
        if table == "motor":
            full_mw = frame["pn_mech_mw"] * frame["loading_percent"] / frame["efficiency_percent"]
            frame["scaling"] = (mw / full_mw).where(np.isfinite, frame["scaling"])
        else:
            frame["ps_mw"] = (mw - frame["pz_mw"]).where(np.isfinite, frame["ps_mw"])


def _set_further_slacks(net: pandapowerNet, grid: Grid, dispatch: Outcome) -> None:
    """A power flow fixes every slack's angle, where the market fixes one in each island.

    So a further ext_grid gets its angle in the dispatch. A gen has no such column, and stops being
    a slack.
    """
    node = grid.unit_node_index
    is_further = ~np.isnan(grid.slack_angle_degree) & np.isnan(grid.reference_angle_rad[node])
    angle = dict(zip(grid.unit[is_further], dispatch.angle_rad[node[is_further]], strict=True))
    for index in net.ext_grid.index:
        if f"ext_grid:{index}" in angle:
            net.ext_grid.loc[index, "va_degree"] = np.degrees(angle[f"ext_grid:{index}"])
    net.gen.loc[[f"gen:{index}" in angle for index in net.gen.index], "slack"] = False


def _set_dc_links(net: pandapowerNet, flow: dict[str, float]) -> None:
    for index, old_mw in net.dcline["p_mw"].items():
        mw = flow.get(f"dcline:{index}", old_mw)
        net.dcline.loc[index, "p_mw"] = mw if abs(mw) > _IDLE_MW else _IDLE_MW * (old_mw > 0)


def _energy_at_start(grid: Grid, period: xr.Dataset, hours: float) -> Array:
    """By unit. Where periods are not linked, each begins with the net's own charge."""
    energy = grid.initial_e_mwh.copy()
    if "energy_mwh" in period:
        energy[grid.is_store] = (period["energy_mwh"] - hours * stored_mw(period)).values
    return energy
