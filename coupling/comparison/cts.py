"""Coordinated transaction scheduling: two neighbours at a time, each with its own grid.

An area takes its ties' flows as they are day-ahead, and any change across a border as a withdrawal
at one proxy bus: its own end of the border's strongest AC tie. A DC tie is scheduled as itself.

Each step solves, for given limits on the ties' flows T,

    minimise    generation cost + fee * sum |T - day-ahead T|
    subject to  each area's own DC power flow, limits and reserve
                lower <= T <= upper

where no tie joins the angles of its ends. In a turn, each border bids with only its own flows free.
All bid at once, so their order doesn't matter. Two borders may then count on the same unit, and so
the changes are cut back to the cheapest set that fits together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import linopy
import numpy as np

from coupling.checks import check_count, check_number
from coupling.comparison.borders import borders_of
from coupling.comparison.design import ClearMarket, Design, MarketResult
from coupling.comparison.programs import (
    TIE_BREAK,
    ProgramCache,
    period_hours,
    price_level,
    with_trade_fee,
)
from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model import equations as eq
from coupling.model.commitment import as_cleared
from coupling.model.compiled import Compiled
from coupling.model.formulations import central_market
from coupling.model.one_way import BareOutcome, cleared_securely
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import with_likely_pairs
from coupling.tolerances import NEGLIGIBLE

_PROHIBITIVE_FEE = 1000.0  # in typical prices: so high that a flow changes only if it must


@dataclass(frozen=True)
class CTS(Design):
    """Coordinated transaction scheduling: each border trades by itself, with the others held.

    Args:
        fee: What each MWh of change costs those who trade. With none this is tie optimisation.
        turns: How often each border may be scheduled. More let trade pass through a third area.
    """

    fee: float = 0.0
    turns: int = 1
    name: ClassVar[str] = "cts"

    def __post_init__(self) -> None:
        check_number("fee", self.fee, lambda v: 0 <= v <= 1e12, "a price from 0")
        check_count("turns", self.turns, most=1000)

    def market(self, net: Grid, programs: ProgramCache) -> ClearMarket:
        return _ProxyMarket(self, net, programs).clear


def _separate_grids(model: linopy.Model, grid: Grid) -> None:
    """The benchmark's market, except that no tie joins the angles of its ends."""
    separate = replace(grid, susceptance=np.where(grid.is_tie, 0.0, grid.susceptance))
    reference_angle = np.full(len(grid.node), np.nan)
    reference_angle[np.unique(separate.pieces, return_index=True)[1]] = 0.0
    separate = replace(separate, reference_angle_rad=reference_angle)
    central_market(model, separate)
    eq.capacity_charge(model, Labelled(separate))


def _proxy_signs(net: Grid, ac_signs: Array) -> Array:
    """(tie, tie), from the signs of the borders' AC ties by (border, tie).

    The row of a border's strongest tie, its proxy, has 1 for each tie of that border that runs the
    same way, and -1 for each that runs against it. Other rows are 0.
    """
    capacity = net.max_flow_mw[net.is_tie] - net.min_flow_mw[net.is_tie]
    buses = np.sort([net.from_bus[net.is_tie], net.to_bus[net.is_tie]], axis=0)
    strength = list(zip(capacity, net.susceptance[net.is_tie], *-buses, strict=True))
    proxy_signs = np.zeros((len(capacity), len(capacity)))
    for signs in ac_signs:
        if len(ties := np.flatnonzero(signs)):
            proxy = max(ties, key=strength.__getitem__)
            proxy_signs[proxy] = signs * signs[proxy]
    return proxy_signs


class _ProxyMarket:
    def __init__(self, options: CTS, net: Grid, programs: ProgramCache) -> None:
        self._fee, self._turns, self._programs = options.fee, options.turns, programs
        signs = borders_of(net).signs
        self._is_ac = net.susceptance[net.is_tie] != 0  # (tie,)
        self._is_on_border = signs != 0  # (border, tie)
        self._proxy_signs = _proxy_signs(net, signs * self._is_ac)

    def clear(self, grid: Grid, _: Session) -> MarketResult:
        if grid.is_secured:  # an area secures its own lines against the loss of inner ones
            outage = np.where(grid.is_tie, "", grid.outage)
            grid = replace(
                grid, outage=outage, emergency_mw=np.where(grid.is_tie, np.inf, grid.emergency_mw)
            )
        flow = grid.day_ahead_flow_mw
        grid = replace(with_likely_pairs(grid, flow), answers_calls=False)
        if not grid.has_schedule:
            return MarketResult(self._day_ahead(grid))
        try:
            schedule = self._cheapest(grid, [flow, flow], may_start=True)
        except InfeasibleError:  # some area can't keep its flows, and must trade first
            limits = self._tie_limits(grid, flow, self._is_on_border.any(axis=0))
            schedule = self._cheapest(grid, limits, _PROHIBITIVE_FEE * price_level(grid), True)
        grid = as_cleared(grid, schedule)  # each area has started the fast units that it needs
        for _turn in range(self._turns):
            cost_before = self._cost_with_fees(grid, schedule)
            schedule = self._take_turn(grid, schedule.flow_mw)
            if cost_before - self._cost_with_fees(grid, schedule) <= NEGLIGIBLE * abs(cost_before):
                break
        return MarketResult(schedule)

    def _day_ahead(self, grid: Grid) -> Outcome:
        """From no exchange at all, every border trades at once, and units are committed for it."""
        grid = replace(grid, day_ahead_flow_mw=(no_flow := np.zeros(len(grid.branch))))
        limits = self._tie_limits(grid, no_flow, self._is_on_border.any(axis=0))
        return self._cheapest(grid, limits, may_start=True)

    def _take_turn(self, grid: Grid, flow: Array) -> Outcome:
        bids = [
            self._cheapest(grid, self._tie_limits(grid, flow, is_free))
            for is_free in self._is_on_border
        ]
        if len(bids) == 1:
            return bids[0]
        wanted = flow + sum(bid.flow_mw - flow for bid in bids)
        return self._cheapest(grid, [np.minimum(flow, wanted), np.maximum(flow, wanted)])

    def _cost_with_fees(self, grid: Grid, schedule: Outcome) -> float:
        tie_hours = period_hours(grid, grid.area_index[grid.from_index]) * grid.is_tie
        changed_mwh = np.abs(schedule.flow_mw - grid.day_ahead_flow_mw) @ tie_hours
        return float(schedule.cost.sum() + self._fee * changed_mwh)

    def _tie_limits(self, grid: Grid, flow: Array, is_free: Array) -> list[Array]:
        """By branch: the least and the most flow on each tie, if only the free ties may change.

        A proxy gets the room that is left on all the AC ties of its border.
        """
        tie_flow, min_flow, max_flow = (  # (period, tie)
            by_branch[grid.is_tie].reshape(grid.period_count, -1)
            for by_branch in (flow, grid.min_flow_mw, grid.max_flow_mw)
        )
        room_down, room_up = min_flow - tie_flow, max_flow - tie_flow
        signs, limits = self._proxy_signs, []
        for along, against in ((room_down, room_up), (room_up, room_down)):
            lent_room = np.where(  # (period, proxy, tie)
                signs > 0, along[:, None], np.where(signs < 0, -against[:, None], 0.0)
            )
            room = np.where(self._is_ac, lent_room.sum(axis=-1), along)
            limit = np.zeros(len(flow))
            limit[grid.is_tie] = (tie_flow + np.where(is_free, room, 0.0)).ravel()
            limits.append(limit)
        return limits

    def _cheapest(
        self, grid: Grid, limits: list[Array], fee: float = 0.0, may_start: bool = False
    ) -> Outcome:
        """The cheapest schedule with the ties' flows within these limits."""
        limited = replace(
            grid,
            min_flow_mw=np.where(grid.is_tie, limits[0], grid.min_flow_mw),
            max_flow_mw=np.where(grid.is_tie, limits[1], grid.max_flow_mw),
        )
        fee = fee or self._fee
        if may_start:
            limited = self._programs.with_starts(limited, partial(self._model, fee=fee))
        return cleared_securely(limited, partial(self._solve, fee=fee)).best.outcome

    def _model(self, grid: Grid, fee: float) -> Compiled:
        model = self._programs.compiled(_separate_grids, grid).for_market(grid)
        program, change_rows = model.program, model.rows["toll_free"]
        day_ahead_flow = grid.day_ahead_flow_mw[grid.is_tie]
        program.row_lower[change_rows] = program.row_upper[change_rows] = day_ahead_flow
        fee = fee or TIE_BREAK * price_level(grid) * (not program.curvature.any())
        return with_trade_fee(model, grid, fee)

    def _solve(self, grid: Grid, fee: float) -> BareOutcome:
        model = self._model(grid, fee)
        solution = self._programs.solve("market of proxy buses", model, grid)
        return BareOutcome(outcome(model, grid, solution))
