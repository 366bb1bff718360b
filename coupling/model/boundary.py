"""The public part of a whole grid: its ties, and its day-ahead result on them."""

from __future__ import annotations

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions
from coupling.protocol.boundary import Boundary, Ties


def ties_of(grid: Grid) -> Ties:
    is_tie = grid.is_tie
    return Ties(
        areas=grid.operators,
        labels=grid.branch[is_tie],
        ends=grid.operator_of[grid.area_index[grid.tie_nodes]],
        susceptance=grid.susceptance[is_tie],
        shift_rad=grid.shift_rad[is_tie],
        shares=np.stack([grid.from_share[is_tie], grid.to_share[is_tie]]),
        is_lossy=grid.is_lossy[is_tie] > 0,
        min_flow_mw=grid.min_flow_mw[is_tie],
        max_flow_mw=grid.max_flow_mw[is_tie],
        end_points=grid.tie_nodes,
        angle_scale=grid.angle_scale,
    )


def boundary_of(grid: Grid) -> Boundary:
    sides = grid.subtotal_area, grid.subtotal_keeper
    holders = np.array([grid.operator_of[positions(grid.area, side)] for side in sides])
    return Boundary.on(ties_of(grid), grid.subtotal, holders, grid.duration_h)


def day_ahead_boundary(grid: Grid) -> Array:
    """The value of each entry of the `Boundary` in the day-ahead schedule."""
    flow = grid.day_ahead_flow_mw
    on_ties = ties_of(grid).boundary(flow[grid.is_tie], grid.day_ahead_angle_rad[grid.tie_nodes])
    # (subtotal, member of an interface)
    is_member = grid.subtotal_interface[:, None] == grid.member_interface
    is_member &= grid.subtotal_area[:, None] == grid.member_area
    member = positions(np.append(grid.branch, grid.unit), grid.member_branch)
    power = np.append(flow, grid.day_ahead_p_mw)[member]
    return np.append(on_ties, is_member @ (grid.member_sign * power))


def reference_shift(grid: Grid, angle_rad: Array) -> Array:
    """(node,): the angle to add, so that each island's reference node has its set angle.

    It is 0 in a piece of an area whose reference lies in another.
    """
    references = np.flatnonzero(~np.isnan(grid.reference_angle_rad))
    shift = np.zeros(grid.island.max(initial=-1) + 1)
    shift[grid.island[references]] = np.nan_to_num(
        (grid.reference_angle_rad - angle_rad)[references]
    )
    return shift[grid.island]
