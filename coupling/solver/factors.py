"""Shift factors: a program in terms of its inputs, such as injections, alone.

The `defining` rows, such as the nodes' balances, fix the `dependent` columns, such as angles and
flows. With the matrix of those rows split into its dependent columns B and its free columns F:

    x[dependent] = inverse(B) @ (the defining rows' values - F @ x[free]).

A defining row stays at its lower bound unless it is `movable`. The *inputs* are the free columns
and the movable rows. The *outputs* are the dependent columns and the rows that are not defining.
Both are numbered as quantities (see `program.py`).

Only a sparse factorisation of B is kept. A quantity's factors are worked out when first asked for.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.labelled import Array
from coupling.solver.program import Program

_MOST_CACHED = 2e7  # factors, of 8 bytes each


class ShiftFactors:
    """Raises `RuntimeError` if the defining rows don't fix the dependent columns."""

    def __init__(
        self, matrix: sparse.csr_array, dependent: Array, defining: Array, movable: Array
    ) -> None:
        rows, self.width = matrix.shape
        self._matrix, self._dependent, self._defining = matrix, dependent, defining
        self._free = np.setdiff1d(np.arange(self.width), dependent)
        self._movable = np.flatnonzero(np.isin(defining, movable))  # among the defining
        self.inputs = np.append(self._free, self.width + defining[self._movable])
        self.outputs = np.append(dependent, self.width + np.setdiff1d(np.arange(rows), defining))
        self._quantities = sparse.vstack([sparse.eye_array(self.width), matrix], format="csr")
        self._free_matrix = matrix[defining][:, self._free]  # F
        self._free_transposed = self._free_matrix.T.tocsr()
        self._quantities_transposed = self._quantities.T.tocsr()
        square = matrix[defining].tocsc()[:, dependent]  # B
        self._lu = splu(square, relax=1, panel_size=1) if len(dependent) else None
        self._cache: dict[int, Array] = {}  # by quantity: its factors

    def columns(self, program: Program, inputs: Array) -> Array:
        """(case, column): x for each row of inputs."""
        free, movable = np.split(inputs, [len(self._free)], axis=1)
        right_side = np.tile(program.row_lower[self._defining], (len(inputs), 1))
        right_side[:, self._movable] = movable
        x = np.empty((len(inputs), self.width))
        x[:, self._free] = free
        x[:, self._dependent] = self._solve(right_side.T - self._free_matrix @ free.T, "N").T
        return x

    def quantities(self, x: Array) -> Array:
        """(case, quantity), for each row of x."""
        return np.hstack([x, (self._matrix @ x.T).T])

    def of(self, quantities: Array) -> Array:
        """(quantity, input): how each of these quantities moves with each input."""
        wanted = quantities.tolist()
        if len(self._cache) * len(self.inputs) > _MOST_CACHED:
            self._cache = {k: self._cache[k] for k in wanted if k in self._cache}
        if new := [k for k in wanted if k not in self._cache]:
            self._cache |= zip(
                new, self.slopes_by_input(self._quantities[new].toarray()), strict=True
            )
        return np.array([self._cache[k] for k in wanted]).reshape(len(wanted), len(self.inputs))

    def slopes_by_input(self, slopes: Array) -> Array:
        """(case, input): each row of slopes by column, as slopes by input."""
        dual = self._solve(slopes[:, self._dependent].T, "T")
        return np.hstack(
            [slopes[:, self._free] - (self._free_transposed @ dual).T, dual[self._movable].T]
        )

    def row_duals(self, gradient: Array, outputs: Array, duals: Array) -> Array:
        """The duals of all rows, given those of the outputs whose bounds bind."""
        by_quantity = np.zeros(self._quantities.shape[0])
        by_quantity[outputs] = duals
        unexplained = gradient - self._quantities_transposed @ by_quantity
        by_quantity[self.width + self._defining] = self._solve(unexplained[self._dependent], "T")
        return by_quantity[self.width :]

    def _solve(self, right_side: Array, transpose: str) -> Array:
        """Solve equations in B if `transpose` is "N", or in its transpose if that is "T"."""
        return right_side if self._lu is None else self._lu.solve(right_side, transpose)
