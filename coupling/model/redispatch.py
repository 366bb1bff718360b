"""Real time: serving a realised demand from a schedule, within every branch limit.

    minimise    sum(shed) + _LAST_RESORT * sum(lacking + dumped)
    subject to  supply - outflow + shed + lacking - curtailed - dumped = demand  at each node,
                shed <= a positive demand,  curtailed <= the size of a negative one,
                each area's export as scheduled, and the DC power flow with its limits.

`lacking` and `dumped` have no upper bound, so that every node can be balanced.
"""

from __future__ import annotations

from dataclasses import replace

import linopy
import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array, incidence, total_by
from coupling.model import equations as eq
from coupling.model.compiled import compiled
from coupling.model.day_ahead import day_ahead_market
from coupling.model.formulations import minimise, new_model, physics
from coupling.model.outcome import Outcome
from coupling.solver.parametric import ParametricLP
from coupling.solver.program import NoSolution

_LAST_RESORT = 1000.0  # the weight of power made up or dumped, against 1 for load that is shed


class Redispatch:
    """The least load that must be shed.

    A unit's schedule is the most that it has committed: it may fall to zero, but not rise. Load
    that the schedule sheds is no supply. Fixed generation may be curtailed. Each area's net export
    stays as scheduled, while the flows on its ties follow the physics, and DC links may be reset.
    """

    def __init__(self, grid: Grid, schedule: Outcome) -> None:
        self._grid, (node, first_unit) = grid, np.unique(grid.unit_node_index, return_index=True)
        # The units at a node act as one, so that the same basis suits many more demands.
        p_mw = schedule.p_mw * ~grid.is_lost_load
        limits = np.minimum(p_mw, 0), p_mw
        min_p_mw, max_p_mw = (
            total_by(grid.unit_node_index, limit, len(grid.node))[node] for limit in limits
        )
        committed = replace(
            day_ahead_market(grid).select(unit=first_unit), min_p_mw=min_p_mw, max_p_mw=max_p_mw
        )
        with new_model() as model:
            _least_shedding(model, Labelled(committed), schedule.flow_mw)
            self._model = compiled(model).scaled(grid.angle_unit)
        program, columns = self._model.program, self._model.columns
        balance = len(program.cost) + self._model.rows["nodal_balance"]
        varying = np.concatenate([columns["shed"], columns["curtailed"], balance])
        self._solver = ParametricLP(program, varying, grid.typical_mw)

    def unserved_mw(self, demands: Array) -> Array:
        """(sample, area), for demands by (sample, node)."""
        grid, columns = self._grid, self._model.columns
        order = np.argsort(demands.sum(axis=1))  # so that each solve starts from a like one
        demand, unserved = demands[order], np.empty((len(demands), len(grid.area)))
        lower = np.hstack([0 * demand, 0 * demand, demand])
        upper = np.hstack([demand.clip(0), (-demand).clip(0), demand])
        try:
            solutions = self._solver.solve(lower, upper)
        except NoSolution:
            raise InfeasibleError(
                "The schedule's exports don't fit through its ties. Test a result that converged."
            ) from None
        lost = solutions[:, columns["shed"]] + solutions[:, columns["lacking"]]
        unserved[order] = lost @ incidence(grid.area_index, len(grid.area)).T
        return unserved


def _least_shedding(model: linopy.Model, grid: Labelled, scheduled_flow_mw: Array) -> None:
    supply = physics(model, grid)
    shed, lacking, curtailed, dumped = (
        model.add_variables(0.0, np.inf, grid.coords("node"), name)
        for name in ("shed", "lacking", "curtailed", "dumped")
    )
    relief = model.linexpr((1.0, shed), (1.0, lacking), (-1.0, curtailed), (-1.0, dumped))
    eq.nodal_balance(model, grid, supply + relief)
    if grid.plain.is_tie.any():
        moved = eq.export_change(model, grid, scheduled_flow_mw)
        model.add_constraints(moved == 0, name="net_export")
    minimise(
        model, [model.linexpr((1.0, shed), (_LAST_RESORT, lacking), (_LAST_RESORT, dumped)).sum()]
    )
