"""The tie clearings of all periods, solved as one program:

    minimise    the sum of the periods' objectives  +  the cost of the areas' link variables
    subject to  each period's constraints   (`tie_clearing.py`)
                each area's link rows       (`link_book.py` and `link_program.py`).

Only a shortlist of each book's offers enters the program. Link rows give an offer more dimensions
than a shortlist spans, which would make prices jump. So with link rows, the offers that would gain
at the new prices join the shortlist, and the program is solved again (column generation).
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from coupling.coordinator.link_book import LinkBook
from coupling.coordinator.link_program import LinkProgram, RowsInPlay, rows_in_play
from coupling.coordinator.tie_clearing import BasePoint, Blend, TieClearing
from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.protocol.rounds import OfferList
from coupling.solver.assembly import Assembly
from coupling.solver.backends import with_clarabel, with_piqp
from coupling.solver.blocks import BlockProgram, solve_blocks
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Point, Unbounded

_MOST_PASSES = 4  # of column generation, in one clearing
_MISSED_GAIN_SHARE = 0.1  # of a pass's gain: if unlisted offers promise more, another follows
_DUAL_CAP = 10.0  # on the change of a link row's dual, in multiples of the largest price cap

ByBook = list[list[Array]]  # by period, and then by area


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
        for clearing, blend in zip(self.periods, blends.periods, strict=True):
            for book, weights in zip(clearing.books, blend.weights, strict=True):
                book.weights = weights
        for area, links in enumerate(self._link_books):
            links.values, links.dual = blends.link_values[area], blends.link_duals[area]

    def clear(self, bases: list[BasePoint]) -> Blends | None:
        """The best blends, given each period's base point.

        With no price caps, they are the cheapest blends of all offers that leave no mismatch, or
        None if there are none.
        """
        is_exact = bases[0].price_cap is None
        shortlists = self._first_shortlists(bases, is_exact)
        passes = _MOST_PASSES if self._has_links and not is_exact else 1
        for passes_left in reversed(range(passes)):
            blends = self._clear_shortlists(shortlists, bases)
            if not (blends and passes_left and self._extend_shortlists(shortlists, blends)):
                break
        return blends

    @property
    def _has_links(self) -> bool:
        return any(len(links.lower) or len(links.values) for links in self._link_books)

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

    def _extend_shortlists(self, shortlists: ByBook, blends: Blends) -> bool:
        """Add the offers that beat every candidate. Say whether they are worth another pass."""
        gain = 0.0  # of the best candidates over the last blends
        missed_gain = 0.0  # of the best offers over the best candidates
        regrets = self._regrets(blends.prices, blends.link_duals)
        for clearing, listed, by_area in zip(self.periods, shortlists, regrets, strict=True):
            for area, (book, regret) in enumerate(zip(clearing.books, by_area, strict=True)):
                candidate_regret = book.by_candidate(regret, listed[area])
                least_regret = candidate_regret.min()
                gain = gain + candidate_regret[-1] - least_regret
                missed_gain += least_regret
                best = np.argsort(regret)[: 2 * len(book.entries) + 10]
                listed[area] = np.union1d(listed[area], best[regret[best] < least_regret])
        return missed_gain > _MISSED_GAIN_SHARE * gain

    def _clear_shortlists(self, shortlists: ByBook, bases: list[BasePoint]) -> Blends | None:
        """One pass: build the program, solve it, and read the solution."""
        in_play = [self._rows_in_play(area, shortlists) for area in range(len(self._link_books))]
        link_duals = [rows.all_duals for rows in in_play]
        regrets = self._regrets([base.price for base in bases], link_duals)
        by_period = map(TieClearing.program, self.periods, shortlists, regrets, bases)
        programs, scales = map(list, zip(*by_period, strict=True))
        if len(programs) > 1 or self._has_links:
            program, link_programs = _join(programs, scales, in_play, bases)
        else:
            program, link_programs = programs[0], []

        is_exact = bases[0].price_cap is None
        point = _solve_if_feasible(program) if is_exact else _solve_feasible(program)
        if point is None:
            return None
        x, row_dual = point
        weights = _candidate_weights(x, programs, scales)
        schedules = [base.schedule for base in bases]
        blends = list(map(TieClearing.blend, self.periods, shortlists, weights, schedules))
        return self._result(blends, _new_prices(row_dual, programs, bases), link_programs, point)

    def _rows_in_play(self, area: int, shortlists: ByBook) -> RowsInPlay:
        books = [clearing.books[area] for clearing in self.periods]
        of_area = [by_area[area] for by_area in shortlists]
        return rows_in_play(self._link_books[area], books, of_area, self._size_mw)

    def _result(
        self, blends: list[Blend], prices: list[Array], programs: list[LinkProgram], point: Point
    ) -> Blends:
        """The periods' blends and prices, with the link rows' part of the solution."""
        (x, row_dual), books = point, self._link_books
        values = [program.values(x) for program in programs] or [book.values for book in books]
        duals = [program.duals(row_dual) for program in programs] or [book.dual for book in books]
        cost = sum(blend.cost for blend in blends) + sum(map(LinkBook.cost, books, values))
        violation_mw = max(
            book.violation(self.weights(area, blends), values[area])
            for area, book in enumerate(books)
        )
        return Blends(blends, prices, values, duals, cost, violation_mw)


def _join(
    programs: list[BlockProgram], scales: ByBook, in_play: list[RowsInPlay], bases: list[BasePoint]
) -> tuple[BlockProgram, list[LinkProgram]]:
    """The periods' programs and the areas' link rows as one, in the largest unit of cost."""
    unit_costs = np.array([base.unit_cost for base in bases])
    assembly = Assembly(programs, unit_costs / unit_costs.max())
    caps = [
        base.price_cap.max(initial=base.unit_price) for base in bases if base.price_cap is not None
    ]
    dual_cap = _DUAL_CAP * max(caps) if caps else None
    links = [LinkProgram(rows, bases[0].unit_mw, unit_costs.max(), dual_cap) for rows in in_play]
    for area, link_program in enumerate(links):
        link_program.add_to(assembly, area, [by_area[area] for by_area in scales])
    return assembly.program(), links


def _candidate_weights(x: Array, programs: list[BlockProgram], scales: ByBook) -> ByBook:
    """Each book's part of the solution x, with the scaling of its columns undone."""
    weights, first_column = [], 0
    for program, by_area in zip(programs, scales, strict=True):
        parts = np.split(x[first_column:], np.cumsum([len(scale) for scale in by_area]))[:-1]
        weights.append([part / scale for part, scale in zip(parts, by_area, strict=True)])
        first_column += program.block_width
    return weights


def _new_prices(
    row_dual: Array, programs: list[BlockProgram], bases: list[BasePoint]
) -> list[Array]:
    """By period: the base point's prices, plus the duals of the entries' rows."""
    prices, first_row, unit_cost = [], 0, max(base.unit_cost for base in bases)
    for program, base in zip(programs, bases, strict=True):
        change = row_dual[first_row : first_row + len(base.price)] * unit_cost / base.unit_cost
        prices.append(base.price + change * base.unit_price)
        first_row += len(program.right_side)
    return prices


def _solve_if_feasible(program: BlockProgram) -> Point | None:
    if point := solve_blocks(program):
        return point
    general = program.as_program()
    try:
        solution = Solver(general.matrix, 1.0).solve(general)
    except (NoSolution, Unbounded, SolverError):
        return None
    return solution.x, solution.row_dual


def _solve_feasible(program: BlockProgram) -> Point:
    """For a program that is known to have an optimum, so that any other verdict is a failure."""
    if point := solve_blocks(program):
        return point
    general = program.as_program()
    for backend in (with_piqp, with_clarabel):
        with suppress(NoSolution, Unbounded):
            if (point := backend(general)) and np.isfinite(np.append(*point)).all():
                return point
    raise SolverError("No solver could clear the ties. Try mechanism='admm'.")
