"""Whether a schedule's reserve can reach the loads that it is held for."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence, total_by
from coupling.model.outcome import Outcome
from coupling.tolerances import NOTICEABLE

_RIGID = 1e6  # times the largest susceptance, for a branch with no reactance


def undelivered(n: Grid, schedule: Outcome) -> tuple[Array, float]:
    """Draw each area's reserve by its `reserve_share`, with units and DC links as scheduled.

    Gives how far each branch is then beyond its limit, and the most that any interface is, or
    that any island is out of balance. Both are NaN if the schedule isn't known in full.
    """
    if np.isnan(schedule.flow_mw).any():
        return np.full(len(n.branch), np.nan), np.nan
    if n.deliverable or not n.required_reserve_mw.any():
        return np.zeros(len(n.branch)), 0.0
    needed = n.demand_mw + n.reserve_share * n.required_reserve_mw[n.area_index]
    surplus = n.injection(schedule.p_mw, schedule.flow_mw) - needed
    flow = schedule.flow_mw + _flows_driven_by(n, surplus)
    total = n.interface_matrix @ flow
    elsewhere = np.append(
        np.maximum(n.interface_min_mw - total, total - n.interface_max_mw),
        -total_by(n.island, surplus, n.island.max() + 1),
    ).max()
    beyond, noise = (
        np.maximum(n.min_flow_mw - flow, flow - n.max_flow_mw),
        NOTICEABLE * n.typical_mw,
    )
    return np.where(beyond > noise, beyond, 0.0), float(elsewhere * (elsewhere > noise))


def _flows_driven_by(n: Grid, injection: Array) -> Array:
    """A DC power flow, in which each island's reference takes up the balance."""
    rigid, nodes = np.isinf(n.susceptance), len(n.node)
    stiff = _RIGID * np.abs(n.susceptance[~rigid]).max(initial=1.0)
    free = np.isnan(n.reference_angle_rad)
    leaving = (incidence(n.from_index, nodes) - incidence(n.to_index, nodes))[free]
    by_angle = sparse.diags_array(np.where(rigid, stiff, n.susceptance)) @ leaving.T
    try:
        angle = (
            splu((leaving @ by_angle).tocsc()).solve(injection[free]) if free.any() else free[:0]
        )
    except RuntimeError:  # negative reactances cancel
        return np.full(len(n.branch), np.nan)
    return by_angle @ angle
