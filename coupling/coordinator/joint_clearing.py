"""All periods' tie clearings as one program, joined by the link rows that the areas have told."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from coupling.coordinator.link_book import LinkBook
from coupling.coordinator.link_program import LinkProgram, RowsInPlay
from coupling.coordinator.tie_clearing import Blend, Origin, TieClearing
from coupling.errors import SolverError
from coupling.labelled import Array
from coupling.protocol.rounds import OfferList
from coupling.solver.assembly import Assembly
from coupling.solver.backends import with_clarabel, with_piqp
from coupling.solver.blocks import BlockProgram, solve_blocks
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Unbounded

_PASSES = 4  # of a clearing, each with the offers that the last one's prices called for
_MISSED = 0.1  # of a clearing's gain: what the offers that it left out may promise
_DUAL_CAP = 10.0  # in the largest caps on a price

ByBook = list[list[Array]]  # by period, and then by area


@dataclass(frozen=True)
class Blends:
    """A blend for each period, and by area its own variables and the duals of its link rows."""

    periods: list[Blend]
    prices: list[Array]
    values: list[Array]
    duals: list[Array]
    cost: float
    violation_mw: float  # of any link row


class JointClearing:
    def __init__(self, periods: list[TieClearing], size_mw: float) -> None:
        self.periods, self._size_mw = periods, size_mw
        self._links = [LinkBook() for _ in periods[0].books]
        self._counts = [0] * len(self._links)  # of each area's offers

    def add(self, area: int, bids: OfferList, weight: Array) -> None:
        """`weight` is that of a period's entries."""
        period = np.repeat(np.arange(len(bids.counts)), bids.counts)
        for k, clearing in enumerate(self.periods):
            book, own = clearing.books[area], np.flatnonzero(period == k)
            book.add(
                bids.boundary[own] * weight[book.entries], bids.cost[own], self._counts[area] + own
            )
        self._counts[area] += len(bids.cost)
        if bids.links is not None:
            self._links[area].add(bids.links)

    def weights(self, area: int, blends: list[Blend]) -> Array:
        """Of all of an area's offers."""
        weights = np.zeros(self._counts[area])
        for clearing, blend in zip(self.periods, blends, strict=True):
            own = blend.weights[area]  # there may have been more offers since
            weights[clearing.books[area].numbers[: len(own)]] = own
        return weights

    def adopt(self, blends: Blends) -> None:
        for clearing, blend in zip(self.periods, blends.periods, strict=True):
            for book, weights in zip(clearing.books, blend.weights, strict=True):
                book.weights = weights
        for links, values, dual in zip(self._links, blends.values, blends.duals, strict=True):
            links.values, links.dual = values, dual

    @property
    def _has_links(self) -> bool:
        return any(len(book.lower) or len(book.values) for book in self._links)

    def clear(self, origins: list[Origin]) -> Blends | None:
        """The best blends. With no caps: the cheapest of all offers with no mismatch, if any.

        Links give an offer more dimensions than a shortlist spans, and prices would then jump. So
        the list grows by the offers that would gain at the new prices.
        """
        prices, duals = [own.price for own in origins], [book.dual for book in self._links]
        is_exact = origins[0].cap is None
        chosen = [
            [
                np.arange(len(own)) if is_exact else book.shortlist(own)
                for book, own in zip(clearing.books, by_area, strict=True)
            ]
            for clearing, by_area in zip(self.periods, self._regrets(prices, duals), strict=True)
        ]
        for passes_left in reversed(range(_PASSES if self._has_links and not is_exact else 1)):
            blends = self._on(chosen, origins)
            if not (blends and passes_left and self._widened(chosen, blends)):
                break
        return blends

    def _widened(self, chosen: ByBook, blends: Blends) -> bool:
        """Add the offers that beat all chosen ones. Say whether they are worth another pass."""
        gain, missed = 0.0, 0.0
        regrets = self._regrets(blends.prices, blends.duals)
        for clearing, offers, by_area in zip(self.periods, chosen, regrets, strict=True):
            for area, (book, regret) in enumerate(zip(clearing.books, by_area, strict=True)):
                listed = book.candidates(regret, offers[area])
                gain, missed = gain + listed[-1] - listed.min(), missed + listed.min()
                best = np.argsort(regret)[: 2 * len(book.entries) + 10]
                offers[area] = np.union1d(offers[area], best[regret[best] < listed.min()])
        return missed > _MISSED * gain

    def _regrets(self, prices: list[Array], duals: list[Array]) -> ByBook:
        earned = [
            dual @ book.shares if len(dual) else np.zeros(count)
            for book, dual, count in zip(self._links, duals, self._counts, strict=True)
        ]
        return [
            [book.regret(price, own) for book, own in zip(clearing.books, earned, strict=True)]
            for clearing, price in zip(self.periods, prices, strict=True)
        ]

    def _on(self, chosen: ByBook, origins: list[Origin]) -> Blends | None:
        rows = [self._in_play(area, chosen) for area in range(len(self._links))]
        regrets = self._regrets([own.price for own in origins], [own.all_duals for own in rows])
        parts, norms = zip(
            *map(TieClearing.program, self.periods, chosen, regrets, origins), strict=True
        )
        money = np.array([origin.mw * origin.price_level for origin in origins])
        program, links = parts[0], []
        if len(parts) > 1 or self._has_links:
            assembly = Assembly(parts, money / money.max())
            caps = [own.cap.max(initial=own.price_level) for own in origins if own.cap is not None]
            cap = _DUAL_CAP * max(caps) if caps else None
            for area, own in enumerate(rows):
                links.append(LinkProgram(own, origins[0].mw, money.max(), cap))
                links[-1].join(assembly, area, [by_area[area] for by_area in norms])
            program = assembly.program()
        if (point := _exactly(program) if origins[0].cap is None else _solve(program)) is None:
            return None
        (x, y), blends, prices, column, row = point, [], [], 0, 0
        for k, (clearing, origin) in enumerate(zip(self.periods, origins, strict=True)):
            own_x = np.split(x[column:], np.cumsum([len(norm) for norm in norms[k]]))
            shares = [own / norm for own, norm in zip(own_x, norms[k], strict=False)]
            blends.append(clearing.blend(chosen[k], shares, origin.schedule))
            change = y[row : row + len(origin.price)] * money.max() / money[k]
            prices.append(origin.price + change * origin.price_level)
            column += sum(len(values) for _, values in parts[k].blocks)
            row += len(parts[k].right)
        values = [own.values(x) for own in links] or [book.values for book in self._links]
        duals = [own.duals(y) for own in links] or [book.dual for book in self._links]
        cost = sum(blend.cost for blend in blends) + sum(map(LinkBook.cost, self._links, values))
        violations = [
            book.violation(self.weights(area, blends), values[area]) if len(book.lower) else 0.0
            for area, book in enumerate(self._links)
        ]
        return Blends(blends, prices, values, duals, cost, max(violations))

    def _in_play(self, area: int, chosen: ByBook) -> RowsInPlay:
        """The area's rows that the chosen offers could break."""
        links = self._links[area]
        level, shares = links.variables.matrix @ links.values, []
        reach = np.zeros((2, len(level)))
        for clearing, offers in zip(self.periods, chosen, strict=True) if len(level) else ():
            book = clearing.books[area]
            wanted = np.union1d(offers[area], np.flatnonzero(book.weights))
            own = links.shares[:, book.numbers[wanted]]
            rows, place = np.unique(own.indices, return_inverse=True)
            dense = np.zeros((len(book.numbers), len(rows)))
            dense[np.repeat(wanted, np.diff(own.indptr)), place] = own.data
            values = book.candidates(dense, offers[area])
            level[rows] += values[-1]
            shares.append((rows, values := values - values[-1]))
            reach[:, rows] += values.min(axis=0), values.max(axis=0)
        could_break = (level + reach[0] < links.lower) | (level + reach[1] > links.upper)
        is_moved = reach[1] - reach[0] > 1e-10 * self._size_mw
        in_play = (could_break & is_moved) | (np.diff(links.variables.matrix.indptr) > 0)
        place = np.cumsum(in_play) - 1
        kept = [(place[rows[in_play[rows]]], values[:, in_play[rows]]) for rows, values in shares]
        return RowsInPlay(links, np.flatnonzero(in_play), kept, level[in_play])


def _exactly(program: BlockProgram) -> tuple[Array, Array] | None:
    if point := solve_blocks(program):
        return point
    general = program.as_program()
    try:
        found = Solver(general.matrix, 1.0).solve(general)
    except (NoSolution, Unbounded, SolverError):
        return None
    return found.x, found.row_dual


def _solve(program: BlockProgram) -> tuple[Array, Array]:
    if point := solve_blocks(program):
        return point
    general = program.as_program()
    for backend in (with_piqp, with_clarabel):
        with suppress(NoSolution, Unbounded):  # it always has a solution, so these are failures too
            if (point := backend(general)) and np.isfinite(np.append(*point)).all():
                return point
    raise SolverError("No solver could clear the ties. Try mechanism='admm'.")
