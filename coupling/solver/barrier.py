"""One party's share of an interior-point method, whose prices on some columns are set elsewhere.

The program is that of `program.py`, less `price` times the `priced` columns. Each finite bound of a
column or of a row that is no equation has a room s and a dual z. Newton's method drives the
residuals to 0, and each product s z to a target, with Mehrotra's correction. A step is linear in
the change of the prices. So whoever sets those needs only its *drift* at no change, and its slopes.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from coupling.labelled import Array, incidence
from coupling.solver.program import Program, Solution

_FAR = 1e6  # in typical powers: a bound beyond it is none
#: In prices for each MW, or their inverse, of the sizes that it starts from.
_COLUMN_DAMPING, _ROW_DAMPING, _STIFF = 1e-9, 1e-11, 1e-4


class _Point(NamedTuple):
    """Or a step."""

    x: Array
    y: Array  # by row; 0 but for an equation
    room: Array  # by bound, like z
    z: Array


class Barrier:
    """`mw` and `price` are the sizes at which it starts. Columns that are fixed are left out."""

    def __init__(self, program: Program, priced: Array, mw: float, price: float) -> None:
        self._program, self._is_free = program, program.lower < program.upper
        self._fixed = np.where(self._is_free, 0.0, program.lower)
        lower, upper = program.all_bounds()
        self._quantities = sparse.vstack(
            [sparse.eye_array(len(self._fixed)), program.matrix], "csr"
        )
        self._is_equation = program.row_lower == program.row_upper
        sides = [np.flatnonzero((lower < upper) & (abs(b) < _FAR * mw)) for b in (lower, upper)]
        self._bounded = np.concatenate(sides)  # by bound: its quantity
        sign = np.repeat([1.0, -1.0], list(map(len, sides)))
        self._bound = sign * np.append(lower[sides[0]], upper[sides[1]])
        self._signed = incidence(self._bounded, len(lower), sign)  # (quantity, bound)
        self._priced = incidence(priced, len(self._fixed))  # (column, entry)
        self._curvature = price / mw
        x = self._fixed.clip(program.lower, program.upper)
        room = (self._signed.T @ (self._quantities @ x) - self._bound).clip(mw)
        self.point = _Point(x, np.zeros(len(self._is_equation)), room, price * mw / room)

    @property
    def solution(self) -> Solution:
        x, y, _, z = self.point
        row_dual = y + (self._signed @ z)[len(x) :]
        return Solution(x, row_dual, self._gradient - row_dual @ self._program.matrix)

    def linearise(self, price: Array) -> Array:
        """(entry, entry): the slopes of the priced columns' steps. It aims at products of 0."""
        program, (x, y, room, z) = self._program, self.point
        values, matrix = self._quantities @ x, program.matrix
        self._gradient = program.gradient(x) - self._priced @ price
        self._unexplained = self._gradient - y @ matrix - (self._signed @ z) @ self._quantities
        self._unexplained *= self._is_free
        self._missed = np.where(self._is_equation, program.row_lower - values[len(x) :], 0.0)
        self._excess = self._signed.T @ values - self._bound - room
        self._change = -room * z
        of_columns, of_rows = np.split(np.bincount(self._bounded, z / room, len(values)), [len(x)])
        self._factorise(program.curvature + of_columns, of_rows)
        place = len(self._rows) + np.searchsorted(self._kept, self._priced.argmax(axis=0))
        is_free = self._is_free @ self._priced > 0
        forces = np.zeros((self._lu.shape[0], is_free.sum()), order="F")
        forces[place[is_free], np.arange(is_free.sum())] = -1.0
        slopes = np.zeros((len(price), len(price)))
        slopes[np.ix_(is_free, is_free)] = self._lu.solve(forces)[place[is_free]]
        return slopes

    @property
    def infeasibility(self) -> float:
        return float(np.abs(np.append(self._missed, self._excess)).max(initial=0))

    def _factorise(self, of_columns: Array, of_rows: Array) -> None:
        """Columns near a bound are eliminated first, as dense rows would fill the factors."""
        is_stiff = (of_columns > _STIFF * self._curvature) & (self._priced.sum(axis=1) == 0)
        of_columns = of_columns + _COLUMN_DAMPING * self._curvature
        self._kept = np.flatnonzero(self._is_free & ~is_stiff)
        self._rows = np.flatnonzero(self._is_equation | (of_rows > 0))
        self._give = (self._is_free & is_stiff) / of_columns
        self._matrix = matrix = self._program.matrix[self._rows]
        self._slack = np.divide(1, of_rows, out=0 * of_rows, where=of_rows > 0)
        normal = (matrix * self._give) @ matrix.T
        normal += sparse.diags_array(self._slack[self._rows] + _ROW_DAMPING / self._curvature)
        damping = sparse.diags_array(-of_columns[self._kept])
        blocks = [[normal, matrix[:, self._kept]], [matrix[:, self._kept].T, damping]]
        self._lu = splu(sparse.block_array(blocks, format="csc"), relax=1, panel_size=1)

    def _solve(self, force: Array, missed: Array) -> tuple[Array, Array]:
        """The steps of x and of the rows' duals, by (column or row, case)."""
        give, dy = self._give[:, None], np.zeros(missed.shape)
        right_side = missed[self._rows] - self._matrix @ (give * force), -force[self._kept]
        dy[self._rows], of_kept = np.split(self._lu.solve(np.vstack(right_side)), [len(self._rows)])
        dx = give * (force + self._matrix.T @ dy[self._rows])
        dx[self._kept] = of_kept
        return dx, dy

    def _step(self, price_change: Array, change: Array) -> _Point:
        """That changes each product by so much."""
        x, _, room, z = self.point
        pull = self._signed @ ((change - z * self._excess) / room)
        force = self._priced @ price_change - self._unexplained + pull[: len(x)]
        missed = self._missed + self._slack * pull[len(x) :]
        dx, dy = (each[:, 0] for each in self._solve(force[:, None], missed[:, None]))
        d_room = self._signed.T @ (self._quantities @ dx) + self._excess
        return _Point(dx, dy * self._is_equation, d_room, (change - z * d_room) / room)

    def drift(self, target: float) -> Array:
        """The priced columns' step at no change of their prices."""
        no_change = np.zeros(self._priced.shape[1])
        return self._step(no_change, self._change + target).x @ self._priced

    def direct(self, price_change: Array, target: float) -> Array:
        """Find the step, and correct the next for it. Gives its longest primal and dual length.

        With curvature they are equal, or else the dual residual wouldn't fall.
        """
        self._last = step = self._step(price_change, self._change + target)
        _, _, room, z = self.point
        self._change = -room * z - step.room * step.z
        falls = np.array([(-step.room / room).max(initial=1), (-step.z / z).max(initial=1)])
        return 1 / np.maximum(falls, falls.max() * self._program.curvature.any())

    def advance(self, primal: float, dual: float) -> None:
        lengths = primal, dual, primal, dual
        moved = zip(self.point, lengths, self._last, strict=True)
        self.point = _Point(*(value + length * step for value, length, step in moved))
