"""How far a solution is from the optimum, measured against that solution's own size.

The data's extremes play no part, so an idle unit's price or a far limit can't hide an error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.program import Program, Solution

_CANCELLED = 1e-4  # how much the size of a sum's terms adds to the scale of its residual
_ROUNDING = 1e-14
_FAINT = 1e-9  # of the steepest cost: floating point can't resolve a millionth of a lower price


@dataclass(frozen=True)
class Verdict:
    """A solution with its duality gap, and its errors as shares of `power` and `price`."""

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


class Judge:
    """Checks solutions of the programs that share a matrix."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.matrix, self.transposed = matrix, matrix.T.tocsr()
        self._sizes, self._transposed_sizes = abs(matrix), abs(self.transposed)

    def verdict(
        self, program: Program, x: Array, row_dual: Array, mw: float, last_resort: bool = False
    ) -> Verdict:
        """The optimality conditions at (x, row_dual). `mw` is the least power that matters."""
        if not (np.isfinite(x).all() and np.isfinite(row_dual).all()):
            return Verdict(Solution(x, row_dual, x), mw, 1.0, np.inf, np.inf, np.inf)
        x = x.clip(program.lower, program.upper)
        gradient = program.gradient(x)
        reduced = gradient - self.transposed @ row_dual
        power, price = _power(program, x, mw), _price(x, gradient)
        faint = _FAINT * np.abs(gradient).max(initial=0.0)
        faint *= last_resort or price < 1e-4 * faint  # where what is in use costs next to nothing
        price = max(price, faint) or 1.0

        # Columns and rows alike have a value between two bounds, and a dual.
        values, duals = np.append(x, self.matrix @ x), np.append(reduced, row_dual)
        lower, upper = program.all_bounds()
        in_duals = np.abs(program.cost) + self._transposed_sizes @ np.abs(row_dual)
        value_terms = np.append(np.abs(x), self._sizes @ np.abs(x))
        dual_terms = np.append(in_duals, self._sizes @ in_duals)
        powers, prices = power + _CANCELLED * value_terms, price + _CANCELLED * dual_terms
        violation = np.maximum(lower - values, values - upper)
        room = np.abs(np.where(duals > 0, values - lower, upper - values))
        slackness = np.minimum(np.abs(duals) / prices, room / powers)

        # A dual that is rounding noise would be worth anything over an unlimited distance.
        is_noise = np.abs(duals) <= 1e-5 * prices
        room = np.where(is_noise, np.minimum(room, 10 * (power + np.abs(values))), room)
        curvature = np.append(program.curvature, np.zeros(len(row_dual)))
        step = np.minimum(room, np.divide(abs(duals), curvature, room.copy(), where=curvature > 0))
        gap = np.inf if np.isinf(step).any() else step @ (np.abs(duals) - curvature * step / 2)
        money = np.abs(program.cost * x).sum() + program.curvature @ x**2 + power * price
        rounding = _ROUNDING * (money + np.abs(row_dual) @ value_terms[len(x) :])
        return Verdict(
            Solution(x, row_dual, reduced, float(gap + rounding)),
            power,
            price,
            float((violation / powers).max(initial=0.0)),
            float(slackness.max(initial=0.0)),
            float(max(gap - 1e3 * rounding - 1e-6 * faint * power, 0.0) / money),
        )


def _power(program: Program, x: Array, mw: float) -> float:
    """The mean size of the columns that have a cost and are in use."""
    used = np.abs(x[(program.cost != 0) & (x != 0)])
    return max(mw, min(float(used.mean()), 1e3 * mw)) if len(used) else mw


def _price(x: Array, gradient: Array) -> float:
    """A typical marginal cost of the columns in use, which neither outliers nor noise sway."""
    slopes, sizes = np.abs(gradient), np.abs(x)
    used = (slopes > 0) & (sizes > 1e-9 * sizes.max(initial=0.0))
    if not used.any():
        return 0.0
    mean = slopes[used] @ sizes[used] / sizes[used].sum()
    return float(min(mean, np.sort(slopes[used])[(used.sum() - 1) * 3 // 4]))
