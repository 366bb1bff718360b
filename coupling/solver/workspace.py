"""The small dense QP as DAQP holds it: scaled, factorised once, and started from the last duals."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from coupling.labelled import Array
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program

FEASIBLE = 1e-9  # of the typical power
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
        duals: dict[int, float],
    ) -> None:
        self._factors, self._units, self._in_play, self._origin = factors, units, in_play, origin
        self.quantities = np.append(factors.inputs[in_play], watched)
        self._base = factors.quantities(factors.columns(program, origin[None]))[0]
        curved = np.setdiff1d(np.flatnonzero(program.curvature), factors.inputs)
        self._by_price, self._by_limit = factors.of(priced), factors.of(watched)
        self._by_curve = factors.of(curved) * np.sqrt(program.curvature[curved, None])
        own = np.append(program.curvature, np.zeros(len(program.row_lower)))[factors.inputs]
        self._root = self._by_curve[:, in_play]
        hessian = (self._root.T @ self._root + np.diag(own[in_play])) / units.curvature
        self._hessian = hessian + units.damping * np.eye(len(in_play))
        self._lower, self._upper = (
            ((bound - self._base)[self.quantities] / units.mw).clip(-_NO_BOUND, _NO_BOUND)
            for bound in program.all_bounds()
        )
        # An output that no input in play moves is left to the check that follows each answer.
        still = np.abs(self._by_limit[:, in_play]).max(axis=1, initial=0) < FEASIBLE
        self._lower[len(in_play) :][still], self._upper[len(in_play) :][still] = (
            -_NO_BOUND,
            _NO_BOUND,
        )
        self._dual = np.array([duals.get(k, 0.0) for k in self.quantities.tolist()])
        self._model: daqp.Model | None = None
        self._slope = np.zeros(len(origin))
        self._last: Program | None = None

    def active(self) -> dict[int, float]:
        """The last answer's duals by quantity, from which another workspace can start."""
        binding = self._dual != 0
        return dict(zip(self.quantities[binding].tolist(), self._dual[binding], strict=True))

    def solve(self, program: Program, centre: Array, changes: Array) -> tuple[Array, Array, Array]:
        """For each change of cost: all inputs, the duals of `quantities`, and whether it worked."""
        units, in_play, money = self._units, self._in_play, self._units.curvature * self._units.mw
        if program is not self._last:
            gradient = program.gradient(self._base[None, : len(program.cost)])
            self._slope, self._last = self._factors.reduced(gradient), program
        linear = (self._slope[:, in_play] + changes @ self._by_price[:, in_play]) / money
        linear -= units.damping * (centre - self._origin)[in_play] / units.mw
        steps, duals = np.zeros(linear.shape), np.zeros((len(linear), len(self.quantities)))
        solved = np.zeros(len(linear), dtype=bool)
        for k, each in enumerate(linear):
            if (step := self._step(each)) is not None:
                steps[k], duals[k], solved[k] = step, self._dual, True
        u = np.tile(self._origin, (len(linear), 1))
        u[:, in_play] += steps * units.mw
        return u, -duals * money, solved

    def slopes(self, u: Array, duals: Array, changes: Array) -> Array:
        """For each answer: what one more MW of each input that is not in play would cost."""
        curved = (u - self._origin)[:, self._in_play] @ self._root.T
        limits = duals[:, len(self._in_play) :] @ self._by_limit
        return self._slope + changes @ self._by_price + curved @ self._by_curve - limits

    def _step(self, linear: Array) -> Array | None:
        for _attempt in ("warm", "cold"):
            if self._model is None:
                self._model = self._new_model(linear)
            elif self._model.update(f=linear) < 0:
                self._model = None
            if self._model is not None:
                step, _, status, info = self._model.solve()
                if status == 1:
                    self._dual = info["lam"]
                    return step
            self._model, self._dual = None, 0 * self._dual
        return None

    def _new_model(self, linear: Array) -> daqp.Model | None:
        lower, upper, model = self._lower, self._upper, daqp.Model()
        sense = np.zeros(len(lower), dtype=np.intc)
        sense[(self._dual > 0) & (upper < _NO_BOUND)] = _ACTIVE_ABOVE
        sense[(self._dual < 0) & (lower > -_NO_BOUND)] = _ACTIVE_BELOW
        sense[lower == upper] = _EQUALITY
        matrix = np.ascontiguousarray(self._by_limit[:, self._in_play])
        if (
            not len(linear)
            or model.setup(self._hessian, linear, matrix, upper, lower, sense)[0] < 0
        ):
            return None
        model.settings = {"primal_tol": FEASIBLE, "iter_limit": 200 + 20 * len(lower)}
        return model
