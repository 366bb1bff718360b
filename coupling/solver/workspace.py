"""The small quadratic program of `dense.py`, as the solver DAQP holds it:

    minimise    linear.d + d' hessian d / 2
    subject to  lower <= (d, shift factors @ d) <= upper.

d is the step of the inputs in play from an origin, in units of the typical power. Only `linear`
changes between solves. So the Hessian is factorised once, and each solve has a warm start.
"""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from coupling.labelled import Array
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program

FEASIBILITY = 1e-9  # DAQP's tolerance on a bound, as a share of the typical power
_NO_BOUND = 1e30
_ACTIVE_ABOVE, _ACTIVE_BELOW, _EQUALITY = 1, 3, 5  # DAQP's codes


@dataclass(frozen=True)
class Units:
    """A typical power, curvature and price, and the damping as a share of that curvature."""

    mw: float
    curvature: float
    price: float
    damping: float


class Workspace:
    """DAQP's model for one choice of inputs and outputs, in units that make its numbers near 1."""

    def __init__(
        self,
        factors: ShiftFactors,
        program: Program,
        units: Units,
        priced: Array,
        in_play: Array,
        watched: Array,
        origin: Array,
        first_duals: dict[int, float],
    ) -> None:
        """`priced` and `watched` are quantities, `in_play` are inputs, and `origin` is by input."""
        self._factors, self._units, self._in_play, self._origin = factors, units, in_play, origin
        self.quantities = np.append(factors.inputs[in_play], watched)  # those with bounds in the QP
        self._origin_values = factors.quantities(factors.columns(program, origin[None]))[0]
        curved = np.setdiff1d(np.flatnonzero(program.curvature), factors.inputs)  # outputs
        # Each is (quantity, input). The curved outputs' are scaled by the root of their curvature.
        self._priced_factors, self._watched_factors = factors.of(priced), factors.of(watched)
        self._curved_factors = factors.of(curved) * np.sqrt(program.curvature[curved, None])
        self._curved_in_play = self._curved_factors[:, in_play]
        self._hessian = self._damped_hessian(program)
        self._lower, self._upper = self._step_bounds(program)
        self._dual = np.array([first_duals.get(k, 0.0) for k in self.quantities.tolist()])
        self._model: daqp.Model | None = None
        self._program: Program | None = None  # of the last solve
        self._slope = np.zeros(len(origin))  # by input: of that program's objective at the origin

    def _damped_hessian(self, program: Program) -> Array:
        """(input in play, input in play)"""
        by_quantity = np.append(program.curvature, np.zeros(len(program.row_lower)))
        of_inputs = np.diag(by_quantity[self._factors.inputs[self._in_play]])
        of_outputs = self._curved_in_play.T @ self._curved_in_play
        hessian = (of_outputs + of_inputs) / self._units.curvature
        return hessian + self._units.damping * np.eye(len(self._in_play))

    def _step_bounds(self, program: Program) -> tuple[Array, Array]:
        """For each of `quantities`: how far it may fall and rise from the origin."""
        lower, upper = (
            ((bound - self._origin_values)[self.quantities] / self._units.mw).clip(
                -_NO_BOUND, _NO_BOUND
            )
            for bound in program.all_bounds()
        )
        # An output that no input in play moves is left to the check that follows each answer.
        largest_factor = np.abs(self._watched_factors[:, self._in_play]).max(axis=1, initial=0)
        unmoved = len(self._in_play) + np.flatnonzero(largest_factor < FEASIBILITY)
        lower[unmoved], upper[unmoved] = -_NO_BOUND, _NO_BOUND
        return lower, upper

    def binding_duals(self) -> dict[int, float]:
        """The last answer's duals by quantity, from which another workspace can start."""
        binds = self._dual != 0
        return dict(zip(self.quantities[binds].tolist(), self._dual[binds], strict=True))

    def solve(self, program: Program, centre: Array, changes: Array) -> tuple[Array, ...]:
        """By row of changes: the inputs, the duals of `quantities`, success, and iterations."""
        units, in_play = self._units, self._in_play
        unit_price = units.curvature * units.mw
        if program is not self._program:
            gradient = program.gradient(self._origin_values[None, : len(program.cost)])
            self._slope, self._program = self._factors.slopes_by_input(gradient), program
        linear = (self._slope[:, in_play] + changes @ self._priced_factors[:, in_play]) / unit_price
        linear -= units.damping * (centre - self._origin)[in_play] / units.mw
        steps, duals = np.zeros(linear.shape), np.zeros((len(linear), len(self.quantities)))
        is_solved, iterations = np.zeros(len(linear), dtype=bool), np.zeros(len(linear))
        for k, objective in enumerate(linear):
            if found := self._step(objective):
                (steps[k], iterations[k]), duals[k], is_solved[k] = found, self._dual, True
        inputs = np.tile(self._origin, (len(linear), 1))
        inputs[:, in_play] += steps * units.mw
        return inputs, -duals * unit_price, is_solved, iterations

    def reduced_costs(self, inputs: Array, duals: Array, changes: Array) -> Array:
        """(answer, input): what one more MW would cost. It holds for those that aren't in play."""
        curved_moves = (inputs - self._origin)[:, self._in_play] @ self._curved_in_play.T
        of_curvature = curved_moves @ self._curved_factors
        of_limits = duals[:, len(self._in_play) :] @ self._watched_factors
        return self._slope + changes @ self._priced_factors + of_curvature - of_limits

    def _step(self, linear: Array) -> tuple[Array, int] | None:
        """The optimum, and how many iterations it took."""
        for _attempt in ("warm", "cold"):
            if self._model is None:
                self._model = self._new_model(linear)
            elif self._model.update(f=linear) < 0:
                self._model = None
            if self._model is not None:
                step, _, status, info = self._model.solve()
                if status == 1:
                    self._dual = info["lam"]
                    return step, info["iterations"]
            self._model, self._dual = None, 0 * self._dual
        return None

    def _new_model(self, linear: Array) -> daqp.Model | None:
        lower, upper, model = self._lower, self._upper, daqp.Model()
        sense = np.zeros(len(lower), dtype=np.intc)
        sense[(self._dual > 0) & (upper < _NO_BOUND)] = _ACTIVE_ABOVE
        sense[(self._dual < 0) & (lower > -_NO_BOUND)] = _ACTIVE_BELOW
        sense[lower == upper] = _EQUALITY
        matrix = np.ascontiguousarray(self._watched_factors[:, self._in_play])
        if (
            not len(linear)
            or model.setup(self._hessian, linear, matrix, upper, lower, sense)[0] < 0
        ):
            return None
        model.settings = {"primal_tol": FEASIBILITY, "iter_limit": 200 + 20 * len(lower)}
        return model
