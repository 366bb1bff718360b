"""An area's side of a run. It is built from the area's own data, and replies to messages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from coupling.areas.linked_markets import area_market
from coupling.areas.markets import Solved, value
from coupling.areas.messages import (
    Admittance,
    Ask,
    Bids,
    Close,
    Describe,
    Exact,
    Margins,
    Open,
    Opening,
    Probe,
    Quote,
    Relay,
    Request,
    Screen,
    Threats,
    ToScreen,
    Weigh,
)
from coupling.areas.offering import Disclosure, Moves
from coupling.areas.screening import Screener
from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import LARGEST, Array, typical, weighted_median
from coupling.model.boundary import entries_by_period
from coupling.model.compiled import Compiled
from coupling.model.outcome import Outcome
from coupling.model.protocol import MarketFactory, Terms

_WIDENINGS, _WIDER = 3, 100.0  # of a box that an answer touches


@dataclass(frozen=True)
class Report:
    """An area's result, for the dataset. No mechanism reads it."""

    outcome: Outcome
    boundary: Array
    groups: Array  # by tie, as in the opening
    pieces: Array  # by node, in the same numbers
    reliability_prices: Array  # by round
    costs: Array  # by round, of its own schedule; empty if it only made offers
    solves: int


@dataclass(frozen=True)
class _Least:
    """An answer to an `Exact`, a value that none in the box beats, and whether any other does."""

    answer: Solved | None = None
    value: float = np.nan
    holds: bool = False


class Participant:
    """`tick` is called between solves, to show progress or to end the work by raising."""

    def __init__(
        self,
        data: Grid,
        factory: MarketFactory | None,
        with_tolls: bool,
        built: Compiled | None = None,
        tick: Callable[[], None] = lambda: None,
    ) -> None:
        self._market, self._tick = area_market(data, factory, with_tolls, built), tick
        self._forget_history()

    def _begin(self) -> None:
        """New rows of security make a run begin again, perhaps on a longer boundary."""
        self._by_period, groups = entries_by_period(self._market.grid), self._market.groups
        self._groups = np.full(self._by_period.size, -1)
        self._groups[len(groups) : 2 * len(groups)] = groups
        self._current: Solved | None = None
        self._offers: list[tuple[int, sparse.csr_array]] = []  # each with its period
        self._disclosure: Disclosure | None = None

    def _forget_history(self) -> None:
        self._reliability_prices: list[float] = []
        self._costs: list[float] = []
        self._solves = 0

    def update(self, data: Grid) -> None:
        """Take the next market on the same network."""
        self._market.update(data)
        self._forget_history()

    def reply(self, request: Request) -> object:
        match request:
            case Open():
                self._begin()
                sizes = map(_coarse, _magnitudes(self._market.grid))
                return Opening(*sizes, self._groups)  # type: ignore[call-arg,arg-type]
            case Ask():
                return self._quote(request)
            case Probe():
                return self._bid(request)
            case Close():
                return self._close(request)
        return self._screen(request)

    def _screen(self, request: ToScreen) -> object:
        match request:
            case Describe():
                self._screener = Screener(self._market.grid)
                return self._screener.equivalent()
            case Admittance():
                self._screener.connect(request)
                return None
            case Screen(is_day_ahead=True):
                return self._screener.shifts(self._market.grid.day_ahead_flow_mw)
            case Screen():
                assert self._current, "a schedule is screened only after every area has answered"
                schedule = self._schedule(request, self._current)
                return self._screener.shifts(
                    self._market.outcome(schedule, self._current.duals).flow_mw
                )
            case Weigh():
                return self._screener.margins(request)
            case Margins():
                return self._screener.threats(request)
            case Threats():
                return self._screener.needs(request)
            case Relay():
                relayed = self._screener.relay(request)
                self._market.update(self._screener.grid)
                return relayed

    def _solve(self, terms: Terms) -> Solved | None:
        self._tick()
        self._solves += 1
        return self._market.solve(terms)

    def _least(self, request: Exact) -> _Least:
        """By convexity a box doesn't bind if the answer is inside, or a wider one is no better."""
        terms, market, least = request.terms, self._market, _Least()
        for reach in request.reach * _WIDER ** np.arange(1 + _WIDENINGS)[:, None]:
            low, high = (
                np.clip(terms.target + way * reach, terms.lower, terms.upper) for way in (-1, 1)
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
            w = market.boundary(found.schedule)
            reached = value(terms, w, float(market.cost(found.schedule)))
            away = np.abs(w - terms.target) * has_wall
            if least.value - reached <= request.flat * reach.min(initial=LARGEST):
                return replace(least, holds=True)
            least = _Least(
                least.answer or found, reached - found.slack, (away < 0.99 * reach).all()
            )
            if least.holds:
                break
        return least

    def _quote(self, request: Ask) -> Quote | None:
        found, market = self._solve(request.terms), self._market
        if found is None:
            return None
        last, step = self._current or found, request.step
        self._current = Solved(
            last.schedule + step * (found.schedule - last.schedule),
            last.duals + step * (found.duals - last.duals),
        )
        self._reliability_prices.append(market.prices(self._current.duals)[1])
        self._costs.append(float(market.cost(self._current.schedule)))
        boundary = market.boundary(found.schedule)
        if request.with_prices:
            return Quote(
                boundary, None, market.prices(found.duals)[0][market.grid.tie_nodes.max(axis=0)]
            )
        if request.test is None:
            return Quote(boundary, self._costs[-1])
        test = self._least(request.test)
        return Quote(boundary, self._costs[-1], None, test.value, test.holds)

    def _bid(self, request: Probe) -> Bids:
        market, exact = self._market, [self._least(each) for each in request.exact]
        answers = [each.answer for each in exact if each.answer]
        moves, middle = Moves(request, self._groups, self._by_period), None
        found = [[part[None] for part in market.sliced(each.schedule)] for each in answers]
        try:
            middle, probed = market.probe(request.terms, moves, self._tick)
            found += [probed] * any(map(len, probed))
        except SolverError:
            if not answers and not self._offers:  # there is nothing to go on with
                raise
        self._solves += 1 + moves.count
        self._current = middle or self._current or next(iter(answers), None)
        self._reliability_prices.append(market.prices(middle.duals)[1] if middle else np.nan)
        values, hold = np.reshape([[each.value, each.holds] for each in exact], (-1, 2)).T
        if not found:
            return Bids(np.zeros((0, self._by_period.shape[1])), np.zeros(0), values, hold > 0)
        return self._offered([np.vstack(own) for own in zip(*found, strict=True)], values, hold > 0)

    def _offered(self, schedules: list[Array], values: Array, hold: Array) -> Bids:
        """The offers that each period's schedules make, without those that repeat another."""
        market, mw, parts = self._market, self._market.grid.typical_mw, []
        if self._disclosure is None and market.linking:
            self._disclosure = Disclosure(market.linking, [own[0] for own in schedules], mw)
        for k, (period, made) in enumerate(zip(market.periods, schedules, strict=True)):
            boundary, cost = period.boundary(made), period.cost(made)
            shares = self._disclosure.shares(k, made) if self._disclosure else made[:, :0]
            rounded = np.round(np.hstack([boundary, shares]) / mw, 9)
            rounded = np.column_stack([rounded, cost.astype(np.float32)])
            distinct = list({row.tobytes(): k for k, row in enumerate(rounded)}.values())
            self._offers.append((k, period.packed(made[distinct])))
            parts.append((boundary[distinct], cost[distinct], shares[distinct]))
        boundaries, costs, all_shares = zip(*parts, strict=True)
        bids = Bids(np.vstack(boundaries), np.concatenate(costs), values, hold)
        if self._disclosure is None:
            return bids
        of_period = np.repeat(np.arange(len(costs)), list(map(len, costs)))
        return replace(bids, period=of_period, links=self._disclosure.add(all_shares))

    def _schedule(self, request: Close | Screen, last: Solved) -> Array:
        """A blend of the offers, or with no weights the last answer."""
        if (weights := request.weights) is None:
            return last.schedule
        periods, sums, own = self._market.periods, dict[int, Any](), request.own
        for period, packed in self._offers:
            taken, weights = np.split(weights, [packed.shape[0]])
            if taken.any():
                sums[period] = sums.get(period, 0) + taken[taken > 0] @ packed[taken > 0]
        return self._market.joined([each.unpacked(sums[k]) for k, each in enumerate(periods)], own)

    def _close(self, request: Close) -> Report:
        market, final = self._market, self._current
        if request.terms is not None:
            final = self._solve(request.terms) or final
        assert final is not None, "a run closes only after every area has answered"
        schedule, self._offers = self._schedule(request, final), []
        return Report(
            market.outcome(schedule, final.duals),
            market.boundary(schedule),
            market.groups,
            market.grid.pieces,
            np.array(self._reliability_prices),
            np.array(self._costs),
            self._solves,
        )


def _magnitudes(n: Grid) -> tuple[float, ...]:
    """Those of an `Opening`. An idle unit plays no part in the size or the price level."""
    p = n.day_ahead_p_mw
    size = np.abs(n.demand_mw).sum() - p[p < 0].sum()
    marginal = np.abs(n.marginal_costs(p, np.zeros(len(n.branch)))[: len(p)])
    producing = (p > 1e-6 * n.typical_mw) & (marginal > 0)
    level = weighted_median(marginal[producing], p[producing])
    is_inner = (n.start >= 0) & (n.end >= 0)
    size, idle = (size or np.abs(p).sum()) / n.period_count, 0.0 if level else n.least_price
    return size, level, idle, typical(n.susceptance[is_inner], 0.0)


def _coarse(size: float) -> float:
    return float(2 ** np.round(np.log2(size))) if size > 0 else 0.0
