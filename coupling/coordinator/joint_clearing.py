"""The tie clearings of all periods, solved as one program:

    minimise    the sum of the periods' objectives  +  the cost of the areas' link variables
    subject to  each period's constraints   (`tie_clearing.py`)
                each area's link rows       (`link_book.py` and `link_program.py`).

Only a shortlist of each book's offers enters the program. A shortlist may leave the prices free in
some direction, and they would jump. So the program is first solved roughly. If unlisted offers
would gain much at those prices, they join the shortlists for another pass (column generation).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.coordinator.joint_program import ByBook, JointProgram
from coupling.coordinator.link_book import LinkBook
from coupling.coordinator.link_program import RowsInPlay, rows_in_play
from coupling.coordinator.tie_clearing import BasePoint, Blend, TieClearing
from coupling.labelled import Array
from coupling.protocol.rounds import OfferList
from coupling.solver.program import Point

_MOST_PASSES = 4  # of column generation, in one clearing
#: With more entries than this, a pass costs more than a round. Early rounds then take only two.
_MANY_ENTRIES, _EARLY_ROUNDS = 60, 12
_ADDED_PER_ENTRY = 1  # offers that a pass adds to a shortlist, for each entry of its area
_MISSED_GAIN_SHARE = 0.1  # of a pass's gain: if unlisted offers promise more, another follows


@dataclass(frozen=True)
class Blends:
    """The result of a joint clearing."""

    periods: list[Blend]
    prices: list[Array]  # by period, and then by entry
    link_values: list[Array]  # by area, and then by link variable
    link_duals: list[Array]  # by area, and then by link row
    cost: float
    violation_mw: float  # the largest, of any link row


class JointClearing:
    def __init__(self, periods: list[TieClearing], size_mw: float) -> None:
        self.periods, self._size_mw = periods, size_mw
        self._link_books = [LinkBook() for _ in periods[0].books]  # by area
        self._offer_counts = [0] * len(self._link_books)  # by area, over all periods
        self._rounds = 0

    def add(self, area: int, offers: OfferList, entry_weight: Array) -> None:
        """Enter an area's new offers. `entry_weight` is `Run.weight` for one period's entries."""
        period_of_offer = np.repeat(np.arange(len(offers.counts)), offers.counts)
        for period, clearing in enumerate(self.periods):
            book, in_period = clearing.books[area], np.flatnonzero(period_of_offer == period)
            boundary = offers.boundary[in_period] * entry_weight[book.entries]
            book.add(boundary, offers.cost[in_period], self._offer_counts[area] + in_period)
        self._offer_counts[area] += len(offers.cost)
        if offers.links is not None:
            self._link_books[area].add(offers.links)

    def weights(self, area: int, blends: list[Blend]) -> Array:
        """The weights of an area's offers of all periods, in the order in which it made them."""
        weights = np.zeros(self._offer_counts[area])
        for clearing, blend in zip(self.periods, blends, strict=True):
            in_period = blend.weights[area]  # the book may have grown since
            weights[clearing.books[area].numbers[: len(in_period)]] = in_period
        return weights

    def adopt(self, blends: Blends) -> None:
        """Make these the last blends, from which the next clearing counts."""
        self._rounds += 1
        for clearing, blend in zip(self.periods, blends.periods, strict=True):
            for book, weights in zip(clearing.books, blend.weights, strict=True):
                book.weights = weights
        for area, links in enumerate(self._link_books):
            links.values, links.dual = blends.link_values[area], blends.link_duals[area]

    def is_out_of_reach(self, unit_mw: float) -> bool:
        """Whether a clearing in this unit can't move some link variable to one of its limits."""
        return any(book.is_wide(unit_mw) for book in self._link_books)

    def clear(self, bases: list[BasePoint], looks_further: bool = True) -> Blends | None:
        """The best blends, given each period's base point.

        With no price caps, they are the cheapest blends of all offers that leave no mismatch, or
        None if there are none. Unless it `looks_further`, it keeps to the first shortlists.
        """
        is_exact = bases[0].price_cap is None
        shortlists = self._first_shortlists(bases, is_exact)
        program = self._program(shortlists, bases)
        is_dear = len(bases[0].price) > _MANY_ENTRIES
        passes = 2 if is_dear and self._rounds < _EARLY_ROUNDS else _MOST_PASSES
        for _ in range(passes - 1 if looks_further and not is_exact else 0):
            duals = program.rough_duals()
            longer = duals and self._extended(shortlists, *duals)
            if not longer:
                break
            shortlists, program = longer, self._program(longer, bases)
        point = program.exact_solution() if is_exact else program.solution()
        return point and self._result(program, shortlists, point)

    def _regrets(self, prices: list[Array], link_duals: list[Array]) -> ByBook:
        """The regret of each offer, given prices by period and duals by area."""
        link_revenues = [
            dual @ self._link_books[area].shares if len(dual) else np.zeros(count)
            for area, (dual, count) in enumerate(zip(link_duals, self._offer_counts, strict=True))
        ]
        return [
            [book.regret(price, link_revenues[area]) for area, book in enumerate(clearing.books)]
            for clearing, price in zip(self.periods, prices, strict=True)
        ]

    def _first_shortlists(self, bases: list[BasePoint], with_all_offers: bool) -> ByBook:
        link_duals = [links.dual for links in self._link_books]
        regrets = self._regrets([base.price for base in bases], link_duals)
        return [
            [
                np.arange(len(regret)) if with_all_offers else book.shortlist(regret)
                for book, regret in zip(clearing.books, by_area, strict=True)
            ]
            for clearing, by_area in zip(self.periods, regrets, strict=True)
        ]

    def _extended(
        self, shortlists: ByBook, prices: list[Array], link_duals: list[Array]
    ) -> ByBook | None:
        """With the offers that promise most at these prices, if they are worth another pass."""
        gain = 0.0  # of the best candidates over the last blends
        missed_gain = 0.0  # of the best offers over the best candidates
        regrets, longer = self._regrets(prices, link_duals), [list(old) for old in shortlists]
        for clearing, listed, by_area in zip(self.periods, longer, regrets, strict=True):
            for area, (book, regret) in enumerate(zip(clearing.books, by_area, strict=True)):
                candidate_regret = book.by_candidate(regret, listed[area])
                least_regret = candidate_regret.min()
                gain = gain + candidate_regret[-1] - least_regret
                missed_gain += least_regret
                listed[area] = book.extended(listed[area], regret, _ADDED_PER_ENTRY)
        return longer if missed_gain > _MISSED_GAIN_SHARE * gain else None

    def _program(self, shortlists: ByBook, bases: list[BasePoint]) -> JointProgram:
        in_play = [self._rows_in_play(area, shortlists) for area in range(len(self._link_books))]
        link_duals = [rows.all_duals for rows in in_play]
        regrets = self._regrets([base.price for base in bases], link_duals)
        by_period = map(TieClearing.program, self.periods, shortlists, regrets, bases)
        programs, scales = map(list, zip(*by_period, strict=True))
        return JointProgram(programs, scales, in_play, bases)

    def _rows_in_play(self, area: int, shortlists: ByBook) -> RowsInPlay:
        books = [clearing.books[area] for clearing in self.periods]
        of_area = [by_area[area] for by_area in shortlists]
        return rows_in_play(self._link_books[area], books, of_area, self._size_mw)

    def _result(self, program: JointProgram, shortlists: ByBook, point: Point) -> Blends:
        (weights, values), (prices, duals) = program.values(point[0]), program.duals(point[1])
        schedules, books = [base.schedule for base in program.bases], self._link_books
        blends = list(map(TieClearing.blend, self.periods, shortlists, weights, schedules))
        cost = sum(blend.cost for blend in blends) + sum(map(LinkBook.cost, books, values))
        violation_mw = max(
            book.violation(self.weights(area, blends), values[area])
            for area, book in enumerate(books)
        )
        return Blends(blends, prices, values, duals, cost, violation_mw)
