"""Why a market is infeasible: which areas are short, and by how many MW."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import InfeasibleError, InputError, listed
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array, total_by
from coupling.model import equations as eq
from coupling.model.compiled import Compiled, compiled
from coupling.model.markets import minimise, new_model, physics
from coupling.model.security import securely
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program, Unbounded

_NOISE = 1e-7  # of the typical power


def beyond_limits(flow: Array, lower: Array, upper: Array, typical_mw: float) -> Array:
    """How far each flow is beyond its limits, or 0 if by no more than rounding."""
    beyond = np.maximum(lower - flow, flow - upper)
    return np.where(beyond > 10 * _NOISE * typical_mw, beyond, 0.0)


def day_ahead_overloads(n: Grid) -> tuple[Array, Array]:
    """The branches and interfaces that the day-ahead schedule overloads, and by how many MW."""
    flow = np.append(n.day_ahead_flow_mw, n.interface_matrix @ n.day_ahead_flow_mw)
    lower = np.append(n.min_flow_mw, n.interface_min_mw)
    mw = beyond_limits(flow, lower, np.append(n.max_flow_mw, n.interface_max_mw), n.typical_mw)
    return np.append(n.branch, n.interface)[mw > 0], mw[mw > 0]


def unbounded_error(n: Grid, m: Compiled, ray: Unbounded) -> InputError:
    """Names the units and DC links that move as the cost falls."""
    links = n.susceptance == 0
    columns = np.append(m.units, m.columns["flow"][links])
    moving = np.append(n.unit, n.branch[links])[np.isin(columns, ray.columns)]
    if np.isin(m.columns["added"], ray.columns).any():
        return InputError(
            "The cost falls without limit along a variable of your own. Give it bounds."
        )
    return InputError(
        f"The cost falls without limit, because {listed(moving)} can trade any amount of power. "
        "Give them min_p_mw and max_p_mw."
    )


def without_reserve(grid: Grid) -> Grid:
    """The grid with no reserve and no ramp limits. Its market is the DC OPF."""
    nothing, unknown = np.zeros(len(grid.area)), np.full(len(grid.unit), np.nan)
    return replace(grid, reserve="deliverable", required_reserve_mw=nothing, day_ahead_p_mw=unknown)


def _at_no_cost(n: Grid) -> Grid:
    """The user's constraints still hold, but only a shortfall has a cost."""
    free = (replace(each, cost=0 * each.cost, curvature=0 * each.cost) for each in n.extensions)
    return replace(n, extensions=tuple(free))


def _elastic(n: Grid) -> Compiled:
    """The intraday market, in which reserve may be given up, and only that has a cost."""
    with new_model() as model:
        supply = physics(model, grid := Labelled(n))
        short = model.add_variables(0.0, grid.required_reserve_mw, name="shortfall")
        if n.deliverable:
            eq.nodal_balance(
                model, grid, supply + grid.reserve_share * eq.at(short, "area", grid.node_area)
            )
        else:
            eq.nodal_balance(model, grid, supply)
            eq.chance_constraint(
                model, grid, eq.total(supply, grid.node_area, grid, "area") + short
            )
        model.add_constraints(short.sum() <= np.inf, name="total")
        minimise(model, [short.sum()])
        return compiled(model).scaled(n.angle_unit)


def _own_constraints(n: Grid) -> str:
    areas = listed(each.area for each in n.extensions if not each.is_link)
    return f" Or relax the constraints that you gave for area {areas}." * bool(areas)


def _by_area(n: Grid, mw: Array) -> dict[object, float]:
    noise = _NOISE * n.typical_mw
    return {area: float(v) for area, v in zip(n.area.tolist(), mw, strict=True) if v > noise}


def _phrase(mw: dict[object, float]) -> str:
    return listed(
        f"area {area} by {value:.{2 if value >= 0.1 else 6}f} MW" for area, value in mw.items()
    )


def day_ahead_error(n: Grid, market: str = "day-ahead") -> InfeasibleError:
    """The error for a forecast that no dispatch meets."""
    # A lack is told where it is felt, and a surplus where it is made, unless that takes more MW.
    lacks = total_by(n.in_area, n.demand_mw, len(n.area))
    can, must = (total_by(n.in_area[n.at], p, len(n.area)) for p in (n.max_p_mw, n.min_p_mw))
    lost = 1 / np.minimum(n.from_share, n.to_share).min(initial=1.0) - 1  # on the way elsewhere
    weights = {
        "lack": 1 + 1e-3 * (lacks <= can)[n.in_area] + 1e-3 * (n.demand_mw <= 0),
        "surplus": 1 + (1e-3 + lost) * (lacks >= must)[n.in_area],
    }
    with new_model() as model:
        supply = physics(model, grid := Labelled(n))
        lack, surplus = (
            model.add_variables(0.0, np.inf, grid.coords("node"), name) for name in weights
        )
        eq.nodal_balance(model, grid, supply + lack - surplus)
        minimise(
            model,
            [
                (grid.along("node", own) * model.variables[name]).sum()
                for name, own in weights.items()
            ],
        )
        m = compiled(model).scaled(n.angle_unit).posed(_at_no_cost(n))
    program = m.program
    try:
        x = Solver(program.matrix, n.typical_mw).solve(program).x
    except NoSolution:
        return InfeasibleError(
            f"The {market} market is infeasible: whatever is injected, the phase shifts or the "
            "least flows that are asked for break a limit. Check shift_degree, and the limits of "
            "branches, angles and interfaces." + _own_constraints(n)
        )
    short, over = (
        _by_area(n, total_by(n.in_area, x[m.columns[name]], len(n.area))) for name in weights
    )
    reasons = [
        f"Supply falls short of the forecast in {_phrase(short)}: add capacity, raise branch "
        "limits or lower the load." * bool(short),
        f"The least possible output exceeds what can be used in {_phrase(over)}: lower min_p_mw, "
        "take units out of service or raise branch limits." * bool(over),
        "Ramp rates and the stores' energy count too." * (n.periods is not None),
        "Units stay within window_min of the day-ahead schedule." * (market != "day-ahead"),
    ]
    return InfeasibleError(
        " ".join([f"The {market} market is infeasible.", *filter(None, reasons)])
        + _own_constraints(n),
        short,
        over,
    )


def reserve_shortfall(n: Grid) -> dict[object, float] | None:
    """The least reserve that must be given up, by area; None if giving up all would not do.

    Many splits have the same total. This one is in proportion to what each area lacks on its
    day-ahead tie flows, as far as the network allows, so that a sound area is not named.
    """
    m = _elastic(n).posed(_at_no_cost(n))
    free = m.program
    short = m.columns["shortfall"]

    def least(program: Program) -> Array:
        return Solver(program.matrix, n.typical_mw).solve(program).x[short]

    try:
        missing = least(free)
    except NoSolution:
        return None
    if not _by_area(n, missing):
        return {}
    tie = n.is_tie
    lower, upper = free.lower.copy(), free.upper.copy()
    lower[m.columns["flow"][tie]] = upper[m.columns["flow"][tie]] = n.day_ahead_flow_mw[tie]
    try:
        alone = least(replace(free, lower=lower, upper=upper))
        upper = free.upper.copy()
        upper[short] = alone
        total = least(replace(free, upper=upper)).sum()
        curvature, row_upper = np.zeros(len(upper)), free.row_upper.copy()
        curvature[short] = 1 / np.maximum(alone, 1e-3 * total)
        row_upper[m.rows["total"]] = total * (1 + 1e-7)
        missing = least(replace(free, upper=upper, curvature=curvature, row_upper=row_upper))
    except NoSolution:  # the day-ahead flows themselves break a limit
        pass
    return _by_area(n, missing)


def least_shortfall(n: Grid) -> Array | None:
    """By area, the least reserve to give up in all; None if giving up all would not do."""
    m = _elastic(n)

    def solve(own: Grid) -> Array:
        program = m.posed(_at_no_cost(own)).program
        return Solver(program.matrix, n.typical_mw).solve(program).x

    try:
        missing = securely(n, solve, lambda x: x[m.columns["flow"]])[m.columns["shortfall"]]
    except NoSolution:
        return None
    return np.where(missing > _NOISE * n.typical_mw, missing, 0.0)


def reserve_error(n: Grid) -> InfeasibleError:
    """The error for an intraday market that is known to be infeasible."""
    return shortfall_error(n, reserve_shortfall(n))


def shortfall_error(n: Grid, short: dict[object, float] | None) -> InfeasibleError:
    if short is None and (n.is_updated or n.periods):
        limits: dict[str, Any] = {"min_p_mw": n.lower_p_mw, "max_p_mw": n.upper_p_mw}
        return day_ahead_error(replace(without_reserve(n), **limits), "intraday")
    if short is None:
        over, _ = day_ahead_overloads(n)
        if not len(over) and n.extensions:
            return InfeasibleError(
                f"The intraday market is infeasible. Use a longer window_min.{_own_constraints(n)}"
            )
        if not len(over):  # a DC link that ran day-ahead has been closed
            return InfeasibleError("The units can't ramp far enough to turn a DC link round.")
        return InfeasibleError(
            f"The day-ahead schedule overloads {listed(over)}, and the units can't ramp "
            "far enough to relieve that. Use day_ahead='joint', or a longer window_min."
        )
    where = f"It falls short in {_phrase(short)}" if short else "It falls short by a hair"
    return InfeasibleError(
        f"The reserve can't be met, even with trade. {where}. Lower cv, raise risk or window_min, "
        "or add capacity." + _own_constraints(n),
        short,
    )
