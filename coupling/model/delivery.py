"""Whether a schedule's reserve can reach the loads that it is held for."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence, total_by
from coupling.model.outcome import Outcome
from coupling.tolerances import NOTICEABLE

_RIGID_FACTOR = 1e6  # times the largest susceptance, for a branch with no reactance


def undelivered(grid: Grid, schedule: Outcome) -> tuple[Array, float]:
    """Draw each area's reserve by its `reserve_share`, with units and DC links as scheduled.

    Gives how far each branch is then beyond its limit, and the most that any interface is, or
    that any island is out of balance. Both are NaN if the schedule isn't known in full.
    """
    if np.isnan(schedule.flow_mw).any():
        return np.full(len(grid.branch), np.nan), np.nan
    if grid.deliverable or not grid.required_reserve_mw.any():
        return np.zeros(len(grid.branch)), 0.0
    needed = grid.demand_mw + grid.reserve_share * grid.required_reserve_mw[grid.area_index]
    surplus = grid.injection(schedule.p_mw, schedule.flow_mw) - needed
    flow = schedule.flow_mw + flows_driven_by(grid, surplus)
    interface_flow, (lower, upper) = grid.interface_matrix @ flow, grid.interface_limits_mw
    other_excess = np.append(
        np.maximum(lower - interface_flow, interface_flow - upper),
        -total_by(grid.island, surplus, grid.island.max() + 1),
    ).max()
    overload = np.maximum(grid.min_flow_mw - flow, flow - grid.max_flow_mw)
    tolerance = NOTICEABLE * grid.typical_mw
    other_excess = float(other_excess * (other_excess > tolerance))
    return np.where(overload > tolerance, overload, 0.0), other_excess


def flows_driven_by(grid: Grid, injection: Array) -> Array:
    """A DC power flow, in which each island's reference takes up the balance."""
    is_rigid, nodes = np.isinf(grid.susceptance), len(grid.node)
    rigid_susceptance = _RIGID_FACTOR * np.abs(grid.susceptance[~is_rigid]).max(initial=1.0)
    is_free = np.isnan(grid.reference_angle_rad)
    leaving = (incidence(grid.from_index, nodes) - incidence(grid.to_index, nodes))[is_free]
    susceptance = np.where(is_rigid, rigid_susceptance, grid.susceptance)
    flow_by_angle = sparse.diags_array(susceptance) @ leaving.T  # (branch, free node)
    try:
        angle = (
            splu((leaving @ flow_by_angle).tocsc()).solve(injection[is_free])
            if is_free.any()
            else is_free[:0]
        )
    except RuntimeError:  # negative reactances cancel
        return np.full(len(grid.branch), np.nan)
    return flow_by_angle @ angle
