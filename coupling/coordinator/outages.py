"""Finding the rows of N-1 security between areas that keep their grids to themselves.

An outage reaches another area only by shifting the flows on that area's ties. So the areas screen
a schedule in terms of those shifts, and name a branch only once its row is to be kept:

1. Each area reports the range within which its outages shift each tie's flow.
2. Each reports, with no labels, the margins of its branches that such a shift could break.
3. An area whose outage does break a margin names it, with its factor on that margin.
4. The margin's owner keeps the row, and the lost branch's flow joins the boundary.

An area finds the rows within its own grid by itself, and only says whether there are any.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from coupling.coordinator.exchange import Exchange
from coupling.labelled import RIGID, Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.outages import (
    Admittance,
    Describe,
    Equivalent,
    FindMargins,
    FindThreats,
    MakeRows,
    Margins,
    Needs,
    Relay,
    Screen,
    Threats,
)
from coupling.protocol.rounds import Award


class Screening:
    """Its arrays by tie are for the ties of one period."""

    def __init__(self, boundary: Boundary, exchange: Exchange) -> None:
        self._boundary, self._exchange = boundary, exchange
        self.count = 0  # of screenings
        self._areas = range(len(exchange.areas))
        self._tie_count = len(boundary.ties.labels) // len(boundary.by_period)
        self._ends = boundary.ties.ends[:, : self._tie_count]  # (end, tie): the area there
        self._ties_of = [np.flatnonzero((self._ends == area).any(axis=0)) for area in self._areas]
        all_ties = np.arange(self._tie_count)
        #: By area: all ties in the order in which it knows them, with its own first.
        self._tie_order = [np.append(ties, np.setdiff1d(all_ties, ties)) for ties in self._ties_of]
        admittance = self._admittance(exchange.ask_all(Describe()))
        exchange.ask(
            [Admittance(admittance[self._ties_of[k]][:, self._tie_order[k]]) for k in self._areas]
        )

    def _admittance(self, equivalents: list[Equivalent]) -> Array:
        """(tie, tie): the flows that a source of angle in a tie drives, in MW/rad.

        Flow can go only round loops, so that each piece of an area sends out what it takes in.
        With L a basis of the loops and Z the impedance, the result is L inverse(L' Z L) L'.
        """
        susceptance = self._boundary.ties.susceptance[: self._tie_count]
        is_link, rigid = susceptance == 0, RIGID * self._boundary.ties.angle_scale
        impedance = np.diag(1 / np.where(is_link | np.isinf(susceptance), rigid, susceptance))
        balances = [np.eye(self._tie_count)[is_link]]
        for area, (ties, equivalent) in enumerate(zip(self._ties_of, equivalents, strict=True)):
            impedance[np.ix_(ties, ties)] += equivalent.impedance
            balances.append(np.zeros((equivalent.piece.max(initial=-1) + 1, self._tie_count)))
            balances[-1][equivalent.piece, ties] = np.where(self._ends[0, ties] == area, 1.0, -1.0)
        loops = linalg.null_space(np.vstack(balances)) if self._tie_count else impedance
        return loops @ np.linalg.solve(loops.T @ impedance @ loops, loops.T)

    def screen_day_ahead(self) -> None:
        self.count += 1
        self._ask_for_shifts([Screen(None)] * len(self._areas))

    def finds_rows(self, awards: list[Award]) -> bool:
        """Whether these schedules break a row that no area keeps yet."""
        self.count += 1
        self._ask_for_shifts([Screen(award) for award in awards])
        return any(needs.has_rows for needs in self._ask_for_needs(with_near=False))

    def screen_calls(self) -> dict[str, int]:
        """Have the areas find what the answers of a trial break. Gives each lost branch's area."""
        self._ask_for_shifts([Screen(None, of_calls=True)] * len(self._areas))
        self._ask_for_needs(with_near=False)
        return self._area_of_flow

    def add_rows(self, boundary: Boundary, start: Start) -> tuple[Boundary, Start]:
        """Have the areas keep the rows that the last screening broke, or came near.

        Gives the boundary and the start with the flows that those rows need.
        """
        needs = self._ask_for_needs(with_near=True)
        wanted = [(flow, area) for area in self._areas for flow in needs[area].flows]
        labels = np.array([flow for flow, _ in wanted], object)
        routes = [(self._area_of_flow[flow], area) for flow, area in wanted]
        ends = np.array(routes, int).reshape(-1, 2).T  # (sender or receiver, flow)
        day_ahead, screened = self._ask_to_relay(labels, ends)
        return boundary.with_flows(labels, ends), replace(
            start,
            day_ahead=boundary.widened(start.day_ahead, day_ahead),
            schedule=boundary.widened(start.schedule, screened),
            price=boundary.widened(start.price, 0 * screened),
        )

    def _ask_to_relay(self, labels: Array, ends: Array) -> tuple[Array, Array]:
        """(period, flow): these branches' flows, day-ahead and in the screened schedule."""
        day_ahead, screened = np.zeros((2, len(self._boundary.by_period), len(labels)))
        relays = [Relay(labels[(ends == area).any(axis=0)]) for area in self._areas]
        for area, reply in enumerate(self._exchange.ask(relays)):
            is_sent = ends[0] == area
            day_ahead[:, is_sent], screened[:, is_sent] = reply.day_ahead_mw, reply.flow_mw
        return day_ahead, screened

    def _ask_for_shifts(self, requests: list[Screen]) -> None:
        replies = self._exchange.ask(requests)
        #: (area, low or high, period, tie)
        self._shift_ranges = np.array(
            [
                np.array([shifts.low, shifts.high])[..., np.argsort(order)]
                for shifts, order in zip(replies, self._tie_order, strict=True)
            ]
        )

    def _ask_for_needs(self, with_near: bool) -> list[Needs]:
        margins = self._ask_for_margins(with_near)
        owner = np.repeat(self._areas, [len(of_area.tie) for of_area in margins])  # by margin
        threats = self._ask_which_outages_break(margins, owner)
        return self._ask_owners_to_make_rows(threats, owner)

    def _ask_for_margins(self, with_near: bool) -> list[Margins]:
        requests = []
        for area, ties in enumerate(self._ties_of):
            of_others = np.delete(self._shift_ranges, area, axis=0)[..., ties]
            requests.append(FindMargins(of_others[:, 0], of_others[:, 1], with_near))
        return self._exchange.ask(requests)

    def _ask_which_outages_break(self, margins: list[Margins], owner: Array) -> Threats:
        """All areas' threats, with the margins numbered through all areas."""
        direction = np.zeros((len(owner), self._tie_count))
        also_known_to = owner.copy()  # of a tie's margin: the area at its other end
        for area, (ties, of_area) in enumerate(zip(self._ties_of, margins, strict=True)):
            direction[np.ix_(owner == area, ties)] = of_area.direction
            also_known_to[owner == area] = np.append(self._ends[1, ties], area)[of_area.tie]
        room = np.hstack([of_area.room for of_area in margins])
        foreign = [np.flatnonzero((owner != k) & (also_known_to != k)) for k in self._areas]
        replies = self._exchange.ask(
            [
                FindThreats(direction[foreign[k]][:, self._tie_order[k]], room[:, foreign[k]])
                for k in self._areas
            ]
        )
        self._area_of_flow = {
            flow: k for k, threats in enumerate(replies) for flow in threats.lost.ravel()
        }
        return Threats(
            margin=np.concatenate(
                [foreign[k][threats.margin] for k, threats in enumerate(replies)]
            ),
            outage=np.concatenate([threats.outage for threats in replies]),
            lost=np.hstack([threats.lost for threats in replies]),
            factor=np.hstack([threats.factor for threats in replies]),
        )

    def _ask_owners_to_make_rows(self, threats: Threats, owner: Array) -> list[Needs]:
        requests = []
        for area in self._areas:
            is_hit = owner[threats.margin] == area
            margin = threats.margin[is_hit] - np.searchsorted(owner, area)
            lost, factor = threats.lost[:, is_hit], threats.factor[:, is_hit]
            requests.append(MakeRows(Threats(margin, threats.outage[is_hit], lost, factor)))
        return self._exchange.ask(requests)
