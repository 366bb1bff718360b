"""An interior-point method for programs with few rows, and many columns in dense blocks:

    minimise    cost.x + curvature.x^2 / 2
    subject to  A x = right_side        (duals y)
                x >= 0 where bounded    (duals z)

The method is Mehrotra's predictor-corrector (SIAM Journal on Optimization 2, 1992). Each step
solves the normal equations, whose matrix is A D A' with D = 1 / (curvature + z / x). Dense products
form that matrix block by block. General sparse solvers can't use this structure, and take five to
ten times as long.

x, z and D are by column, and y is by row.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array, total_by
from coupling.solver.program import Point, Program

_TARGET_ERROR, _ACCEPTABLE_ERROR = 1e-9, 1e-7
_MOST_STEPS = 60
_LEAST_CURVATURE = 1e-9  # added in each step, so that D is finite for a column with no bound
_STEP_SHARE = 0.995  # of the way to the nearest bound

Block = tuple[Array, Array]  # the rows that a block touches, and its (column, row) values


@dataclass(frozen=True)
class BlockProgram:
    """The columns are those of each block in turn, and then the `sparse_columns`.

    If each row has a time, and columns join only rows whose times are close, the normal equations
    are banded. Without times, each of the sparse columns must have exactly one entry.
    """

    blocks: list[Block]
    sparse_columns: sparse.coo_array
    right_side: Array  # by row
    cost: Array  # by column
    curvature: Array  # by column
    is_bounded: Array  # by column
    row_time: Array | None = None  # in periods
    cost_scale: Array | float = 1.0  # by column: the size of its cost, if those differ a lot
    dual_scale: Array | float = 1.0  # by row: the size of its dual, likewise

    @property
    def block_width(self) -> int:
        """The number of columns in all blocks."""
        return sum(len(values) for _, values in self.blocks)

    def matrix(self) -> sparse.csc_array:
        heights = np.concatenate([np.full(len(values), len(rows)) for rows, values in self.blocks])
        entries = (
            np.concatenate([values.ravel() for _, values in self.blocks]),
            np.concatenate([np.tile(rows, len(values)) for rows, values in self.blocks]),
            np.append(0, np.cumsum(heights)),
        )
        block_columns = sparse.csc_array(entries, (len(self.right_side), len(heights)))
        return sparse.hstack([block_columns, self.sparse_columns.tocsc()], format="csc")

    def as_program(self) -> Program:
        """The same program, for a general solver."""
        matrix = self.matrix().tocsr()
        matrix.data[np.abs(matrix.data) < 1e-13] = 0.0
        matrix.eliminate_zeros()
        lower, upper = np.where(self.is_bounded, 0.0, -np.inf), np.full(len(self.cost), np.inf)
        row_bounds = self.right_side, self.right_side
        return Program(matrix, self.cost, self.curvature, lower, upper, *row_bounds)


class _Residuals(NamedTuple):
    primal: Array  # by row: right_side - A x
    dual: Array  # by column: the objective's gradient - A' y - z


def solve_blocks(program: BlockProgram) -> Point | None:
    """x and the row duals, or None if the steps stall short of the optimum."""
    row_time = program.row_time
    matrix = _BlockMatrix(program) if row_time is None else _BandedMatrix(program, row_time)
    x, y, z = _starting_point(program)
    best, least_error = (x, y), np.inf
    for _ in range(_MOST_STEPS if row_time is None else 2 * _MOST_STEPS):
        residuals = _Residuals(
            primal=program.right_side - matrix.times(x),
            dual=program.cost + program.curvature * x - matrix.transposed_times(y) - z,
        )
        error = _error(program, x, y, z, residuals)
        if error < least_error:
            best, least_error = (x, y), error
        is_diverging = not error < 1e4 * least_error  # also if the error is NaN
        if least_error <= _TARGET_ERROR or is_diverging:
            break
        try:
            dx, dy, dz = _direction(program, matrix, x, z, residuals)
        except linalg.LinAlgError:
            break
        primal_step = _STEP_SHARE * _longest_step(x, dx, program.is_bounded)
        dual_step = _STEP_SHARE * _longest_step(z, dz, program.is_bounded)
        x, y, z = x + primal_step * dx, y + dual_step * dy, z + dual_step * dz
    return best if least_error <= _ACCEPTABLE_ERROR else None


def _starting_point(program: BlockProgram) -> tuple[Array, Array, Array]:
    first_x, first_z = (0.01, 0.1) if program.row_time is None else (1.0, 1.0)
    x = np.where(program.is_bounded, first_x, 0.0)
    z = np.where(program.is_bounded, first_z * program.cost_scale + np.abs(program.cost), 0.0)
    return x, np.zeros(len(program.right_side)), z


def _error(program: BlockProgram, x: Array, y: Array, z: Array, residuals: _Residuals) -> float:
    """The largest of the primal residual, the dual residual, and the duality gap per period."""
    period_count = 1.0 if program.row_time is None else 1 + np.ptp(program.row_time)
    dual_size = 1 + np.abs(y / program.dual_scale).max()
    dual_error = np.abs(residuals.dual / program.cost_scale).max() / dual_size
    gap = x @ (z / program.cost_scale) / 100 / period_count
    return float(max(np.abs(residuals.primal).max(), dual_error, gap))


def _direction(
    program: BlockProgram, matrix: _BlockMatrix, x: Array, z: Array, residuals: _Residuals
) -> tuple[Array, Array, Array]:
    """(dx, dy, dz): Newton's direction to the optimum, corrected by what a trial of it shows."""
    is_bounded, cost_scale = program.is_bounded, program.cost_scale
    distance = np.where(is_bounded, x, 1.0)  # from the bound
    diagonal = 1 / (program.curvature + z / distance + _LEAST_CURVATURE * cost_scale)
    solve_normal_equations = matrix.factorise(diagonal)

    def newton(product_change: Array, refinements: int) -> tuple[Array, Array, Array]:
        """The step that removes the residuals, and changes each product x * z by so much."""
        dx = diagonal * (product_change / distance - residuals.dual)
        dy = np.zeros(len(residuals.primal))
        for _ in range(1 + refinements):
            correction = solve_normal_equations(residuals.primal - matrix.times(dx))
            dx, dy = dx + diagonal * matrix.transposed_times(correction), dy + correction
        return dx, dy, (product_change - z * dx) / distance

    # The predictor aims at x * z = 0.
    dx, _, dz = newton(-x * z, refinements=0)
    primal_step, dual_step = _longest_step(x, dx, is_bounded), _longest_step(z, dz, is_bounded)
    gap = x @ (z / cost_scale)
    predicted_gap = (x + primal_step * dx) @ ((z + dual_step * dz) / cost_scale)
    if program.row_time is not None:  # after a short predictor, a full corrector would overshoot
        dx = dx * min(1.0, 2 * min(primal_step, dual_step))

    # The corrector aims at equal products, which are smaller the better the predictor did.
    target_product = (predicted_gap / gap) ** 3 * gap / is_bounded.sum() * cost_scale
    return newton(is_bounded * (target_product - x * z - dx * dz), refinements=1)


def _longest_step(values: Array, change: Array, is_bounded: Array) -> float:
    """The longest step, up to 1, that keeps the bounded values positive."""
    return 1 / max(1.0, float((-change[is_bounded] / values[is_bounded]).max(initial=0.0)))


class _BlockMatrix:
    """The matrix A of a program without times. Its normal equations are dense."""

    def __init__(self, program: BlockProgram) -> None:
        ends = np.cumsum([0, *(len(values) for _, values in program.blocks)])
        spans = map(slice, ends[:-1], ends[1:])
        #: By block: its rows, its (column, row) values, and the slice of its columns.
        self._blocks = [(*block, span) for block, span in zip(program.blocks, spans, strict=True)]
        self._sparse_rows = program.sparse_columns.row
        self._sparse_values = program.sparse_columns.data
        self._height, self._block_width = len(program.right_side), program.block_width

    def times(self, x: Array) -> Array:
        sparse_terms = self._sparse_values * x[self._block_width :]
        product = total_by(self._sparse_rows, sparse_terms, self._height)
        for rows, values, columns in self._blocks:
            product[rows] += x[columns] @ values
        return product

    def transposed_times(self, y: Array) -> Array:
        by_block = [values @ y[rows] for rows, values, _ in self._blocks]
        return np.concatenate([*by_block, self._sparse_values * y[self._sparse_rows]])

    def factorise(self, diagonal: Array) -> Callable[[Array], Array]:
        """A function that solves equations in A D A', where D is the `diagonal`."""
        sparse_terms = self._sparse_values**2 * diagonal[self._block_width :]
        normal = np.diag(total_by(self._sparse_rows, sparse_terms, self._height))  # (row, row)
        for rows, values, columns in self._blocks:
            scaled = values * np.sqrt(diagonal[columns, None])
            normal[rows[:, None], rows] += scaled.T @ scaled
        normal[np.diag_indices(len(normal))] *= 1 + 1e-14
        factor = linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)


class _BandedMatrix(_BlockMatrix):
    """The matrix A of a program with times. In order of time, its normal equations are banded.

    A D A' is a sum of terms: one for each pair of a block's rows, and one for each pair of entries
    in a sparse column. Where each term falls in the band is worked out once.
    """

    def __init__(self, program: BlockProgram, row_time: Array) -> None:
        super().__init__(program)
        self._matrix = program.matrix()
        self._matrix.eliminate_zeros()
        self._transposed = self._matrix.T
        self._time_order = np.argsort(row_time, kind="stable")

        columns = program.sparse_columns.tocsc()
        self._pair_column, first, second = _pairs_of_entries(columns)
        self._pair_product = columns.data[first] * columns.data[second]

        rank = np.argsort(self._time_order)  # by row: its place in order of time
        of_blocks = [np.meshgrid(rank[rows], rank[rows]) for rows, _ in program.blocks]
        of_pairs = rank[columns.indices[first]], rank[columns.indices[second]]
        row, column = np.hstack([np.reshape(term, (2, -1)) for term in (*of_blocks, of_pairs)])
        self._bandwidth = 1 + np.abs(row - column).max(initial=0)
        self._is_lower = row >= column  # by term: only the lower triangle is stored
        self._place_in_band = (column * self._bandwidth + row - column)[self._is_lower]

    def times(self, x: Array) -> Array:
        return self._matrix @ x

    def transposed_times(self, y: Array) -> Array:
        return self._transposed @ y

    def factorise(self, diagonal: Array) -> Callable[[Array], Array]:
        factor = _banded_cholesky(self._lower_band(diagonal))

        def solve(right_side: Array) -> Array:
            solution = np.empty(len(right_side))
            solution[self._time_order] = linalg.cho_solve_banded(
                (factor, True), right_side[self._time_order], check_finite=False
            )
            return solution

        return solve

    def _lower_band(self, diagonal: Array) -> Array:
        """(distance below the diagonal, column): A D A' as `cholesky_banded` takes it."""
        of_blocks = [
            ((values.T * diagonal[columns]) @ values).ravel() for _, values, columns in self._blocks
        ]
        of_pairs = self._pair_product * diagonal[self._block_width + self._pair_column]
        terms = np.concatenate([*of_blocks, of_pairs])[self._is_lower]
        band = np.bincount(self._place_in_band, terms, self._height * self._bandwidth)
        return band.reshape(self._height, self._bandwidth).T


def _pairs_of_entries(matrix: sparse.csc_array) -> tuple[Array, Array, Array]:
    """For each ordered pair of entries in one column: the column, and their places in `data`."""
    counts = np.diff(matrix.indptr)
    column = np.repeat(np.arange(len(counts)), counts**2)
    number_in_column = np.arange(len(column)) - (np.cumsum(counts**2) - counts**2)[column]
    first, second = matrix.indptr[column] + np.array(np.divmod(number_in_column, counts[column]))
    return column, first, second


def _banded_cholesky(band: Array) -> Array:
    """The diagonal is lifted as needed, for rows such as a unit's two ramps may be dependent."""
    for lift in (1e-14, 1e-11, 1e-8):
        band[0] = band[0] * (1 + lift) + 1e-30
        with suppress(linalg.LinAlgError):
            return linalg.cholesky_banded(band, lower=True, check_finite=False)
    raise linalg.LinAlgError
