"""What the coordinator knows of the link rows that join one area's periods.

They add these terms to the tie clearing, whose weights of the area's offers are w:

    minimise    cost.v + curvature.v^2 / 2
    subject to  lower <= shares @ w + matrix @ v <= upper,  and v within its bounds.

v are the area's link variables, such as the energy in a store.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.rounds import LinkRows, LinkVariables
from coupling.tolerances import ROUNDING

_LARGEST_MOVE = 100.0  # of a variable from the last blend, in the clearing's unit of power


@dataclass(frozen=True)
class VariableMoves:
    """How an area's link variables may move in one clearing. Each counts from its cheaper end."""

    start: Array  # by variable: that end
    start_level: Array  # by row in play: its change from the last blend, with all at their start
    variable: Array  # by move, like the next three: those that have any room
    direction: Array  # 1 or -1
    most_mw: Array
    slope: Array  # of its net cost, at the start
    shares: sparse.csc_array  # (row in play, move)


class LinkBook:
    def __init__(self) -> None:
        self.shares = sparse.csc_array((0, 0))  # (row, offer of any period)
        self.lower, self.upper, self.dual = np.zeros((3, 0))  # by row
        self.variables = LinkVariables.none()
        self.values = np.zeros(0)  # by variable, in the last blend
        self._dense_shares: dict[bytes, tuple[Array, Array]] = {}  # by the offers' numbers

    def add(self, update: LinkRows) -> None:
        self._dense_shares.clear()
        old_rows = sparse.hstack([self.shares, update.old_rows.tocsc()], format="csc")
        self.shares = sparse.vstack([old_rows.tocsr(), update.new_rows], format="csr").tocsc()
        self.lower = np.append(self.lower, update.lower)
        self.upper = np.append(self.upper, update.upper)
        self.dual = np.append(self.dual, np.zeros(len(update.lower)))
        if (variables := update.variables) is not None:
            self.variables = variables
            self.values = np.zeros(len(variables.lower)).clip(variables.lower, variables.upper)
        self.variables.matrix.resize(len(self.lower), len(self.values))

    def shares_of(self, offers: Array) -> tuple[Array, Array]:
        """The rows in which these offers have a share, and those shares by (offer, row)."""
        if (key := offers.tobytes()) not in self._dense_shares:
            shares = self.shares[:, offers]
            rows = np.flatnonzero(np.bincount(shares.indices))
            dense = np.zeros((len(offers), len(rows)))
            offer = np.repeat(np.arange(len(offers)), np.diff(shares.indptr))
            dense[offer, np.searchsorted(rows, shares.indices)] = shares.data
            self._dense_shares[key] = rows, dense
        return self._dense_shares[key]

    def cost(self, values: Array) -> float:
        return float(values @ self.variables.cost + values**2 @ self.variables.curvature / 2)

    def violation(self, weights: Array, values: Array) -> float:
        """The most by which these weights of offers and values of variables break a row."""
        if not len(self.lower):
            return 0.0
        level = self.shares @ weights + self.variables.matrix @ values
        return float(np.maximum(self.lower - level, level - self.upper).max(initial=0.0))

    def is_wide(self, unit_mw: float) -> bool:
        """Whether some variable could go further than a clearing lets it move."""
        way_mw = np.abs(np.array([self.variables.lower, self.variables.upper]) - self.values)
        return bool((way_mw > _LARGEST_MOVE * unit_mw).any())

    def moves(self, rows: Array, unit_mw: float) -> VariableMoves:
        """For a clearing in which these rows are in play. Slopes are at the rows' duals so far."""
        variables, matrix = self.variables, self.variables.matrix[rows].tocsc()
        low = np.maximum(variables.lower, self.values - _LARGEST_MOVE * unit_mw)
        high = np.minimum(variables.upper, self.values + _LARGEST_MOVE * unit_mw)
        linear_slope = variables.cost - self.dual[rows] @ matrix
        is_rising = linear_slope + variables.curvature * self.values >= 0
        start = np.where(is_rising, low, high)
        movable = np.flatnonzero(high - low > ROUNDING * unit_mw)
        direction = np.where(is_rising, 1.0, -1.0)[movable]
        return VariableMoves(
            start=start,
            variable=movable,
            direction=direction,
            most_mw=(high - low)[movable],
            slope=(linear_slope + variables.curvature * start)[movable] * direction,
            shares=matrix[:, movable] @ sparse.diags_array(direction, shape=(len(movable),) * 2),
            start_level=matrix @ (start - self.values),
        )
