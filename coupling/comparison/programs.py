"""One design's models and solvers, kept from one market to the next."""

from __future__ import annotations

from collections.abc import Callable

import linopy
import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array, typical
from coupling.model.compiled import Compiled, compiled_by
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program, Solution, Unbounded

Build = Callable[[linopy.Model, Grid], None]

#: In typical prices: what decides among schedules that cost the same.
TIE_BREAK = 1e-5
_LARGEST_FOR_SIMPLEX = 20_000  # columns


class Programs:
    """No two designs share one, so that a design's result doesn't depend on its company."""

    def __init__(self) -> None:
        self._built: dict[object, Compiled] = {}
        self._solvers: dict[object, tuple[Program, Solver]] = {}

    def built(self, build: Build, grid: Grid) -> Compiled:
        if (key := (build, grid.duration_h.tobytes(), len(grid.unit))) not in self._built:
            self._built[key] = compiled_by(build, grid)
        return self._built[key]

    def solve(self, purpose: str, posed: Compiled, grid: Grid) -> Solution:
        """It starts from the last solution for this purpose, if that had the same rows."""
        program, key = posed.program, (purpose, len(posed.program.cost))
        last, solver = self._solvers.get(key, (None, None))
        if last is None or solver is None or not _same_rows(last, program):
            is_small = len(program.cost) <= _LARGEST_FOR_SIMPLEX
            solver = Solver(program.matrix, grid.typical_mw, repeated=is_small)
            self._solvers[key] = program, solver
        try:
            return solver.solve(program)
        except NoSolution:
            raise InfeasibleError(f"The {purpose} is infeasible.") from None
        except Unbounded as ray:
            raise posed.unbounded_error(grid, ray) from None


def _same_rows(one: Program, other: Program) -> bool:
    return one.matrix.shape == other.matrix.shape and not (one.matrix != other.matrix).nnz


def price_level(grid: Grid) -> float:
    """A typical cost per MWh of the net's own units."""
    slopes = grid.marginal_costs(np.nan_to_num(grid.day_ahead_p_mw), grid.day_ahead_flow_mw)
    own = slopes[: len(grid.unit)] / hours(grid, grid.area_index[grid.unit_node_index])
    return typical(own[~grid.is_lost_load])


def hours(grid: Grid, area: Array) -> Array:
    """The length of the period of each of these positions among the areas."""
    return grid.duration_h[area // len(grid.operators)]
