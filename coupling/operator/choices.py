"""The commitments that an operator has chosen, market by market. They never leave it."""

from __future__ import annotations

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.commitment import as_planned, committed, is_undecided
from coupling.model.committing import decide
from coupling.model.compiled import Compiled
from coupling.model.relaxation import unsecured
from coupling.operator.area_model import AreaModel
from coupling.protocol.markets import MarketName

#: Each of these pairs of markets has one commitment at a time.
_SHARED_WITH = {"unsecured day-ahead": "day-ahead", "own reserve": "intraday"}


class Choices:
    """The arguments are the operator's own. A black box starts no unit intraday."""

    def __init__(self, is_black_box: bool, built: Compiled | None) -> None:
        self._is_black_box, self._built = is_black_box, built
        self._by_market: dict[str, Array] = {}
        self.kept: dict[int, Array] = {}  # by the number that the coordinator has given
        self.is_relaxed = False  # whether units may be partly on in the next runs

    def of(self, market: MarketName) -> Array | None:
        return self._by_market.get(_SHARED_WITH.get(market, market))

    def choose(self, market: MarketName, on: Array) -> None:
        self._by_market[_SHARED_WITH.get(market, market)] = on

    def applied_to(self, market: MarketName, grid: Grid) -> Grid:
        if (on := self.of(market)) is not None:
            return committed(grid, on)
        return grid if grid.is_committed else as_planned(grid)

    def are_open(self, grid: Grid) -> bool:
        return is_undecided(grid) and not (self._is_black_box and grid.has_schedule)

    def decided_alone(self, grid: Grid, held: Array | None = None) -> Grid:
        """With the units that the area would run on this boundary, or within the ties' limits."""
        if not self.are_open(grid):
            return grid

        def build(variant: Grid) -> Compiled:
            model = AreaModel(variant, self._built)
            if held is not None:
                columns = model.boundary_columns
                model.program.lower[columns] = model.program.upper[columns] = held
            return model.compiled

        return committed(grid, decide(unsecured(grid), build, lambda _: None).grid.on)
