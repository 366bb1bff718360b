"""The whole grid's markets: day-ahead, and the paper's benchmark (15)-(23). They share a model."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from coupling.errors import Faults, InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.day_ahead import net_schedule
from coupling.model.links import links_of, with_links
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import securely, security_error, unsecured, with_likely_pairs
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
            result = bare = self._power_flow(replace(plain, extensions=()))
        else:
            result = bare = cleared_one_way(unsecured(plain), self._dc_opf).best.outcome
        if grid.is_secured and not follow_net:
            likely = with_likely_pairs(plain, bare.flow_mw)
            result = cleared_one_way(likely, partial(_secure, self._dc_opf)).best.outcome
        energy, cycled = np.full((2, len(grid.unit)), np.nan)
        if grid.periods:
            without_idle_cycling(grid, result)
            found, stores = link_values(grid, result), links_of(grid).stores
            energy[stores] = found["energy"]
            cycled[stores] = np.minimum(found["charge"], found["discharge"])
        flow_dual = result.flow_dual + result.pair_dual @ grid.pair_matrix(result.pairs)
        unpriced = np.nan if follow_net else 0.0  # a given schedule has no prices
        return replace(
            grid,
            day_ahead_p_mw=result.p_mw,
            day_ahead_min_p_mw=grid.min_p_mw,
            day_ahead_max_p_mw=grid.max_p_mw,
            day_ahead_flow_mw=result.flow_mw,
            day_ahead_angle_rad=result.angle_rad,
            day_ahead_price=result.price + unpriced,
            day_ahead_flow_dual=flow_dual + unpriced,
            day_ahead_interface_dual=result.interface_dual + unpriced,
            day_ahead_area_cost=result.cost,
            day_ahead_energy_mwh=energy,
            day_ahead_cycled_mw=cycled,
            day_ahead_unsecured_p_mw=bare.p_mw,
        )

    def intraday(self, grid: Grid, held_angle_rad: Array | None = None) -> Optimum:
        """`held_angle_rad` is by node, and NaN where the angle is free."""
        clear = partial(_secure, partial(self._benchmark, held_angle_rad=held_angle_rad))
        search = cleared_one_way(with_likely_pairs(grid, grid.day_ahead_flow_mw), clear)
        return replace(search.best, lower_bound=search.lower_bound)

    def without_contingencies(self, grid: Grid) -> Array:
        """By area: its cost had neither market been held to them, or NaN if there is none."""
        bare = replace(unsecured(grid), day_ahead_p_mw=grid.day_ahead_unsecured_p_mw)
        if grid.periods:
            bare, users = with_links(bare), [e for e in grid.extensions if not e.is_link]
            bare = replace(bare, extensions=(*bare.extensions, *users))
        try:
            return self.intraday(bare).outcome.cost
        except InfeasibleError:
            return np.full(len(grid.area), np.nan)

    def on_day_ahead_flows(
        self, grid: Grid, end_angles_rad: Array | None = None
    ) -> tuple[Outcome, Array] | None:
        """The cheapest schedule that keeps every tie's flow, and the reserve that it lacks.

        It keeps these angles at the ties' ends too, if it can do so and lack nothing.
        """
        flow, limits = grid.day_ahead_flow_mw, (grid.min_flow_mw, grid.max_flow_mw)
        if beyond_limits(flow, *limits, grid.typical_mw)[grid.is_tie].any():
            return None
        lower, upper = (np.where(grid.is_tie, flow, limit) for limit in limits)
        held = replace(grid, min_flow_mw=lower, max_flow_mw=upper)
        if end_angles_rad is not None:
            angle, ac = np.full(len(grid.node), np.nan), grid.susceptance[grid.is_tie] != 0
            angle[grid.tie_nodes[0, ac]] = end_angles_rad[0, ac]
            with suppress(InfeasibleError):
                return self.intraday(held, angle).outcome, np.zeros(len(grid.area))
        if (short := least_shortfall(held)) is None:
            return None
        left = np.maximum(grid.required_reserve_mw - short * (1 + 1e-6), 0)
        try:
            return self.intraday(replace(held, required_reserve_mw=left)).outcome, short
        except InfeasibleError:  # by no more than the solvers' tolerance
            return None

    def _benchmark(self, grid: Grid, held_angle_rad: Array | None) -> Optimum:
        posed, solver = self._built.posed(grid), self._solver
        if grid.extensions or len(grid.pairs):  # their rows differ from market to market
            solver = Solver(posed.program.matrix, grid.typical_mw)
        elif solver is None:
            solver = self._solver = Solver(posed.program.matrix, grid.typical_mw)
        if held_angle_rad is not None:
            _hold(posed, grid, held_angle_rad)
        try:
            return _optimum(grid, posed, solver)
        except NoSolution:
            if held_angle_rad is not None:
                raise InfeasibleError("These angles can't be held.") from None
            error = security_error(grid, self._built, "intraday")
            raise error or reserve_error(unsecured(grid)) from None

    def _dc_opf(self, grid: Grid, posed: Compiled | None = None) -> Optimum:
        """A new solver each time. Among equally cheap schedules, the choice mustn't depend on what
        was solved before, because the ramp limits are centred on it.
        """
        posed = posed or self._built_without_reserve.posed(grid)
        try:
            return _optimum(grid, posed, Solver(posed.program.matrix, grid.typical_mw))
        except NoSolution:
            error = security_error(grid, self._built_without_reserve, "day-ahead")
            raise error or day_ahead_error(unsecured(grid)) from None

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


def _secure(solve: Callable[[Grid], Optimum], grid: Grid) -> Optimum:
    return securely(grid, solve, lambda found: found.outcome.flow_mw)


def _hold(posed: Compiled, grid: Grid, angle_rad: Array) -> None:
    """An island with such an angle needs no reference."""
    held, columns = ~np.isnan(angle_rad), posed.columns["angle"]
    floats = columns[np.isin(grid.island, grid.island[held])]
    for bound, none in ((posed.program.lower, -np.inf), (posed.program.upper, np.inf)):
        bound[floats], bound[columns[held]] = none, angle_rad[held] * grid.angle_unit


def _optimum(grid: Grid, posed: Compiled, solver: Solver) -> Optimum:
    try:
        found = solver.solve(posed.program)
    except Unbounded as ray:
        raise unbounded_error(grid, posed, ray) from None
    bound = grid.cost_c0.sum() + grid.flow_c0.sum() + posed.program.objective(found.x) - found.gap
    return Optimum(outcome(posed, grid, found), float(bound), posed, found)
