"""The designs that see the real grid: no trade, the coupled market, and the benchmark."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from coupling.comparison.design import ClearMarket, Design, MarketResult
from coupling.comparison.programs import ProgramCache
from coupling.comparison.redispatch import RedispatchTarget, redispatched
from coupling.grid.data import Grid
from coupling.market.session import Session
from coupling.model.relaxation import with_own_reserve


@dataclass(frozen=True)
class NoTrade(Design):
    """The exports stay as they are day-ahead. With options, each area holds its own room."""

    name: ClassVar[str] = "no_trade"
    is_nodal: ClassVar[bool] = True

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        def clear(grid: Grid, _: Session) -> MarketResult:
            target = RedispatchTarget(grid.day_ahead_flow_mw, holds_exports=True)
            outcome = redispatched(with_own_reserve(grid), target, programs).outcome
            return MarketResult(outcome, fits_the_grid=True, scheduled_flow_mw=target.flow_mw)

        return clear


@dataclass(frozen=True)
class Coupled(Design):
    name: ClassVar[str] = "coupled"
    is_nodal: ClassVar[bool] = True

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        def clear(grid: Grid, session: Session) -> MarketResult:
            cleared = session.intraday(grid)
            reason = f"The mechanism did not converge in {len(cleared.rounds)} rounds."
            return MarketResult(
                cleared.outcome,
                fits_the_grid=cleared.feasible,
                why_not_converged="" if cleared.converged else reason,
            )

        return clear


@dataclass(frozen=True)
class Central(Design):
    name: ClassVar[str] = "central"
    is_nodal: ClassVar[bool] = True

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        return lambda grid, session: MarketResult(
            session.optimum(grid).outcome, fits_the_grid=True, is_optimal=True
        )
