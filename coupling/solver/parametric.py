"""One linear program under many sets of bounds.

A basis that is optimal for one set is optimal for every other under which it is feasible, because
the costs are the same. So each basis that is found is tried on the sets that follow.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.labelled import Array
from coupling.solver.checked import Solver
from coupling.solver.program import Program, Solution

_FEASIBLE = 1e-8  # of the typical power
_WORK = 3e5  # cases times quantities, on which one basis is tried


class ManyBounds:
    """`varying` are the quantities whose bounds differ, numbered as in `Program.all_bounds`."""

    def __init__(self, program: Program, varying: Array, typical_mw: float) -> None:
        self._program, self._varying, self._mw = program, varying, typical_mw
        self._solver = Solver(program.matrix, typical_mw, repeated=True)
        rows = sparse.eye_array(len(program.row_lower))
        self._equations = sparse.hstack([program.matrix, -rows], format="csc")

    def solve(self, lower: Array, upper: Array) -> Array:
        """(case, column): an optimum for each row of bounds. Like cases should be neighbours."""
        width, waiting = len(self._program.cost), np.arange(len(lower))
        x, most = np.empty((len(lower), width)), int(_WORK / self._equations.shape[1])
        tried = 16
        while len(waiting):
            cases = waiting[: 1 + min(tried, most)]
            low, high = (np.tile(each, (len(cases), 1)) for each in self._program.all_bounds())
            low[:, self._varying], high[:, self._varying] = lower[cases], upper[cases]
            found = self._solver.solve(self._program.within(low[0], high[0]))
            values, fits = self._on_the_last_basis(found, low[1:], high[1:])
            x[cases[0]], x[cases[1:][fits]] = found.x, values[fits, :width]
            waiting = np.concatenate([cases[1:][~fits], waiting[len(cases) :]])
            tried = max(4, tried // 2, 16 * int(fits.sum()))
        return x

    def _on_the_last_basis(self, found: Solution, low: Array, high: Array) -> tuple[Array, Array]:
        """All quantities for each row of bounds, and whether they are feasible, and so optimal."""
        basic, nothing = self._solver.basic(), (low, np.zeros(len(low), dtype=bool))
        if basic is None or not len(low):
            return nothing
        before = np.append(found.x, self._program.matrix @ found.x)
        duals = np.append(found.column_dual, found.row_dual)
        is_priced = np.abs(duals) > 1e-9 * np.abs(self._program.cost).max()
        if is_priced[basic].any():  # the answer came from elsewhere
            return nothing
        values = np.where(is_priced, np.where(duals > 0, low, high), before.clip(low, high))
        values[:, basic] = 0.0
        if not np.isfinite(values).all():
            return nothing
        try:
            values[:, basic] = -splu(self._equations[:, basic]).solve(self._equations @ values.T).T
        except RuntimeError:
            return nothing
        return values, np.maximum(low - values, values - high).max(axis=1) <= _FEASIBLE * self._mw
