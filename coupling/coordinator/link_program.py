"""One area's link rows as a part of the joint clearing.

Each row in play becomes an equation, counted from the last blend:

    the offers' shares  +  the own variables' shares  +  slack  +  give  =  room.

An own variable is a blend of a few points of its range, whose shares add up to 1. The give costs
so much that it is used only while no blend keeps the row, and so the program is always feasible.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.coordinator.link_book import LinkBook
from coupling.labelled import Array, total_by
from coupling.solver.assembly import Assembly


@dataclass(frozen=True)
class RowsInPlay:
    book: LinkBook
    rows: Array
    shares: list[tuple[Array, Array]]  # by period: places in `rows`, and (candidate, place) values
    level: Array  # in the last blend

    @property
    def all_duals(self) -> Array:
        """By row of the book. One that is out of play has none."""
        return total_by(self.rows, self.book.dual[self.rows], len(self.book.dual))


class LinkProgram:
    """`mw` and `money` are the program's units. A dual changes by at most any `cap`."""

    def __init__(self, in_play: RowsInPlay, mw: float, money: float, cap: float | None) -> None:
        self._in_play, self._book, self._money, self._cap = in_play, in_play.book, money, cap
        self._dual = in_play.book.dual[in_play.rows]
        self._points = in_play.book.points(in_play.rows, self._dual, mw)
        self._scale = np.full(len(in_play.rows), mw)

    def join(self, assembly: Assembly, block: int, norms: list[Array]) -> None:
        """`norms` are those of the area's columns in each period."""
        shares = [
            (places, values / norm[:, None])
            for (places, values), norm in zip(self._in_play.shares, norms, strict=False)
        ]
        for places, values in shares:
            self._scale[places] = np.maximum(self._scale[places], np.abs(values).max(axis=0))
        time = self._times()
        self._first_row = assembly.add_rows(self._room() / self._scale, time)
        for period, (places, values) in enumerate(shares):
            assembly.widen(period, block, self._first_row + places, values / self._scale[places])
        self._add_points(assembly)
        self._add_slacks(assembly, time)

    def _times(self) -> Array:
        """By row: just after the middle of the periods that it joins."""
        count, entries = len(self._scale), self._points.shares.tocoo()
        first, last = np.full(count, np.inf), np.zeros(count)
        period = self._book.variables.period[self._points.variable[entries.col]]
        of_variables = entries.row[period >= 0], period[period >= 0]
        of_offers = ((places, k) for k, (places, _) in enumerate(self._in_play.shares))
        for places, own in (*of_offers, of_variables):
            np.minimum.at(first, places, own)
            np.maximum.at(last, places, own)
        return (np.minimum(first, last) + last) / 2 + 0.25

    @property
    def _sides(self) -> tuple[Array, Array]:
        """By row: 1 if it has an upper limit, else -1; and whether it has a slack."""
        lower, upper = (own[self._in_play.rows] for own in (self._book.lower, self._book.upper))
        return np.where(np.isfinite(upper), 1.0, -1.0), lower < upper

    def _room(self) -> Array:
        (sign, has_slack), rows = self._sides, self._in_play.rows
        room = np.where(sign > 0, self._book.upper[rows], self._book.lower[rows])
        room = room - self._in_play.level
        is_rounding = has_slack & (-sign * room > 0) & (-sign * room < 1e-9 * self._scale)
        return np.where(is_rounding, 0.0, room)

    def _add_points(self, assembly: Assembly) -> None:
        """A point far from the last blend is scaled down, as a far offer is."""
        points, period = self._points, self._book.variables.period.clip(0)
        entries, time = points.shares.tocoo(), period[points.variable]
        shares, cost = entries.data / self._scale[entries.row], points.regret / self._money
        self._norm = np.maximum(1, cost / assembly.weight_at(time))
        np.maximum.at(self._norm, entries.col, np.abs(shares))
        first_sum = assembly.add_rows(np.ones(len(period)), period)
        rows = np.append(self._first_row + entries.row, first_sum + points.variable)
        columns = np.append(entries.col, np.arange(len(cost)))
        values = np.append(shares, np.ones(len(cost))) / self._norm[columns]
        self._first_column = assembly.add_columns((rows, columns, values), cost / self._norm, time)

    def _add_slacks(self, assembly: Assembly, time: Array) -> None:
        (sign, has_slack), dual = self._sides, self._dual
        kinds = [(has_slack, sign, -dual * sign)]
        if self._cap is not None:
            give = self._cap + np.abs(dual)
            kinds += [(np.ones(len(sign), bool), -sign, give), (~has_slack, sign, give)]
        for is_given, values, price in kinds:
            rows, cost = np.flatnonzero(is_given), price * self._scale / self._money
            entries = self._first_row + rows, np.arange(len(rows)), values[rows]
            assembly.add_columns(entries, cost[rows], time[rows])

    def values(self, x: Array) -> Array:
        """Of the area's own variables."""
        shares = x[self._first_column :][: len(self._norm)] / self._norm
        return self._book.blended(self._points, shares)

    def duals(self, y: Array) -> Array:
        duals = self._in_play.all_duals
        change = y[self._first_row :][: len(self._scale)] * self._money / self._scale
        duals[self._in_play.rows] += change
        return duals
