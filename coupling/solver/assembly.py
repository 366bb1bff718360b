"""One `BlockProgram` put together from those of several periods, and from what joins them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.solver.blocks import BlockProgram


class Assembly:
    """`weights` are the periods' units of cost. All blocks come before any other column."""

    def __init__(self, periods: Sequence[BlockProgram], weights: Array) -> None:
        self.weights = weights
        self._blocks: list[list[tuple[Array, Array]]] = []
        self._rows: list[Array] = []  # right side, time and weight
        self._of_blocks: list[Array] = []  # cost, curvature, bounded and weight
        self._of_rest: list[Array] = []
        self._rest: list[tuple[Array, Array, Array]] = []
        self._height, self._block_width, self._rest_width = 0, 0, 0
        for time, (part, weight) in enumerate(zip(periods, weights, strict=True)):
            first, width = self.add_rows(part.right, time), len(part.cost) - part.rest.shape[1]
            self._blocks.append([(first + rows, values) for rows, values in part.blocks])
            costs = part.cost * weight, part.curvature * weight
            own = np.array(np.broadcast_arrays(*costs, part.bounded, weight))
            self._of_blocks.append(own[:, :width])
            self._block_width += width
            self._add_rest(first + part.rest.row, part.rest.col, part.rest.data, own[:, width:])

    def add_rows(self, right: Array, time: Array | float) -> int:
        """Gives the place of the first. A time may lie between two periods."""
        self._rows.append(np.array(np.broadcast_arrays(right, time, self.weight_at(time))))
        self._height += len(right)
        return self._height - len(right)

    def weight_at(self, time: Array | float) -> Array:
        return self.weights[np.rint(time).astype(int).clip(0, len(self.weights) - 1)]

    def widen(self, period: int, block: int, rows: Array, values: Array) -> None:
        """Give a block's columns these values in further rows."""
        old_rows, old_values = self._blocks[period][block]
        self._blocks[period][block] = np.append(old_rows, rows), np.hstack([old_values, values])

    def add_columns(self, entries: tuple[Array, Array, Array], cost: Array, time: Array) -> int:
        """Columns that aren't negative, by (row, column, value). Gives the place of the first."""
        self._add_rest(*entries, np.array([cost, 0 * cost, 1 + 0 * cost, self.weight_at(time)]))
        return self._block_width + self._rest_width - len(cost)

    def _add_rest(self, rows: Array, columns: Array, values: Array, of_columns: Array) -> None:
        self._rest.append((rows, self._rest_width + columns, values))
        self._of_rest.append(of_columns)
        self._rest_width += of_columns.shape[1]

    def program(self) -> BlockProgram:
        right, time, row_weight = np.hstack(self._rows)
        cost, curvature, bounded, weight = np.hstack(self._of_blocks + self._of_rest)
        rows, columns, values = map(np.concatenate, zip(*self._rest, strict=True))
        rest = sparse.coo_array((values, (rows, columns)), (self._height, self._rest_width))
        blocks = [block for own in self._blocks for block in own]
        return BlockProgram(
            blocks, rest, right, cost, curvature, bounded > 0, time, weight, row_weight
        )
