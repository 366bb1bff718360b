"""Intraday windows that roll across a stretch, for `run_series` and for each design of `compare`.

A window clears some rows as one market, and fixes the first few. The run with trade, the run
without and each rival design is a `Player`, which carries its own output and charge.

- If a window fails or sheds load while a store is catching up with its schedule, the store may stay
  behind.
- If it fails, it looks no further than the rows that it fixes. Without trade it can fail for some
  areas alone, which raises no error.
- If that fails too, and it fixes several rows, the first is given up if the others can then clear.
- If it succeeds but ends where the next rows can't begin, it is cleared again, and looks further.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from coupling.batch.days import DayAhead
from coupling.batch.stretches import Span, Stretch
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons
from coupling.model.constraints import across_periods
from coupling.model.horizon import Harm, State, periods_bound_by, store_targets
from coupling.model.outcome import Outcome

Result = TypeVar("Result")


@dataclass(frozen=True)
class Player(Generic[Result]):
    """One way to clear a window. Both functions may raise a `CouplingError`.

    `rehearse` is a quicker way to see how rows would fare, if there is one.
    """

    clear: Callable[[Grid], tuple[Outcome, Result]]
    rehearse: Callable[[Grid], Outcome] | None = None


@dataclass(frozen=True)
class FixedRows(Generic[Result]):
    """Some rows, fixed by the market that begins with them, or given up with its error."""

    rows: range
    before: State
    after: State
    result: Result | CouplingError
    harm: Harm
    remarks: tuple[str, ...] = ()

    def remarking(self, remark: str) -> FixedRows[Result]:
        return replace(self, remarks=(*self.remarks, remark))


def windows(horizons: Horizons, stretch: Stretch, day_ahead: DayAhead) -> Iterator[Window]:
    """A window stops short of a day that has no schedule. Such a day's rows come one by one."""
    for first, fixed, end in stretch.spans:
        while first < fixed:
            lacking = (k for k in range(first, end) if not isinstance(day_ahead.schedule(k), dict))
            stop = max(next(lacking, end), first + 1)
            yield Window(horizons, stretch, day_ahead, Span(first, min(fixed, stop), stop))
            first = stop


class Window:
    """Every player enters it from a state of its own, and knows what was issued by its start."""

    def __init__(
        self, horizons: Horizons, stretch: Stretch, day_ahead: DayAhead, span: Span
    ) -> None:
        self._horizons, self._stretch, self._day_ahead = horizons, stretch, day_ahead
        self.span, self.now = span, stretch.rows.periods.time[span.first]
        self._known: dict[int, Grid] = {}

    @property
    def rows(self) -> Profiles:
        return self._stretch.rows

    def has_schedule(self, row: int) -> bool:
        return isinstance(self._day_ahead.schedule(row), dict)

    def grid_of(self, row: int) -> Grid:
        """One row as it is known now, with its day-ahead schedule if it has one."""
        if row not in self._known:
            schedule = self._day_ahead.schedule(row)
            columns = schedule if isinstance(schedule, dict) else {}
            self._known[row] = self._horizons.as_known(self.rows, row, self.now, columns)
        return self._known[row]

    def play(self, player: Player[Result], before: State) -> list[FixedRows[Result]]:
        """One step for all the rows that it fixes, or two if the first row is given up."""
        first, fixed, _ = self.span
        if isinstance(error := self._day_ahead.schedule(first), CouplingError):
            return [_failure(range(first, fixed), before, error)]
        step = self._best(player, self.span, before)
        if isinstance(step.result, CouplingError) and first + 1 < fixed and before.has_output:
            later = self._best(player, self.span._replace(first=first + 1), before.idle())
            if not isinstance(later.result, CouplingError):
                return [replace(step, rows=range(first, first + 1)), later]
        return [step]

    def _best(self, player: Player[Result], span: Span, before: State) -> FixedRows[Result]:
        step = self._forgiving(player, span, before)
        if step.harm.has_failed and span.end > span.fixed:
            shorter = self._forgiving(player, span._replace(end=span.fixed), before)
            if isinstance(step.result, CouplingError):
                remark = "The window from here failed, so it looks no further than it fixes."
                return shorter.remarking(f"{remark} {step.result}")
            return shorter if shorter.harm.is_less_than(step.harm) else step
        if end := self._end_that_makes_way(player, span, step.after):
            longer = self._forgiving(player, span._replace(end=end), before)
            return step if longer.harm.has_failed else longer
        return step

    def _forgiving(self, player: Player[Result], span: Span, before: State) -> FixedRows[Result]:
        step, lenient = self._attempt(player, span, before), replace(before, catches_up=False)
        if not step.harm or not self._has_a_store_behind(span, before):
            return step
        forgiven = self._attempt(player, span, lenient)
        if not forgiven.harm.is_less_than(step.harm):
            return step
        return forgiven.remarking(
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

    def _end_that_makes_way(self, player: Player[Result], span: Span, after: State) -> int | None:
        """How far a window has to look, if the rows after it would suffer from where it ends."""
        periods = self.rows.periods[span.fixed :]
        count = periods_bound_by(after, self._scheduled_from(span.fixed), periods)
        if span.fixed + count <= span.end:
            return None
        ahead = Span(span.fixed, span.fixed + count, span.fixed + count)
        harm = self._rehearsal(player, ahead, after)
        if harm and self._rehearsal(player, ahead, after.idle()).is_less_than(harm):
            return ahead.end
        return None

    def _rehearsal(self, player: Player[Result], span: Span, before: State) -> Harm:
        try:
            grid = self._market(span, replace(before, catches_up=False))
            outcome = player.rehearse(grid) if player.rehearse else player.clear(grid)[0]
        except CouplingError:
            return Harm.of_a_failure()
        return Harm.of(grid, outcome)

    def _attempt(self, player: Player[Result], span: Span, before: State) -> FixedRows[Result]:
        rows = range(span.first, span.fixed)
        try:
            outcome, result = player.clear(grid := self._market(span, before))
        except CouplingError as error:
            return _failure(rows, before, error)
        after = before.after(grid, outcome, len(rows) - 1)
        return FixedRows(rows, before, after, result, Harm.of(grid, outcome))

    def _market(self, span: Span, before: State) -> Grid:
        grids = self._grids(span)
        grid = self._horizons.joined(grids, self.rows.periods[span.first :], before)
        if self._stretch.is_one_market:
            return grid
        renewed = tuple(
            f"The constraint {name!r} of area {extension.area} is not for one period at a time. "
            "It starts afresh in each day and window, so it doesn't hold over the whole run. For "
            "that, clear all periods as one market with couple."
            for extension in grid.extensions
            for name in across_periods(extension)
        )
        count = len(grids[0].notes)
        return replace(grid, notes=grid.notes[:count] + renewed + grid.notes[count:])

    def _grids(self, span: Span) -> list[Grid]:
        return [self.grid_of(row) for row in range(span.first, span.end)]

    def _scheduled_from(self, first: int) -> Iterator[Grid]:
        for row in range(first, len(self.rows.periods)):
            if not self.has_schedule(row):
                return
            yield self.grid_of(row)


def _failure(rows: range, before: State, error: CouplingError) -> FixedRows[Result]:
    return FixedRows(rows, before, before.idle(), error, Harm.of_a_failure())
