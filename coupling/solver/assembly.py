"""One `BlockProgram` put together from those of several periods, and from what joins them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.block_matrices import Block, BlockProgram

Entries = tuple[Array, Array, Array]  # of a sparse matrix: their rows, columns and values


class Assembly:
    """Starts with the periods' programs side by side. Rows and columns can then be added.

    `cost_scales` is by period: its unit of cost, in the whole program's unit. The columns of all
    blocks come before any sparse column.
    """

    def __init__(self, periods: Sequence[BlockProgram], cost_scales: Array) -> None:
        self._cost_scales = cost_scales
        self._blocks: list[list[Block]] = []  # by period
        self._row_data: list[Array] = []  # each (3, row): right side, time and dual scale
        self._block_data: list[Array] = []  # each (5, column): cost, curvature, bounds, scale
        self._sparse_data: list[Array] = []  # likewise
        self._sparse_entries: list[Entries] = []
        self._height, self._block_width, self._sparse_width = 0, 0, 0
        for time, (program, scale) in enumerate(zip(periods, cost_scales, strict=True)):
            self._add_period(program, time, scale)

    def _add_period(self, program: BlockProgram, time: int, scale: float) -> None:
        first_row, width = self.add_rows(program.right_side, time), program.block_width
        cost, curvature = program.cost * scale, program.curvature * scale
        column_data = np.array(
            np.broadcast_arrays(cost, curvature, program.is_bounded, np.inf, scale)
        )
        self._blocks.append([(first_row + rows, values) for rows, values in program.blocks])
        self._block_data.append(column_data[:, :width])
        self._block_width += width
        matrix = program.sparse_columns
        self._add_sparse((first_row + matrix.row, matrix.col, matrix.data), column_data[:, width:])

    def add_rows(self, right_side: Array, time: Array | float) -> int:
        """Returns the index of the first new row. A time may lie between two periods."""
        row_data = np.broadcast_arrays(right_side, time, self.cost_scale_at(time))
        self._row_data.append(np.array(row_data))
        self._height += len(right_side)
        return self._height - len(right_side)

    def cost_scale_at(self, time: Array | float) -> Array:
        """That of the nearest period."""
        return self._cost_scales[np.rint(time).astype(int).clip(0, len(self._cost_scales) - 1)]

    def extend_block(self, period: int, block: int, rows: Array, values: Array) -> None:
        """Give a block's columns these (column, row) values in further rows."""
        old_rows, old_values = self._blocks[period][block]
        self._blocks[period][block] = np.append(old_rows, rows), np.hstack([old_values, values])

    def add_columns(
        self,
        entries: Entries,
        cost: Array,
        time: Array,
        curvature: Array | float = 0.0,
        upper: Array | float = np.inf,
    ) -> int:
        """Add columns that can't be negative. Returns the index of the first."""
        column_data = np.broadcast_arrays(cost, curvature, True, upper, self.cost_scale_at(time))
        self._add_sparse(entries, np.array(column_data))
        return self._block_width + self._sparse_width - len(cost)

    def _add_sparse(self, entries: Entries, column_data: Array) -> None:
        rows, columns, values = entries
        self._sparse_entries.append((rows, self._sparse_width + columns, values))
        self._sparse_data.append(column_data)
        self._sparse_width += column_data.shape[1]

    def program(self) -> BlockProgram:
        right_side, row_time, dual_scale = np.hstack(self._row_data)
        column_data = np.hstack(self._block_data + self._sparse_data)
        cost, curvature, is_bounded, upper, cost_scale = column_data
        rows, columns, values = map(np.concatenate, zip(*self._sparse_entries, strict=True))
        shape = self._height, self._sparse_width
        return BlockProgram(
            blocks=[block for of_period in self._blocks for block in of_period],
            sparse_columns=sparse.coo_array((values, (rows, columns)), shape),
            right_side=right_side,
            cost=cost,
            curvature=curvature,
            is_bounded=is_bounded > 0,
            upper=upper,
            row_time=row_time,
            cost_scale=cost_scale,
            dual_scale=dual_scale,
        )
