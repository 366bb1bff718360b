"""An area's part in one run of a mechanism: its quotes, its offers and its shares of a bound."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import LARGEST, Array
from coupling.operator.market import AreaMarket, Response, own_entries, value
from coupling.operator.offering import Disclosure, Moves
from coupling.protocol.rounds import Ask, Award, BoundQuery, OfferList, Probe, Quote
from coupling.protocol.terms import Terms

_WIDENINGS, _WIDER = 3, 100.0  # of a box that an answer touches


@dataclass
class History:
    """What an area's result says of the rounds."""

    reliability_prices: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)  # of its own schedule, unless it made offers
    solves: int = 0


@dataclass(frozen=True)
class _Bound:
    """A response to a query, a value that none in its box beats, and whether any other does."""

    response: Response | None = None
    value: float = np.nan
    holds: bool = False


class Bidder:
    """`tick` is called between solves, to show progress or to end the work by raising."""

    def __init__(self, market: AreaMarket, history: History, tick: Callable[[], None]) -> None:
        self.market, self._history, self._tick = market, history, tick
        self._entries, ties = own_entries(market.grid), len(market.groups)
        self.groups = np.full(self._entries.size, -1)  # by entry
        self.groups[ties : 2 * ties] = market.groups
        self._last: Response | None = None
        self._offers: list[tuple[int, sparse.csr_array]] = []  # each batch with its period
        self._disclosure: Disclosure | None = None

    def _solve(self, terms: Terms) -> Response | None:
        self._tick()
        self._history.solves += 1
        return self.market.solve(terms)

    def _bound(self, query: BoundQuery) -> _Bound:
        """By convexity a box doesn't bind if the answer is inside, or a wider one is no better."""
        terms, market, bound = query.terms, self.market, _Bound()
        for reach in query.reach * _WIDER ** np.arange(1 + _WIDENINGS)[:, None]:
            low, high = np.clip(
                [terms.target - reach, terms.target + reach], terms.lower, terms.upper
            )
            has_wall = (low > terms.lower) | (high < terms.upper)
            try:
                found = self._solve(replace(terms, lower=low, upper=high))
            except SolverError:
                break
            if found is None and has_wall.any():
                continue
            if found is None:
                break
            boundary = market.boundary(found.schedule)
            reached = value(terms, boundary, market.cost(found.schedule))
            if bound.value - reached <= query.flat_slope * reach.min(initial=LARGEST):
                return replace(bound, holds=True)
            is_inside = (np.abs(boundary - terms.target) * has_wall < 0.99 * reach).all()
            bound = _Bound(bound.response or found, reached - found.slack, is_inside)
            if is_inside:
                break
        return bound

    def quote(self, request: Ask) -> Quote | None:
        found, market, history = self._solve(request.terms), self.market, self._history
        if found is None:
            return None
        last, step = self._last or found, request.step
        self._last = Response(
            last.schedule + step * (found.schedule - last.schedule),
            last.duals + step * (found.duals - last.duals),
        )
        history.reliability_prices.append(market.prices(self._last.duals)[1])
        history.costs.append(market.cost(self._last.schedule))
        boundary = market.boundary(found.schedule)
        if request.with_prices:
            own_ends = market.grid.tie_nodes.max(axis=0)
            return Quote(boundary, None, market.prices(found.duals)[0][own_ends])
        if request.query is None:
            return Quote(boundary, history.costs[-1])
        bound = self._bound(request.query)
        return Quote(boundary, history.costs[-1], None, bound.value, bound.holds)

    def offer(self, request: Probe) -> OfferList:
        market, bounds = self.market, [self._bound(query) for query in request.queries]
        responses = [bound.response for bound in bounds if bound.response]
        moves, middle = Moves(request, self.groups, self._entries), None
        batches = [[x[None] for x in market.by_period(found.schedule)] for found in responses]
        try:
            middle, probed = market.probe(request.terms, moves, self._tick)
            batches += [probed] * any(map(len, probed))
        except SolverError:
            if not responses and not self._offers:  # there is nothing to go on with
                raise
        self._last = middle or self._last or next(iter(responses), None)
        self._history.solves += 1 + moves.count
        self._history.reliability_prices.append(
            market.prices(middle.duals)[1] if middle else np.nan
        )
        periods, entries = self._entries.shape
        values, hold = np.reshape([[bound.value, bound.holds] for bound in bounds], (-1, 2)).T
        empty = OfferList(
            np.zeros((0, entries)), np.zeros(0), np.zeros(periods, int), values, hold > 0
        )
        by_period = [np.vstack(schedules) for schedules in zip(*batches, strict=True)]
        return self._with_offers(empty, by_period) if batches else empty

    def _with_offers(self, reply: OfferList, by_period: list[Array]) -> OfferList:
        """The offers that each period's schedules make, without those that repeat another."""
        market, typical_mw = self.market, self.market.grid.typical_mw
        if self._disclosure is None and market.linking:
            self._disclosure = Disclosure(market.linking, [x[0] for x in by_period], typical_mw)
        boundaries, costs, link_shares = [], [], []
        for period, (model, x) in enumerate(zip(market.periods, by_period, strict=True)):
            boundary, cost = model.boundary(x), model.cost(x)
            shares = self._disclosure.shares(period, x) if self._disclosure else x[:, :0]
            rounded = np.round(np.hstack([boundary, shares]) / typical_mw, 9)
            rounded = np.column_stack([rounded, cost.astype(np.float32)])
            distinct = list({row.tobytes(): k for k, row in enumerate(rounded)}.values())
            self._offers.append((period, model.packed(x[distinct])))
            boundaries.append(boundary[distinct])
            costs.append(cost[distinct])
            link_shares.append(shares[distinct])
        return replace(
            reply,
            boundary=np.vstack(boundaries),
            cost=np.concatenate(costs),
            counts=np.array([len(cost) for cost in costs]),
            links=self._disclosure.add(link_shares) if self._disclosure else None,
        )

    def awarded(self, award: Award, terms: Terms | None = None) -> Response:
        """The schedule of an award, with the duals of a response to these terms, or of the last."""
        last = (self._solve(terms) if terms else None) or self._last
        assert last is not None, "there is an award only after every area has answered"
        if (weights := award.weights) is None:
            return last
        sums: dict[int, Array] = {}
        for period, packed in self._offers:
            taken, weights = np.split(weights, [packed.shape[0]])
            if taken.any():
                sums[period] = sums.get(period, 0) + taken[taken > 0] @ packed[taken > 0]
        by_period = [model.unpacked(sums[k]) for k, model in enumerate(self.market.periods)]
        return Response(self.market.joined(by_period, award.link_values), last.duals)
