"""One network's models, each built when it is first needed, and then kept."""

from __future__ import annotations

from functools import cached_property

from coupling.grid.data import Grid
from coupling.grid.split import area_grid, own_rows
from coupling.model.central import CentralModel
from coupling.model.compiled import Compiled, compiled_areas


class Models:
    """They suit any grid that differs from this one only in demand, reserve and limits.

    `with_tolls` gives the areas' models what the paper's algorithm and the audit need too.
    """

    def __init__(self, grid: Grid, with_tolls: bool = False) -> None:
        self._grid, self._with_tolls = grid, with_tolls
        self.rows = [own_rows(grid, area) for area in grid.operators]

    @cached_property
    def central(self) -> CentralModel:
        return CentralModel(self._grid)

    @cached_property
    def areas(self) -> list[Compiled]:
        return compiled_areas(self.area_grids(self._grid), self._with_tolls)

    def area_grids(self, grid: Grid) -> list[Grid]:
        return [area_grid(grid, *own) for own in zip(grid.operators, self.rows, strict=True)]
