"""Finding the rows of N-1 security between areas that keep their grids to themselves.

An outage reaches another area only by shifting the flows on that area's ties. So a screening is
told in those terms, and names a branch only once its row is to be kept:

1. Each area tells the range within which its outages shift each tie.
2. Each tells, with no label, the margins at its border that a shift in those ranges could break.
3. An area whose outage does break a margin names it, with its factor on that margin.
4. The margin's owner keeps the row, and the lost branch's flow joins the boundary.

Rows within one area are that area's own affair. It only says whether it has found any.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg

from coupling.areas.messages import (
    Admittance,
    Close,
    Describe,
    Margins,
    Relay,
    Screen,
    Threats,
    Weigh,
)
from coupling.labelled import RIGID, Array
from coupling.mechanisms.exchange import Exchange
from coupling.model.boundary import Boundary


class Screening:
    """`shared` is the boundary, with the flows that have joined it."""

    def __init__(self, shared: Boundary, exchange: Exchange) -> None:
        self.shared, self._exchange, self.count = shared, exchange, 0
        ties, self._periods = shared.ties, len(shared.by_period)
        self._ties = count = len(ties.labels) // self._periods
        self._ends, areas = ties.ends[:, :count], range(len(ties.areas))
        self._own = [np.flatnonzero((self._ends == area).any(axis=0)) for area in areas]
        every = np.arange(count)
        self._order = [np.append(own, np.setdiff1d(every, own)) for own in self._own]
        admittance = self._admittance(exchange.ask([Describe()] * len(areas)))
        exchange.ask(
            [
                Admittance(admittance[own][:, order])
                for own, order in zip(self._own, self._order, strict=True)
            ]
        )

    def _admittance(self, equivalents: list[Any]) -> Array:
        """(tie, tie): the flows that a source of angle in a tie drives, in MW/rad.

        Flow can go only round loops, so that each piece of an area sends out what it takes in.
        """
        susceptance, scale = (
            self.shared.ties.susceptance[: self._ties],
            self.shared.ties.angle_scale,
        )
        is_link = susceptance == 0
        impedance = np.diag(
            1 / np.where(is_link | np.isinf(susceptance), RIGID * scale, susceptance)
        )
        balances = [np.eye(self._ties)[is_link]]
        for area, (own, told) in enumerate(zip(self._own, equivalents, strict=True)):
            impedance[np.ix_(own, own)] += told.impedance
            balances.append(np.zeros((told.piece.max(initial=-1) + 1, self._ties)))
            balances[-1][told.piece, own] = np.where(self._ends[0, own] == area, 1.0, -1.0)
        loops = linalg.null_space(np.vstack(balances)) if self._ties else impedance
        return loops @ np.linalg.solve(loops.T @ impedance @ loops, loops.T)

    def finds_rows(self, schedules: list[Close] | None) -> bool:
        """Whether the schedules of these closes break a row. With none, screen day-ahead."""
        self.count += 1
        screens = [Screen(own.weights, own.own) for own in schedules or ()]
        replies = self._exchange.ask(screens or [Screen(is_day_ahead=True)] * len(self._own))
        back = [np.argsort(order) for order in self._order]
        self._ranges = np.array(
            [[own.low[:, k], own.high[:, k]] for own, k in zip(replies, back, strict=True)]
        )
        return schedules is None or any(own.has_rows for own in self._needs(with_near=False))

    def add_rows(self) -> tuple[Array, Array]:
        """Have the areas keep the rows that the last screening broke, or came near.

        Gives the day-ahead and the screened values of the new entries, by (period, entry).
        """
        needs = self._needs(with_near=True)
        wanted = [(own, self._holder[own], k) for k, each in enumerate(needs) for own in each.flows]
        labels, *sides = np.array(wanted, object).reshape(-1, 3).T
        ends, values = np.array(sides, int), np.zeros((2, self._periods, len(labels)))
        self.shared = self.shared.with_flows(labels, ends)
        relays = [Relay(labels[(ends == area).any(axis=0)]) for area in range(len(needs))]
        for area, sent in enumerate(self._exchange.ask(relays)):
            values[..., ends[0] == area] = sent.day_ahead_mw, sent.flow_mw
        return values[0], values[1]

    def _needs(self, with_near: bool) -> list[Any]:
        ask, areas = self._exchange.ask, range(len(self._own))
        others = (np.delete(self._ranges, k, axis=0)[..., own] for k, own in enumerate(self._own))
        margins = ask([Weigh(own[:, 0], own[:, 1], with_near) for own in others])
        owner = np.repeat(areas, [len(own.tie) for own in margins])
        number = np.concatenate([np.arange(len(own.tie)) for own in margins])
        direction, beside = np.zeros((len(owner), self._ties)), owner.copy()
        for area, (own, told) in enumerate(zip(self._own, margins, strict=True)):
            direction[np.ix_(owner == area, own)] = told.direction
            beside[owner == area] = np.append(self._ends[1, own], area)[told.tie]
        room = np.hstack([own.room for own in margins])

        foreign = [np.flatnonzero((owner != area) & (beside != area)) for area in areas]
        threats = ask(
            [
                Margins(direction[own][:, order], room[:, own], np.zeros(0, int))
                for own, order in zip(foreign, self._order, strict=True)
            ]
        )
        self._holder = {own: k for k, told in enumerate(threats) for own in told.lost.ravel()}
        placed = [
            replace(told, margin=own[told.margin])
            for told, own in zip(threats, foreign, strict=True)
        ]
        margin, *rest = (
            np.concatenate(own, axis=-1)
            for own in zip(*(vars(each).values() for each in placed), strict=True)
        )
        return ask(
            [
                Threats(*(own[..., owner[margin] == area] for own in (number[margin], *rest)))
                for area in areas
            ]
        )
