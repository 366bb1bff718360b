"""The limits that answers to calls must keep, as far as one grid has a part in them.

With F the scheduled flows, a limit's margin in a call is the sum over all areas of

    flow weights @ F  +  factors @ (moves + unmet MW - the rise of demand)  -  floor.

Its factors stand for the DC power flow, so a call needs no angles and no flows of its own.
"""

from __future__ import annotations

import numpy as np

from coupling.grid.call_rows import Limits
from coupling.grid.data import Grid
from coupling.grid.pairs import Pairs
from coupling.grid.periods import period_rows
from coupling.labelled import Array, positions
from coupling.model.calls import own_links, real_units
from coupling.protocol.calls import BALANCE, EXPORT, FLOW, OUTAGE

#: In place of no limit, so that it can be weighted and summed.
FAR_MW = 1e10


def blank_limits(grid: Grid, names: list[str], kind: Array | int) -> Limits:
    """With no weights yet."""
    dims = "branch", "interface", "branch", "branch", "area", "node"
    sizes = [len(getattr(grid, dim)) // grid.period_count for dim in dims]
    arrays = (np.zeros((len(names), size)) for size in (*sizes, own_links(grid).shape[1]))
    return Limits(np.array(names, object), np.zeros(len(names), int) + kind, *arrays)


def pieces_at_ties(grid: Grid) -> Array:
    """By tie to the outside, in one period: the piece at its end, or -1 for a DC link."""
    branches = period_rows(grid, "branch")[0]
    ends = np.stack([grid.from_index[branches], grid.to_index[branches]])
    piece = np.where(grid.susceptance[branches] != 0, grid.pieces[ends.max(axis=0)], -1)
    return piece[ends.min(axis=0) < 0]


def balances(grid: Grid) -> Limits:
    """Of each island that lies wholly inside the grid, and of each area's export."""
    piece = grid.pieces[period_rows(grid, "node")[0]]
    inner, areas = np.setdiff1d(piece, pieces_at_ties(grid)), len(grid.operators)
    names = [f"island {k}" for k in inner] + [f"export {k}" for k in range(areas)]
    limits = blank_limits(grid, names, np.repeat([BALANCE, EXPORT], [len(inner), areas]))
    limits.price[: len(inner)] = piece == inner[:, None]
    limits.area_dual[len(inner) :] = np.eye(areas)
    put_link_gains(grid, limits)
    return limits


def flow_limits(grid: Grid, dim: str, element: Array, sign: Array) -> Limits:
    """Of branches or of interfaces. The sign is 1 for a lower limit, and -1 for an upper one."""
    names = [f"{dim} {k} {side}" for k, side in zip(element, sign, strict=True)]
    limits = blank_limits(grid, names, FLOW)
    weights = limits.flow_dual if dim == "branch" else limits.interface_dual
    weights[np.arange(len(element)), element] = sign
    return limits


def outage_limits(grid: Grid, pairs: Pairs, sign: int) -> Limits:
    """As far as they are on this grid's own branches."""
    limits = blank_limits(grid, [f"{label} {sign}" for label in pairs.labels], OUTAGE)
    branches, limit = grid.plain_branch[: limits.flow_dual.shape[1]], np.arange(len(pairs))
    watched = positions(branches, pairs.branch)
    limits.outage_dual[limit, watched], limits.emergency[limit, watched] = sign, pairs.share
    for lost, factor in zip(pairs.lost, pairs.factor, strict=True):
        branch = positions(branches, lost)
        limits.outage_dual[limit, branch] += sign * factor * (branch >= 0)
    return limits


def put_link_gains(grid: Grid, limits: Limits) -> None:
    """From the factors at a link's ends, as far as those are in this grid."""
    links, price = own_links(grid)[0], np.pad(limits.price, [(0, 0), (0, 1)])
    start, end = grid.from_index[links], grid.to_index[links]
    inner_loss = (grid.from_share - grid.to_share)[links] * ~grid.is_tie[links]
    limits.link_gain[:] = (
        grid.to_share[links] * price[:, end]
        - grid.from_share[links] * price[:, start]
        - inner_loss * limits.area_dual[:, grid.area_index[start]]
        + flow_weights(grid, limits)[:, links]
    )


def flow_weights(grid: Grid, limits: Limits) -> Array:
    """(limit, branch)"""
    members = grid.interface_matrix[: limits.interface_dual.shape[1], : limits.flow_dual.shape[1]]
    return limits.flow_dual + limits.outage_dual + limits.interface_dual @ members


def node_factors(grid: Grid, limits: Limits) -> Array:
    """(limit, node)"""
    return limits.price + limits.area_dual[:, grid.area_index[: limits.price.shape[1]]]


def move_factors(grid: Grid, limits: Limits) -> Array:
    """(limit, unit and then link)"""
    at_units = node_factors(grid, limits)[:, grid.unit_node_index[real_units(grid)[0]]]
    return np.hstack([at_units, limits.link_gain])


def floors_mw(grid: Grid, limits: Limits) -> Array:
    """(period, limit)"""

    def weighted(weights: Array, bounds: Array) -> Array:
        by_period = np.nan_to_num(bounds).clip(-FAR_MW, FAR_MW).reshape(2, grid.period_count, -1)
        return np.asarray(by_period[0] @ weights.clip(0).T + by_period[1] @ weights.clip(None, 0).T)

    return (
        weighted(limits.flow_dual, grid.flow_limits_in_calls)
        + weighted(limits.interface_dual, grid.interface_limits_mw)
        + weighted(limits.emergency, np.outer([-1, 1], grid.emergency_mw))
    )
