"""The designs that see the real grid: no trade, ours, and the benchmark."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from coupling.comparison.design import Design, Market, Proposal
from coupling.comparison.programs import Programs
from coupling.comparison.redispatch import Aim, redispatched
from coupling.grid.data import Grid
from coupling.market.session import Session


@dataclass(frozen=True)
class NoTrade(Design):
    """The exports stay as they are day-ahead."""

    name: ClassVar[str] = "no_trade"

    def market(self, net: Grid, programs: Programs) -> Market:
        def clear(grid: Grid, _: Session) -> Proposal:
            found = redispatched(grid, Aim(grid.day_ahead_flow_mw, is_held=True), programs)
            return Proposal(found.outcome, True, scheduled_flow_mw=grid.day_ahead_flow_mw)

        return clear


@dataclass(frozen=True)
class Coupled(Design):
    name: ClassVar[str] = "coupled"

    def market(self, net: Grid, programs: Programs) -> Market:
        def clear(grid: Grid, session: Session) -> Proposal:
            cleared = session.intraday(grid)
            doubt = f"The mechanism did not converge in {len(cleared.rounds)} rounds."
            return Proposal(
                cleared.outcome, cleared.feasible, doubt=doubt * (not cleared.converged)
            )

        return clear


@dataclass(frozen=True)
class Central(Design):
    name: ClassVar[str] = "central"

    def market(self, net: Grid, programs: Programs) -> Market:
        return lambda grid, session: Proposal(session.optimum(grid).outcome, True, is_optimal=True)
