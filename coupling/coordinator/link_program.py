"""One area's link rows, as rows and columns of the joint clearing.

With w the weights of the area's candidates, and m the moves of its link variables:

    minimise    the net cost of m  +  the cost of the slacks and violations
    subject to  shares @ w + shares of the moves @ m + slack - violation = room
                for each row in play, and each m within its range.

Shares count from the last blend, and the room is what that blend leaves up to the row's limit.
The slack and the violation change sign for a lower limit, and an equation has no slack.

A slack costs the row's dual so far, so the program's duals are changes of the rows' duals. A
violation costs so much that it is used only while no blend keeps the row, and so the program is
always feasible. An exact clearing allows none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.coordinator.link_book import LinkBook
from coupling.coordinator.tie_clearing import OfferBook
from coupling.labelled import Array, total_by
from coupling.solver.assembly import Assembly
from coupling.tolerances import ROUNDING

Shares = tuple[Array, Array]  # some rows, and one period's (candidate, row) shares in them


@dataclass(frozen=True)
class RowsInPlay:
    """The link rows of an area that a clearing has to keep."""

    book: LinkBook
    rows: Array  # their indices in the book
    shares: list[Shares]  # by period, with the rows numbered by their place in `rows`
    level: Array  # by row in play: its value in the last blend

    @property
    def all_duals(self) -> Array:
        """By row of the book: its dual so far, or 0 if it is out of play."""
        return total_by(self.rows, self.book.dual[self.rows], len(self.book.dual))


def rows_in_play(
    links: LinkBook, books: list[OfferBook], shortlists: list[Array], size_mw: float
) -> RowsInPlay:
    """The rows that hold a link variable, or that some blend of the candidates could break.

    `books` and `shortlists` are the area's, by period.
    """
    level = links.variables.matrix @ links.values
    if not len(level):
        return RowsInPlay(links, np.zeros(0, dtype=int), [], level)
    most_fall, most_rise = np.zeros((2, len(level)))
    by_period = []
    for book, shortlist in zip(books, shortlists, strict=True):
        rows, shares = _candidate_shares(links, book, shortlist)
        level[rows] += shares[-1]  # the last candidate is the last blend
        changes = shares - shares[-1]
        most_fall[rows] += changes.min(axis=0)
        most_rise[rows] += changes.max(axis=0)
        by_period.append((rows, changes))
    could_break = (level + most_fall < links.lower) | (level + most_rise > links.upper)
    can_move = most_rise - most_fall > ROUNDING * size_mw
    has_variable = np.diff(links.variables.matrix.indptr) > 0
    in_play = (could_break & can_move) | has_variable
    place = np.cumsum(in_play) - 1
    kept = [(place[rows[in_play[rows]]], changes[:, in_play[rows]]) for rows, changes in by_period]
    return RowsInPlay(links, np.flatnonzero(in_play), kept, level[in_play])


def _candidate_shares(links: LinkBook, book: OfferBook, shortlist: Array) -> Shares:
    rows, by_offer = links.shares_of(book.numbers)
    shares = book.by_candidate(by_offer, shortlist)
    is_shared = shares.any(axis=0)
    return rows[is_shared], shares[:, is_shared]


class LinkProgram:
    """Adds an area's rows to an assembly, and reads the area's part of the solution.

    `dual_cap` limits the change of a dual, and is None in an exact clearing. Here, "by row" means
    by row in play.
    """

    def __init__(
        self, in_play: RowsInPlay, unit_mw: float, unit_cost: float, dual_cap: float | None
    ) -> None:
        self._in_play, self._book = in_play, in_play.book
        self._unit_cost, self._dual_cap = unit_cost, dual_cap
        self._moves, self._unit_mw = self._book.moves(in_play.rows, unit_mw), unit_mw
        lower, upper = self._book.lower[in_play.rows], self._book.upper[in_play.rows]
        self._limit = np.where(np.isfinite(upper), upper, lower)
        self._sign = np.where(np.isfinite(upper), 1.0, -1.0)  # of the slack
        self._has_slack = lower < upper
        self._row_scale = np.full(len(in_play.rows), unit_mw)  # by which each row is divided

    def add_to(self, assembly: Assembly, area: int, column_scales: list[Array]) -> None:
        """`column_scales` is by period: by what the area's candidates' columns were divided."""
        row_scale = self._row_scale
        by_period = [
            (rows, shares / scale[:, None])
            for (rows, shares), scale in zip(self._in_play.shares, column_scales, strict=False)
        ]
        for rows, shares in by_period:
            row_scale[rows] = np.maximum(row_scale[rows], np.abs(shares).max(axis=0))
        row_time = self._row_times()
        room = self._room() - self._moves.start_level
        self._first_row = assembly.add_rows(room / row_scale, row_time)
        for period, (rows, shares) in enumerate(by_period):
            assembly.extend_block(period, area, self._first_row + rows, shares / row_scale[rows])
        self._add_moves(assembly)
        self._add_slacks_and_violations(assembly, row_time)

    def _row_times(self) -> Array:
        """By row: just after the middle of the periods that it joins."""
        entries = self._moves.shares.tocoo()
        period = self._book.variables.period[self._moves.variable[entries.col]]
        of_variables = entries.row[period >= 0], period[period >= 0]
        of_offers = ((rows, k) for k, (rows, _) in enumerate(self._in_play.shares))
        first, last = np.full(len(self._limit), np.inf), np.zeros(len(self._limit))
        for rows, periods in (*of_offers, of_variables):
            np.minimum.at(first, rows, periods)
            np.maximum.at(last, rows, periods)
        return (np.minimum(first, last) + last) / 2 + 0.25

    def _room(self) -> Array:
        """By row. A limit that the last blend exceeds only by rounding counts as just kept."""
        room = self._limit - self._in_play.level
        excess = -self._sign * room
        is_rounding = self._has_slack & (excess > 0) & (excess < 1e-9 * self._row_scale)
        return np.where(is_rounding, 0.0, room)

    def _add_moves(self, assembly: Assembly) -> None:
        moves, variables, mw = self._moves, self._book.variables, self._unit_mw
        entries = moves.shares.tocoo()
        values = entries.data * mw / self._row_scale[entries.row]
        self._first_column = assembly.add_columns(
            (self._first_row + entries.row, entries.col, values),
            cost=moves.slope * mw / self._unit_cost,
            time=variables.period[moves.variable].clip(0),
            curvature=variables.curvature[moves.variable] * mw**2 / self._unit_cost,
            upper=moves.most_mw / mw,
        )

    def _add_slacks_and_violations(self, assembly: Assembly, row_time: Array) -> None:
        def add_columns(has_column: Array, sign: Array, price: Array) -> None:
            rows, cost = np.flatnonzero(has_column), price * self._row_scale / self._unit_cost
            entries = self._first_row + rows, np.arange(len(rows)), sign[rows]
            assembly.add_columns(entries, cost[rows], row_time[rows])

        dual = self._book.dual[self._in_play.rows]
        add_columns(self._has_slack, self._sign, -dual * self._sign)
        if self._dual_cap is not None:
            violation_price = self._dual_cap + np.abs(dual)
            add_columns(np.ones(len(dual), bool), -self._sign, violation_price)
            add_columns(~self._has_slack, self._sign, violation_price)  # an equation, the other way

    def values(self, x: Array) -> Array:
        """By link variable: its value in the whole program's solution x."""
        moves, variables, values = self._moves, self._book.variables, self._moves.start.copy()
        moved_mw = x[self._first_column :][: len(moves.variable)] * self._unit_mw
        values[moves.variable] += moves.direction * moved_mw
        return values.clip(variables.lower, variables.upper)

    def duals(self, row_dual: Array) -> Array:
        """By row of the book: its new dual, given the duals of the whole program."""
        duals, scale = self._in_play.all_duals, self._row_scale
        change = row_dual[self._first_row :][: len(scale)] * self._unit_cost / scale
        duals[self._in_play.rows] += change
        return duals
