"""A rival's own day-ahead market, followed by redispatch.

1. A *base case* gives the flows that the operators expect. It is the optimum of the whole grid with
   every committable unit free to run from zero. A flow-based domain is built around it.
2. The design's market commits and schedules the units, in its own picture of the grid.
3. Redispatch makes that fit the real grid. It may still start and stop any unit.

What is left is the day-ahead schedule, from which the design's intraday markets go on.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from coupling.comparison.design import Design
from coupling.comparison.programs import ProgramCache
from coupling.comparison.redispatch import RedispatchTarget, redispatched
from coupling.comparison.rules import Rules
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model.commitment import as_planned
from coupling.model.day_ahead import day_ahead_market, scheduled
from coupling.model.links import relinked


class OwnDayAhead:
    def __init__(self, design: Design, net: Grid, rules: Rules) -> None:
        self.programs, self._rules = ProgramCache(), rules
        self._design, self._net = design, net

    def clear(self, session: Session, grid: Grid) -> Grid:
        """The grid with its day-ahead schedule, which doesn't depend on any earlier market."""
        self.programs.forget_solutions()
        clear_market = self._design.market(self._net, self.programs)
        market = day_ahead_market(grid, holds_options=bool(grid.committable.any()))
        kind = market.reserve if market.holds_options else "deliverable"  # so none may dump power
        market = replace(market, reserve=kind, day_ahead_flow_mw=_base_flows(session, grid))
        cleared = clear_market(market := as_planned(market), session).outcome
        markup = self._rules.markup
        p_mw = cleared.p_mw[~grid.is_lost_load] if markup else None
        target = RedispatchTarget(cleared.flow_mw, self._rules.holds_exports, p_mw, markup)
        final = redispatched(market, target, self.programs).outcome
        return scheduled(grid, final, final)


def _base_flows(session: Session, grid: Grid) -> Array:
    if grid.committable.any():
        grid = replace(
            grid,
            committable=np.zeros(len(grid.unit), bool),
            min_p_mw=np.where(grid.committable, 0.0, grid.min_p_mw),
            initial_p_mw=np.nan * grid.initial_p_mw,
        )
        grid = relinked(grid)
    return session.benchmark.day_ahead(grid).day_ahead_flow_mw
