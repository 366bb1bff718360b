"""A convex program in which some columns are 0 or 1, and the terms of a search for its best.

HiGHS takes no squares beside integers. So each square q x^2 / 2 gives way to a column that lies
above some of its tangents, which are scaled by the column's `switch` u, or by 1 if it has none:

    z >= q a x - q a^2 u / 2        for each point a.

That never overstates the cost, so a bound stays true.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coupling.labelled import Array, incidence
from coupling.solver.program import Program
from coupling.tolerances import NEGLIGIBLE

_FIRST_TANGENTS = 4  # evenly spaced over a column's range

#: Is given the gap so far, often. It may end the search by raising.
Watch = Callable[[float], None]


@dataclass(frozen=True)
class MixedProgram:
    program: Program
    integers: Array  # the columns that are 0 or 1
    switch: Array  # by column: the integer column at whose 0 it is 0 too, or -1
    ranges: Array  # (2, column): its least and its most while that is 1
    constant: float  # of the objective
    typical_mw: float
    covers: Array = field(default_factory=lambda: np.zeros(0, int))  # rows: see `covers.py`

    def cost(self, x: Array) -> float:
        return self.constant + float(self.program.objective(x))

    def found(self, x: Array, bound: float) -> Found:
        return Found(x, cost := self.cost(x), min(bound, cost), hit_time_limit=False)

    def relaxation(self, squares: Array | None = None) -> Program:
        """With tangents for the switched squares, or for these. Any other square stays exact."""
        if squares is None:
            squares = np.flatnonzero((self.program.curvature > 0) & (self.switch >= 0))
        return self.with_tangents(squares, evenly(self.ranges[:, squares]))

    def with_tangents(self, squares: Array, points: Array) -> Program:
        """`points` is (point, square). Each z is a last column, in MW like the others."""
        old, mw, count = self.program, self.typical_mw, len(squares)
        square, point = np.arange(count).repeat(len(points)), points.T.ravel()
        switch, offset = self.switch[squares[square]], point**2 / (2 * mw)
        width = len(old.cost)
        of_columns = incidence(switch, width, offset) - incidence(
            squares[square], width, point / mw
        )
        blocks = [[old.matrix, None], [of_columns.T, incidence(square, count).T]]
        curvature = np.append(old.curvature, np.zeros(count))
        curvature[squares] = 0.0
        return Program(
            matrix=sparse.block_array(blocks, format="csr"),
            cost=np.append(old.cost, mw * old.curvature[squares]),
            curvature=curvature,
            lower=np.append(old.lower, np.zeros(count)),
            upper=np.append(old.upper, np.full(count, np.inf)),
            row_lower=np.append(old.row_lower, np.where(switch < 0, -offset, 0.0)),
            row_upper=np.append(old.row_upper, np.full(len(point), np.inf)),
        )


@dataclass(frozen=True)
class Search:
    """When to stop. The gap is a share of the cost, or of `cost_scale` if that is larger."""

    gap: float
    deadline: float  # on `time.monotonic`; the search goes on beyond it until it has a solution
    watch: Watch = lambda _: None
    cost_scale: float = 0.0
    seed: int = 0
    most_nodes: float = np.inf  # of branch and bound: like the deadline, but repeatable

    @property
    def is_overdue(self) -> bool:
        return time.monotonic() > self.deadline

    def accepts(self, cost: float, bound: float) -> bool:
        return self.gap_of(cost, bound) <= max(self.gap, NEGLIGIBLE)

    def gap_of(self, cost: float, bound: float) -> float:
        return max(cost - bound, 0.0) / (max(abs(cost), self.cost_scale) or 1.0)


class Found(NamedTuple):
    x: Array
    cost: float
    lower_bound: float
    hit_time_limit: bool


def evenly(ranges: Array) -> Array:
    """(point, square): the first tangents' points, over ranges by (least or most, square)."""
    return np.linspace(ranges[0], ranges[1], _FIRST_TANGENTS)
