"""One design's models and solvers, kept from one market to the next."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import linopy
import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, typical
from coupling.model.commitment import is_undecided
from coupling.model.committing import best_commitment
from coupling.model.compiled import Compiled, compiled_by
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program, Solution, Unbounded

Build = Callable[[linopy.Model, Grid], None]

#: In typical prices: a faint cost, which only decides among schedules that cost the same.
TIE_BREAK = 1e-5
_LARGEST_FOR_SIMPLEX = 20_000  # columns


class ProgramCache:
    """No two designs share one, so that a design's result doesn't depend on which others run."""

    def __init__(self) -> None:
        self._models: dict[object, Compiled] = {}
        self._solvers: dict[object, tuple[Program, Solver]] = {}
        self.hit_time_limit = False  # in any search for a commitment

    def compiled(self, build: Build, grid: Grid) -> Compiled:
        if (key := (build, grid.duration_h.tobytes(), len(grid.unit))) not in self._models:
            self._models[key] = compiled_by(build, grid)
        return self._models[key]

    def forget_solutions(self) -> None:
        self._solvers.clear()

    def with_starts(self, grid: Grid, model_for: Callable[[Grid], Compiled]) -> Grid:
        """The market with the commitment that is best in this model of it, if it has a schedule."""
        with suppress(InfeasibleError):
            if is_undecided(grid):
                decision = best_commitment(grid, model_for)
                self.hit_time_limit |= decision.hit_time_limit
                return decision.grid
        return grid

    def solve(self, purpose: str, model: Compiled, grid: Grid) -> Solution:
        """Start from the last solution for this purpose, if that program had the same rows."""
        program, key = model.program, (purpose, len(model.program.cost))
        last_program, solver = self._solvers.get(key, (None, None))
        if last_program is None or solver is None or not program.has_rows_of(last_program):
            is_small = len(program.cost) <= _LARGEST_FOR_SIMPLEX
            holds_room = len(model.columns["room_up"]) > 0
            solver = Solver(program.matrix, grid.typical_mw, repeated=is_small, flat=holds_room)
            self._solvers[key] = program, solver
        try:
            return solver.solve(program)
        except NoSolution:
            raise InfeasibleError(f"The {purpose} is infeasible.") from None
        except Unbounded as ray:
            raise model.unbounded_error(grid, ray) from None


def price_level(grid: Grid) -> float:
    """A typical cost per MWh of the net's own units."""
    slopes = grid.marginal_costs(np.nan_to_num(grid.day_ahead_p_mw), grid.day_ahead_flow_mw)
    per_mwh = slopes[: len(grid.unit)] / period_hours(grid, grid.area_index[grid.unit_node_index])
    return typical(per_mwh[~grid.is_lost_load])


def period_hours(grid: Grid, area_index: Array) -> Array:
    """The length of the period of each area. A grid of linked periods repeats its areas."""
    return grid.duration_h[area_index // len(grid.operators)]


def with_trade_fee(model: Compiled, grid: Grid, fee: float) -> Compiled:
    """The model with a fee on each MWh by which a tie's flow rises or falls."""
    cost = model.program.cost.copy()
    tie_hours = period_hours(grid, grid.area_index[grid.tie_nodes[0]])
    cost[model.columns["rise"]] = cost[model.columns["fall"]] = fee * tie_hours
    return replace(model, program=replace(model.program, cost=cost))
