"""What the coordinator knows of the link rows that join one area's periods.

They add these terms to the tie clearing, whose weights of the area's offers are w:

    minimise    cost.v + curvature.v^2 / 2
    subject to  lower <= shares @ w + matrix @ v <= upper,  and v within its bounds.

v are the area's link variables, such as the energy in a store. The clearing blends each of them
from a few breakpoints, just as it blends offers, which makes the cost of v piecewise linear.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array, total_by
from coupling.protocol.rounds import LinkRows, LinkVariables

# Both are in the clearing's unit of power, and count from a variable's value in the last blend.
_BREAKPOINT_OFFSETS = np.outer([-1, 1], 4.0 ** np.arange(-6, 4)).ravel()  # for a quadratic cost
_LARGEST_MOVE = 100.0


@dataclass(frozen=True)
class Breakpoints:
    """Values of an area's link variables, for the clearing to blend."""

    variable: Array  # by breakpoint
    value: Array
    regret: Array  # how much worse it is than its variable's best breakpoint
    shares: sparse.csc_array  # (row in play, breakpoint), counted from the last blend


class LinkBook:
    def __init__(self) -> None:
        self.shares = sparse.csc_array((0, 0))  # (row, offer of any period)
        self.lower, self.upper, self.dual = np.zeros((3, 0))  # by row
        self.variables = LinkVariables.none()
        self.values = np.zeros(0)  # by variable, in the last blend

    def add(self, update: LinkRows) -> None:
        old_rows = sparse.hstack([self.shares, update.old_rows.tocsc()], format="csc")
        self.shares = sparse.vstack([old_rows.tocsr(), update.new_rows], format="csr").tocsc()
        self.lower = np.append(self.lower, update.lower)
        self.upper = np.append(self.upper, update.upper)
        self.dual = np.append(self.dual, np.zeros(len(update.lower)))
        if (variables := update.variables) is not None:
            self.variables = variables
            self.values = np.zeros(len(variables.lower)).clip(variables.lower, variables.upper)
        self.variables.matrix.resize(len(self.lower), len(self.values))

    def cost(self, values: Array) -> float:
        return float(values @ self.variables.cost + values**2 @ self.variables.curvature / 2)

    def violation(self, weights: Array, values: Array) -> float:
        """The most by which these weights of offers and values of variables break a row."""
        if not len(self.lower):
            return 0.0
        level = self.shares @ weights + self.variables.matrix @ values
        return float(np.maximum(self.lower - level, level - self.upper).max(initial=0.0))

    def breakpoints(self, rows: Array, unit_mw: float) -> Breakpoints:
        """For a clearing in which these rows are in play. Regrets are at the rows' duals so far."""
        variables, matrix = self.variables, self.variables.matrix[rows].tocsc()
        variable, value = self._breakpoint_values(unit_mw)
        move = value - self.values[variable]
        slope = variables.cost + variables.curvature * self.values - self.dual[rows] @ matrix
        net_cost = slope[variable] * move + variables.curvature[variable] * move**2 / 2
        least_cost = np.zeros(len(self.values))
        np.minimum.at(least_cost, variable, net_cost)
        shares = matrix[:, variable] @ sparse.diags_array(move, shape=(len(move), len(move)))
        return Breakpoints(variable, value, net_cost - least_cost[variable], shares)

    def _breakpoint_values(self, unit_mw: float) -> tuple[Array, Array]:
        """By breakpoint: its variable and its value.

        Each variable has its last value and the two ends of its range. One with a quadratic cost
        has more, which lie closer together near its last value.
        """
        last, reach = self.values, _LARGEST_MOVE * unit_mw
        low = np.maximum(self.variables.lower, last - reach)
        high = np.minimum(self.variables.upper, last + reach)
        quadratic = np.flatnonzero(self.variables.curvature)
        nearby = last[quadratic, None] + unit_mw * _BREAKPOINT_OFFSETS
        variable = np.append(
            np.tile(np.arange(len(last)), 3), np.repeat(quadratic, len(_BREAKPOINT_OFFSETS))
        )
        value = np.concatenate([low, last, high, nearby.ravel()])
        return variable, value.clip(low[variable], high[variable])

    def blended(self, breakpoints: Breakpoints, weights: Array) -> Array:
        """By variable: the weighted mean of its breakpoints."""
        count, weights = len(self.values), weights.clip(0)
        total = total_by(breakpoints.variable, weights * breakpoints.value, count)
        mean = total / total_by(breakpoints.variable, weights, count)
        return mean.clip(self.variables.lower, self.variables.upper)
