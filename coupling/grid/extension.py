"""What is added to one area's market, by a user's function or by linking periods."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.labelled import Array, positions


@dataclass(frozen=True, eq=False)
class Extension:
    """Variables and rows that are added to an area's model.

    The columns of `matrix` are the area's units, its branches, and then the added variables.
    `variables` and `rows` give, by name, the labelled positions among the added variables and the
    rows, with -1 for one that is masked.
    """

    area: Any
    unit: Array
    branch: Array
    matrix: sparse.csr_array
    cost: Array
    curvature: Array
    lower: Array  # of the added variables
    upper: Array
    row_lower: Array
    row_upper: Array
    variables: dict[str, xr.DataArray]
    rows: dict[str, xr.DataArray]
    period: Array  # by column; -1 for a variable that belongs to no one period
    is_link: bool = False  # whether its rows are link rows, and not a user's constraints

    def reduced_costs(self, x: Array, row_dual: Array) -> Array:
        """By column: the slope of its cost, less what the duals of its rows explain."""
        return self.cost + self.curvature * x - row_dual @ self.matrix

    def places(self, unit: Array, branch: Array) -> Array:
        """The positions of its units and branches among a grid's units and then branches."""
        return np.append(positions(unit, self.unit), len(unit) + positions(branch, self.branch))
