"""One grid's moves in a trial, and the flows that they cause. `trials/answers.py` has the method.

A unit or a DC link *earns* its factors times the limits' prices. It moves by that share of its
room, in which no room counts for more than the largest call. A lossy link first gives up what it
carries, and takes on more only once the units have used all their room, so that it burns no power
needlessly.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, incidence
from coupling.model.call_limits import floors_mw, flow_weights, move_factors, node_factors
from coupling.model.calls import Cases, most_room_mw, own_links, room_for
from coupling.model.cover import Cover
from coupling.model.outcome import Outcome
from coupling.model.stored import energy_by_unit
from coupling.model.watching import Watcher
from coupling.protocol.messages import Request
from coupling.protocol.trials import (
    AskAngles,
    AskInjected,
    AskLimits,
    AskReach,
    AskSlopes,
    ByTie,
    Injected,
    Move,
    Moved,
    Reach,
    SetFactors,
    SetFlows,
    SetLinkPrices,
    Slopes,
    Watch,
)
from coupling.tolerances import SOLVER_ACCURACY

_RELUCTANCE = 2.0  # what a lossy link must earn before it takes on more


def replied(request: Request[Any], watcher: Watcher, moves: Moves | None) -> Any:
    """To one of the requests of a trial. Only those about limits can come before it has begun."""
    handlers: dict[type, Callable[[Any], Any]] = {
        AskLimits: lambda _: watcher.new_limits(),
        Watch: watcher.watch,
        AskAngles: watcher.angles,
        SetFactors: watcher.set_factors,
        SetLinkPrices: watcher.set_link_prices,
    }
    if moves:
        handlers |= {Move: moves.move, AskSlopes: moves.slopes, AskReach: moves.reach}
        handlers |= {AskInjected: moves.injected, SetFlows: moves.set_flows}
    return handlers[type(request)](request)


class Moves:
    """Arrays are by case, and then by unit and link. `flow_mw` has each case's total flows."""

    def __init__(
        self, grid: Grid, outcome: Outcome, watcher: Watcher, call: Array, period: Array
    ) -> None:
        assert outcome.cover
        self._grid, self._watcher, self.cases = grid, watcher, Cases(grid, call, period)
        cases, links = self.cases, own_links(grid)[period]
        flow_mw = outcome.flow_mw.clip(*grid.flow_limits_in_calls)  # as rounding may break them
        self._scheduled_mw = flow_mw.reshape(grid.period_count, -1)
        self._given_mw = outcome.cover.unmet_mw[call[:, None], cases.nodes] - cases.demand_mw
        p_mw = outcome.p_mw.clip(grid.min_p_mw, grid.max_p_mw)[cases.units]
        rise_mw, fall_mw = _room_mw(grid, outcome)[:, cases.units] + cases.free_mw
        to_limits = cases.limits_mw - np.hstack([p_mw, flow_mw[links]])
        reach_mw = np.full(links.shape, np.inf)
        self._low = np.hstack([-fall_mw, -reach_mw]).clip(*to_limits)
        self._high = np.hstack([rise_mw, reach_mw]).clip(*to_limits)
        self._is_lossy = np.hstack([np.zeros(p_mw.shape, bool), grid.is_lossy[links] > 0])
        takes_on = np.stack([cases.limits_mw[1] > 0, cases.limits_mw[0] < 0]) & self._is_lossy
        self._threshold = _RELUCTANCE * takes_on  # (up or down, case, unit and link)
        self._of_market_mw = np.hstack(
            [
                outcome.cover.p_mw[call[:, None], cases.units],
                outcome.cover.flow_mw[call[:, None], links],
            ]
        )
        self._centre_on(np.zeros(self._low.shape))
        self._earned, self._move_mw = np.zeros(self._low.shape), self._centre.copy()
        self._factors = np.zeros((0, self._low.shape[1]))  # (limit, unit and link)
        self._margin_mw = np.zeros((len(call), 0))  # (case, limit), if nothing moved

    def _centre_on(self, move_mw: Array) -> None:
        """Moves count from there, at so many MW for each that is earned, up and down."""
        self._centre = move_mw.clip(self._low, self._high)
        room_mw = np.stack([self._high - self._centre, self._centre - self._low])
        size_mw = self._grid.calls.size_mw[self.cases.period, None]
        gives_up = self._is_lossy & (self._threshold == 0)
        self._rate = np.where(gives_up, room_mw, np.minimum(room_mw, size_mw))

    def _take_new_limits(self) -> None:
        grid, new = self._grid, self._watcher.limits[len(self._factors) :]
        if len(new):
            by_period = self._scheduled_mw @ flow_weights(grid, new).T - floors_mw(grid, new)
            margin_mw = by_period[self.cases.period] + self._given_mw @ node_factors(grid, new).T
            self._factors = np.vstack([self._factors, move_factors(grid, new)])
            self._margin_mw = np.hstack([self._margin_mw, margin_mw])

    def _moves_mw(self, cases: Array, earned: Array) -> Array:
        (up, down), (for_up, for_down) = self._rate[:, cases], self._threshold[:, cases]
        moves = up * (earned - for_up).clip(0) - down * (-earned - for_down).clip(0)
        return np.asarray((self._centre[cases] + moves).clip(self._low[cases], self._high[cases]))

    def move(self, request: Move) -> Moved:
        self._take_new_limits()
        cases, ties = request.cases, self._watcher.circulation.ties
        if request.from_market:
            self._centre[cases] = self._of_market_mw[cases]
            self._centre_on(self._centre)
        self._earned[cases] = request.price @ self._factors
        self._move_mw[cases] = move_mw = self._moves_mw(cases, self._earned[cases])
        subtotal_mw = self._margin_mw[cases] + move_mw @ self._factors.T
        return Moved(subtotal_mw, self._on_links(move_mw)[:, ties])

    def _on_links(self, move_mw: Array) -> Array:
        """(case, branch)"""
        flow_mw = np.zeros((len(move_mw), self._scheduled_mw.shape[1]))
        flow_mw[:, own_links(self._grid)[0]] = move_mw[:, self.cases.units.shape[1] :]
        return flow_mw

    def slopes(self, request: AskSlopes) -> Slopes:
        """At a kink it is the mean of both sides'."""
        cases, earned = request.cases, self._earned[request.cases]
        is_moving = np.heaviside(np.stack([earned, -earned]) - self._threshold[:, cases], 0.5)
        move_mw = self._move_mw[cases]
        is_moving *= np.stack([move_mw < self._high[cases], move_mw > self._low[cases]])
        rate = (is_moving * self._rate[:, cases]).sum(axis=0)
        moving = np.flatnonzero(rate.any(axis=0))
        factors = self._factors[:, moving][request.limits]
        return Slopes((factors * rate[:, None, moving]) @ factors.swapaxes(1, 2))

    def reach(self, request: AskReach) -> Reach:
        cases, gain = request.cases, request.step @ self._factors
        if np.isinf(request.lengths).all():
            is_moved = np.abs(gain) > SOLVER_ACCURACY
            furthest_mw = np.where(gain > 0, self._high[cases], self._low[cases])
            move_mw = np.where(is_moved, furthest_mw, self._move_mw[cases])[None]
        else:
            move_mw = self._moves_mw(
                cases, self._earned[cases] + request.lengths.T[..., None] * gain
            )
        given_mw = (request.step * self._margin_mw[cases]).sum(axis=1)
        return Reach((given_mw + (move_mw * gain).sum(axis=-1)).T)

    def injected(self, request: AskInjected) -> Injected:
        grid, circulation, cases = self._grid, self._watcher.circulation, self.cases
        nodes, link_mw = cases.nodes.shape[1], self._on_links(self._move_mw)
        link_mw[:, circulation.ties] = request.link_mw
        first = period_rows(grid, "branch")[0]
        delivered = incidence(grid.to_index[first], nodes, grid.to_share[first])
        delivered -= incidence(grid.from_index[first], nodes, grid.from_share[first])
        at_nodes = incidence(grid.unit_node_index[: cases.units.shape[1]], nodes)
        injection = at_nodes @ self._move_mw[:, : at_nodes.shape[1]].T
        injection += delivered @ link_mw.T + self._given_mw.T
        flow_mw, self._angle_rad = circulation.power_flow(injection)
        self._change_mw = flow_mw.T + link_mw
        across_rad = circulation.across_ties(self._angle_rad)
        return Injected((self._watcher.in_piece @ injection).T, across_rad.T)

    def set_flows(self, request: SetFlows) -> ByTie:
        circulation, period = self._watcher.circulation, self.cases.period
        self._change_mw += request.flow_mw @ circulation.by_tie.T
        self.flow_mw = self._scheduled_mw[period] + self._change_mw
        self._watcher.object_to_flows(self._grid, period, self.flow_mw)
        across_rad = circulation.across_ties(self._angle_rad).T
        across_rad -= request.flow_mw @ circulation.impedance
        return ByTie(np.where(self._grid.from_index[circulation.ties] >= 0, 1, -1) * across_rad)

    def put_into(self, cover: Cover) -> None:
        """Free room is then what the answers use. Only a whole grid knows its border angles."""
        grid, cases, call = self._grid, self.cases, self.cases.call[:, None]
        branches = period_rows(grid, "branch")
        cover.p_mw[call, cases.units] = self._move_mw[:, : cases.units.shape[1]]
        cover.flow_mw[call, branches[cases.period]] = self._change_mw
        cover.room_mw[:] = np.where(grid.room_fee > 0, cover.room_mw, room_for(grid, cover.p_mw))
        if grid.is_whole:
            ties = branches[:, (grid.is_tie & (grid.susceptance != 0))[branches[0]]]
            at_ends = self._angle_rad[[grid.from_index[ties[0]], grid.to_index[ties[0]]], :]
            cover.border_angle[call, ties[cases.period]] = at_ends.mean(axis=0).T * grid.angle_scale


def _room_mw(grid: Grid, outcome: Outcome) -> Array:
    """(up or down, unit): what has been paid for, or else all that there is."""
    assert outcome.cover
    held_mw, on = outcome.cover.room_mw, np.where(grid.committable > 0, outcome.on, 1.0)
    most_mw = most_room_mw(grid, outcome.p_mw, energy_by_unit(grid, outcome), held_mw, on)
    is_paid = (grid.room_fee > 0) & (not grid.relaxation)
    return np.where(is_paid, np.minimum(held_mw, most_mw), most_mw)
