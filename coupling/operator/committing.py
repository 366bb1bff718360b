"""An area's own choice of commitment: relaxed for the rounds, and whole when its turn comes."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.compiled import Compiled
from coupling.model.open_market import OpenMarket
from coupling.model.outcome import Outcome
from coupling.operator.area_model import AreaModel
from coupling.protocol.terms import Terms
from coupling.protocol.turns import Commit, Outlook, Turn
from coupling.solver.diving import Relaxed
from coupling.solver.integer import solve_mixed, with_integers
from coupling.solver.mixed import Search
from coupling.solver.program import NoSolution, Program, Solution
from coupling.tolerances import NEGLIGIBLE

#: Nodes times columns times the gap. With calls, HiGHS finds a turn's best commitment early, and
#: then takes long over a proof that nobody uses.
_EFFORT = 20.0


class RelaxedModel(AreaModel):
    """An area's model in which a unit may be partly on. It is convex, and so suits the rounds."""

    is_exact, has_rough_bounds = False, True

    def update(self, grid: Grid) -> None:
        self.market = OpenMarket(grid)
        self._had_added_rows = True  # those of the commitment differ from market to market
        super().update(self.market.grid)

    def _compiled_for(self, grid: Grid) -> Compiled:
        self.unrelaxed = self.market.added_to(super()._compiled_for(grid))
        return self.market.relaxed(self.unrelaxed)

    def _solve_sparse(self, terms: Terms, program: Program) -> Solution | None:
        """A quote only guides the turns, so it needn't be exact. A share of the bound must be."""
        if self.is_exact or not terms.penalty.any():
            return super()._solve_sparse(terms, program)
        try:
            return self._solver(terms).estimate(program)
        except NoSolution:
            return None

    def with_states(self, outcome: Outcome, x: Array) -> Outcome:
        return replace(outcome, on=self.market.partly_on(self.compiled, x))

    def period_by_period(self, x: Array, row_dual: Array) -> tuple[Compiled, Array]:
        """See `OpenMarket`. Also gives x in that model's columns."""
        model = self.market.period_by_period(self.compiled, x, row_dual)
        in_model = np.zeros(len(model.program.cost))
        for name in model.columns.keys() & self.compiled.columns.keys():
            in_model[model.columns[name]] = x[self.compiled.columns[name]]
        return model, in_model

    def take_turn(self, request: Commit, on: Array | None) -> tuple[Array, Turn] | None:
        """The best commitment against the outlook. `on` is the area's last one, if it has one."""
        assert request.outlook
        market, boundary, terms = self.market, self.boundary_columns, request.asked.terms
        model = _with_outlook(self.unrelaxed, boundary, request.outlook)
        model.program.cost[boundary] -= terms.price
        model.program.lower[boundary] = terms.lower
        model.program.upper[boundary] = terms.upper
        deadline = time.monotonic() + request.time_limit_s
        cost_scale, seed = request.allowed_gap / NEGLIGIBLE, market.grid.commitment.seed
        mixed = market.mixed(model)
        search = Search(NEGLIGIBLE, deadline, cost_scale=cost_scale, seed=seed)
        if len(model.rows["call"]) and (gap := market.grid.commitment.gap):
            search = replace(search, most_nodes=1 + _EFFORT / gap / len(mixed.switch))
        last = None if on is None else with_integers(mixed, market.states(on))
        try:
            found = solve_mixed(mixed, search, last)
        except NoSolution:
            return None
        saving = found.cost - Relaxed(mixed).bound if request.asks_for_saving else 0.0
        chosen, x = market.commitment(model, found.x), found.x[model.columns["outlook"]]
        cost = market.mixed(self.unrelaxed).cost(found.x[: len(self.unrelaxed.program.cost)])
        return chosen, Turn(found.x[boundary], x, cost, saving, None, found.hit_time_limit)


def _with_outlook(model: Compiled, boundary: Array, outlook: Outlook) -> Compiled:
    """With the program that `Outlook` states."""
    (row_count, column_count), entry_count = outlook.matrix.shape, len(outlook.mismatch_price)
    is_shift = np.arange(column_count) >= column_count - outlook.shifts
    limits = np.where(is_shift, -np.inf, 0.0), np.where(is_shift, np.inf, 1.0)
    of_area = incidence(outlook.rows, row_count, outlook.sign) @ model.selector_rows(boundary)
    is_blend = 1.0 * (np.arange(row_count) >= entry_count)
    model = model.with_rows("outlook", of_area, is_blend, is_blend)
    into_rows = incidence(model.rows["outlook"], len(model.program.row_lower))
    model = model.with_columns("outlook", into_rows @ outlook.matrix, *limits, outlook.cost)
    mismatch = sparse.hstack([into_rows[:, :entry_count], -into_rows[:, :entry_count]])
    return model.with_columns("mismatch", mismatch, 0.0, np.inf, np.tile(outlook.mismatch_price, 2))
