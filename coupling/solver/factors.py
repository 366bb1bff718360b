"""Shift factors: a program in terms of its inputs, such as injections, alone.

A quantity is a column's value or a row's, numbered as in `Program.all_bounds`. The `defining` rows
fix the `dependent` columns, such as angles and flows, once the inputs are given. The inputs are the
other columns, and those defining rows that may leave their lower bound. Only a sparse factorisation
is kept, and a quantity's factors are worked out when they are first asked for.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.labelled import Array
from coupling.solver.program import Program

_MOST_KEPT = 2e7  # factors, of 8 bytes each


class ShiftFactors:
    """Raises `RuntimeError` if the defining rows don't fix the dependent columns."""

    def __init__(
        self, matrix: sparse.csr_array, dependent: Array, defining: Array, movable: Array
    ) -> None:
        rows, self.width = matrix.shape
        self._matrix, self._dependent, self._defining = matrix, dependent, defining
        self._free = np.setdiff1d(np.arange(self.width), dependent)
        self._moved = np.flatnonzero(np.isin(defining, movable))
        self._movable = defining[self._moved]
        self.inputs = np.append(self._free, self.width + self._movable)
        self.outputs = np.append(dependent, self.width + np.setdiff1d(np.arange(rows), defining))
        self._quantities = sparse.vstack([sparse.eye_array(self.width), matrix], format="csr")
        self._by_free = matrix[defining][:, self._free]
        self._free_by_row, self._transposed = self._by_free.T.tocsr(), self._quantities.T.tocsr()
        square = matrix[defining].tocsc()[:, dependent]
        self._lu = splu(square, relax=1, panel_size=1) if len(dependent) else None
        self._known: dict[int, Array] = {}

    def columns(self, program: Program, inputs: Array) -> Array:
        """(case, column): x for each row of inputs."""
        free, moved = np.split(inputs, [len(self._free)], axis=1)
        right = np.tile(program.row_lower[self._defining], (len(inputs), 1))
        right[:, self._moved] = moved
        x = np.empty((len(inputs), self.width))
        x[:, self._free] = free
        x[:, self._dependent] = self._solve(right.T - self._by_free @ free.T, "N").T
        return x

    def quantities(self, x: Array) -> Array:
        """(case, quantity), for each row of x."""
        return np.hstack([x, (self._matrix @ x.T).T])

    def of(self, quantities: Array) -> Array:
        """(quantity, input): how each of these quantities moves with each input."""
        wanted = quantities.tolist()
        if len(self._known) * len(self.inputs) > _MOST_KEPT:
            self._known = {k: self._known[k] for k in wanted if k in self._known}
        if new := [k for k in wanted if k not in self._known]:
            self._known |= zip(new, self.reduced(self._quantities[new].toarray()), strict=True)
        return np.array([self._known[k] for k in wanted]).reshape(len(wanted), len(self.inputs))

    def reduced(self, slopes: Array) -> Array:
        """(case, input): each row of slopes by column, as slopes by input."""
        dual = self._solve(slopes[:, self._dependent].T, "T")
        return np.hstack(
            [slopes[:, self._free] - (self._free_by_row @ dual).T, dual[self._moved].T]
        )

    def row_duals(self, gradient: Array, outputs: Array, duals: Array) -> Array:
        """The duals of all rows, given those of the outputs whose bounds bind."""
        every = np.zeros(self._quantities.shape[0])
        every[outputs] = duals
        left = gradient - self._transposed @ every
        every[self.width + self._defining] = self._solve(left[self._dependent], "T")
        return every[self.width :]

    def _solve(self, right: Array, trans: str) -> Array:
        return right if self._lu is None else self._lu.solve(right, trans)
