"""The variants of a market that an area clears, until its stores and lossy links are right.

The area numbers the ways that could be closed, so that the coordinator needn't know what they are.
"""

from __future__ import annotations

import numpy as np

from coupling.grid.data import Grid
from coupling.model.keeping import with_reward
from coupling.model.one_way import closed, conflict_in, opposed_links
from coupling.model.outcome import Outcome
from coupling.model.relaxation import relaxed
from coupling.operator.opening import nearest_power_of_two
from coupling.protocol.rounds import Counterflow, Vary
from coupling.solver.one_way import Way


class Variants:
    def __init__(self, market: Grid) -> None:
        self._links, self._ways = opposed_links(market, among=~market.is_tie), list[Way]()

    def counterflow(self, variant: Grid, outcome: Outcome) -> Counterflow | None:
        if (conflict := conflict_in(variant, outcome, self._links)) is None:
            return None
        first = len(self._ways)
        self._ways += [way for way in (*conflict.ways, conflict.guess) if way]
        numbers = np.arange(first, len(self._ways))
        return Counterflow(nearest_power_of_two(conflict.mw), numbers, conflict.least_rise)

    def of(self, market: Grid, request: Vary, first: Outcome | None) -> Grid:
        """`first` is the outcome that a run which rewards energy is to improve on."""
        grid = closed(market, sum((self._ways[number] for number in request.closed), ()))
        if first:
            return with_reward(grid, first) or grid
        return relaxed(grid, request.relaxation) if request.relaxation else grid
