"""The whole grid's markets: day-ahead, and the paper's benchmark (15)-(23). They share a model."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from coupling.errors import Faults, InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.day_ahead import net_schedule
from coupling.model.links import links_of
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.shortfall import (
    beyond_limits,
    day_ahead_error,
    least_shortfall,
    reserve_error,
    unbounded_error,
    without_reserve,
)
from coupling.model.stored import link_values, without_idle_cycling
from coupling.solver.checked import Solver
from coupling.solver.dual_ranges import dual_ranges
from coupling.solver.program import NoSolution, Solution, Unbounded

_MOST_NODES_FOR_RANGES = 5000  # of linked periods, in all; the work grows with their cube


@dataclass(frozen=True)
class Optimum:
    """An outcome, the dual bound on its cost, and what it was solved from."""

    outcome: Outcome
    lower_bound: float
    posed: Compiled
    solution: Solution

    def price_ranges(self, grid: Grid) -> Array:
        """(2, area): the least and the most that its demand-weighted price is at any optimum."""
        m, areas = self.posed, len(grid.area)
        is_vast = grid.period_count > 1 and len(grid.node) > _MOST_NODES_FOR_RANGES
        if is_vast or (factors := m.shift_factors(grid, with_surpluses=True)) is None:
            return np.full((2, areas), np.nan)
        demand = incidence(grid.in_area, areas, grid.demand_mw.clip(0) + 1e-12).toarray()
        weights = np.zeros((areas, len(m.program.row_lower)))
        weights[:, m.rows["nodal_balance"]] = demand / demand.sum(axis=1, keepdims=True)
        if not grid.deliverable:
            weights[:, m.rows["chance_constraint"]] = np.eye(areas)
        return dual_ranges(m.program, self.solution, factors, weights, grid.typical_mw)


class CentralModel:
    """Built once for a network, and then given that network with any demand and limits."""

    def __init__(self, grid: Grid) -> None:
        self._built = compiled_grid(grid)
        self._solver: Solver | None = None

    @cached_property
    def _built_without_reserve(self) -> Compiled:
        return self._built.without("chance_constraint")

    def day_ahead(self, grid: Grid, follow_net: bool) -> Grid:
        """The grid with its day-ahead schedule. `follow_net` takes the net's own `p_mw` for it."""
        plain = without_reserve(grid)
        if follow_net:
            result = self._power_flow(replace(plain, extensions=()))
        else:
            result = cleared_one_way(plain, self._dc_opf).best.outcome
        energy, cycled = np.full((2, len(grid.unit)), np.nan)
        if grid.periods:
            without_idle_cycling(grid, result)
            found, stores = link_values(grid, result), links_of(grid).stores
            energy[stores] = found["energy"]
            cycled[stores] = np.minimum(found["charge"], found["discharge"])
        unpriced = np.nan if follow_net else 0.0  # a given schedule has no prices
        return replace(
            grid,
            day_ahead_p_mw=result.p_mw,
            day_ahead_flow_mw=result.flow_mw,
            day_ahead_angle_rad=result.angle_rad,
            day_ahead_price=result.price + unpriced,
            day_ahead_flow_dual=result.flow_dual + unpriced,
            day_ahead_interface_dual=result.interface_dual + unpriced,
            day_ahead_area_cost=result.cost,
            day_ahead_energy_mwh=energy,
            day_ahead_cycled_mw=cycled,
        )

    def intraday(self, grid: Grid) -> Optimum:
        search = cleared_one_way(grid, self._benchmark)
        return replace(search.best, lower_bound=search.lower_bound)

    def on_day_ahead_flows(self, grid: Grid) -> tuple[Outcome, Array] | None:
        """The cheapest schedule that keeps every tie's flow, and the reserve that it lacks."""
        flow, limits = grid.day_ahead_flow_mw, (grid.min_flow_mw, grid.max_flow_mw)
        if beyond_limits(flow, *limits, grid.typical_mw)[grid.is_tie].any():
            return None
        lower, upper = (np.where(grid.is_tie, flow, limit) for limit in limits)
        held = replace(grid, min_flow_mw=lower, max_flow_mw=upper)
        if (short := least_shortfall(held)) is None:
            return None
        left = np.maximum(grid.required_reserve_mw - short * (1 + 1e-6), 0)
        try:
            return self.intraday(replace(held, required_reserve_mw=left)).outcome, short
        except InfeasibleError:  # by no more than the solvers' tolerance
            return None

    def _benchmark(self, grid: Grid) -> Optimum:
        posed = self._built.posed(grid)
        if self._solver is None or grid.extensions:
            self._solver = Solver(posed.program.matrix, grid.typical_mw)
        try:
            return _optimum(grid, posed, self._solver)
        except NoSolution:
            raise reserve_error(grid) from None

    def _dc_opf(self, grid: Grid, posed: Compiled | None = None) -> Optimum:
        """A new solver each time. Among equally cheap schedules, the choice mustn't depend on what
        was solved before, because the ramp limits are centred on it.
        """
        posed = posed or self._built_without_reserve.posed(grid)
        try:
            return _optimum(grid, posed, Solver(posed.program.matrix, grid.typical_mw))
        except NoSolution:
            raise day_ahead_error(grid) from None

    def _power_flow(self, grid: Grid) -> Outcome:
        """The net's own schedule, with no limits. Each island's reference takes up the rounding."""
        m, faults = self._built_without_reserve.posed(grid), Faults()
        program, flow, total = m.program, m.columns["flow"], m.columns["interface_flow"]
        program.lower[m.units] = program.upper[m.units] = net_schedule(grid, faults)
        faults.raise_if_any()
        for bound, none in ((program.lower, -np.inf), (program.upper, np.inf)):
            bound[flow] = np.where(grid.susceptance == 0, grid.scheduled_flow_mw, none)
            bound[total] = none
        slack = m.rows["nodal_balance"][~np.isnan(grid.reference_angle_rad)]
        program.row_lower[slack], program.row_upper[slack] = -np.inf, np.inf
        return self._dc_opf(grid, m).outcome


def _optimum(grid: Grid, posed: Compiled, solver: Solver) -> Optimum:
    try:
        found = solver.solve(posed.program)
    except Unbounded as ray:
        raise unbounded_error(grid, posed, ray) from None
    bound = grid.cost_c0.sum() + grid.flow_c0.sum() + posed.program.objective(found.x) - found.gap
    return Optimum(outcome(posed, grid, found), float(bound), posed, found)
