"""How far a point is from meeting a program's optimality (Karush-Kuhn-Tucker) conditions:

    feasibility               lower <= value <= upper,  for each column and each row
    complementary slackness   a dual is positive only at a lower bound, and negative at an upper
    stationarity              column dual = gradient - matrix' @ row dual.

The last one defines the column duals, so it always holds. Errors are measured against the size of
the solution, not of the data, so an idle unit's price or a far limit can't hide one.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.program import Program, Solution
from coupling.tolerances import ROUNDING

_CANCELLATION = 1e-4  # how much the size of a sum's terms adds to the scale of its residual
_DIVERGED = 1e100  # an answer this large is a failure, and its products would overflow
_FLOAT_ERROR = 1e-14  # of a sum, as a share of the size of its terms
_LEAST_PRICE = 1e-9  # of the steepest cost: floats can't resolve a millionth of a lower price


@dataclass(frozen=True)
class CheckedSolution:
    """A solution with its duality gap, and its errors as shares of its typical power and price."""

    solution: Solution
    power: float
    price: float
    infeasibility: float  # the worst violation of a bound
    slackness: float  # the worst dual on a bound that doesn't bind
    relative_gap: float

    @property
    def error(self) -> float:
        """All three in one number. Feasibility is held tighter, and the gap tighter still."""
        return max(10 * self.infeasibility, self.slackness, 100 * self.relative_gap)


class OptimalityChecker:
    """Checks solutions of the programs that share a matrix."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.transposed = matrix, matrix.T.tocsr()
        self._abs_matrix, self._abs_transposed = abs(matrix), abs(self.transposed)

    def check(
        self, program: Program, x: Array, row_dual: Array, mw: float, last_resort: bool = False
    ) -> CheckedSolution:
        """`mw` is the least power that matters.

        As a `last_resort`, prices that are tiny beside the steepest cost need not be accurate, and
        a quantity that only rounding keeps from its bound is at it.
        """
        if not (np.abs(np.append(x, row_dual)) < _DIVERGED).all():
            return CheckedSolution(Solution(x, row_dual, x), mw, 1.0, np.inf, np.inf, np.inf)
        x = x.clip(program.lower, program.upper)
        gradient = program.gradient(x)
        column_dual = gradient - self.transposed @ row_dual
        power, price = _typical_power(program, x, mw), _typical_price(x, gradient)
        # Where all is free, the gradient is only noise, and the curvature gives it a scale.
        least_price = _LEAST_PRICE * (np.abs(gradient) + program.curvature * mw).max(initial=0.0)
        least_price *= last_resort or price < 1e-4 * least_price  # what is in use is all but free
        price = max(price, least_price) or 1.0

        # From here on, the arrays are by quantity.
        values, duals = np.append(x, self.matrix @ x), np.append(column_dual, row_dual)
        lower, upper = program.all_bounds()
        value_terms, dual_terms = self._sizes_of_terms(program, x, row_dual)
        power_scale = power + _CANCELLATION * value_terms
        price_scale = price + _CANCELLATION * dual_terms
        violation = np.maximum(lower - values, values - upper)
        room = np.abs(np.where(duals > 0, values - lower, upper - values))
        slackness = np.minimum(np.abs(duals) / price_scale, room / power_scale)

        # A dual that is rounding noise would be worth anything over an unlimited distance.
        is_noise = np.abs(duals) <= 1e-5 * price_scale
        room = np.where(is_noise, np.minimum(room, 10 * (power + np.abs(values))), room)
        gap = _duality_gap(duals, room, np.append(program.curvature, np.zeros(len(row_dual))))
        cost_scale = np.abs(program.cost * x).sum() + program.curvature @ x**2 + power * price
        rounding = _FLOAT_ERROR * (cost_scale + np.abs(row_dual) @ value_terms[len(x) :])
        of_hairs = last_resort * np.abs(duals) @ np.where(room < ROUNDING * power, room, 0.0)
        real_gap = max(gap - 1e3 * rounding - 1e-6 * least_price * power - of_hairs, 0.0)
        return CheckedSolution(
            Solution(x, row_dual, column_dual, float(gap + rounding)),
            power,
            price,
            infeasibility=float((violation / power_scale).max(initial=0.0)),
            slackness=float(slackness.max(initial=0.0)),
            relative_gap=float(real_gap / cost_scale),
        )

    def _sizes_of_terms(self, program: Program, x: Array, row_dual: Array) -> tuple[Array, Array]:
        """By quantity: the total size of the terms that make up its value, and its dual."""
        in_column_duals = np.abs(program.cost) + self._abs_transposed @ np.abs(row_dual)
        value_terms = np.append(np.abs(x), self._abs_matrix @ np.abs(x))
        return value_terms, np.append(in_column_duals, self._abs_matrix @ in_column_duals)


def _duality_gap(duals: Array, room: Array, curvature: Array) -> float:
    """What would be gained if each quantity followed its dual, within its room, while that pays."""
    step = np.minimum(room, np.divide(abs(duals), curvature, room.copy(), where=curvature > 0))
    return np.inf if np.isinf(step).any() else step @ (np.abs(duals) - curvature * step / 2)


def _typical_power(program: Program, x: Array, mw: float) -> float:
    """The mean size of the columns that have a cost and are in use."""
    used = np.abs(x[(program.cost != 0) & (x != 0)])
    return max(mw, min(float(used.mean()), 1e3 * mw)) if len(used) else mw


def _typical_price(x: Array, gradient: Array) -> float:
    """A typical marginal cost of the columns in use, which neither outliers nor noise sway."""
    slopes, sizes = np.abs(gradient), np.abs(x)
    used = (slopes > 0) & (sizes > 1e-9 * sizes.max(initial=0.0))
    if not used.any():
        return 0.0
    mean = slopes[used] @ sizes[used] / sizes[used].sum()
    return float(min(mean, np.sort(slopes[used])[(used.sum() - 1) * 3 // 4]))
