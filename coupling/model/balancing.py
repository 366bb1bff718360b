"""The dispatch that is left of a schedule once its reserve turns out not to be needed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array
from coupling.model import equations as eq
from coupling.model.compiled import compiled
from coupling.model.day_ahead import day_ahead_market
from coupling.model.formulations import minimise, new_model, physics
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import securely
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Solution

_RISE, _EXPORT = 10.0, 1000.0  # the prices of departing from the schedule, in its highest prices


def within_charge(grid: Grid, schedule: Outcome, energy_mwh: Array, hours: float) -> Grid:
    """The grid with its stores' power limited by the energy, by unit, with which they begin."""
    with np.errstate(divide="ignore", invalid="ignore"):
        least = (energy_mwh - grid.max_e_mwh) / (hours * grid.charge_efficiency)
        most = (energy_mwh - grid.min_e_mwh) * grid.discharge_efficiency / hours
    return replace(
        grid,
        min_p_mw=np.fmax(grid.min_p_mw, np.minimum(least, schedule.p_mw)),
        max_p_mw=np.fmin(grid.max_p_mw, np.maximum(most, schedule.p_mw)),
    )


def balanced(grid: Grid, schedule: Outcome, is_held: Array) -> tuple[Outcome, Array]:
    """The cheapest dispatch for the mean demand, and how far it moves each area's export.

    No unit rises above its schedule, none that `is_held` falls below it, and no export moves,
    unless a limit leaves no other way.
    """
    plain = replace(
        day_ahead_market(grid),
        reserve="deliverable",
        min_p_mw=grid.lower_p_mw,
        max_p_mw=grid.upper_p_mw,
    )
    price, labelled = np.abs(schedule.price).max() or 1.0, Labelled(plain)
    with new_model() as model:
        eq.nodal_balance(model, labelled, physics(model, labelled))
        costs = eq.generation_cost(model, labelled)
        for name, units in eq.suppliers(labelled).items():
            rise = model.add_variables(0.0, np.inf, units.coords("unit"), f"{name}_rise")
            most = labelled.along("unit", schedule.p_mw).sel(unit=units.index("unit"))
            model.add_constraints(model.variables[name] - rise <= most, name=f"{name}_scheduled")
            costs.append(_RISE * price * rise.sum())
        if is_held.any():
            scheduled = labelled.along("unit", schedule.p_mw)[is_held]
            fall = model.add_variables(0.0, np.inf, [scheduled.indexes["unit"]], "fall")
            output = model.variables["p"].sel(unit=scheduled["unit"])
            model.add_constraints(output + fall >= scheduled, name="held")
            costs.append(_RISE * price * fall.sum())
        more, less = (
            model.add_variables(0.0, np.inf, labelled.coords("area"), name)
            for name in ("more", "less")
        )
        if grid.is_tie.any():
            moved = eq.export_change(model, labelled, schedule.flow_mw)
            model.add_constraints(moved - more + less == 0, name="net_export")
        minimise(model, [*costs, _EXPORT * price * (more + less).sum()])
        m = compiled(model).scaled(grid.angle_unit)

    def solve(own: Grid) -> Solution:
        program = m.for_market(own).program
        return Solver(program.matrix, grid.typical_mw).solve(program)

    try:
        found = securely(plain, solve, lambda own: own.x[m.columns["flow"]])
    except NoSolution:
        raise InfeasibleError(
            "The units can't ramp from their day-ahead output to the mean demand, and no store has "
            "room for the rest. Use a longer window_min."
        ) from None
    moved_mw = found.x[m.columns["more"]] - found.x[m.columns["less"]]
    return outcome(m.for_market(plain), plain, found), moved_mw
