"""An interior-point method for programs with few rows, and many columns in dense blocks:

    minimise cost.x + curvature.x^2 / 2  subject to  matrix @ x = right,  x >= 0 where bounded.

Each step solves the normal equations, which dense products form block by block. General sparse
solvers can't use that structure, and take five to ten times as long. The steps are Mehrotra's.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array, total_by
from coupling.solver.program import Program

_TOLERANCE, _GOOD_ENOUGH = 1e-9, 1e-7
_MOST_STEPS = 60
_FREE = 1e-9  # the curvature that stands in for none, in a step


@dataclass(frozen=True)
class BlockProgram:
    """The columns are those of each block in turn, and then the `rest`, which have few entries.

    Where each row has a `time`, and columns join only rows of like times, the normal equations are
    banded. `weight` and `row_weight` are the sizes of the costs and duals, if those differ a lot.
    """

    blocks: list[tuple[Array, Array]]  # the rows that a block touches, and its (column, row) values
    rest: sparse.coo_array
    right: Array
    cost: Array
    curvature: Array
    bounded: Array
    time: Array | None = None
    weight: Array | float = 1.0
    row_weight: Array | float = 1.0

    def matrix(self) -> sparse.csc_array:
        heights = np.concatenate([np.full(len(values), len(rows)) for rows, values in self.blocks])
        entries = (
            np.concatenate([values.ravel() for _, values in self.blocks]),
            np.concatenate([np.tile(rows, len(values)) for rows, values in self.blocks]),
            np.append(0, np.cumsum(heights)),
        )
        dense = sparse.csc_array(entries, (len(self.right), len(heights)))
        return sparse.hstack([dense, self.rest.tocsc()], format="csc")

    def as_program(self) -> Program:
        matrix = self.matrix().tocsr()
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
        lower, upper = np.where(self.bounded, 0.0, -np.inf), np.full(len(self.cost), np.inf)
        return Program(matrix, self.cost, self.curvature, lower, upper, self.right, self.right)


class _Matrix:
    """Each of the `rest` has a single entry."""

    def __init__(self, program: BlockProgram) -> None:
        ends = np.cumsum([0, *(len(values) for _, values in program.blocks)])
        spans = map(slice, ends[:-1], ends[1:])
        self._blocks = [(*block, span) for block, span in zip(program.blocks, spans, strict=True)]
        self._rows, self._values = program.rest.row, program.rest.data
        self._size, self._end = len(program.right), ends[-1]

    def times(self, x: Array) -> Array:
        total = total_by(self._rows, self._values * x[self._end :], self._size)
        for rows, values, span in self._blocks:
            total[rows] += x[span] @ values
        return total

    def transposed_times(self, y: Array) -> Array:
        parts = [values @ y[rows] for rows, values, _ in self._blocks]
        return np.concatenate([*parts, self._values * y[self._rows]])

    def inverse(self, weight: Array) -> Callable[[Array], Array]:
        """Of matrix @ diag(weight) @ matrix.T"""
        total = np.diag(total_by(self._rows, self._values**2 * weight[self._end :], self._size))
        for rows, values, span in self._blocks:
            weighted = values * np.sqrt(weight[span, None])
            total[rows[:, None], rows] += weighted.T @ weighted
        total[np.diag_indices(len(total))] *= 1 + 1e-14
        factor = linalg.cho_factor(total.T, lower=True, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)


class _BandedMatrix(_Matrix):
    def __init__(self, program: BlockProgram, time: Array) -> None:
        super().__init__(program)
        self._matrix, self._order = program.matrix(), np.argsort(time, kind="stable")
        self._matrix.eliminate_zeros()
        self._transposed, rest = self._matrix.T, program.rest.tocsc()
        rank, counts = np.argsort(self._order), np.diff(rest.indptr)
        self._column = np.repeat(np.arange(len(counts)), counts**2)  # of each pair of entries
        pair = np.arange(len(self._column)) - (np.cumsum(counts**2) - counts**2)[self._column]
        one, other = rest.indptr[self._column] + np.array(np.divmod(pair, counts[self._column]))
        self._products = rest.data[one] * rest.data[other]
        pairs: list[Any] = [np.meshgrid(rank[rows], rank[rows]) for rows, *_ in self._blocks]
        pairs.append([rank[rest.indices[one]], rank[rest.indices[other]]])
        row, column = (np.concatenate([own[k].ravel() for own in pairs]) for k in (0, 1))
        self._is_lower, self._band = row >= column, 1 + np.abs(row - column).max(initial=0)
        self._places = (column * self._band + row - column)[self._is_lower]

    def times(self, x: Array) -> Array:
        return self._matrix @ x

    def transposed_times(self, y: Array) -> Array:
        return self._transposed @ y

    def inverse(self, weight: Array) -> Callable[[Array], Array]:
        parts = [((values.T * weight[span]) @ values).ravel() for _, values, span in self._blocks]
        entries = np.concatenate([*parts, self._products * weight[self._end + self._column]])
        total = np.bincount(self._places, entries[self._is_lower], self._size * self._band)
        total = total.reshape(self._size, self._band).T
        for lift in (1e-14, 1e-11, 1e-8):  # rows may depend on each other, as a unit's two ramps do
            total[0] = total[0] * (1 + lift) + 1e-30
            with suppress(linalg.LinAlgError):
                factor = linalg.cholesky_banded(total, lower=True, check_finite=False)
                break
        else:
            raise linalg.LinAlgError

        def solved(right: Array) -> Array:
            found = np.empty(len(right))
            found[self._order] = linalg.cho_solve_banded(
                (factor, True), right[self._order], check_finite=False
            )
            return found

        return solved


def solve_blocks(program: BlockProgram) -> tuple[Array, Array] | None:
    """x and the row duals, or None if the steps stall short of the optimum."""
    is_banded, bounded, weight = program.time is not None, program.bounded, program.weight
    matrix = _Matrix(program) if program.time is None else _BandedMatrix(program, program.time)
    x, y = np.where(bounded, 1.0 if is_banded else 0.01, 0.0), np.zeros(len(program.right))
    z = np.where(bounded, (1.0 if is_banded else 0.1) * weight + np.abs(program.cost), 0.0)
    best, least = (x, y), np.inf
    times = 1 + np.ptp(program.time) if program.time is not None else 1.0
    for _ in range(_MOST_STEPS * (1 + is_banded)):
        primal = program.right - matrix.times(x)
        dual = program.cost + program.curvature * x - matrix.transposed_times(y) - z
        off = np.abs(dual / weight).max() / (1 + np.abs(y / program.row_weight).max())
        error = max(np.abs(primal).max(), off, x @ (z / weight) / 100 / times)
        if error < least:
            best, least = (x, y), float(error)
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
    bounded, scale = program.bounded, program.weight
    size = np.where(bounded, x, 1.0)
    weight = 1 / (program.curvature + z / size + _FREE * scale)
    inverse = matrix.inverse(weight)

    def newton(wanted: Array, refinements: int) -> tuple[Array, Array, Array]:
        """The step that changes each product x * z by `wanted`."""
        dx, dy = weight * (wanted / size - dual), np.zeros(len(primal))
        for _ in range(1 + refinements):
            change = inverse(primal - matrix.times(dx))
            dx, dy = dx + weight * matrix.transposed_times(change), dy + change
        return dx, dy, (wanted - z * dx) / size

    dx, _, dz = newton(-x * z, 0)
    forward, back = _longest(x, dx, bounded), _longest(z, dz, bounded)
    trial = (x + forward * dx) @ ((z + back * dz) / scale)
    if program.time is not None:  # after a short trial, the whole correction would overshoot
        dx = dx * min(1.0, 2 * min(forward, back))
    now = x @ (z / scale)
    return newton(bounded * ((trial / now) ** 3 * now / bounded.sum() * scale - x * z - dx * dz), 1)


def _longest(values: Array, change: Array, bounded: Array) -> float:
    """The longest step, up to 1, that keeps the bounded values positive."""
    return 1 / max(1.0, float((-change[bounded] / values[bounded]).max(initial=0.0)))
