"""One linear program under many sets of bounds. For each case k:

    minimise cost.x  subject to  lower[k] <= (x, matrix @ x) <= upper[k].

A basis that is optimal for one set is optimal for every other under which it is feasible, because
the costs are the same. So each basis that is found is tried on the sets that follow (bunching).
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.labelled import Array
from coupling.solver.checked import Solver
from coupling.solver.program import Program, Solution

_FEASIBILITY = 1e-8  # of the typical power
_MOST_WORK = 3e5  # cases times quantities, on which one basis is tried


class ParametricLP:
    """`varying` are the quantities whose bounds differ."""

    def __init__(self, program: Program, varying: Array, typical_mw: float) -> None:
        self._program, self._varying, self._mw = program, varying, typical_mw
        self._solver = Solver(program.matrix, typical_mw, repeated=True)
        rows = sparse.eye_array(len(program.row_lower))
        self._equations = sparse.hstack([program.matrix, -rows], format="csc")

    def solve(self, lower: Array, upper: Array) -> Array:
        """(case, column): an optimum for each row of bounds. Put similar cases side by side."""
        width, waiting = len(self._program.cost), np.arange(len(lower))
        x = np.empty((len(lower), width))
        largest_batch = int(_MOST_WORK / self._equations.shape[1])
        batch = 16  # how many further cases the next basis is tried on
        while len(waiting):
            cases = waiting[: 1 + min(batch, largest_batch)]
            low, high = (np.tile(bound, (len(cases), 1)) for bound in self._program.all_bounds())
            low[:, self._varying], high[:, self._varying] = lower[cases], upper[cases]
            solution = self._solver.solve(self._program.with_bounds(low[0], high[0]))
            values, fits = self._on_the_last_basis(solution, low[1:], high[1:])
            x[cases[0]], x[cases[1:][fits]] = solution.x, values[fits, :width]
            waiting = np.concatenate([cases[1:][~fits], waiting[len(cases) :]])
            batch = max(4, batch // 2, 16 * int(fits.sum()))
        return x

    def _on_the_last_basis(
        self, solution: Solution, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """(case, quantity) values, and by case whether they are feasible, and so optimal."""
        basic, none_fits = self._solver.basic(), (low, np.zeros(len(low), dtype=bool))
        if basic is None or not len(low):
            return none_fits
        solved_values = np.append(solution.x, self._program.matrix @ solution.x)
        duals = np.append(solution.column_dual, solution.row_dual)
        is_priced = np.abs(duals) > 1e-9 * np.abs(self._program.cost).max()
        if is_priced[basic].any():  # the solution did not come from this basis
            return none_fits
        values = np.where(is_priced, np.where(duals > 0, low, high), solved_values.clip(low, high))
        values[:, basic] = 0.0
        if not np.isfinite(values).all():
            return none_fits
        try:
            values[:, basic] = -splu(self._equations[:, basic]).solve(self._equations @ values.T).T
        except RuntimeError:
            return none_fits
        worst_violation = np.maximum(low - values, values - high).max(axis=1)
        return values, worst_violation <= _FEASIBILITY * self._mw
