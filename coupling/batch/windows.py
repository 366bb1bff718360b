"""Intraday windows that roll across a stretch, for `run_series` and for each design of `compare`.

A window clears some rows as one market, and fixes the first few. The run with trade, the run
without and each design has its own `ClearingRule`, and carries its own output and charge.

- If a window fails or sheds load while a store is catching up with its schedule, the store may stay
  behind.
- If it fails, it looks no further than the rows that it fixes. Without trade it can fail for some
  areas alone, which raises no error.
- If that fails too, and it fixes several rows, the first is given up if the others can then clear.
- Otherwise the rows that its error names are given up, and those between them cleared in parts.
- If it succeeds but ends where the next rows can't begin, it is cleared again, and looks further.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Generic, TypeVar

import numpy as np

from coupling.batch.days import DayAhead, runs_of_short_rows
from coupling.batch.stretches import Span, Stretch
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons
from coupling.model.commitment import periods_held_on
from coupling.model.constraints import across_periods
from coupling.model.horizon import State, SupplyFailure, periods_bound_by, store_targets
from coupling.model.outcome import Outcome

Result = TypeVar("Result")


@dataclass(frozen=True)
class ClearingRule(Generic[Result]):
    """One way to clear a window. Both functions may raise a `CouplingError`.

    `preview` is a quicker way to see how rows would fare, if there is one.
    """

    clear: Callable[[Grid], tuple[Outcome, Result]]
    preview: Callable[[Grid], Outcome] | None = None


@dataclass(frozen=True)
class FixedRows(Generic[Result]):
    """Some rows, fixed by the market that begins with them, or given up with its error."""

    rows: range
    before: State
    after: State
    result: Result | CouplingError
    failure: SupplyFailure
    remarks: tuple[str, ...] = ()

    def with_remark(self, remark: str) -> FixedRows[Result]:
        return replace(self, remarks=(*self.remarks, remark))


def windows(horizons: Horizons, stretch: Stretch, day_ahead: DayAhead) -> Iterator[Window]:
    """A window stops short of a row that has no schedule. Such rows come one by one."""
    for first, fixed, end in stretch.spans:
        while first < fixed:
            unscheduled = (
                row for row in range(first, end) if not isinstance(day_ahead.schedule(row), dict)
            )
            stop = max(next(unscheduled, end), first + 1)
            yield Window(horizons, stretch, day_ahead, Span(first, min(fixed, stop), stop))
            first = stop


class Window:
    """Some rows as they are known at the first. Each run clears them from a state of its own."""

    def __init__(
        self, horizons: Horizons, stretch: Stretch, day_ahead: DayAhead, span: Span
    ) -> None:
        self._horizons, self._stretch, self._day_ahead = horizons, stretch, day_ahead
        self.span, self.now = span, stretch.rows.periods.time[span.first]
        self._grid_by_row: dict[int, Grid] = {}

    @property
    def rows(self) -> Profiles:
        return self._stretch.rows

    def has_schedule(self, row: int) -> bool:
        return isinstance(self._day_ahead.schedule(row), dict)

    def grid_of(self, row: int) -> Grid:
        """One row as it is known now, with its day-ahead schedule if it has one."""
        if row not in self._grid_by_row:
            schedule = self._day_ahead.schedule(row)
            columns = schedule if isinstance(schedule, dict) else {}
            self._grid_by_row[row] = self._horizons.as_known(self.rows, row, self.now, columns)
        return self._grid_by_row[row]

    def clear(self, rule: ClearingRule[Result], before: State) -> list[FixedRows[Result]]:
        """The rows that it fixes: in one part, or in several if some rows are given up."""
        first, fixed, _ = self.span
        if isinstance(error := self._day_ahead.schedule(first), CouplingError):
            return [self._failed_rows(range(first, fixed), before, error)]
        return self._clear_in_parts(rule, self.span, before)

    def _clear_in_parts(
        self, rule: ClearingRule[Result], span: Span, before: State
    ) -> list[FixedRows[Result]]:
        first, fixed, end = span
        cleared = self._clear_with_best_horizon(rule, span, before)
        if not isinstance(error := cleared.result, CouplingError) or first + 1 == fixed:
            return [cleared]
        if before.has_output:
            later = self._clear_with_best_horizon(
                rule, span._replace(first=first + 1), before.with_free_output()
            )
            if not isinstance(later.result, CouplingError):
                return [replace(cleared, rows=range(first, first + 1)), later]
        parts = list[FixedRows[Result]]()
        for rows, are_short in runs_of_short_rows(error, self.rows.periods.time[first:fixed]):
            start, stop = first + rows.start, first + rows.stop
            if are_short:
                parts.append(self._failed_rows(range(start, stop), before, error))
            else:
                part = Span(start, stop, end if stop == fixed else stop)
                parts += self._clear_in_parts(rule, part, before)
            before = parts[-1].after
        return parts

    def _clear_with_best_horizon(
        self, rule: ClearingRule[Result], span: Span, before: State
    ) -> FixedRows[Result]:
        """Look less far if the window fails, and further if its end harms the next rows."""
        cleared = self._clear_sparing_stores(rule, span, before)
        if cleared.failure.has_uncleared_areas and span.end > span.fixed:
            shorter = self._clear_sparing_stores(rule, span._replace(end=span.fixed), before)
            if isinstance(cleared.result, CouplingError):
                remark = "The window from here failed, so it looks no further than it fixes."
                return shorter.with_remark(f"{remark} {cleared.result}")
            return shorter if shorter.failure.is_less_than(cleared.failure) else cleared
        if end := self._end_of_longer_horizon(rule, span, cleared.after):
            longer = self._clear_sparing_stores(rule, span._replace(end=end), before)
            return cleared if longer.failure.has_uncleared_areas else longer
        return cleared

    def _clear_sparing_stores(
        self, rule: ClearingRule[Result], span: Span, before: State
    ) -> FixedRows[Result]:
        """Let the stores stay behind their schedules, if less load then goes unserved."""
        cleared, lenient = self._clear_once(rule, span, before), replace(before, catches_up=False)
        if not cleared.failure or not self._has_a_store_behind(span, before):
            return cleared
        spared = self._clear_once(rule, span, lenient)
        if not spared.failure.is_less_than(cleared.failure):
            return cleared
        return spared.with_remark(
            "A store that is behind its day-ahead charge stays behind, as catching up in this "
            "window would leave load unserved."
        )

    def _has_a_store_behind(self, span: Span, before: State) -> bool:
        grids, periods = self._grids(span), self.rows.periods[span.first : span.end]
        strict, lenient = (
            store_targets(grids, periods, replace(before, catches_up=catches_up))
            for catches_up in (True, False)
        )
        return not np.allclose(strict, lenient, equal_nan=True)

    def _end_of_longer_horizon(
        self, rule: ClearingRule[Result], span: Span, after: State
    ) -> int | None:
        """How far a window has to look, if the rows after it would suffer from where it ends."""
        periods = self.rows.periods[span.fixed :]
        count = periods_bound_by(after, self._scheduled_from(span.fixed), periods)
        held_on = periods_held_on(self.grid_of(span.first), after.on_h, periods.since_h)
        count = max(count, len(list(islice(self._scheduled_from(span.fixed), held_on))))
        if span.fixed + count <= span.end:
            return None
        ahead = Span(span.fixed, span.fixed + count, span.fixed + count)
        failure = self._preview(rule, ahead, after)
        if failure and self._preview(rule, ahead, after.after_a_failure()).is_less_than(failure):
            return ahead.end
        return None

    def _preview(self, rule: ClearingRule[Result], span: Span, before: State) -> SupplyFailure:
        try:
            grid = self._market(span, replace(before, catches_up=False))
            outcome = rule.preview(grid) if rule.preview else rule.clear(grid)[0]
        except CouplingError:
            return SupplyFailure.of_an_uncleared_market()
        return SupplyFailure.of(grid, outcome)

    def _clear_once(
        self, rule: ClearingRule[Result], span: Span, before: State
    ) -> FixedRows[Result]:
        rows = range(span.first, span.fixed)
        try:
            outcome, result = rule.clear(grid := self._market(span, before))
        except CouplingError as error:
            return self._failed_rows(rows, before, error)
        after = before.after(grid, outcome, len(rows) - 1)
        return FixedRows(rows, before, after, result, SupplyFailure.of(grid, outcome))

    def _market(self, span: Span, before: State) -> Grid:
        """The rows as one market, with a note of each user's constraint that joins periods."""
        grids = self._grids(span)
        periods, kept = self.rows.periods[span.first :], span.fixed - span.first
        grid = self._horizons.joined(grids, periods, before, kept)
        if self._stretch.is_one_market:
            return grid
        notes = tuple(
            f"The constraint {name!r} of area {extension.area} is not for one period at a time. "
            "It starts afresh in each day and window, so it doesn't hold over the whole run. For "
            "that, clear all periods as one market with couple."
            for extension in grid.extensions
            for name in across_periods(extension)
        )
        count = len(grids[0].notes)
        return replace(grid, notes=grid.notes[:count] + notes + grid.notes[count:])

    def _grids(self, span: Span) -> list[Grid]:
        return [self.grid_of(row) for row in range(span.first, span.end)]

    def _scheduled_from(self, first: int) -> Iterator[Grid]:
        for row in range(first, len(self.rows.periods)):
            if not self.has_schedule(row):
                return
            yield self.grid_of(row)

    def _failed_rows(self, rows: range, before: State, error: CouplingError) -> FixedRows[Result]:
        """Units are taken to have been on or off as planned, if there was a plan."""
        planned = np.array([self.grid_of(row).day_ahead_on for row in rows])
        unknown, periods = np.nan * before.p_mw, self.rows.periods[rows[0] :]
        after = before.followed_by(unknown, unknown, planned, planned, periods)
        return FixedRows(rows, before, after, error, SupplyFailure.of_an_uncleared_market())
