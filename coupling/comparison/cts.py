"""Coordinated transaction scheduling: two neighbours at a time, each with its own grid.

An area takes its ties' flows as they are day-ahead, and any change across a border as a withdrawal
at one proxy bus: its own end of the border's strongest AC tie. A DC tie is scheduled as itself.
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
from coupling.model.markets import central_market
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import securely, with_likely_pairs

_NO_GAIN = 1e-6  # of the cost


@dataclass(frozen=True)
class CTS(Design):
    """The borders are scheduled one by one, each on the others' latest schedules.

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
        for own in signs * self._is_ac:  # `_beside` has a row for each proxy, of its border's ties
            if len(ties := np.flatnonzero(own)):
                proxy = ties[(high - low)[ties].argmax()]
                self._beside[proxy] = own * own[proxy]

    def clear(self, grid: Grid, _: Session) -> Proposal:
        if grid.is_secured:  # an area secures its own lines against the loss of inner ones
            outage = np.where(grid.is_tie, "", grid.outage)
            grid = replace(
                grid, outage=outage, emergency_mw=np.where(grid.is_tie, np.inf, grid.emergency_mw)
            )
        grid = with_likely_pairs(grid, flow := grid.day_ahead_flow_mw)
        least, settled = np.inf, 0
        for own in np.tile(self._is_on, (self._turns, 1)):
            try:
                found = self._step(grid, flow, own)
            except InfeasibleError:  # some other area can't keep its flows, and must trade first
                flow = self._step(grid, flow, self._is_on.any(axis=0), is_least=True).flow_mw
                found = self._step(grid, flow, own)
            flow, length = found.flow_mw, hours(grid, grid.in_area[grid.start])
            fees = self._fee * np.abs(flow - grid.day_ahead_flow_mw) @ (length * grid.is_tie)
            cost = found.cost.sum() + fees
            least, settled = cost, 1 if least - cost > _NO_GAIN * abs(cost) else settled + 1
            if settled == len(self._is_on):
                break
        return Proposal(found)

    def _step(self, grid: Grid, flow: Array, is_open: Array, is_least: bool = False) -> Outcome:
        """The cheapest schedule, or the least changed, in which only the open ties change."""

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
        held = replace(
            grid,
            min_flow_mw=np.where(grid.is_tie, limits[0], grid.min_flow_mw),
            max_flow_mw=np.where(grid.is_tie, limits[1], grid.max_flow_mw),
        )
        solve = partial(self._solved, is_least=is_least)
        secure = partial(securely, solve=solve, flow_mw=lambda found: found.outcome.flow_mw)
        return cleared_one_way(held, secure).best.outcome

    def _solved(self, grid: Grid, is_least: bool) -> _Step:
        m = self._programs.built(_own_grids, grid).posed(grid)
        program, unchanged = m.program, m.rows["toll_free"]
        before = grid.day_ahead_flow_mw[grid.is_tie]
        program.row_lower[unchanged] = program.row_upper[unchanged] = before
        cost, curvature = (own * (not is_least) for own in (program.cost, program.curvature))
        fee = self._fee or TIE_BREAK * price_level(grid) * (not curvature.any())
        length = hours(grid, grid.in_area[grid.tie_nodes[0]])
        cost[m.columns["rise"]] = cost[m.columns["fall"]] = (1.0 if is_least else fee) * length
        m = replace(m, program=replace(program, cost=cost, curvature=curvature))
        return _Step(outcome(m, grid, self._programs.solve("market of proxy buses", m, grid)))
