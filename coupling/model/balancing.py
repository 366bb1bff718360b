"""The dispatch that is left of a schedule once its reserve turns out not to be needed.

minimise    cost + a price on each unit's rise above its schedule, on a held unit's fall
            below it, and on each area's change of export
subject to  the DC power flow at the mean demand, with all limits and outages.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.stores import power_range_mw
from coupling.grid.view import Labelled
from coupling.labelled import Array
from coupling.model import equations as eq
from coupling.model.compiled import Compiled, compiled
from coupling.model.day_ahead import day_ahead_market
from coupling.model.formulations import minimise, new_model, physics
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import solve_with_security
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Solution

#: The prices of moving a unit or an export, and of shedding more, in the schedule's highest price.
_UNIT_PENALTY, _EXPORT_PENALTY, _SHED_PENALTY = 10.0, 1000.0, 1e5


def within_charge(grid: Grid, schedule: Outcome, energy_mwh: Array, hours: float) -> Grid:
    """The grid with each store limited to what its energy, by unit, allows for these hours."""
    spare_mwh = energy_mwh - np.array([grid.max_e_mwh, grid.min_e_mwh])
    low, high = power_range_mw(grid, spare_mwh, hours)
    return replace(
        grid,
        min_p_mw=np.fmax(grid.min_p_mw, np.minimum(low, schedule.p_mw)),
        max_p_mw=np.fmin(grid.max_p_mw, np.maximum(high, schedule.p_mw)),
    )


def balanced(grid: Grid, schedule: Outcome, is_held: Array) -> tuple[Outcome, Array]:
    """The cheapest dispatch for the mean demand, and how far it moves each area's export.

    No unit rises above its schedule, none that `is_held` falls below it, and no export moves,
    unless a limit leaves no other way. Shedding more load comes after all of those.
    """
    at_mean_demand = replace(
        day_ahead_market(grid),
        reserve="deliverable",
        min_p_mw=grid.lower_p_mw,
        max_p_mw=grid.upper_p_mw,
    )
    model = _least_departure(at_mean_demand, schedule, is_held)
    flow_columns = model.columns["flow"]

    def solve(market: Grid) -> Solution:
        program = model.for_market(market).program
        return Solver(program.matrix, grid.typical_mw).solve(program)

    try:
        dispatch = solve_with_security(
            at_mean_demand, solve, lambda solution: solution.x[flow_columns]
        )
    except NoSolution:
        raise InfeasibleError(
            "The units can't ramp from their day-ahead output to the mean demand, and no store has "
            "room for the rest. Use a longer window_min."
        ) from None
    moved_mw = dispatch.x[model.columns["more"]] - dispatch.x[model.columns["less"]]
    return outcome(model.for_market(at_mean_demand), at_mean_demand, dispatch), moved_mw


def _least_departure(grid: Grid, schedule: Outcome, is_held: Array) -> Compiled:
    highest_price = max(np.abs(schedule.price).max(), grid.least_price or 1.0)
    labelled = Labelled(grid)
    with new_model() as model:
        eq.nodal_balance(model, labelled, physics(model, labelled))
        costs = eq.generation_cost(model, labelled)
        for name, units in eq.suppliers(labelled).items():
            rise = model.add_variables(0.0, np.inf, units.coords("unit"), f"{name}_rise")
            ceiling = labelled.along("unit", schedule.p_mw).sel(unit=units.index("unit"))
            model.add_constraints(model.variables[name] - rise <= ceiling, name=f"{name}_scheduled")
            penalty = _SHED_PENALTY if name == "unserved" else _UNIT_PENALTY
            costs.append(penalty * highest_price * rise.sum())
        if is_held.any():
            scheduled = labelled.along("unit", schedule.p_mw)[is_held]
            fall = model.add_variables(0.0, np.inf, [scheduled.indexes["unit"]], "fall")
            output = model.variables["p"].sel(unit=scheduled["unit"])
            model.add_constraints(output + fall >= scheduled, name="held")
            costs.append(_UNIT_PENALTY * highest_price * fall.sum())
        more, less = (
            model.add_variables(0.0, np.inf, labelled.coords("area"), name)
            for name in ("more", "less")
        )
        if grid.is_tie.any():
            moved = eq.export_change(model, labelled, schedule.flow_mw)
            model.add_constraints(moved - more + less == 0, name="net_export")
        minimise(model, [*costs, _EXPORT_PENALTY * highest_price * (more + less).sum()])
        return compiled(model).scaled(grid.angle_unit)
