"""An interior-point method for programs with few rows, and many columns in dense blocks:

    minimise cost.x + curvature.x^2 / 2  subject to  matrix @ x = right,  x >= 0 where bounded.

Each step solves the normal equations, which dense products form block by block. General sparse
solvers can't use that structure, and take five to ten times as long. The steps are Mehrotra's.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array, incidence, total_by
from coupling.solver.program import Program

_TOLERANCE, _GOOD_ENOUGH = 1e-9, 1e-7
_MOST_STEPS = 60
_FREE = 1e-9  # the curvature that stands in for none, in a step


@dataclass(frozen=True)
class BlockProgram:
    """The columns are those of each block in turn, and then some that have a single entry."""

    blocks: list[tuple[Array, Array]]  # the rows that a block touches, and its (column, row) values
    single_rows: Array
    single_values: Array
    right: Array
    cost: Array
    curvature: Array
    bounded: Array

    def as_program(self) -> Program:
        parts = []
        for rows, values in self.blocks:
            starts = len(rows) * np.arange(len(values) + 1)
            entries = values.ravel(), np.tile(rows, len(values)), starts
            parts.append(sparse.csc_array(entries, (len(self.right), len(values))))
        singles = incidence(self.single_rows, len(self.right), self.single_values)
        matrix = sparse.hstack([*parts, singles], format="csr")
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
        lower, upper = np.where(self.bounded, 0.0, -np.inf), np.full(len(self.cost), np.inf)
        return Program(matrix, self.cost, self.curvature, lower, upper, self.right, self.right)


class _Matrix:
    def __init__(self, program: BlockProgram) -> None:
        ends = np.cumsum([0, *(len(values) for _, values in program.blocks)])
        spans = map(slice, ends[:-1], ends[1:])
        self._blocks = [(*block, span) for block, span in zip(program.blocks, spans, strict=True)]
        self._rows, self._values = program.single_rows, program.single_values
        self._size, self._end = len(program.right), ends[-1]

    def times(self, x: Array) -> Array:
        total = total_by(self._rows, self._values * x[self._end :], self._size)
        for rows, values, span in self._blocks:
            total[rows] += x[span] @ values
        return total

    def transposed_times(self, y: Array) -> Array:
        parts = [values @ y[rows] for rows, values, _ in self._blocks]
        return np.concatenate([*parts, self._values * y[self._rows]])

    def normal(self, weight: Array) -> Array:
        """matrix @ diag(weight) @ matrix.T"""
        total = np.diag(total_by(self._rows, self._values**2 * weight[self._end :], self._size))
        for rows, values, span in self._blocks:
            weighted = values * np.sqrt(weight[span, None])
            total[rows[:, None], rows] += weighted.T @ weighted
        return total


def solve_blocks(program: BlockProgram) -> tuple[Array, Array] | None:
    """x and the row duals, or None if the steps stall short of the optimum."""
    matrix, bounded = _Matrix(program), program.bounded
    x, y = np.where(bounded, 0.01, 0.0), np.zeros(len(program.right))
    z = np.where(bounded, 0.1 + np.abs(program.cost), 0.0)
    best, least = (x, y), np.inf
    for _ in range(_MOST_STEPS):
        primal = program.right - matrix.times(x)
        dual = program.cost + program.curvature * x - matrix.transposed_times(y) - z
        error = max(np.abs(primal).max(), np.abs(dual).max() / (1 + np.abs(y).max()), x @ z / 100)
        if error < least:
            best, least = (x, y), error
        if least <= _TOLERANCE or not error < 1e4 * least:
            break
        try:
            dx, dy, dz = _direction(program, matrix, x, z, primal, dual)
        except linalg.LinAlgError:
            break
        forward, back = (0.995 * _longest(*each, bounded) for each in ((x, dx), (z, dz)))
        x, y, z = x + forward * dx, y + back * dy, z + back * dz
    return best if least <= _GOOD_ENOUGH else None


def _direction(
    program: BlockProgram, matrix: _Matrix, x: Array, z: Array, primal: Array, dual: Array
) -> tuple[Array, Array, Array]:
    """Newton's direction to the optimum, corrected by what a trial of it shows."""
    bounded = program.bounded
    size = np.where(bounded, x, 1.0)
    weight = 1 / (program.curvature + z / size + _FREE)
    normal = matrix.normal(weight)
    normal[np.diag_indices(len(normal))] *= 1 + 1e-14
    factor = linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)

    def newton(wanted: Array, refinements: int) -> tuple[Array, Array, Array]:
        """The step that changes each product x * z by `wanted`."""
        dx, dy = weight * (wanted / size - dual), np.zeros(len(primal))
        for _ in range(1 + refinements):
            change = linalg.cho_solve(factor, primal - matrix.times(dx), check_finite=False)
            dx, dy = dx + weight * matrix.transposed_times(change), dy + change
        return dx, dy, (wanted - z * dx) / size

    dx, _, dz = newton(-x * z, 0)
    trial = (x + _longest(x, dx, bounded) * dx) @ (z + _longest(z, dz, bounded) * dz)
    centring = (trial / (x @ z)) ** 3
    return newton(bounded * (centring * (x @ z) / bounded.sum() - x * z - dx * dz), 1)


def _longest(values: Array, change: Array, bounded: Array) -> float:
    """The longest step, up to 1, that keeps the bounded values positive."""
    return 1 / max(1.0, float((-change[bounded] / values[bounded]).max(initial=0.0)))
