"""The whole grid's markets: day-ahead, and the paper's benchmark (15)-(23). They share a model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from coupling.errors import Faults, InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.day_ahead import day_ahead_market, net_schedule, scheduled
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.relaxation import circumstances, relaxed, shortage, unsecured
from coupling.model.security import securely, with_likely_pairs
from coupling.protocol.shortage import Relaxation, Shortage, explanation
from coupling.solver.checked import Solver
from coupling.solver.dual_ranges import dual_ranges
from coupling.solver.program import NoSolution, Solution, Unbounded

_DUALS = ("price", "flow_dual", "interface_dual")
_MOST_NODES_FOR_RANGES = 5000  # of linked periods, in all; the work grows with their cube


@dataclass(frozen=True)
class Optimum:
    """An outcome, the dual bound on its cost, and what it was solved from."""

    outcome: Outcome
    lower_bound: float
    compiled: Compiled
    solution: Solution

    def price_ranges(self, grid: Grid) -> Array:
        """(2, area): the least and the most that its demand-weighted price is at any optimum."""
        m, areas = self.compiled, len(grid.area)
        is_vast = grid.period_count > 1 and len(grid.node) > _MOST_NODES_FOR_RANGES
        if is_vast or (factors := m.shift_factors(grid, with_surpluses=True)) is None:
            return np.full((2, areas), np.nan)
        demand = incidence(grid.area_index, areas, grid.demand_mw.clip(0) + 1e-12).toarray()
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

    def day_ahead(self, grid: Grid, follow_net: bool = False) -> Grid:
        """The grid with its day-ahead schedule. `follow_net` takes the net's own `p_mw` for it."""
        market = day_ahead_market(grid)
        if follow_net:
            given = self._power_flow(replace(market, extensions=()))
            no_prices = {name: np.nan * getattr(given, name) for name in _DUALS}
            return scheduled(grid, replace(given, **no_prices), given.p_mw)
        try:
            result = bare = _best(unsecured(market), self._dc_opf).outcome
            if grid.is_secured:
                result = _best(with_likely_pairs(market, bare.flow_mw), self._dc_opf).outcome
        except InfeasibleError as error:
            raise self.explanation(market) or error from None
        return scheduled(grid, result, bare.p_mw)

    def intraday(self, grid: Grid) -> Optimum:
        try:
            return self.optimum(grid)
        except InfeasibleError as error:
            raise self.explanation(grid) or error from None

    def optimum(self, grid: Grid, held_angle_rad: Array | None = None) -> Optimum:
        """Of the intraday market, with no word on why there is none.

        `held_angle_rad` is by node, and NaN where the angle is free.
        """
        solve = partial(self._benchmark, held_angle_rad=held_angle_rad)
        return _best(with_likely_pairs(grid, grid.day_ahead_flow_mw), solve)

    def explanation(self, grid: Grid) -> InfeasibleError | None:
        """Why this market is infeasible, or None if it isn't."""
        return explanation(partial(self.shortage, grid), circumstances(grid))

    def shortage(self, grid: Grid, relaxation: Relaxation) -> Shortage | None:
        def solve(market: Grid) -> Optimum:
            found = _solved(market, posed := self._built.for_market(market))
            given_way = np.atleast_1d(posed.program.objective(found.solution.x))
            return replace(found, outcome=replace(found.outcome, cost=given_way))

        try:
            best = _best(market := relaxed(grid, relaxation), solve)
        except InfeasibleError:
            return None
        posed, market = best.compiled, replace(market, pairs=best.outcome.pairs)
        found = shortage(
            market, posed.program, posed.columns, posed.rows["security"], best.solution.x
        )
        return Shortage.of_all([found])

    def _benchmark(self, grid: Grid, held_angle_rad: Array | None) -> Optimum:
        posed = self._built.for_market(grid)
        if held_angle_rad is not None:
            _hold(posed, grid, held_angle_rad)
        if grid.extensions or len(grid.pairs):  # their rows differ from market to market
            return _solved(grid, posed)
        self._solver = self._solver or Solver(posed.program.matrix, grid.typical_mw)
        return _solved(grid, posed, self._solver)

    def _dc_opf(self, grid: Grid) -> Optimum:
        """A new solver each time. Among equally cheap schedules, the choice mustn't depend on what
        was solved before, because the ramp limits are centred on it.
        """
        return _solved(
            replace(grid, reserve="deliverable"), self._built_without_reserve.for_market(grid)
        )

    def _power_flow(self, grid: Grid) -> Outcome:
        """The net's own schedule, with no limits. Each island's reference takes up the rounding."""
        m, faults = self._built_without_reserve.for_market(grid), Faults()
        program, flow, total = m.program, m.columns["flow"], m.columns["interface_flow"]
        program.lower[m.units] = program.upper[m.units] = net_schedule(grid, faults)
        faults.raise_if_any()
        for bound, none in ((program.lower, -np.inf), (program.upper, np.inf)):
            bound[flow] = np.where(grid.susceptance == 0, grid.scheduled_flow_mw, none)
            bound[total] = none
        slack = m.rows["nodal_balance"][~np.isnan(grid.reference_angle_rad)]
        program.row_lower[slack], program.row_upper[slack] = -np.inf, np.inf
        return _solved(replace(grid, reserve="deliverable"), m).outcome


def _best(grid: Grid, solve: Callable[[Grid], Optimum]) -> Optimum:
    """The optimum that withstands every outage, and in which each lossy link runs one way."""
    secure = partial(securely, solve=solve, flow_mw=lambda found: found.outcome.flow_mw)
    search = cleared_one_way(grid, secure)
    return replace(search.best, lower_bound=search.lower_bound)


def _hold(posed: Compiled, grid: Grid, angle_rad: Array) -> None:
    """An island with such an angle needs no reference."""
    held, columns = ~np.isnan(angle_rad), posed.columns["angle"]
    floats = columns[np.isin(grid.island, grid.island[held])]
    for bound, none in ((posed.program.lower, -np.inf), (posed.program.upper, np.inf)):
        bound[floats], bound[columns[held]] = none, angle_rad[held] * grid.angle_unit


def _solved(grid: Grid, posed: Compiled, solver: Solver | None = None) -> Optimum:
    try:
        found = (solver or Solver(posed.program.matrix, grid.typical_mw)).solve(posed.program)
    except NoSolution:
        raise InfeasibleError(
            "The market is infeasible, by no more than the solvers' tolerance. Lower cv, or raise "
            "some limit a little."
        ) from None
    except Unbounded as ray:
        raise posed.unbounded_error(grid, ray) from None
    bound = grid.cost_c0.sum() + grid.flow_c0.sum() + posed.program.objective(found.x) - found.gap
    return Optimum(outcome(posed, grid, found), float(bound), posed, found)
