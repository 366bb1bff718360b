"""A schedule with its duals, and how it is read from a solution."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import Array, total_by
from coupling.model.caps import cap_duals
from coupling.model.compiled import Compiled
from coupling.model.cover import Cover, cover_of
from coupling.solver.program import Solution


@dataclass(frozen=True)
class Outcome:
    """Along the units, nodes, branches and areas of a grid or an area."""

    p_mw: Array
    flow_mw: Array
    angle_rad: Array
    price: Array  # by node: alpha + gamma, the duals of (2) and (7)
    reliability_price: Array  # by area: gamma
    unit_dual: Array  # of the bound of (3) or (4) that binds: negative at an upper one
    flow_dual: Array  # of the flow limit that binds: negative at the upper one
    interface_dual: Array  # likewise
    added: Array  # the variables of each extension in turn
    added_dual: Array  # and the duals of its rows
    cost: Array  # by area
    on: Array  # by unit: the commitment that it has, as in `Grid.on`
    pairs: Pairs = NO_PAIRS  # the rows of security that it was held to
    pair_dual: Array = field(default_factory=lambda: np.zeros(0))  # by period, and then by pair
    cover: Cover | None = None  # with options; their fees and any penalty are then part of `cost`
    outage_dual: Array | float = 0.0  # by branch; only one that stands for a call has any

    @property
    def interface_dual_with_calls(self) -> Array:
        """A scheduled flow uses an interface in every call too."""
        return self.interface_dual + (self.cover.interface_dual.sum(axis=0) if self.cover else 0.0)

    def in_calls(self) -> list[Outcome]:
        """For each call: its changes of output and flow, with its prices and duals."""
        if (cover := self.cover) is None:
            return []
        names = "p_mw", "flow_mw", "price", "flow_dual", "interface_dual", "outage_dual"
        empty = np.zeros(0)
        plain = replace(
            self, added=empty, added_dual=empty, pairs=NO_PAIRS, pair_dual=empty, cover=None
        )
        return [
            replace(plain, **{name: getattr(cover, name)[call] for name in names})
            for call in range(len(cover.p_mw))
        ]

    @staticmethod
    def unknown(grid: Grid) -> Outcome:
        """An outcome that is NaN throughout."""
        sizes = {
            "p_mw": len(grid.unit),
            "flow_mw": len(grid.branch),
            "angle_rad": len(grid.node),
            "price": len(grid.node),
            "reliability_price": len(grid.area),
            "unit_dual": len(grid.unit),
            "flow_dual": len(grid.branch),
            "interface_dual": len(grid.interface),
            "added": sum(len(extension.lower) for extension in grid.extensions),
            "added_dual": sum(len(extension.row_lower) for extension in grid.extensions),
            "cost": len(grid.area),
        }
        unknown = {name: np.full(size, np.nan) for name, size in sizes.items()}
        cover = Cover.filled(grid, np.nan) if grid.holds_options else None
        return Outcome(on=grid.on.copy(), pairs=NO_PAIRS, cover=cover, **unknown)


def prices(model: Compiled, grid: Grid, row_dual: Array) -> tuple[Array, Array]:
    """Each node's price, alpha + gamma, and each area's gamma."""
    balance = row_dual[model.rows["nodal_balance"]]
    if grid.holds_options:  # no reserve is scheduled
        return balance, np.zeros(len(grid.area))
    if grid.deliverable:
        return balance, total_by(grid.area_index, grid.reserve_share * balance, len(grid.area))
    gamma = row_dual[model.rows["chance_constraint"]]
    return balance + gamma[grid.area_index], gamma


def extension_values(grid: Grid, outcome: Outcome) -> Iterator[tuple[Extension, Array, Array]]:
    """Each extension, with the values of its columns and the duals of its rows."""
    added, dual = outcome.added, outcome.added_dual
    for extension in grid.extensions:
        units_and_flows = np.append(outcome.p_mw, outcome.flow_mw)[
            extension.places(grid.unit, grid.branch)
        ]
        yield (
            extension,
            np.append(units_and_flows, added[: len(extension.lower)]),
            dual[: len(extension.row_lower)],
        )
        added, dual = added[len(extension.lower) :], dual[len(extension.row_lower) :]


def area_costs(grid: Grid, outcome: Outcome) -> Array:
    """Each area's cost. A DC link's falls on the area at its from-end."""
    payer = np.append(grid.area_index, -1)[np.concatenate([grid.unit_node_index, grid.from_index])]
    costs = total_by(payer, grid.costs(outcome.p_mw, outcome.flow_mw), len(grid.area))
    for extension, values, _ in extension_values(grid, outcome):
        by_column = values * extension.cost + values**2 * extension.curvature / 2
        hours = grid.duration_h
        timeless = by_column[extension.period < 0].sum() * hours / hours.sum()
        costs[grid.area_operator == extension.area] += (
            total_by(extension.period, by_column, len(hours)) + timeless
        )
    if outcome.cover:
        costs += outcome.cover.fees(grid) + outcome.cover.penalty(grid)
    return costs


def cost_without_penalty(grid: Grid, outcome: Outcome) -> Array:
    """By area, as results show it: without the price of calls that are left unmet."""
    return outcome.cost - (outcome.cover.penalty(grid) if outcome.cover else 0.0)


def bare_outcome(model: Compiled, grid: Grid, x: Array) -> Outcome:
    """An outcome with no angles, duals or costs, which any model of the grid gives."""
    no_duals = Solution(x, np.zeros(len(model.program.row_lower)), 0 * x)
    return replace(
        Outcome.unknown(grid),
        p_mw=x[model.units],
        flow_mw=x[model.columns["flow"]],
        added=x[model.columns["added"]],
        pairs=grid.pairs,
        cover=cover_of(model, grid, no_duals) if grid.holds_options else None,
    )


def outcome(model: Compiled, grid: Grid, solution: Solution) -> Outcome:
    price, reliability_price = prices(model, grid, solution.row_dual)
    result = Outcome(
        p_mw=solution.x[model.units],
        flow_mw=solution.x[model.columns["flow"]],
        angle_rad=solution.x[model.columns["angle"]] / grid.angle_unit,
        price=price,
        reliability_price=reliability_price,
        unit_dual=solution.column_dual[model.units],
        flow_dual=solution.column_dual[model.columns["flow"]],
        interface_dual=solution.column_dual[model.columns["interface_flow"]]
        + cap_duals(model, grid, solution.row_dual),
        added=solution.x[model.columns["added"]],
        added_dual=solution.row_dual[model.rows["added"]],
        cost=np.zeros(len(grid.area)),
        on=grid.on,
        pairs=grid.pairs,
        pair_dual=solution.row_dual[model.rows["security"]],
        cover=cover_of(model, grid, solution) if grid.holds_options else None,
    )
    result.cost[:] = area_costs(grid, result)
    return result
