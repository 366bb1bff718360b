"""A convex program as plain arrays, and what solving it can come to:

    minimise    cost.x + curvature.x^2 / 2
    subject to  lower <= x <= upper,  row_lower <= matrix @ x <= row_upper.

A *quantity* is anything that has bounds: the value of a column, or that of a row. Quantities are
numbered with the columns first.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from coupling.labelled import Array

Point = tuple[Array, Array]  # x and the row duals, as a solver gives them: not yet checked


class NoSolution(Exception):
    """The constraints can't all be met."""


class Unbounded(Exception):
    """The objective falls without limit. `columns` are those that move on the way, if known."""

    def __init__(self, columns: Array | tuple[()] = ()) -> None:
        super().__init__(columns)
        self.columns = columns


@dataclass(frozen=True)
class Program:
    """`matrix` is (row, column). The row bounds are by row, and all else is by column."""

    matrix: sparse.csr_array
    cost: Array
    curvature: Array
    lower: Array
    upper: Array
    row_lower: Array
    row_upper: Array

    def objective(self, x: Array) -> Array:
        """Its value at x, or at each row of x."""
        return x @ self.cost + x**2 @ self.curvature / 2

    def gradient(self, x: Array) -> Array:
        return self.cost + self.curvature * x

    def has_rows_of(self, other: Program) -> bool:
        """Whether the two have the same matrix."""
        return self.matrix.shape == other.matrix.shape and not (self.matrix != other.matrix).nnz

    def is_same_as(self, other: Program) -> bool:
        ours, theirs = ((each.cost, each.curvature, *each.all_bounds()) for each in (self, other))
        return all(map(np.array_equal, ours, theirs)) and self.has_rows_of(other)

    def with_bounds(self, lower: Array, upper: Array) -> Program:
        """The same program with other bounds, by quantity."""
        width = len(self.cost)
        bounds = lower[:width], upper[:width], lower[width:], upper[width:]
        return Program(self.matrix, self.cost, self.curvature, *bounds)

    def in_units(self, mw: float, price: float) -> Program:
        """The same program, with x counted in `mw` and its duals in `price`."""
        bounds = (bound / mw for bound in (self.lower, self.upper, self.row_lower, self.row_upper))
        return Program(self.matrix, self.cost / price, self.curvature * (mw / price), *bounds)

    def all_bounds(self) -> tuple[Array, Array]:
        """The lower and the upper bounds, by quantity."""
        return np.append(self.lower, self.row_lower), np.append(self.upper, self.row_upper)


@dataclass(frozen=True)
class Solution:
    """A dual is the rise of the objective per unit rise of the bound that binds.

    `gap` is by how much at most the optimum lies below the objective at x.
    """

    x: Array
    row_dual: Array
    column_dual: Array
    gap: float = np.inf
