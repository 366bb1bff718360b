"""The whole grid's markets: day-ahead, and the paper's benchmark (15)-(23). They share a model.

    minimise    the cost of all areas' units
    subject to  each node's balance, the DC power flow, the limits of units and branches,
                and, in the intraday market, the ramp windows and each area's chance constraint.

`model/equations.py` has each equation. Rows of security are added as a schedule breaks them
(`model/security.py`), and each lossy DC link is held to one direction (`model/one_way.py`).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from coupling.errors import Faults, InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.commitment import is_undecided
from coupling.model.committing import Decision, decide
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.day_ahead import as_in_the_net, day_ahead_market, net_schedule, scheduled
from coupling.model.one_way import cleared_securely
from coupling.model.outcome import Outcome, outcome
from coupling.model.relaxation import relaxed, unsecured
from coupling.model.security import with_likely_pairs
from coupling.model.shortage import circumstances, shortage
from coupling.protocol.commitment import NO_PROOF, Proof
from coupling.protocol.shortage import Relaxation, Shortage, explanation
from coupling.solver.checked import Solver
from coupling.solver.dual_ranges import dual_ranges
from coupling.solver.mixed import Watch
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
    proof: Proof = NO_PROOF  # of its commitment

    def price_ranges(self, grid: Grid) -> Array:
        """(2, area): the least and the most that its demand-weighted price is at any optimum."""
        model, areas = self.compiled, len(grid.area)
        is_vast = grid.period_count > 1 and len(grid.node) > _MOST_NODES_FOR_RANGES
        is_partial = len(model.rows["call"]) > 0  # its calls have only some of their rows
        if (
            is_vast
            or is_partial
            or (factors := model.shift_factors(grid, with_surpluses=True)) is None
        ):
            return np.full((2, areas), np.nan)
        demand = incidence(grid.area_index, areas, grid.demand_mw.clip(0) + 1e-12).toarray()
        weights = np.zeros((areas, len(model.program.row_lower)))
        weights[:, model.rows["nodal_balance"]] = demand / demand.sum(axis=1, keepdims=True)
        if not grid.deliverable:
            weights[:, model.rows["chance_constraint"]] = np.eye(areas)
        return dual_ranges(model.program, self.solution, factors, weights, grid.typical_mw)


class CentralModel:
    """Built once for a network, and then given that network with any demand and limits."""

    def __init__(self, grid: Grid, watch: Watch = lambda _: None) -> None:
        self._built, self._watch = compiled_grid(grid), watch
        self._solver: Solver | None = None

    @cached_property
    def _built_without_reserve(self) -> Compiled:
        return self._built.without("chance_constraint")

    def day_ahead(self, grid: Grid, follow_net: bool = False) -> Grid:
        """The grid with its day-ahead schedule. `follow_net` takes the net's own `p_mw` for it."""
        market = day_ahead_market(
            grid, holds_options=not follow_net and bool(grid.committable.any())
        )
        if follow_net:
            power_flow = self._power_flow(replace(as_in_the_net(market), extensions=()))
            no_prices = {name: np.nan * getattr(power_flow, name) for name in _DUALS}
            return scheduled(grid, replace(power_flow, **no_prices), power_flow)
        commit = partial(decide, build=self._built_without_reserve.for_market, watch=self._watch)
        decision, without_outages = commit(market), unsecured(market)
        market = decision.grid
        try:
            result = insecure = _secure_optimum(unsecured(market), self._dc_opf).outcome
            if grid.is_secured:
                secured = with_likely_pairs(market, insecure.flow_mw)
                result = _secure_optimum(secured, self._dc_opf).outcome
        except InfeasibleError as error:
            raise self._explanation(market) or error from None
        if is_undecided(market) and len(market.pairs):  # security may have changed the commitment
            other = _secure_optimum(commit(without_outages).grid, self._dc_opf).outcome
            insecure = min(insecure, other, key=lambda outcome: outcome.cost.sum())
        if market.committable.any() and not is_undecided(market):  # so it is its own relaxation
            decision = Decision(market, result.cost.sum(), relaxed_price=result.price)
        return scheduled(grid, result, insecure, 0, decision.proof(result), decision.relaxed_price)

    def intraday(self, grid: Grid) -> Optimum:
        """The intraday market's optimum, with any fast units that it pays to start."""
        decision = self.decided(grid)
        optimum = self.as_committed(decision.grid)
        return replace(optimum, proof=decision.proof(optimum.outcome))

    def as_committed(self, grid: Grid) -> Optimum:
        """The intraday market's optimum, with the commitment as it stands."""
        try:
            return self.optimum(grid)
        except InfeasibleError as error:
            raise self._explanation(grid) or error from None

    def decided(self, grid: Grid, held_angle_rad: Array | None = None) -> Decision:
        """The intraday market with its best commitment."""
        if not is_undecided(grid):
            return Decision(grid)
        build = partial(self._model, held_angle_rad=held_angle_rad)
        return decide(with_likely_pairs(grid, grid.day_ahead_flow_mw), build, self._watch)

    def optimum(self, grid: Grid, held_angle_rad: Array | None = None) -> Optimum:
        """As `as_committed`, but it doesn't explain an infeasibility.

        `held_angle_rad` is by node, and NaN where the angle is free.
        """
        solve = partial(self._benchmark, held_angle_rad=held_angle_rad)
        return _secure_optimum(with_likely_pairs(grid, grid.day_ahead_flow_mw), solve)

    def explanation(self, grid: Grid) -> InfeasibleError | None:
        """Why this intraday market is infeasible under any commitment, or None if it isn't."""
        return self._explanation(self.decided(grid).grid)

    def _explanation(self, grid: Grid) -> InfeasibleError | None:
        return explanation(partial(self.shortage, grid), circumstances(grid))

    def shortage(self, grid: Grid, relaxation: Relaxation) -> Shortage | None:
        """What gives way under this relaxation, or None if the market is still infeasible."""

        def solve(market: Grid) -> Optimum:
            optimum = _solved(market, self._built.for_market(market))
            relief_cost = np.atleast_1d(optimum.compiled.program.objective(optimum.solution.x))
            return replace(optimum, outcome=replace(optimum.outcome, cost=relief_cost))

        try:
            best = _secure_optimum(market := relaxed(grid, relaxation), solve)
        except InfeasibleError:
            return None
        market, cover = replace(market, pairs=best.outcome.pairs), best.outcome.cover
        return Shortage.of_all([shortage(market, best.compiled, best.solution.x, cover)])

    def _model(self, grid: Grid, held_angle_rad: Array | None) -> Compiled:
        model = self._built.for_market(grid)
        if held_angle_rad is not None:
            _hold_angles(model, grid, held_angle_rad)
        return model

    def _benchmark(self, grid: Grid, held_angle_rad: Array | None) -> Optimum:
        model = self._model(grid, held_angle_rad)
        if grid.extensions or len(grid.pairs) or len(model.rows["call"]) or grid.is_cap.any():
            return _solved(grid, model)  # their rows differ from market to market
        self._solver = self._solver or _solver_for(grid, model)
        return _solved(grid, model, self._solver)

    def _dc_opf(self, grid: Grid) -> Optimum:
        """The day-ahead optimum, from a new solver each time.

        The ramp windows are centred on it. So among equally cheap schedules, the choice mustn't
        depend on what was solved before.
        """
        exact = grid if grid.holds_options else replace(grid, reserve="deliverable")
        return _solved(exact, self._built_without_reserve.for_market(grid))

    def _power_flow(self, grid: Grid) -> Outcome:
        """The net's own schedule, with no limits. Each island's reference takes up the rounding."""
        model, faults = self._built_without_reserve.for_market(grid.without_caps()), Faults()
        program = model.program
        flow, interface_flow = model.columns["flow"], model.columns["interface_flow"]
        program.lower[model.units] = program.upper[model.units] = net_schedule(grid, faults)
        faults.raise_if_any()
        for bound, no_limit in ((program.lower, -np.inf), (program.upper, np.inf)):
            bound[flow] = np.where(grid.susceptance == 0, grid.scheduled_flow_mw, no_limit)
            bound[interface_flow] = no_limit
        slack = model.rows["nodal_balance"][~np.isnan(grid.reference_angle_rad)]
        program.row_lower[slack], program.row_upper[slack] = -np.inf, np.inf
        return _solved(replace(grid, reserve="deliverable"), model).outcome


def _secure_optimum(grid: Grid, solve: Callable[[Grid], Optimum]) -> Optimum:
    """The optimum that withstands every outage, and in which each lossy link runs one way."""
    search = cleared_securely(grid, solve)
    return replace(search.best, lower_bound=search.lower_bound)


def _hold_angles(model: Compiled, grid: Grid, angle_rad: Array) -> None:
    """Fix the angles that are not NaN, and free the reference of each island that has one."""
    is_held, columns = ~np.isnan(angle_rad), model.columns["angle"]
    floating = columns[np.isin(grid.island, grid.island[is_held])]
    for bound, no_limit in ((model.program.lower, -np.inf), (model.program.upper, np.inf)):
        bound[floating], bound[columns[is_held]] = no_limit, angle_rad[is_held] * grid.angle_unit


def _solver_for(grid: Grid, model: Compiled) -> Solver:
    """Free room, and the last resorts of real time, make the active-set method very slow.

    Room that is paid for fails far fewer calls if it is spread out. Unmet calls make the rows
    dense, which suits only the simplex method.
    """
    holds_room, may_be_unmet = (len(model.columns[name]) > 0 for name in ("room_up", "call_short"))
    return Solver(
        model.program.matrix,
        grid.typical_mw,
        repeated=may_be_unmet,
        flat=holds_room or grid.is_real_time,
        central=holds_room and bool(grid.room_fee.any()),
    )


def _solved(grid: Grid, model: Compiled, solver: Solver | None = None) -> Optimum:
    try:
        solution = (solver or _solver_for(grid, model)).solve(model.program)
    except NoSolution:
        raise InfeasibleError(
            "The market is infeasible, by no more than the solvers' tolerance. Lower cv, or raise "
            "some limit a little."
        ) from None
    except Unbounded as ray:
        raise model.unbounded_error(grid, ray) from None
    fixed_cost = grid.cost_c0.sum() + grid.flow_c0.sum()
    bound = fixed_cost + model.program.objective(solution.x) - solution.gap
    return Optimum(outcome(model, grid, solution), float(bound), model, solution)
