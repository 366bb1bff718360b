"""Calls between areas that keep their grids to themselves.

The areas agree on a schedule, and try it on all calls (`trials/leader.py`). The cases that fail get
rows (`trials/rows.py`), and the market's run begins again from where it is. A row that only one
area has a part in stays with that area. Any other is *shared*: the boundary gets the areas'
subtotals of it, and the mechanisms need know no more of calls than that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.coordinator.exchange import Exchange
from coupling.coordinator.outages import Screening
from coupling.coordinator.run import Round
from coupling.labelled import RIGID, Array
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.calls import EXPORT, Called, Calls, Rows, places_in_periods
from coupling.protocol.messages import Request
from coupling.protocol.options import Options
from coupling.protocol.rounds import Award
from coupling.protocol.trials import AskNeeded, Needed, SetCalls, TryCalls
from coupling.trials.leader import Leader, Tried
from coupling.trials.loops import Loops
from coupling.trials.rows import Revision, revised


@dataclass
class _Kept:
    """The rows of one kind of market, with the terms on which its last run left the shared ones."""

    rows: Rows
    subtotal_mw: Array  # (row, area but the last): what it hands on
    price: Array


class Trials:
    """It serves the markets on one load of the areas' data, each of which learns from the last."""

    def __init__(self, boundary: Boundary) -> None:
        self._plain, self._areas = boundary, len(boundary.ties.areas)
        self._leader: Leader | None = None
        self._by_kind: dict[object, _Kept] = {}

    def begin(
        self,
        exchange: Exchange,
        options: Options,
        is_secured: bool,
        is_relaxed: bool,
        closed: Array,
    ) -> None:
        """Begin a market. `closed` has calls, and the ties that they can't use."""
        self._is_secured = is_secured
        self._exchange, self._trade, self._closed = exchange, options.trade, closed
        needs = exchange.ask_all(AskNeeded())
        need_mw = np.stack([needed.mw for needed in needs], axis=-1)
        self._calls = Calls.for_needs(exchange.areas, need_mw, options.correlation)
        self._leader = self._leader or self._new_leader(needs)
        if (kind := (options.trade, is_secured, is_relaxed)) not in self._by_kind:
            rows = Rows.first(self._calls, self._leader.kinds, options.trade)
            is_free = any(needed.has_free_room for needed in needs)
            rows = rows[:0] if is_free and not any(needed.commits for needed in needs) else rows
            price = (
                options.fee * self._plain.duration_h[rows.period] * (not (is_free or is_relaxed))
            )
            self._by_kind[kind] = _Kept(rows, np.zeros((len(rows), self._areas - 1)), price)
        self._kept = self._by_kind[kind]
        self._tried: Tried | None = None

    def _ask(self, requests: Sequence[Request[Any]]) -> list[Any]:
        return self._exchange.ask(requests)

    def _new_leader(self, needs: list[Needed]) -> Leader:
        boundary, ties = self._plain, self._plain.ties
        count = len(ties.labels) // len(boundary.by_period)
        susceptance = np.nan_to_num(ties.susceptance[:count], posinf=RIGID * ties.angle_scale)
        reactance = np.divide(1, susceptance, out=0 * susceptance, where=susceptance != 0)
        loops = Loops(self._ask, ties.ends[:, :count], reactance, [each.piece for each in needs])
        subtotals = boundary.by_period[0, 2 * count :]
        senders = dict(zip(boundary.labels[subtotals], boundary.ends[0, subtotals], strict=True))
        return Leader(self._ask, loops, senders)

    def _takes_part(self, rows: Rows) -> Array:
        """(row, area)"""
        assert self._leader
        return np.asarray((rows.weights != 0) @ self._leader.takes_part[: rows.weights.shape[1]])

    def add_rows(self, boundary: Boundary, start: Start) -> tuple[Boundary, Start]:
        """Have the areas keep the rows. Gives the boundary and the start with the shared ones."""
        assert self._leader
        kept, rows = self._kept, self._kept.rows.over(len(self._leader.kinds))
        takes_part = self._takes_part(rows)
        is_shared, entry = takes_part.sum(axis=1) > 1, np.full(len(rows), -1)
        entry[is_shared] = places_in_periods(rows.period[is_shared])
        entries, requests = int(entry.max(initial=-1)) + 1, []
        for area in range(self._areas):
            is_its, ties = is_shared | takes_part[:, area], boundary.ties.of(area)[0]
            signs = np.array([1.0] * (area > 0) + [-1.0] * (area < self._areas - 1))
            call, tie = self._closed[:, np.isin(self._closed[1], ties)]
            closed = np.stack([call, np.searchsorted(ties, tie)])
            calls = self._calls.of_area(area)
            requests.append(SetCalls(calls, rows[is_its], entry[is_its], entries, signs, closed))
        self._exchange.ask(requests)
        self._shared, self._places = is_shared, (rows.period[is_shared], entry[is_shared])

        def by_entry(values: Array) -> Array:
            placed = np.zeros((len(boundary.by_period), entries, self._areas - 1), values.dtype)
            placed[self._places] = values[is_shared]
            return placed

        is_equation = rows.has_moves & rows.weights[:, self._leader.kinds <= EXPORT].any(axis=1)
        subtotal_mw, price = by_entry(kept.subtotal_mw), by_entry(kept.price[:, None])
        longer = boundary.with_calls(by_entry(is_shared[:, None]), by_entry(~is_equation[:, None]))
        return longer, replace(
            start,
            day_ahead=boundary.with_called(start.day_ahead, subtotal_mw),
            schedule=boundary.with_called(start.schedule, subtotal_mw),
            price=boundary.with_called(start.price, price),
            lower_bound=-np.inf,  # an earlier one would hold, but prove nothing of the new prices
        )

    def take_terms(self, boundary: Boundary, last: Round) -> None:
        if self._shared.any():
            entries = boundary.called[self._places]
            self._kept.subtotal_mw[self._shared] = last.sides.mean(axis=0)[entries]
            self._kept.price[self._shared] = last.price[entries].mean(axis=1)

    def finds_failures(
        self, boundary: Boundary, last: Round, awards: list[Award], screening: Screening | None
    ) -> bool:
        """Whether the schedules of these awards fail a call."""
        assert self._leader
        if not self.has_calls:
            return False
        call, period = np.nonzero(self._calls.is_real)
        rounding_mw = max(self._exchange.ask([TryCalls(award, call, period) for award in awards]))
        mismatch_mw = np.abs(last.sides[0] - last.sides[1])[boundary.called]
        tolerance_mw = rounding_mw + mismatch_mw.sum(axis=(1, 2))[period]
        screen = screening.screen_calls if screening and self._is_secured else None
        self._tried = self._leader.tried(
            call, period, self._kept.rows, tolerance_mw, self._trade, screen
        )
        self._revision = revised(self._kept.rows, self._tried)
        return len(self._revision.new) > 0

    @property
    def has_calls(self) -> bool:
        return bool(self._calls.is_real.any())

    @property
    def has_rows(self) -> bool:
        return len(self._kept.rows) > 0

    def revise(self) -> Array:
        """Take on the rows of the last trial's failures. Gives the worst's MW in each period."""
        kept, revision = self._kept, self._revision
        rows, new = kept.rows.over(revision.new.weights.shape[1]), revision.new
        is_replaced = rows.are_of(new.call, new.period) & ~revision.stays
        inherited = is_replaced @ (kept.price[:, None] * rows.weights)
        kept.rows = rows[revision.stays] + new
        kept.price = np.append(kept.price[revision.stays], (inherited * new.weights).sum(axis=1))
        kept.subtotal_mw = np.vstack([kept.subtotal_mw[revision.stays], self._handed_on(revision)])

        miss_mw = np.zeros(len(self._plain.by_period))
        np.maximum.at(miss_mw, new.period, np.abs(revision.subtotal_mw.sum(axis=1)))
        return miss_mw

    def _handed_on(self, revision: Revision) -> Array:
        """The areas that have a part in a row begin with equal shares of its margin."""
        takes_part, subtotal_mw = self._takes_part(revision.new), revision.subtotal_mw
        share = takes_part / takes_part.sum(axis=1, keepdims=True).clip(1)
        return np.cumsum(subtotal_mw - share * subtotal_mw.sum(axis=1, keepdims=True), axis=1)[
            :, :-1
        ]

    def called(self) -> Called:
        """After the market's last run. With no trial, the calls have no answers."""
        assert self._leader
        rows, ties, circulation = self._kept.rows, self._plain.ties, self._leader.circulation
        values = np.zeros((3, *self._calls.is_real.shape, circulation.shape[1]))
        if tried := self._tried:
            values[:2, tried.call, tried.period] = tried.flow_mw, tried.border_angle_rad
        by_row = (self._kept.price * self._shared)[:, None] * rows.over(len(circulation)).weights
        np.add.at(values[2], (rows.call, rows.period), by_row @ circulation)
        flow_mw, angle_rad, price = values.reshape(3, len(self._calls.labels), len(ties.labels))
        return Called(self._calls, flow_mw, angle_rad * ties.angle_scale, price / ties.angle_scale)
