"""An interior-point method for programs with few rows, and many columns in dense blocks:

    minimise    cost.x + curvature.x^2 / 2
    subject to  A x = right_side                          (duals y)
                0 <= x where bounded,  x <= upper         (duals z)

The method is Mehrotra's predictor-corrector (SIAM Journal on Optimization 2, 1992). Each step
solves the normal equations, whose matrix is A D A' with D = 1 / (curvature + z / room). A bound's
room is how far x is from it. Dense products form that matrix block by block (`block_matrices.py`).
General sparse solvers can't use this structure, and take five to ten times as long.

x and D are by column, y is by row, and z and the room are by bound.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from coupling.labelled import Array
from coupling.solver.block_matrices import BandedMatrix, BlockMatrix, BlockProgram
from coupling.solver.program import Point

_TARGET_ERROR, _ACCEPTABLE_ERROR = 1e-9, 1e-7
_MOST_STEPS = 60
_LEAST_CURVATURE = 1e-9  # added in each step, so that D is finite for a column with no bound
_STEP_SHARE = 0.995  # of the way to the nearest bound


class _Iterate(NamedTuple):
    """A point of the method, or a step from one."""

    x: Array
    y: Array
    room: Array
    z: Array
    charge: Array  # by column: A' y, which is carried along to save a product

    def after(self, step: _Iterate, primal_length: float, dual_length: float) -> _Iterate:
        x, room = self.x + primal_length * step.x, self.room + primal_length * step.room
        y, z = self.y + dual_length * step.y, self.z + dual_length * step.z
        return _Iterate(x, y, room, z, self.charge + dual_length * step.charge)

    def longest(self, step: _Iterate) -> tuple[float, float]:
        """The primal and the dual length, up to 1, that keep the room and z positive."""
        falls = (step.room / self.room).min(initial=0.0), (step.z / self.z).min(initial=0.0)
        return 1 / max(1.0, -falls[0]), 1 / max(1.0, -falls[1])


class _Residuals(NamedTuple):
    primal: Array  # by row: right_side - A x
    dual: Array  # by column: the objective's gradient, less what y and z explain


@dataclass(frozen=True)
class _Bounds:
    """The lower bounds, and then the upper ones."""

    from_below: Array  # their columns
    from_above: Array
    width: int  # of the program

    def of(self, by_column: Array, sign: float = 1.0) -> Array:
        """By bound: its column's value, times `sign` for an upper one."""
        return np.append(by_column[self.from_below], sign * by_column[self.from_above])

    def total(self, by_bound: Array, sign: float = 1.0) -> Array:
        """By column: the sum over its bounds, with `sign` on an upper one."""
        total, count = np.zeros(self.width), len(self.from_below)
        total[self.from_below] = by_bound[:count]
        total[self.from_above] += sign * by_bound[count:]
        return total


class BlockSolver:
    """It keeps its point, so that a rough solution can be made more accurate later."""

    def __init__(self, program: BlockProgram) -> None:
        self._method = _Method(program)
        self._point = self._best = self._method.starting_point()
        self._least_error = np.inf
        self._steps_left = _MOST_STEPS if program.row_time is None else 2 * _MOST_STEPS

    def solve(self, gap_share: float = 0.0, slack: float = 1.0) -> Point | None:
        """x and the row duals, or None if the steps stall short of the optimum.

        It stops early at a feasible x whose objective is within `gap_share` of the least. `slack`
        multiplies the tolerance on that feasibility.
        """
        method = self._method
        while self._steps_left:
            point, residuals = self._point, method.residuals(self._point)
            primal_error, dual_error, gap_error = method.errors(point, residuals)
            if (error := np.max([primal_error, dual_error, gap_error])) < self._least_error:
                self._best, self._least_error = point, error
            is_diverging = not error < 1e4 * self._least_error  # also if the error is NaN
            if self._least_error <= _TARGET_ERROR or is_diverging:
                break
            is_feasible = primal_error <= 10 * _TARGET_ERROR * slack
            is_feasible &= dual_error <= gap_share * min(method.dual_size(point), 1.0)
            if is_feasible and point.room @ point.z <= gap_share * method.objective(point.x):
                return point.x, point.y
            try:
                step = method.direction(point, residuals, refines=error < 1e-6)
            except linalg.LinAlgError:
                break
            lengths = _STEP_SHARE * np.array(point.longest(step))
            if dual_error > 10 * gap_error:  # with curvature, unequal lengths keep it from falling
                lengths[:] = lengths.min()
            self._point = point.after(step, *lengths)
            self._steps_left -= 1
        return (self._best.x, self._best.y) if self._least_error <= _ACCEPTABLE_ERROR else None


class _Method:
    def __init__(self, program: BlockProgram) -> None:
        self._program, row_time, width = program, program.row_time, len(program.cost)
        self._matrix = BlockMatrix(program) if row_time is None else BandedMatrix(program, row_time)
        self._upper = np.zeros(width) + program.upper
        self._cost_scale = np.zeros(width) + program.cost_scale
        from_above = np.flatnonzero(np.isfinite(self._upper))
        self._bounds = _Bounds(np.flatnonzero(program.is_bounded), from_above, width)
        self._z_scale = self._bounds.of(self._cost_scale)
        self._period_count = 1.0 if row_time is None else 1 + np.ptp(row_time)

    def objective(self, x: Array) -> float:
        return float(x @ (self._program.cost + self._program.curvature * x / 2))

    def starting_point(self) -> _Iterate:
        program, bounds = self._program, self._bounds
        first_x, first_z = 0.01, 0.1 if program.row_time is None else 1.0
        x = np.where(np.isinf(self._upper), first_x * program.is_bounded, self._upper / 2)
        room = np.append(x[bounds.from_below], (self._upper - x)[bounds.from_above])
        z = first_z * self._z_scale * (first_x / room) + bounds.of(program.cost, -1.0).clip(0)
        return _Iterate(x, np.zeros(len(program.right_side)), room, z, np.zeros(len(x)))

    def residuals(self, point: _Iterate) -> _Residuals:
        program, matrix = self._program, self._matrix
        explained = point.charge + self._bounds.total(point.z, -1.0)
        gradient = program.cost + program.curvature * point.x
        return _Residuals(program.right_side - matrix.times(point.x), gradient - explained)

    def errors(self, point: _Iterate, residuals: _Residuals) -> tuple[float, float, float]:
        """The primal residual, the dual residual, and the duality gap per period."""
        dual_error = np.abs(residuals.dual / self._cost_scale).max() / (1 + self.dual_size(point))
        gap = self._gap(point) / 100 / self._period_count
        return np.abs(residuals.primal).max(), dual_error, gap

    def dual_size(self, point: _Iterate) -> float:
        return float(np.abs(point.y / self._program.dual_scale).max())

    def _gap(self, point: _Iterate) -> float:
        return float(point.room @ (point.z / self._z_scale))

    def direction(self, point: _Iterate, residuals: _Residuals, refines: bool) -> _Iterate:
        """The step from one predictor and one corrector."""
        matrix, bounds, room, z = self._matrix, self._bounds, point.room, point.z
        curvature = self._program.curvature + _LEAST_CURVATURE * self._cost_scale
        diagonal = 1 / (curvature + bounds.total(z / room))
        solve_normal_equations = matrix.factorise(diagonal)

        def newton(product_change: Array, refinements: int) -> _Iterate:
            """The step that removes the residuals, and changes each room times z by so much."""
            dx = diagonal * (bounds.total(product_change / room, -1.0) - residuals.dual)
            dy, charge = np.zeros(len(residuals.primal)), np.zeros(len(dx))
            for _ in range(1 + refinements):
                correction = solve_normal_equations(residuals.primal - matrix.times(dx))
                by_column = matrix.transposed_times(correction)
                dx, dy, charge = dx + diagonal * by_column, dy + correction, charge + by_column
            room_change = bounds.of(dx, -1.0)
            dz = (product_change - z * room_change) / room
            return _Iterate(dx, dy, room_change, dz, charge)

        # The predictor aims at products of 0.
        predictor = newton(-room * z, refinements=0)
        lengths, gap = point.longest(predictor), self._gap(point)
        predicted_gap = self._gap(point.after(predictor, *lengths))
        second_order = predictor.room * predictor.z
        if self._program.row_time is not None:  # after a short predictor, all of it would overshoot
            second_order *= min(1.0, 2 * min(lengths))

        # The corrector aims at equal products, which are smaller the better the predictor did.
        target_product = (predicted_gap / gap) ** 3 * gap / len(z) * self._z_scale
        return newton(target_product - room * z - second_order, refinements=int(refines))
