"""One program of a grid under many sets of bounds, each solved in its few inputs alone.

    minimise    cost.u + curvature.u^2 / 2
    subject to  the bounds of the inputs u that are in play, and of the outputs that are watched.

The outputs follow from the inputs by shift factors (`factors.py`), and one is watched only once it
would break a limit. DAQP goes from case to case by updating one factorisation. It needs strict
convexity, so a linear cost gets a faint curvature, by which units of equal cost share in proportion
to their ranges. An answer counts only if it is feasible and optimal in the whole program. Any other
case, such as one that needs a last resort, is left to the checked solver.
"""

from __future__ import annotations

import daqp
import numpy as np
from scipy.linalg import lapack, solve_triangular

from coupling.labelled import Array, typical
from coupling.solver.checked import Solver
from coupling.solver.factors import ShiftFactors
from coupling.solver.program import Program

_DAMPING = 1e-6  # by this share a linear cost's slope rises over its range
_POWER_ERROR, _PRICE_ERROR = 1e-7, 2e-6  # what an answer may have, as shares of typical ones
_NO_BOUND, _SLIVER = 1e30, 1e-11


class ShiftedProgram:
    """`varying` are the quantities whose bounds differ. Rows among them are equations.

    `last_resorts` are columns that are seldom worth moving from 0, and cost something if they do.
    """

    def __init__(
        self,
        program: Program,
        factors: ShiftFactors | None,
        varying: Array,
        last_resorts: Array,
        typical_mw: float,
    ) -> None:
        self._program, self._varying, self._mw = program, varying, typical_mw
        self._solver = Solver(program.matrix, typical_mw, repeated=True, flat=True)
        self._bounds, width = np.array(program.all_bounds()), len(program.cost)
        self._place = np.full(self._bounds.shape[1], -1)  # by quantity: among the varying
        self._place[varying] = np.arange(len(varying))
        has_cost = np.flatnonzero((program.cost != 0) | (program.curvature != 0))
        self._factors = factors if factors and np.isin(has_cost, factors.inputs).all() else None
        if not self._factors:
            return
        inputs, outputs = self._factors.inputs, self._factors.outputs
        is_resting = np.isin(inputs, last_resorts)
        self._resting, self._given = np.flatnonzero(is_resting), np.flatnonzero(inputs >= width)
        self._in_play = np.flatnonzero(~is_resting & (inputs < width))  # all three among the inputs
        self._columns = columns = inputs[self._in_play]
        self._cost, self._curvature = program.cost[columns], program.curvature[columns]
        self._price = typical(np.abs(self._cost) + self._curvature * typical_mw)
        low, high = self._bounds[:, columns].clip(-1e3 * typical_mw, 1e3 * typical_mw)
        span = (high - low).clip(1e-2 * typical_mw, 1e2 * typical_mw)
        damping = _DAMPING * np.maximum(np.abs(self._cost), self._price) / span
        damping = (damping - self._curvature).clip(0)
        self._hessian = np.diag(self._curvature + damping) * typical_mw / self._price
        self._linear = (self._cost - damping * np.minimum(low + span / 2, high)) / self._price
        self._at_zero = self._values(np.zeros((1, len(inputs))))[0]
        low, high = self._bounds[:, outputs]
        self._limited = outputs[np.isfinite(low) | np.isfinite(high)]
        equations = outputs[low == high]  # DAQP stumbles over one that follows from the others
        rows = np.pad(self._factors.of(equations)[:, self._in_play], ((1, 0), (0, 0)))
        self._watched = equations[_span(rows)[1][1:] - 1]
        self._model: daqp.Model | None = None

    def solve(self, lower: Array, upper: Array) -> Array:
        """(case, column): an optimum for each row of bounds. Put similar cases side by side."""
        x, is_optimal = np.empty((len(lower), len(self._program.cost))), np.zeros(len(lower), bool)
        if self._factors:
            x, is_optimal = self._by_factors(self._factors, lower, upper)
        low, high = self._bounds.copy()
        for case in np.flatnonzero(~is_optimal):
            low[self._varying], high[self._varying] = lower[case], upper[case]
            x[case] = self._solver.solve(self._program.with_bounds(low.copy(), high.copy())).x
        return x

    def _by_factors(self, factors: ShiftFactors, lower: Array, upper: Array) -> tuple[Array, Array]:
        """x by case, and whether that is optimal."""
        given = self._bounds_of(factors.inputs[self._given], lower, upper)[0]
        rows = factors.of(self._watched)
        shift = self._at_zero[self._watched] + given @ rows[:, self._given].T
        own, of_rows = (
            self._bounds_of(each, lower, upper) for each in (self._columns, self._watched)
        )
        low, high = np.concatenate([own, of_rows - shift], axis=2)
        moved, duals, is_solved = self._answers(rows[:, self._in_play], low, high)
        moved = moved.clip(*own)

        weights, spanning = _span(np.hstack([moved, given]))
        inputs = np.zeros((len(spanning), len(factors.inputs)))
        inputs[:, self._in_play], inputs[:, self._given] = moved[spanning], given[spanning]
        values, slack_mw = self._values(inputs), _POWER_ERROR * self._mw
        # Only a limit that is within reach of some case needs a look at each.
        limited = self._limited
        reach = np.abs(weights[:, 1:]).max(axis=0) @ np.abs(
            values[1:, limited] - values[0, limited]
        )
        least, most = self._bounds[:, limited] - values[0, limited]
        near = limited[(-reach < least) | (reach > most) | (self._place[limited] >= 0)]
        near = np.setdiff1d(near, self._watched)
        (least, most), at = self._bounds_of(near, lower, upper), weights @ values[:, near]
        excess = np.maximum(least - at, at - most)[is_solved]
        if (is_broken := (excess > slack_mw).any(axis=1)).any():
            self._watched = np.union1d(self._watched, near[excess[is_broken].argmax(axis=1)])
            self._model = None
            return self._by_factors(factors, lower, upper)

        worth = duals @ rows  # by input
        reduced = self._cost + self._curvature * moved - worth[:, self._in_play]
        at = np.hstack([moved, moved @ rows[:, self._in_play].T])
        scale = np.maximum(np.abs(np.pad(self._cost, (0, len(rows)))), self._price)
        slope = np.hstack([reduced, duals]) / scale
        is_wrong = np.maximum(low - at, at - high) > slack_mw
        is_wrong |= (slope > _PRICE_ERROR) & (at > low + slack_mw)
        is_wrong |= (slope < -_PRICE_ERROR) & (at < high - slack_mw)
        pays = worth[:, self._resting] / self._program.cost[factors.inputs[self._resting]] > 1
        x = weights @ values[:, : factors.width]
        x[:, self._columns] = moved
        return x, is_solved & ~is_wrong.any(axis=1) & ~pays.any(axis=1)

    def _answers(self, rows: Array, low: Array, high: Array) -> tuple[Array, Array, Array]:
        """By case: DAQP's inputs in play, its duals of the rows, and whether it succeeded."""
        # DAQP would take equal bounds for an equation in all later cases too.
        low = (low / self._mw - _SLIVER).clip(-_NO_BOUND, order="C")
        high = (high / self._mw + _SLIVER).clip(None, _NO_BOUND, order="C")
        moved, duals = np.zeros((len(low), len(self._cost))), np.zeros(low.shape)
        is_solved, rows = np.zeros(len(low), bool), np.ascontiguousarray(rows)
        for case, (least, most) in enumerate(zip(low, high, strict=True)):
            if model := self._model:
                status = model.update(bupper=most, blower=least)
            else:
                model, sense = daqp.Model(), np.zeros(len(least), np.intc)
                status = model.setup(self._hessian, self._linear, rows, most, least, sense)[0]
                if status >= 0:
                    model.settings = {"primal_tol": _POWER_ERROR / 2, "iter_limit": 20 * len(least)}
            if status >= 0:
                answer, _, status, info = model.solve()
            if status == 1:
                moved[case], duals[case], is_solved[case] = answer, info["lam"], True
            self._model = model if abs(status) == 1 else None  # -1 is an infeasible case
        return moved * self._mw, -duals[:, len(self._cost) :] * self._price, is_solved

    def _bounds_of(self, quantities: Array, lower: Array, upper: Array) -> Array:
        """(lower or upper, case, quantity)"""
        place = self._place[quantities]
        bounds = np.stack([lower.take(place, axis=1), upper.take(place, axis=1)])
        bounds[..., place < 0] = self._bounds[:, None, quantities[place < 0]]
        return bounds

    def _values(self, inputs: Array) -> Array:
        """(case, quantity)"""
        assert self._factors
        return self._factors.quantities(self._factors.columns(self._program, inputs))


def _span(points: Array) -> tuple[Array, Array]:
    """Weights that add up to 1, and a few of the points, so that points = weights @ points[few].

    Errors often have only one dimension for each area, so a few power flows stand for them all.
    The first of the few is the first point.
    """
    steps = points - points[0]
    products = steps @ steps.T
    factor, order, rank, _ = lapack.dpstrf(products, tol=1e-14 * products.max(), lower=True)
    factor, weights = np.tril(factor[:, :rank]), np.empty((len(points), rank))
    weights[order - 1] = solve_triangular(factor[:rank], factor.T, trans="T", lower=True).T
    return np.column_stack([1 - weights.sum(axis=1), weights]), np.append(0, order[:rank] - 1)
