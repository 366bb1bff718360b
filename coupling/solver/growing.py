"""A linear program of equations that gains columns, each solve starting from the last.

Its answers are unchecked, so they may only guide a search.
"""

from __future__ import annotations

import highspy
import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.solver.program import Point


class GrowingProgram:
    """`level` is the right side of each row."""

    def __init__(self, level: Array) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.addRows(len(level), level, level, 0, *np.zeros((3, 0), np.int32))

    def add(self, columns: Array | sparse.sparray) -> None:
        """`columns` is (row, column)."""
        matrix = sparse.csc_array(columns)
        zero, entries = np.zeros(matrix.shape[1]), (matrix.indptr[:-1], matrix.indices, matrix.data)
        self._highs.addCols(len(zero), zero, zero, zero, matrix.nnz, *entries)

    def solve(self, cost: Array, lower: Array, upper: Array) -> Point:
        """It has to have an optimum with these costs and bounds of its columns."""
        highs, columns = self._highs, np.arange(len(cost), dtype=np.int32)
        highs.changeColsCost(len(cost), columns, cost)
        highs.changeColsBounds(len(cost), columns, lower, upper)
        for _ in ("warm", "cold"):
            highs.run()
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                solution = highs.getSolution()
                return np.array(solution.col_value), np.array(solution.row_dual)
            highs.clearSolver()
        raise SolverError("HiGHS could not blend the areas' bids.")
