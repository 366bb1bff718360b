"""Coordinated transaction scheduling: two neighbours at a time, each with its own grid.

An area takes its ties' flows as they are day-ahead, and any change across a border as a withdrawal
at one proxy bus: its own end of the border's strongest AC tie. A DC tie is scheduled as itself.

In a turn, all borders bid at once, so their order doesn't matter. Two borders may then count on the
same unit, and so the changes are cut back to the cheapest set that fits together.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import linopy
import numpy as np

from coupling.checks import check_count, check_number
from coupling.comparison.borders import borders_of
from coupling.comparison.design import Design, Market, Proposal
from coupling.comparison.programs import TIE_BREAK, Programs, hours, price_level
from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array
from coupling.market.session import Session
from coupling.model import equations as eq
from coupling.model.formulations import central_market
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import securely, with_likely_pairs
from coupling.tolerances import NEGLIGIBLE

_RELUCTANCE = 1000.0  # in typical prices: the fee under which only what must change does


@dataclass(frozen=True)
class CTS(Design):
    """Each border is scheduled by itself, with the others' flows held.

    fee: what each MWh of change costs those who trade. With none this is tie optimisation.
    turns: how often each border may be scheduled. More let trade pass through a third area.
    """

    fee: float = 0.0
    turns: int = 1
    name: ClassVar[str] = "cts"

    def __post_init__(self) -> None:
        check_number("fee", self.fee, lambda v: 0 <= v <= 1e12, "a price from 0")
        check_count("turns", self.turns, most=1000)

    def market(self, net: Grid, programs: Programs) -> Market:
        return _Scheduling(self, net, programs).clear


def _own_grids(model: linopy.Model, plain: Grid) -> None:
    """No tie joins the angles of its ends."""
    apart = replace(plain, susceptance=np.where(plain.is_tie, 0.0, plain.susceptance))
    reference = np.full(len(plain.node), np.nan)
    reference[np.unique(apart.pieces, return_index=True)[1]] = 0.0
    central_market(model, apart := replace(apart, reference_angle_rad=reference))
    eq.capacity_charge(model, Labelled(apart))


@dataclass(frozen=True)
class _Step:
    outcome: Outcome
    lower_bound: float = np.nan


class _Scheduling:
    def __init__(self, options: CTS, net: Grid, programs: Programs) -> None:
        self._fee, self._turns, self._programs = options.fee, options.turns, programs
        signs, self._is_ac = borders_of(net).signs, net.susceptance[net.is_tie] != 0
        low, high = net.min_flow_mw[net.is_tie], net.max_flow_mw[net.is_tie]
        self._is_on, self._beside = signs != 0, np.zeros((len(low), len(low)))
        ends = np.sort([net.from_bus[net.is_tie], net.to_bus[net.is_tie]], axis=0)
        strength = list(zip(high - low, net.susceptance[net.is_tie], *-ends, strict=True))
        for own in signs * self._is_ac:  # `_beside` has a row for each proxy, of its border's ties
            if len(ties := np.flatnonzero(own)):
                proxy = max(ties, key=strength.__getitem__)
                self._beside[proxy] = own * own[proxy]

    def clear(self, grid: Grid, _: Session) -> Proposal:
        if grid.is_secured:  # an area secures its own lines against the loss of inner ones
            outage = np.where(grid.is_tie, "", grid.outage)
            grid = replace(
                grid, outage=outage, emergency_mw=np.where(grid.is_tie, np.inf, grid.emergency_mw)
            )
        grid = with_likely_pairs(grid, flow := grid.day_ahead_flow_mw)
        try:
            found = self._cheapest(grid, [flow, flow])
        except InfeasibleError:  # some area can't keep its flows, and must trade first
            limits = self._room(grid, flow, self._is_on.any(axis=0))
            found = self._cheapest(grid, limits, fee=_RELUCTANCE * price_level(grid))
        for _turn in range(self._turns):
            before, found = self._cost(grid, found), self._turn(grid, found.flow_mw)
            if before - self._cost(grid, found) <= NEGLIGIBLE * abs(before):
                break
        return Proposal(found)

    def _turn(self, grid: Grid, flow: Array) -> Outcome:
        bids = [self._cheapest(grid, self._room(grid, flow, border)) for border in self._is_on]
        if len(bids) == 1:
            return bids[0]
        wanted = flow + sum(bid.flow_mw - flow for bid in bids)
        return self._cheapest(grid, [np.minimum(flow, wanted), np.maximum(flow, wanted)])

    def _cost(self, grid: Grid, found: Outcome) -> float:
        length = hours(grid, grid.area_index[grid.from_index]) * grid.is_tie
        changed_mwh = np.abs(found.flow_mw - grid.day_ahead_flow_mw) @ length
        return float(found.cost.sum() + self._fee * changed_mwh)

    def _room(self, grid: Grid, flow: Array, is_open: Array) -> list[Array]:
        """By branch: the least and the most flow on each tie, if only the open ones may change."""

        def by_tie(values: Array) -> Array:
            return values[grid.is_tie].reshape(grid.period_count, -1)

        now, signs = by_tie(flow), self._beside
        low, high = (by_tie(own) - now for own in (grid.min_flow_mw, grid.max_flow_mw))
        limits = []
        for own, other in ((low, high), (high, low)):
            rooms = np.where(signs > 0, own[:, None], np.where(signs < 0, -other[:, None], 0.0))
            room = np.where(self._is_ac, rooms.sum(axis=-1), own)
            limits.append(np.zeros(len(flow)))
            limits[-1][grid.is_tie] = (now + np.where(is_open, room, 0.0)).ravel()
        return limits

    def _cheapest(self, grid: Grid, limits: list[Array], fee: float = 0.0) -> Outcome:
        """The cheapest schedule with the ties' flows within these limits."""
        held = replace(
            grid,
            min_flow_mw=np.where(grid.is_tie, limits[0], grid.min_flow_mw),
            max_flow_mw=np.where(grid.is_tie, limits[1], grid.max_flow_mw),
        )
        solve = partial(self._solved, fee=fee or self._fee)
        secure = partial(securely, solve=solve, flow_mw=lambda found: found.outcome.flow_mw)
        return cleared_one_way(held, secure).best.outcome

    def _solved(self, grid: Grid, fee: float) -> _Step:
        m = self._programs.built(_own_grids, grid).for_market(grid)
        program, unchanged = m.program, m.rows["toll_free"]
        before = grid.day_ahead_flow_mw[grid.is_tie]
        program.row_lower[unchanged] = program.row_upper[unchanged] = before
        cost, length = program.cost.copy(), hours(grid, grid.area_index[grid.tie_nodes[0]])
        fee = fee or TIE_BREAK * price_level(grid) * (not program.curvature.any())
        cost[m.columns["rise"]] = cost[m.columns["fall"]] = fee * length
        m = replace(m, program=replace(program, cost=cost))
        return _Step(outcome(m, grid, self._programs.solve("market of proxy buses", m, grid)))
