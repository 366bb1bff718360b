"""A program as a solver is shown it: in units of a typical power and price, without extremes."""

from __future__ import annotations

import numpy as np

from coupling.labelled import Array
from coupling.solver.backends import Backend, Point
from coupling.solver.optimality import Judge, Verdict
from coupling.solver.program import Program, Solution
from coupling.tolerances import SOLVER_ACCURACY

DEAR = 1e4  # in typical prices: a cost beyond it is cut down


class View:
    """Limits beyond `reach` are left out. With `near`, it shows only what that leaves unexplained.

    That is, x counts from an earlier answer, whose duals are taken out of the costs.
    The optimum stays as it is,
    for they are those of equations, and of rows that are sure to bind and are held there.
    """

    def __init__(
        self,
        judge: Judge,
        program: Program,
        mw: float,
        price: float,
        reach: float,
        near: Solution | None = None,
    ) -> None:
        self._judge, self._program, self._reach = judge, program, reach
        self._mw, self._price, self._near = mw, price, near
        row_lower, row_upper = program.row_lower, program.row_upper
        x = near.x if near else np.zeros(len(program.cost)).clip(program.lower, program.upper)
        slope, self._dual = program.gradient(x), np.zeros(len(row_lower))
        if near:
            bound = np.where(near.row_dual > 0, row_lower, row_upper)
            is_sure = (np.abs(near.row_dual) > 100 * price) & np.isfinite(bound)
            held = is_sure | (row_lower == row_upper)
            row_lower, row_upper = (np.where(held, bound, each) for each in (row_lower, row_upper))
            self._dual = near.row_dual * held
            slope = slope - judge.transposed @ self._dual
        self._cut = np.abs(slope) > DEAR * price
        self._favoured = np.where(slope > 0, program.lower, program.upper)
        self._origin = x if near else 0 * x
        lower, upper, moved = (
            program.lower - self._origin,
            program.upper - self._origin,
            program.matrix @ self._origin,
        )
        self._shown = Program(
            program.matrix,
            slope.clip(-DEAR * price, DEAR * price) - program.curvature * (x - self._origin),
            program.curvature,
            np.where(lower < -reach, -np.inf, lower),
            np.where(upper > reach, np.inf, upper),
            row_lower - moved,
            row_upper - moved,
        ).in_units(mw, price)

    def solved_by(self, backend: Backend) -> Point | None:
        """An interior point stays a hair off its bounds, which is undone where that is dear."""
        if (point := backend(self._shown)) is None:
            return None
        x = self._origin + point[0] * self._mw
        return np.where(self._cut & self._rests(x), self._favoured, x), self._dual + point[
            1
        ] * self._price

    def after(self, verdict: Verdict) -> View:
        """The next view: a wider one if a cost that was cut down has mattered, or else a closer."""
        found, program = verdict.solution, self._program
        if (mattered := self._cut & ~self._rests(found.x)).any():
            price = max(float(np.abs(found.column_dual[mattered]).max()), 100 * self._price)
            return View(self._judge, program, self._mw, price, self._reach, self._near)
        price = max(self._price / DEAR, min(self._price, verdict.price) / 30)
        mw = self._mw / 300 if verdict.infeasibility > 1e-11 else verdict.power
        return View(self._judge, program, mw, price, self._reach, found)

    def _rests(self, x: Array) -> Array:
        return np.abs(x - self._favoured) < SOLVER_ACCURACY * self._mw
