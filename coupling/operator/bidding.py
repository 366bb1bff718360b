"""An area's part in one run of a mechanism: its quotes, its offers and its shares of a bound."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import LARGEST, Array
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.market import AreaMarket, Response, area_entries, entry_groups, objective_on
from coupling.operator.offering import Disclosure, Moves
from coupling.protocol.newton import Direct, Directed, Linearise, Linearised
from coupling.protocol.rounds import Ask, Award, BoundQuery, OfferList, Probe, Quote
from coupling.protocol.terms import Terms
from coupling.solver.barrier import Barrier
from coupling.solver.program import Unbounded

_WIDENINGS, _WIDENING_FACTOR = 3, 100.0  # how often, and by how much, a box that binds is widened


@dataclass
class History:
    """What an area's result says of the rounds."""

    reliability_prices: list[float] = field(default_factory=list)
    costs: list[float] = field(default_factory=list)  # of its own schedule, unless it made offers
    solves: int = 0


@dataclass(frozen=True)
class _Bound:
    """An area's share of a bound."""

    response: Response | None = None  # in the narrowest box that has one
    value: float = np.nan  # no schedule in the last box does better
    holds: bool = False  # whether none outside the box does either


class Bidder:
    def __init__(self, market: AreaMarket, history: History) -> None:
        self.market, self._history = market, history
        self._entries = area_entries(market.grid)
        self.groups = entry_groups(market.grid, market.groups)
        self._last: Response | None = None
        self._barrier: Barrier | None = None
        self._offers: list[tuple[int, sparse.csr_array]] = []  # each batch with its period
        self._disclosure: Disclosure | None = None

    def _solve(self, terms: Terms) -> Response | None:
        self._history.solves += 1
        return self.market.solve(terms)

    def _bound(self, query: BoundQuery) -> _Bound:
        """The least value of the query's terms, with the boundary kept in a box round the target.

        The problem is convex. So the value holds without the box if the response lies inside it,
        or if a wider box does no better.
        """
        terms, market, bound = query.terms, self.market, _Bound()
        for reach in query.reach * _WIDENING_FACTOR ** np.arange(1 + _WIDENINGS)[:, None]:
            low, high = np.clip(
                [terms.target - reach, terms.target + reach], terms.lower, terms.upper
            )
            is_boxed = (low > terms.lower) | (high < terms.upper)
            try:
                response = self._solve(replace(terms, lower=low, upper=high))
            except SolverError:
                break
            except Unbounded:
                if bound.response is None:
                    raise
                break  # the box has grown so wide that it counts as none
            if response is None and is_boxed.any():
                continue
            if response is None:
                break
            boundary = market.boundary(response.schedule)
            objective = objective_on(terms, boundary, market.cost(response.schedule))
            if bound.value - objective <= query.flat_slope * reach.min(initial=LARGEST):
                return replace(bound, holds=True)
            is_inside = (np.abs(boundary - terms.target) * is_boxed < 0.99 * reach).all()
            bound = _Bound(bound.response or response, objective - response.gap, is_inside)
            if is_inside:
                break
        return bound

    def quote(self, request: Ask) -> Quote | None:
        """Respond to the terms, and move the area's running schedule a step towards that."""
        response, market, history = self._solve(request.terms), self.market, self._history
        if response is None:
            return None
        last, step = self._last or response, request.step
        self._last = Response(
            last.schedule + step * (response.schedule - last.schedule),
            last.duals + step * (response.duals - last.duals),
        )
        history.reliability_prices.append(market.prices(self._last.duals)[1])
        history.costs.append(market.cost(self._last.schedule))
        boundary = market.boundary(response.schedule)
        if request.with_prices:
            inner_ends = market.grid.tie_nodes.max(axis=0)
            return Quote(boundary, None, market.prices(response.duals)[0][inner_ends])
        if request.query is None:
            return Quote(boundary, history.costs[-1])
        bound = self._bound(request.query)
        return Quote(boundary, history.costs[-1], None, bound.value, bound.holds)

    def linearise(self, request: Linearise) -> Linearised | None:
        """Move the area's running schedule along its way through the interior of its limits."""
        market, terms, mw = self.market, request.terms, self.market.grid.typical_mw
        assert isinstance(market, BuiltInMarket)
        if barrier := self._barrier:
            barrier.advance(*request.lengths)
        else:
            program = market.model.program_on(replace(terms, price=0 * terms.price))
            price = float(np.abs(program.cost).max()) or 1.0
            barrier = self._barrier = Barrier(program, market.model.boundary_columns, mw, price)
        self._history.solves += 1
        self._history.reliability_prices.append(0.0)  # with options it has none
        try:
            slopes = barrier.linearise(terms.price)
        except RuntimeError:
            return None
        x, row_dual, column_dual, _ = vars(barrier.solution).values()
        self._last = Response(x, np.append(row_dual, column_dual))
        drift, gaps = barrier.drift(0.0), barrier.point.room * barrier.point.z
        if not np.abs(np.concatenate([x, drift, gaps, slopes.ravel()])).max() < LARGEST**2:
            return None
        bound = self._bound(request.query) if request.query else _Bound()
        return Linearised(
            boundary=market.boundary(x),
            cost=market.cost(x),
            drift=drift,
            slopes=slopes,
            gap=gaps.sum(),
            mean_gap=gaps.mean(),
            infeasibility=barrier.infeasibility / mw,
            bound=bound.value if bound.holds else -np.inf,
        )

    def direct(self, request: Direct) -> Directed:
        assert self._barrier
        lengths = self._barrier.direct(request.price_change, request.target)
        return Directed(lengths, np.array([self._barrier.drift(target) for target in (0, 1)]))

    def offer(self, request: Probe) -> OfferList:
        """Offer the responses to the queries, to the terms, and to the moved targets."""
        market, bounds = self.market, [self._bound(query) for query in request.queries]
        responses = [bound.response for bound in bounds if bound.response]
        moves, centre = Moves(request, self.groups, self._entries), None
        # Each batch has, for each period, schedules by (offer, value).
        batches = [[x[None] for x in market.by_period(response.schedule)] for response in responses]
        try:
            centre, probed = market.probe(request.terms, moves)
            if any(map(len, probed)):
                batches.append(probed)
        except SolverError:
            if not responses and not self._offers:  # there is nothing to go on with
                raise
        self._last = centre or self._last or next(iter(responses), None)
        self._history.solves += 1 + moves.count
        self._history.reliability_prices.append(
            market.prices(centre.duals)[1] if centre else np.nan
        )
        periods, entries = self._entries.shape
        values, holds = np.reshape([[bound.value, bound.holds] for bound in bounds], (-1, 2)).T
        without_offers = OfferList(
            np.zeros((0, entries)), np.zeros(0), np.zeros(periods, int), values, holds > 0
        )
        by_period = [np.vstack(schedules) for schedules in zip(*batches, strict=True)]
        return self._with_offers(without_offers, by_period) if batches else without_offers

    def _with_offers(self, reply: OfferList, by_period: list[Array]) -> OfferList:
        """The offers that each period's schedules make, without those that repeat another."""
        market, typical_mw = self.market, self.market.grid.typical_mw
        if self._disclosure is None and market.linking:
            self._disclosure = Disclosure(market.linking, [x[0] for x in by_period], typical_mw)
        boundaries, costs, link_shares = [], [], []
        for period, (model, x) in enumerate(zip(market.periods, by_period, strict=True)):
            boundary, cost = model.boundary(x), model.cost(x)
            shares = self._disclosure.shares(period, x) if self._disclosure else x[:, :0]
            distinct = _distinct(np.hstack([boundary, shares]) / typical_mw, cost)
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
        blends: dict[int, Array] = {}
        for period, packed in self._offers:
            batch_weights, weights = np.split(weights, [packed.shape[0]])
            if batch_weights.any():
                is_used = batch_weights > 0
                blends[period] = blends.get(period, 0) + batch_weights[is_used] @ packed[is_used]
        by_period = [
            model.unpacked(blends[period]) for period, model in enumerate(self.market.periods)
        ]
        return Response(self.market.join_periods(by_period, award.link_values), last.duals)


def _distinct(quantities: Array, cost: Array) -> list[int]:
    """One position for each set of offers that are alike after rounding. Each offer is a row."""
    rounded = np.column_stack([np.round(quantities, 9), cost.astype(np.float32)])
    return list({row.tobytes(): k for k, row in enumerate(rounded)}.values())
