"""A market in which each area is a copper plate, and some rows limit the trade between them.

    minimise    generation cost
    subject to  supply - exports = demand + reserve     for each area
                the limits of the units and of the DC links
                lower <= factors @ tie flows <= upper   in each period

The rows of `factors` are the borders under NTC, and the elements of a flow-based domain. If they
are many, they are added by constraint generation: each joins once a schedule breaks it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import linopy
import numpy as np
from scipy import sparse

from coupling.comparison.programs import TIE_BREAK, ProgramCache, price_level, with_trade_fee
from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS
from coupling.grid.view import Labelled
from coupling.labelled import Array, incidence, total_by
from coupling.model import equations as eq
from coupling.model.commitment import is_undecided
from coupling.model.compiled import Compiled
from coupling.model.formulations import minimise
from coupling.model.named import Families
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, area_costs, bare_outcome
from coupling.model.relaxation import unsecured
from coupling.solver.program import Solution
from coupling.tolerances import SOLVER_ACCURACY

_FEW_ROWS = 200  # up to this many are all in the program from the start
_ROWS_ADDED_PER_PERIOD = 5


def _copper_plates(model: linopy.Model, plain: Grid) -> None:
    """A tie carries trade between its two areas, with no regard to angles."""
    grid = Labelled(plain)
    eq.unit_limits(model, grid)
    eq.flow_limits(model, grid)
    supply = eq.total(eq.injection(model, grid), grid.node_area, grid, "area")
    model.add_constraints(supply == 0, name="zonal_balance")
    eq.capacity_charge(model, grid)
    minimise(model, eq.generation_cost(model, grid))


@dataclass(frozen=True)
class ZonalResult:
    outcome: Outcome
    dual: Array  # (period, row): negative at an upper limit
    lower_bound: float = np.nan


class ZonalMarket:
    """`factors` is by (row, tie), and `name` is what an error calls the market."""

    def __init__(self, name: str, factors: Array, programs: ProgramCache) -> None:
        self._name, self._factors, self._programs = name, factors, programs
        self._active_rows = np.arange(len(factors) if len(factors) <= _FEW_ROWS else 0)

    def clear(self, grid: Grid, lower: Array, upper: Array) -> ZonalResult:
        """The limits are by (period, row)."""
        limits = np.broadcast_to([lower, upper], (2, grid.period_count, len(self._factors)))
        while True:  # the starts are chosen again whenever the market has needed further rows
            active_rows = self._active_rows
            build = partial(self._model_for, limits=limits[..., active_rows])
            blind = replace(unsecured(grid), answers_calls=False)
            started = self._programs.with_starts(blind, build)
            try:
                result = cleared_one_way(started, partial(self._clear, limits=limits)).best
            except InfeasibleError:
                if self._active_rows is active_rows or not is_undecided(grid):
                    raise
                continue
            if self._active_rows is active_rows or not is_undecided(grid):
                return result

    def _clear(self, grid: Grid, limits: Array) -> ZonalResult:
        while True:
            model = self._model_for(grid, limits[..., self._active_rows])
            pricing, dispatch = self._solve(model, grid)
            flow = dispatch.x[model.columns["flow"]]
            broken = self._broken_rows(grid, flow, limits)
            if not len(broken):
                break
            self._active_rows = np.union1d(self._active_rows, broken)
        dual = np.zeros(limits.shape[1:])
        dual[:, self._active_rows] = pricing.row_dual[model.rows["trade"]].reshape(len(dual), -1)
        price = pricing.row_dual[model.rows["zonal_balance"]][grid.area_index]
        outcome = replace(bare_outcome(model, grid, dispatch.x), price=price, pairs=NO_PAIRS)
        outcome.added_dual[:] = pricing.row_dual[model.rows["added"]]
        return ZonalResult(replace(outcome, cost=area_costs(grid, outcome)), dual)

    def _broken_rows(self, grid: Grid, flow: Array, limits: Array) -> Array:
        """Of the rows that the program lacks, those that the flows break most in each period."""
        loading = flow[grid.is_tie].reshape(grid.period_count, -1) @ self._factors.T
        excess = np.maximum(limits[0] - loading, loading - limits[1])  # (period, row)
        excess[:, self._active_rows] = 0.0
        worst = np.argsort(-excess, axis=1)[:, :_ROWS_ADDED_PER_PERIOD]
        return worst[np.take_along_axis(excess, worst, 1) > SOLVER_ACCURACY * grid.typical_mw]

    def _solve(self, model: Compiled, grid: Grid) -> tuple[Solution, Solution]:
        """An optimum for the prices, and one for the dispatch.

        Linear costs often have many optima. The dispatch is then the one that trades least.
        """
        pricing = self._programs.solve(self._name, model, grid)
        if model.program.curvature.any():
            return pricing, pricing
        with_tie_break = with_trade_fee(model, grid, TIE_BREAK * price_level(grid))
        return pricing, self._programs.solve(self._name, with_tie_break, grid)

    def _model_for(self, grid: Grid, limits: Array) -> Compiled:
        """The program with this market's numbers. `limits` is by (2, period, active row)."""
        model = self._programs.compiled(_copper_plates, grid).for_market(_with_trade_limits(grid))
        base = model.program
        balance_rows, change_rows = model.rows["zonal_balance"], model.rows["toll_free"]
        need = total_by(grid.area_index, grid.demand_mw, len(grid.area)) + grid.scheduled_reserve_mw
        base.row_lower[balance_rows] = need
        base.row_upper[balance_rows] = np.inf if grid.as_printed else need
        day_ahead_flow = grid.day_ahead_flow_mw[grid.is_tie]
        base.row_lower[change_rows] = base.row_upper[change_rows] = day_ahead_flow

        periods = sparse.eye_array(grid.period_count)
        factors = sparse.kron(periods, self._factors[self._active_rows], "csr")
        trade_matrix = factors @ incidence(model.columns["flow"][grid.is_tie], len(base.cost)).T
        program = replace(
            base,
            matrix=sparse.vstack([base.matrix, trade_matrix], format="csr"),
            row_lower=np.append(base.row_lower, limits[0]),
            row_upper=np.append(base.row_upper, limits[1]),
        )
        trade_rows = np.arange(len(base.row_lower), len(program.row_lower))
        return Compiled(program, model.columns, Families(model.rows, trade=trade_rows))


def _with_trade_limits(grid: Grid) -> Grid:
    """A DC tie keeps its limits, and an inner DC link its day-ahead flow.

    An AC branch gets only a wide cap, without which trade could go round a loop for ever.
    """
    powers = np.concatenate([grid.node_need_mw, grid.required_reserve_mw, grid.max_p_mw])
    cap = 10 * np.abs(powers[np.isfinite(powers)]).sum()
    is_ac = grid.susceptance != 0
    min_flow, max_flow = (
        np.where(is_ac, sign * cap, np.where(grid.is_tie, limit, grid.day_ahead_flow_mw))
        for sign, limit in ((-1, grid.min_flow_mw), (1, grid.max_flow_mw))
    )
    return replace(grid, min_flow_mw=min_flow, max_flow_mw=max_flow)
