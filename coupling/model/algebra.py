"""A linopy model whose rows are written as sparse matrix products, like the paper's."""

from __future__ import annotations

from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from linopy.csr import Grid
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.program import Program

#: Entries of a block of the constraint matrix: rows, variables and coefficients. An entry whose
#: row or variable is -1 is left out.
Term = tuple[Array, Array, Array | float]


class Algebra:
    """Builds a linopy model, and remembers where each family lies in its matrix.

    linopy's operators align labels at every step, which costs several times a whole run of the
    market. The families are aligned by construction, so they enter as its sparse constraints.
    """

    def __init__(self) -> None:
        self.model = linopy.Model()
        self.columns: dict[str, Array] = {}
        self.rows: dict[str, Array] = {}
        self._width = self._height = 0
        self._objective: list[tuple[Array, Array, Array]] = []

    def variables(
        self, name: str, dim: str, labels: Array, lower: Any = -np.inf, upper: Any = np.inf
    ) -> Array:
        """Add a variable for each label, and return their columns."""
        self.columns[name] = self._width + np.arange(len(labels))
        self._width += len(labels)
        if len(labels):
            lower, upper = (np.full(len(labels), bound, float) for bound in (lower, upper))
            self.model.add_variables(lower, upper, coords=[pd.Index(labels, name=dim)], name=name)
        return self.columns[name]

    def constrain(
        self, name: str, dim: str, labels: Array, terms: list[Term], sign: str, rhs: Any
    ) -> None:
        """Add a row for each label: the sum of the terms, compared with `rhs`."""
        count = len(labels)
        self.rows[name] = self._height + np.arange(count)
        self._height += count
        if not count:
            return
        entries = zip(*(np.broadcast_arrays(*term) for term in terms), strict=True)
        row, column, value = map(np.concatenate, entries)
        kept = (row >= 0) & (column >= 0)
        lhs = sparse.csr_array(
            (value[kept].astype(float), (row[kept], column[kept])), shape=(count, self._width)
        )
        grid = Grid.from_coords([pd.Index(labels, name=dim)])
        right = np.broadcast_to(rhs, count).astype(float)
        constraint = linopy.CSRConstraint(lhs, np.arange(count), right, sign, grid, self.model)
        self.model.add_constraints(constraint, name=name, freeze=True)

    def charge(self, columns: Array, linear: Array | float, square: Array | float = 0.0) -> None:
        """Add linear * x + square * x^2 to the objective."""
        self._objective.append(tuple(np.broadcast_arrays(columns, linear, square)))  # type: ignore[arg-type]

    def compile(self) -> Program:
        """Set the objective, and read the finished model out of linopy."""
        self._set_objective()
        matrices = self.model.matrices
        hessian, matrix = matrices.Q, sparse.csr_array(matrices.A)
        matrix.eliminate_zeros()
        return Program(
            matrix=matrix,
            cost=matrices.c,
            curvature=np.zeros(self._width) if hessian is None else hessian.diagonal(),
            lower=matrices.lb,
            upper=matrices.ub,
            row_lower=np.where(matrices.sense == "<", -np.inf, matrices.b),
            row_upper=np.where(matrices.sense == ">", np.inf, matrices.b),
        )

    def _set_objective(self) -> None:
        parts = [(np.zeros(1, int), np.zeros(1), np.zeros(1)), *self._objective]
        column, linear, square = map(np.concatenate, zip(*parts, strict=True))
        curved = square != 0
        expression: linopy.LinearExpression | linopy.QuadraticExpression
        if curved.any():
            first = np.concatenate([column, column[curved]])
            second = np.concatenate([np.full(len(column), -1), column[curved]])
            terms = {
                "vars": (("_factor", "_term"), np.stack([first, second])),
                "coeffs": ("_term", np.concatenate([linear, square[curved]])),
            }
            expression = linopy.QuadraticExpression(xr.Dataset(terms), self.model)
        else:
            flat = xr.Dataset({"vars": ("_term", column), "coeffs": ("_term", linear)})
            expression = linopy.LinearExpression(flat, self.model)
        self.model.add_objective(expression)
