"""What the clearing knows of the rows that join one area's periods, and how it keeps to them.

A row limits the sum of the periods' blends' shares in it, and of the area's own variables. Each of
those variables is a blend too, of a few points of its range.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array, total_by
from coupling.protocol.rounds import LinkRows, LinkVariables

_LADDER = np.outer([-1, 1], 4.0 ** np.arange(-6, 4)).ravel()  # around a variable with a curved cost
_FAR = 100.0  # in probing radii: how far a variable may move in one clearing


@dataclass(frozen=True)
class Points:
    """Values of an area's own variables, for the clearing to blend."""

    variable: Array
    value: Array
    regret: Array
    shares: sparse.csc_array  # (row in play, point)


class LinkBook:
    def __init__(self) -> None:
        self.shares = sparse.csc_array((0, 0))  # (row, offer)
        self.lower, self.upper, self.dual = np.zeros((3, 0))
        self.variables = LinkVariables.none()
        self.values = np.zeros(0)  # of its own variables, in the last blend

    def add(self, told: LinkRows) -> None:
        old = sparse.hstack([self.shares, told.old_rows.tocsc()], format="csc")
        self.shares = sparse.vstack([old.tocsr(), told.new_rows], format="csr").tocsc()
        self.lower, self.upper = (
            np.append(self.lower, told.lower),
            np.append(self.upper, told.upper),
        )
        self.dual = np.append(self.dual, np.zeros(len(told.lower)))
        if told.variables is not None:
            self.variables, self.values = (
                told.variables,
                np.zeros(len(told.variables.lower)).clip(
                    told.variables.lower, told.variables.upper
                ),
            )
        self.variables.matrix.resize(len(self.lower), len(self.values))

    def cost(self, values: Array) -> float:
        return float(values @ self.variables.cost + values**2 @ self.variables.curvature / 2)

    def violation(self, weights: Array, values: Array) -> float:
        level = self.shares @ weights + self.variables.matrix @ values
        return float(np.maximum(self.lower - level, level - self.upper).max(initial=0.0))

    def points(self, rows: Array, dual: Array, mw: float) -> Points:
        """For the rows in play, with their duals so far. Shares count from the last blend."""
        own, now = self.variables, self.values
        far = _FAR * mw
        low, high = np.maximum(own.lower, now - far), np.minimum(own.upper, now + far)
        curved = np.flatnonzero(own.curvature)
        variable = np.concatenate(
            [np.tile(np.arange(len(now)), 3), np.repeat(curved, len(_LADDER))]
        )
        rungs = now[curved, None] + mw * _LADDER
        point = np.concatenate([low, now, high, rungs.ravel()]).clip(low[variable], high[variable])
        matrix, step = own.matrix[rows].tocsc(), point - now[variable]
        slope = own.cost + own.curvature * now - dual @ matrix
        regret = slope[variable] * step + own.curvature[variable] * step**2 / 2
        least = np.zeros(len(now))
        np.minimum.at(least, variable, regret)
        shares = matrix[:, variable] @ sparse.diags_array(step, shape=(len(step),) * 2)
        return Points(variable, point, regret - least[variable], shares)

    def blended(self, points: Points, shares: Array) -> Array:
        count, shares = len(self.values), shares.clip(0)
        totals = (total_by(points.variable, own, count) for own in (shares * points.value, shares))
        return np.divide(*totals).clip(self.variables.lower, self.variables.upper)
