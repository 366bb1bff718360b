"""A schedule with its duals, and how it is read from a solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, total_by
from coupling.model.compiled import Compiled
from coupling.solver.program import Solution


@dataclass(frozen=True)
class Outcome:
    """Along the units, nodes, branches and areas of a grid or an area."""

    p_mw: Array
    flow_mw: Array
    angle_rad: Array
    price: Array  # alpha + gamma
    reliability_price: Array  # gamma
    unit_dual: Array  # of the bound of (3) or (4) that binds: negative at an upper one
    flow_dual: Array  # of the flow limit that binds: negative at the upper one
    interface_dual: Array  # likewise
    added: Array  # the variables of each extension in turn
    added_dual: Array  # and the duals of its rows
    cost: Array  # by area
    pairs: Pairs = NO_PAIRS  # the rows of security that it was held to
    pair_dual: Array = field(default_factory=lambda: np.zeros(0))  # by period, and then by pair

    @staticmethod
    def unknown(grid: Grid) -> Outcome:
        unit, branch, node, area = map(len, (grid.unit, grid.branch, grid.node, grid.area))
        added = sum(len(each.lower) for each in grid.extensions)
        rows = sum(len(each.row_lower) for each in grid.extensions)
        sizes = (
            unit,
            branch,
            node,
            node,
            area,
            unit,
            branch,
            len(grid.interface),
            added,
            rows,
            area,
        )
        return Outcome(*(np.full(size, np.nan) for size in sizes))  # type: ignore[arg-type]


def prices(m: Compiled, grid: Grid, row_dual: Array) -> tuple[Array, Array]:
    """Each node's price, alpha + gamma, and each area's gamma."""
    balance = row_dual[m.rows["nodal_balance"]]
    if grid.deliverable:
        return balance, total_by(grid.area_index, grid.reserve_share * balance, len(grid.area))
    gamma = row_dual[m.rows["chance_constraint"]]
    return balance + gamma[grid.area_index], gamma


def extension_values(grid: Grid, o: Outcome) -> Iterator[tuple[Extension, Array, Array]]:
    """Each extension, with the values of its columns and the duals of its rows."""
    added, dual = o.added, o.added_dual
    for each in grid.extensions:
        shared = np.append(o.p_mw, o.flow_mw)[each.places(grid.unit, grid.branch)]
        yield each, np.append(shared, added[: len(each.lower)]), dual[: len(each.row_lower)]
        added, dual = added[len(each.lower) :], dual[len(each.row_lower) :]


def area_costs(grid: Grid, o: Outcome) -> Array:
    """Each area's cost. A DC link's falls on the area at its from-end."""
    payer = np.append(grid.area_index, -1)[np.concatenate([grid.unit_node_index, grid.from_index])]
    costs = total_by(payer, grid.costs(o.p_mw, o.flow_mw), len(grid.area))
    for each, x, _ in extension_values(grid, o):
        own, hours = x * each.cost + x**2 * each.curvature / 2, grid.duration_h
        shared = own[each.period < 0].sum() * hours / hours.sum()
        costs[grid.area_operator == each.area] += total_by(each.period, own, len(hours)) + shared
    return costs


def outcome(m: Compiled, grid: Grid, found: Solution) -> Outcome:
    price, reliability_price = prices(m, grid, found.row_dual)
    read = Outcome(
        p_mw=found.x[m.units],
        flow_mw=found.x[m.columns["flow"]],
        angle_rad=found.x[m.columns["angle"]] / grid.angle_unit,
        price=price,
        reliability_price=reliability_price,
        unit_dual=found.column_dual[m.units],
        flow_dual=found.column_dual[m.columns["flow"]],
        interface_dual=found.column_dual[m.columns["interface_flow"]],
        added=found.x[m.columns["added"]],
        added_dual=found.row_dual[m.rows["added"]],
        cost=np.zeros(len(grid.area)),
        pairs=grid.pairs,
        pair_dual=found.row_dual[m.rows["security"]],
    )
    read.cost[:] = area_costs(grid, read)
    return read
