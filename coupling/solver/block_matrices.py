"""Programs whose columns come in dense blocks, and their normal equations. See `blocks.py`."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse

from coupling.labelled import Array, total_by
from coupling.solver.program import Program

_MOST_FILLING = 1.25  # the ratio of sizes within which blocks are stacked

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
    is_bounded: Array  # by column: whether it can't be negative
    upper: Array | float = np.inf  # by column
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
        lower, upper = (
            np.where(self.is_bounded, 0.0, -np.inf),
            np.zeros(len(self.cost)) + self.upper,
        )
        row_bounds = self.right_side, self.right_side
        return Program(matrix, self.cost, self.curvature, lower, upper, *row_bounds)


class BlockMatrix:
    """The matrix A of a program without times. Its normal equations are dense."""

    def __init__(self, program: BlockProgram) -> None:
        ends = np.cumsum([0, *(len(values) for _, values in program.blocks)])
        spans = map(slice, ends[:-1], ends[1:])
        #: By block: its rows, its (column, row) values, and the slice of its columns.
        self._blocks = [(*block, span) for block, span in zip(program.blocks, spans, strict=True)]
        self._sparse_rows = program.sparse_columns.row.astype(np.intp)
        self._sparse_values = program.sparse_columns.data
        self._height, self._block_width = len(program.right_side), program.block_width
        places = [(rows[:, None] * self._height + rows).ravel() for rows, _ in program.blocks]
        #: Where each term of A D A' falls in that matrix: the sparse columns', and the blocks'.
        self._places = np.concatenate([self._sparse_rows * (self._height + 1), *places])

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
        root, height = np.sqrt(diagonal[: self._block_width, None]), self._height
        terms = [self._sparse_values**2 * diagonal[self._block_width :]]
        for _, values, columns in self._blocks:
            scaled = values * root[columns]
            terms.append((scaled.T @ scaled).ravel())
        summed = np.bincount(self._places, np.concatenate(terms), height**2)
        normal = np.asarray(summed, float).reshape(height, height)
        normal[np.diag_indices(len(normal))] *= 1 + 1e-14
        factor = linalg.cho_factor(normal.T, lower=True, overwrite_a=True, check_finite=False)
        return partial(linalg.cho_solve, factor, check_finite=False)


class BandedMatrix:
    """The matrix A of a program with times. In order of time, its normal equations are banded.

    A D A' is a sum of terms: one for each pair of a block's rows, and one for each pair of entries
    in a sparse column. Where each term falls in the band is worked out once.
    """

    def __init__(self, program: BlockProgram, row_time: Array) -> None:
        self._stacks = _stacked(program.blocks)
        self._height, self._block_width = len(program.right_side), program.block_width
        self._sparse = columns = program.sparse_columns.tocsc()
        self._sparse_transposed = columns.T
        self._time_order = np.argsort(row_time, kind="stable")
        self._pair_column, first, second = _pairs_of_entries(columns)
        self._pair_product = columns.data[first] * columns.data[second]

        rank = np.argsort(self._time_order)  # by row: its place in order of time
        of_blocks = [
            np.broadcast_arrays(rank[stack.rows][:, :, None], rank[stack.rows][:, None])
            for stack in self._stacks
        ]
        of_pairs = rank[columns.indices[first]], rank[columns.indices[second]]
        row, column = np.hstack([np.reshape(term, (2, -1)) for term in (*of_blocks, of_pairs)])
        self._bandwidth = 1 + np.abs(row - column).max(initial=0)
        self._lower_terms = np.flatnonzero(row >= column)  # only the lower triangle is stored
        self._place_in_band = (column * self._bandwidth + row - column)[self._lower_terms]
        self._stacked_rows = np.concatenate([stack.rows.ravel() for stack in self._stacks])

    def times(self, x: Array) -> Array:
        terms = [(x[stack.columns][:, None] @ stack.values).ravel() for stack in self._stacks]
        of_blocks = np.bincount(self._stacked_rows, np.concatenate(terms), self._height)
        return of_blocks + self._sparse @ x[self._block_width :]

    def transposed_times(self, y: Array) -> Array:
        product = np.empty(self._block_width + self._sparse.shape[1])
        for stack in self._stacks:
            product[stack.columns] = (stack.values @ y[stack.rows][..., None])[..., 0]
        product[self._block_width :] = self._sparse_transposed @ y
        return product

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
        of_blocks = [stack.products(diagonal).ravel() for stack in self._stacks]
        of_pairs = self._pair_product * diagonal[self._block_width + self._pair_column]
        terms = np.concatenate([*of_blocks, of_pairs])[self._lower_terms]
        band = np.bincount(self._place_in_band, terms, self._height * self._bandwidth)
        return band.reshape(self._height, self._bandwidth).T


@dataclass(frozen=True)
class _Stack:
    """Blocks of a like size, filled out with zeros to one shape, so that numpy takes them at once.

    A row that fills out repeats the block's first. Such a column is the program's last.
    """

    rows: Array  # (block, row)
    columns: Array  # (block, column)
    values: Array  # (block, column, row)

    def products(self, diagonal: Array) -> Array:
        """(block, row, row): each block's part of A D A'."""
        scaled = self.values * np.sqrt(diagonal[self.columns])[..., None]
        return scaled.swapaxes(1, 2) @ scaled


def _stacked(blocks: list[Block]) -> list[_Stack]:
    first_column = np.cumsum([0, *(len(values) for _, values in blocks)])
    by_size: dict[tuple[int, ...], list[int]] = {}
    for k, (_, values) in enumerate(blocks):
        if values.size:
            size = tuple(int(np.log(8 + count) / np.log(_MOST_FILLING)) for count in values.shape)
            by_size.setdefault(size, []).append(k)
    stacks = []
    for members in by_size.values():
        shape = len(members), *np.max([blocks[k][1].shape for k in members], axis=0)
        stack = _Stack(np.empty(shape[::2], int), np.full(shape[:2], -1), np.zeros(shape))
        for place, k in enumerate(members):
            rows, values = blocks[k]
            stack.rows[place], stack.rows[place, : len(rows)] = rows[0], rows
            stack.columns[place, : len(values)] = first_column[k] + np.arange(len(values))
            stack.values[place, : len(values), : len(rows)] = values
        stacks.append(stack)
    return stacks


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
