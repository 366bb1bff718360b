"""The paper's benchmark (15)-(23): one operator who knows every area."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from coupling.errors import InfeasibleError
from coupling.labelled import Array, incidence
from coupling.model import equations as eq
from coupling.model.algebra import Algebra
from coupling.model.intraday import Outcome, outcome, refreshed, shift_factors
from coupling.model.one_way import cleared_one_way
from coupling.model.shortfall import beyond_limits, least_shortfall, reserve_error, unbounded_error
from coupling.solver.checked import Solver
from coupling.solver.dual_ranges import dual_ranges
from coupling.solver.program import NoSolution, Program, Solution, Unbounded


@dataclass(frozen=True)
class Optimum:
    """An outcome, the dual bound on its cost, and what it was solved from."""

    outcome: Outcome
    lower_bound: float
    program: Program
    solution: Solution


class CentralModel:
    """Built once for a network; `clear` takes that network with any demand and day-ahead result."""

    def __init__(self, grid: xr.Dataset) -> None:
        n, m = eq.Network(grid), Algebra()
        eq.grid_physics(m, n, *eq.unit_range(n))
        eq.generation_cost(m, n)
        eq.reserve(m, n)
        self.algebra, self._program = m, m.compile()
        self._solver = Solver(self._program.matrix, n.typical_mw())

    def clear(self, grid: xr.Dataset) -> Optimum:
        search = cleared_one_way(grid, self._relaxed)
        return replace(search.best, lower_bound=search.lower_bound)

    def _relaxed(self, grid: xr.Dataset) -> Optimum:
        n = eq.Network(grid)
        program = refreshed(self._program, self.algebra, n)
        try:
            found = self._solver.solve(program)
        except NoSolution:
            raise reserve_error(grid) from None
        except Unbounded as ray:
            raise unbounded_error(n, self.algebra, ray) from None
        constant = n.cost_c0.sum() + n.flow_c0.sum()
        bound = constant + program.objective(found.x) - found.gap
        return Optimum(outcome(self.algebra, n, found), float(bound), program, found)

    def price_ranges(self, n: eq.Network, optimum: Optimum) -> Array:
        """(2, area): the least and the most that its demand-weighted price is at any optimum."""
        m, program = self.algebra, optimum.program
        if (factors := shift_factors(program, m, n, with_surpluses=True)) is None:
            return np.full((2, len(n.area)), np.nan)
        demand = incidence(n.in_area, len(n.area), n.demand_mw.clip(0) + 1e-12).toarray()
        weights = np.zeros((len(n.area), len(program.row_lower)))
        weights[:, m.rows["nodal_balance"]] = demand / demand.sum(axis=1, keepdims=True)
        if not n.deliverable:
            weights[:, m.rows["chance_constraint"]] = np.eye(len(n.area))
        return dual_ranges(program, optimum.solution, factors, weights, n.typical_mw())


def clear_on_day_ahead_flows(grid: xr.Dataset) -> tuple[Outcome, Array] | None:
    """The cheapest schedule that keeps every tie's flow, and the reserve that it lacks."""
    n = eq.Network(grid)
    tie = n.from_area != n.to_area
    if beyond_limits(n.day_ahead_flow_mw, n.min_flow_mw, n.max_flow_mw, n.typical_mw())[tie].any():
        return None
    limits = {name: getattr(n, name) for name in ("min_flow_mw", "max_flow_mw")}
    held = grid.assign(
        {k: ("branch", np.where(tie, n.day_ahead_flow_mw, v)) for k, v in limits.items()}
    )
    if (short := least_shortfall(held)) is None:
        return None
    held["required_reserve_mw"] = (
        "area",
        np.maximum(n.required_reserve_mw - short * (1 + 1e-6), 0),
    )
    try:
        return CentralModel(held).clear(held).outcome, short
    except InfeasibleError:  # by no more than the solvers' tolerance
        return None
