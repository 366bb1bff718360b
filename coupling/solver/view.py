"""A program as a solver is shown it: in units of a typical power and price, without extremes.

With x = origin + d, and the duals y of an earlier answer, the solver sees

    minimise    clip(gradient - matrix' @ y).d + curvature.d^2 / 2
    subject to  the program's bounds, less their values at the origin.

In a first view, the origin and y are 0. In a later one the origin is the earlier answer, so the
solver sees only the error that is left, magnified (iterative refinement). y is kept only for
equations, and for rows that are sure to bind and are held at their bound. So taking it out of the
costs leaves the optimum as it is.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.labelled import Array
from coupling.solver.backends import Backend
from coupling.solver.optimality import CheckedSolution, OptimalityChecker
from coupling.solver.program import Point, Program, Solution
from coupling.tolerances import SOLVER_ACCURACY

COST_CAP = 1e4  # in typical prices: a larger cost is clipped to it


class View:
    """`mw` and `price` are its units. A column's bound is left out if it is beyond `reach`."""

    def __init__(
        self,
        checker: OptimalityChecker,
        program: Program,
        mw: float,
        price: float,
        reach: float,
        earlier: Solution | None = None,
    ) -> None:
        self._checker, self._program, self._reach = checker, program, reach
        self._mw, self._price, self._earlier = mw, price, earlier
        x = earlier.x if earlier else np.zeros(len(program.cost)).clip(program.lower, program.upper)
        self._origin = x if earlier else 0 * x
        slope, self._kept_dual = program.gradient(x), np.zeros(len(program.row_lower))
        if earlier:
            program, self._kept_dual = _with_binding_rows_held(program, earlier.row_dual, price)
            slope = slope - checker.transposed @ self._kept_dual
        cap = COST_CAP * price
        self._is_clipped = np.abs(slope) > cap  # by column
        self._cheaper_bound = np.where(slope > 0, program.lower, program.upper)
        cost = slope.clip(-cap, cap) - program.curvature * (x - self._origin)
        self._shown = self._from_origin(replace(program, cost=cost)).in_units(mw, price)

    def _from_origin(self, program: Program) -> Program:
        lower, upper = program.lower - self._origin, program.upper - self._origin
        row_values = program.matrix @ self._origin
        return replace(
            program,
            lower=np.where(lower < -self._reach, -np.inf, lower),
            upper=np.where(upper > self._reach, np.inf, upper),
            row_lower=program.row_lower - row_values,
            row_upper=program.row_upper - row_values,
        )

    def solved_by(self, backend: Backend) -> Point | None:
        """The backend's answer, in the units of the program itself.

        An interior point stays just off its bounds. Where that costs much, it is put on the bound.
        """
        if (point := backend(self._shown)) is None:
            return None
        x, row_dual = self._origin + point[0] * self._mw, self._kept_dual + point[1] * self._price
        x = np.where(self._is_clipped & self._is_at_cheaper_bound(x), self._cheaper_bound, x)
        return x, row_dual

    def after(self, answer: CheckedSolution) -> View:
        """The next view: with a higher cap if a clipped cost has mattered, or else a closer one."""
        solution, program = answer.solution, self._program
        if (has_mattered := self._is_clipped & ~self._is_at_cheaper_bound(solution.x)).any():
            price = max(float(np.abs(solution.column_dual[has_mattered]).max()), 100 * self._price)
            return View(self._checker, program, self._mw, price, self._reach, self._earlier)
        price = max(self._price / COST_CAP, min(self._price, answer.price) / 30)
        mw = self._mw / 300 if answer.infeasibility > 1e-11 else answer.power
        return View(self._checker, program, mw, price, self._reach, solution)

    def _is_at_cheaper_bound(self, x: Array) -> Array:
        return np.abs(x - self._cheaper_bound) < SOLVER_ACCURACY * self._mw


def _with_binding_rows_held(
    program: Program, row_dual: Array, price: float
) -> tuple[Program, Array]:
    """The program with rows of large duals made equations, and the duals of all its equations."""
    bound = np.where(row_dual > 0, program.row_lower, program.row_upper)
    surely_binds = (np.abs(row_dual) > 100 * price) & np.isfinite(bound)
    is_held = surely_binds | (program.row_lower == program.row_upper)
    row_lower, row_upper = np.where(is_held, bound, [program.row_lower, program.row_upper])
    return replace(program, row_lower=row_lower, row_upper=row_upper), row_dual * is_held
