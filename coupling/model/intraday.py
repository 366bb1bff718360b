"""What the central benchmark and an area share: an intraday model, and reading its solution."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from coupling.labelled import Array, closes_a_loop, total_by
from coupling.model import equations as eq
from coupling.model.algebra import Algebra
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program, Solution


@dataclass(frozen=True)
class Outcome:
    """A schedule and its duals, along the units, nodes, branches and areas of a grid or an area."""

    p_mw: Array
    flow_mw: Array
    angle_rad: Array
    price: Array  # alpha + gamma
    reliability_price: Array  # gamma
    unit_dual: Array  # of the bound of (3) or (4) that binds: negative at an upper one
    flow_dual: Array  # of the flow limit that binds: negative at the upper one
    interface_dual: Array  # likewise
    cost: Array  # by area

    @staticmethod
    def unknown(n: eq.Network) -> Outcome:
        unit, branch, node, area = map(len, (n.unit, n.branch, n.node, n.area))
        sizes = (unit, branch, node, node, area, unit, branch, len(n.interface), area)
        return Outcome(*(np.full(size, np.nan) for size in sizes))

    def parts(self) -> dict[str, Array]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def refreshed(program: Program, m: Algebra, n: eq.Network) -> Program:
    """The program for other demand, reserve and limits on the same network.

    In an area with no reserve, (2) implies (7), which is left out so that it has no price.
    """
    lower, upper = program.lower.copy(), program.upper.copy()
    lower[m.columns["p"]], upper[m.columns["p"]] = eq.unit_range(n)
    lower[m.columns["flow"]], upper[m.columns["flow"]] = n.min_flow_mw, n.max_flow_mw
    row_lower, row_upper = program.row_lower.copy(), program.row_upper.copy()
    balance, needed = m.rows["nodal_balance"], eq.nodal_requirement(n)
    row_lower[balance], row_upper[balance] = needed, np.where(eq.may_spill(n), np.inf, needed)
    if not n.deliverable:
        chance, needed = m.rows["chance_constraint"], eq.area_requirement(n)
        has_reserve = n.required_reserve_mw > 0
        row_lower[chance] = np.where(has_reserve, needed, -np.inf)
        row_upper[chance] = np.where(has_reserve & (not n.as_printed), needed, np.inf)
    return replace(program, lower=lower, upper=upper, row_lower=row_lower, row_upper=row_upper)


def shift_factors(
    program: Program, m: Algebra, n: eq.Network, with_surpluses: bool
) -> ShiftFactors | None:
    """Injections and tie flows fix every angle but one in each piece, and every inner flow.

    The exception is a flow round a loop of branches that have no reactance. If negative reactances
    cancel, there are no shift factors.
    """
    pieces = n.pieces()
    order = np.lexsort([np.isnan(n.reference_angle_rad), pieces])
    follows = np.ones(len(n.node), dtype=bool)
    follows[order[np.unique(pieces[order], return_index=True)[1]]] = False
    inner = n.ac[np.minimum(n.start, n.end)[n.ac] >= 0]
    rigid = inner[np.isinf(n.susceptance[inner])]
    loose = rigid[closes_a_loop(n.start[rigid], n.end[rigid])]
    balance = m.rows["nodal_balance"][follows]
    dependent = [m.columns["flow"][np.setdiff1d(inner, loose)], m.columns["angle"][follows]]
    defining = [m.rows["branch_flow"][~np.isin(n.ac, loose)], balance]
    if "far_angle" in m.columns:
        dependent += [m.columns["far_angle"], m.columns["border_angle"][n.tie_susceptance != 0]]
        defining.append(m.rows["border_angle"])
    movable = balance if with_surpluses else balance[:0]
    try:
        return ShiftFactors(program.matrix, *map(np.concatenate, (dependent, defining)), movable)  # type: ignore[call-arg]
    except RuntimeError:
        return None


def prices(m: Algebra, n: eq.Network, row_dual: Array) -> tuple[Array, Array]:
    """Each node's price, alpha + gamma, and each area's gamma."""
    balance = row_dual[m.rows["nodal_balance"]]
    if "chance_constraint" not in m.rows:
        return balance, total_by(n.in_area, n.reserve_share * balance, len(n.area))
    gamma = row_dual[m.rows["chance_constraint"]]
    return balance + gamma[n.in_area], gamma


def area_costs(n: eq.Network, p: Array, flow: Array) -> Array:
    """Each area's cost. A DC link's falls on the area at its from-end."""
    payer = np.append(n.in_area, -1)[np.concatenate([n.at, n.start])]
    return total_by(payer, n.costs(p, flow), len(n.area))


def outcome(m: Algebra, n: eq.Network, found: Solution) -> Outcome:
    p, flow = m.columns["p"], m.columns["flow"]
    price, reliability_price = prices(m, n, found.row_dual)
    return Outcome(
        p_mw=found.x[p],
        flow_mw=found.x[flow],
        angle_rad=found.x[m.columns["angle"]] / n.angle_unit,
        price=price,
        reliability_price=reliability_price,
        unit_dual=found.column_dual[p],
        flow_dual=found.column_dual[flow],
        interface_dual=found.column_dual[m.columns["interface_flow"]],
        cost=area_costs(n, found.x[p], found.x[flow]),
    )
