"""A search for the best commitment of all areas, in which each area branches on its own units.

It is branch and price (Barnhart and others, Operations Research 46, 1998). At given prices each
area makes a *bid*: its best schedule for all periods, with whole units. What the areas then pay
together is a bound, as in `approach.py`. The next prices come from the duals of

    minimise    cost.x + centre.m + radius * |m|
    subject to  from-sides - to-sides + shifts of angles + m = 0    in the blend x of the bids
                each area's weights x >= 0 add up to 1.

So they lie within the radius of the centre, which is the prices of the best bound. The radius grows
until the program's value is halfway from that bound to the best schedule's cost (a level method).
If the sides meet below that, and each area's blend has one commitment, that is a better schedule.
If they meet but a blend mixes a state, its area splits its commitments by that one, and the search
goes on in each *part*. It ends when every part's bound is near the best schedule's cost.

Until there is a schedule, only the mismatch counts.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.run import NoAgreement, Run
from coupling.labelled import Array, incidence
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.messages import Reply, Request
from coupling.protocol.turns import AskBid, Recall, Split
from coupling.solver.growing import GrowingProgram
from coupling.tolerances import AGREEMENT

_FIRST_RADIUS = 0.01  # in price levels
_WIDENING = 1.5
_REACH = 50.0  # in a run's usual boxes, so that the flows of any schedule lie within it
#: Once there is a schedule: the rounds, and those times the boundary's entries, as larger rounds
#: take longer. By a clock, the search would not repeat.
_MOST_ROUNDS, _MOST_WORK = 3000, 80_000


@dataclass(order=True)
class _Part:
    bound: float
    price: Array = field(compare=False)  # by entry: those that gave the bound
    splits: Array = field(compare=False)  # (split, 3): the area, and then as in `AskBid`


class _Blend(NamedTuple):
    weights: Array  # by bid
    cost: float
    mismatch_mw: float
    value: float  # of the objective
    price: Array


class _Bids:
    """All areas' bids, in the program at the top. It has each weight in MW."""

    def __init__(self, run: Run) -> None:
        self._run, self.area, self._cost = run, np.zeros(0, int), np.zeros(0)
        (count,), areas, by_period = run.weight.shape, len(run.area_entries), run.boundary.by_period
        shifts = sparse.kron(sparse.eye_array(len(by_period)), run.shifts)
        rows = incidence(by_period.ravel(), count + areas)
        self._program = GrowingProgram(np.repeat([0.0, run.size_mw], [count, areas]))
        mismatch = sparse.eye_array(count + areas, count)
        self._program.add(sparse.hstack([mismatch, -mismatch, rows @ shifts]))
        self._lower = np.repeat([0.0, -np.inf], [2 * count, shifts.shape[1]])

    def add(self, area: int, boundary: Array, cost: float) -> None:
        run, (entries, side, _) = self._run, self._run.area_entries[area]
        column = np.zeros(len(run.weight) + len(run.area_entries))
        column[entries], column[len(run.weight) + area] = boundary * (1 - 2 * side) / run.size_mw, 1
        self._program.add(column[:, None])
        self.area, self._cost = np.append(self.area, area), np.append(self._cost, cost)

    def blend(self, in_part: Array, cost_weight: float, centre: Array, radius: float) -> _Blend:
        run, first, weight = self._run, len(self._lower), np.tile(self._run.weight, 2)
        cost = np.append(np.zeros(first), cost_weight * self._cost / run.size_mw)
        cost[: len(weight)] = np.append(centre, -centre) + radius * weight
        lower = np.append(self._lower, np.zeros(len(in_part)))
        upper = np.where(np.append(np.ones(first, bool), in_part), np.inf, 0.0)
        unit = run.price_level if cost_weight else 1.0
        x, dual = self._program.solve(cost / unit, lower, upper)
        weights, mismatch_mw = (
            x[first:].clip(0) * in_part / run.size_mw,
            float(x[: len(weight)] @ weight),
        )
        return _Blend(
            weights, weights @ self._cost, mismatch_mw, float(cost @ x), unit * dual[: len(centre)]
        )


class Branching:
    """It looks for a cost below `known_cost`, which may be inf, until it has proved `gap`.

    With an infinite gap it takes any schedule. The areas keep commitments under the numbers after
    `last_number`.
    """

    def __init__(
        self,
        known_cost: float,
        gap: float,
        time_limit_s: float,
        last_number: int,
        report: Callable[[str], None],
    ) -> None:
        self._known_cost, self._gap, self._number = known_cost, gap, last_number
        self._time_limit_s, self._report = time_limit_s, report
        self.rounds, self.bound, self.hit_time_limit = 0, -np.inf, False
        self.found: int | None = None  # the number of the best commitment

    def choose(self, boundary: Boundary, start: Start, exchange: Exchange) -> None:
        """Give the areas the best commitment for the outages and calls that they have rows for.

        Raises `NoAgreement` if there is none below the known cost.
        """
        self._run = run = Run(boundary, start, exchange)
        run.reach_mw *= _REACH
        self._bids, self._radius = _Bids(run), _FIRST_RADIUS * run.price_level
        self._tolerance_mw = AGREEMENT * run.size_mw
        self._cost, self.found, no_splits = self._known_cost, None, np.zeros((0, 3), int)
        if np.isinf(self._cost):
            self._search(_Part(0.0, 0 * start.price, no_splits))
        if np.isfinite(self._cost + self._gap):
            self.bound = max(self.bound, self._search(_Part(-np.inf, start.price, no_splits)))
        if self.found is None:
            raise NoAgreement("No commitment does better.")
        exchange.ask_all(Recall(self.found))

    def _search(self, whole: _Part) -> float:
        """Gives a bound. It dives into the likelier halves, and then takes the lowest bound."""
        self._counts_cost, waiting, bound = bool(np.isfinite(self._cost)), [whole], np.inf
        while waiting and not self._must_end:
            part = heapq.heappop(waiting)
            self._report(f"searching the areas' commitments, round {self.rounds + 1}")
            while halves := self._halves(part):
                part = halves[0]
                heapq.heappush(waiting, halves[1])
            bound = min(bound, part.bound)
        return min([bound, *(part.bound for part in waiting)])

    @property
    def _must_end(self) -> bool:
        if not self._counts_cost:
            return self.found is not None
        work = self.rounds * len(self._run.weight)
        return self.hit_time_limit or self.rounds >= _MOST_ROUNDS or work >= _MOST_WORK

    @property
    def _allowed(self) -> float:
        """By how much a part's bound may lie below the best cost, or below the tolerance."""
        if not self._counts_cost:
            return self._tolerance_mw / 2
        return self._gap * self._run.cost_scale(self._cost)

    def _is_done(self, part: _Part) -> bool:
        best = self._cost if self._counts_cost else self._tolerance_mw
        return self._must_end or part.bound >= best - self._allowed

    def _halves(self, part: _Part) -> list[_Part]:
        """Raise the part's bound until it is done, or has to be split."""
        price, in_part = part.price, None
        while not self._is_done(part):
            in_part = self._ask_for_bids(part, price, in_part)
            while not self._is_done(part):
                blend, is_promising = self._blend(part, in_part)
                if not is_promising:
                    price = blend.price
                    break
                if halves := self._split(part, blend):
                    return halves
                self._cost, self.found = blend.cost, self._number
        return []

    def _blend(self, part: _Part, in_part: Array) -> tuple[_Blend, bool]:
        """Also gives whether its sides meet below the level."""
        if not self._counts_cost:
            blend = self._bids.blend(in_part, 0.0, 0 * part.price, 1.0)
            return blend, blend.mismatch_mw <= self._tolerance_mw
        level = (part.bound + self._cost) / 2
        self._radius = max(self._radius / _WIDENING**2, AGREEMENT * self._run.price_level)
        while True:
            blend = self._bids.blend(in_part, 1.0, part.price, self._radius)
            if blend.value >= level or blend.mismatch_mw <= self._tolerance_mw:
                return blend, blend.value < level and blend.cost < self._cost
            self._radius *= _WIDENING

    def _split(self, part: _Part, blend: _Blend) -> list[_Part]:
        """No halves if the blend has one commitment."""
        self._number += 1
        by_area = (blend.weights[self._bids.area == k] for k in range(len(self._run.area_entries)))
        shares = self._ask(
            [Split(np.flatnonzero(x), x[x > 0] / x.sum(), self._number) for x in by_area]
        )
        halves = np.array(
            [[np.argmax(shares), self._number, side] for side in (0, 1)] * any(shares)
        )
        return [replace(part, splits=np.vstack([part.splits, half])) for half in halves]

    def _ask_for_bids(self, part: _Part, price: Array, in_part: Array | None) -> Array:
        """Raise the part's bound, to inf if an area has no bid. Gives which bids are in it."""
        run, bids, count = self._run, self._bids, len(self._run.area_entries)
        queries = run.bound_queries(price, run.start.schedule, 1.0 * self._counts_cost)
        unknown = np.full(len(bids.area), in_part is None)
        replies = self._ask(
            [
                AskBid(
                    query,
                    splits=part.splits[part.splits[:, 0] == area, 1:],
                    earlier=np.flatnonzero(unknown[bids.area == area]),
                    allowed_gap=self._allowed / (4 * count),
                    time_limit_s=self._time_limit_s / count,
                )
                for area, query in enumerate(queries)
            ]
        )
        bound = sum(bid.bound if bid else np.inf for bid in replies)
        if bound > part.bound:
            part.bound, part.price = bound, run.without_shifts(price)
        in_part, owner = ~unknown if in_part is None else in_part, bids.area
        for area, bid in enumerate(replies):
            if bid:
                in_part[unknown & (owner == area)] = bid.in_part
                bids.add(area, bid.boundary, bid.cost)
                self.hit_time_limit |= bid.hit_time_limit
        return np.append(in_part, np.ones(len(bids.area) - len(owner), bool))

    def _ask(self, requests: Sequence[Request[Reply]]) -> list[Reply]:
        self.rounds += 1
        return self._run.exchange.ask(requests)
