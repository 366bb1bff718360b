"""A whole grid as its areas, for one market after another on the same network."""

from __future__ import annotations

from functools import cached_property

from coupling.grid.data import Grid
from coupling.grid.split import area_grid, area_rows
from coupling.model.compiled import Compiled, compiled_areas


class Split:
    """`rows` are those of each area in the whole grid, by dim."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self.rows = grid, [area_rows(grid, area) for area in grid.operators]

    @cached_property
    def models(self) -> list[Compiled]:
        return compiled_areas(self.areas(self._grid))

    def areas(self, grid: Grid) -> list[Grid]:
        """The areas of a grid that differs from the first only in demand, reserve and limits."""
        return [
            area_grid(grid, area, rows)
            for area, rows in zip(grid.operators, self.rows, strict=True)
        ]
