"""The day-ahead markets of a stretch. Each starts where the one before ends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from coupling.batch.stretches import Stretch
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import Array, fingerprint
from coupling.market.horizons import DayAheadRule, Horizons
from coupling.model.commitment import SAME_H
from coupling.model.horizon import State, SupplyFailure, periods_bound_by
from coupling.results.schedules import ScheduleArrays


@dataclass(frozen=True)
class _Day:
    schedules: list[ScheduleArrays | CouplingError]  # by row
    end: State
    failure: SupplyFailure
    has_looked_ahead: bool = False


def runs_of_short_rows(error: CouplingError, times: Array) -> Iterator[tuple[range, bool]]:
    """Rows on end, and whether an error names them as infeasible. If it names none, all count."""
    is_short, first = np.isin(times, [time for time, _ in getattr(error, "by_period", ())]), 0
    for are_short, run in groupby(is_short | ~is_short.any()):
        yield range(first, first := first + len(list(run))), bool(are_short)


class DayAhead:
    """A day is cleared by itself, unless it would end where the next one can't begin.

    The two are then cleared together, and the first is kept. A market that commits units always
    looks into the next day, or they would stop each evening. Days are cleared when first needed.

    A window may look into the next day, whose market the next stretch then needs too. That takes it
    from `cleared_days`, under this market's `number`. After a restart it clears it again instead.
    """

    def __init__(
        self,
        net: Grid,
        horizons: Horizons,
        stretch: Stretch,
        before: State,
        rule: DayAheadRule | None = None,
        number: int = 0,
    ) -> None:
        self._rule = rule
        self._kept = stretch.cleared_days.get(number, {})  # by the stretch before
        self._to_keep = stretch.cleared_days[number] = dict[bytes, _Day]()
        self._net, self._horizons, self._stretch, self._before = net, horizons, stretch, before
        self._cleared: list[_Day] = []
        self._remaining = self._clear_in_turn()

    def schedule(self, row: int) -> ScheduleArrays | CouplingError:
        """The row's schedule, or why it has none."""
        day = self._stretch.day_of(row)
        return self._day(day).schedules[row - self._stretch.days[day]]

    def state_for_next_stretch(self) -> State:
        day = self._stretch.day_of(self._stretch.spans[-1].fixed)
        return self._day(day - 1).end if day else self._before

    def _day(self, day: int) -> _Day:
        while len(self._cleared) <= day:
            self._cleared.append(next(self._remaining))
        return self._cleared[day]

    def _clear_in_turn(self) -> Iterator[_Day]:
        stretch, before, tomorrow = self._stretch, self._before, None
        last_day = len(stretch.days) - 2
        # Days after this one are provisional: the stretch that fixes their rows clears them again.
        last_fixed = stretch.day_of(stretch.spans[-1].fixed - 1)
        for day in range(last_day + 1):
            today, tomorrow = tomorrow or self._clear(day, before), None
            has_next = day <= last_fixed and day < last_day and not today.has_looked_ahead
            if (
                today.failure.has_uncleared_areas and before.has_output
            ):  # retry with the output free
                today = self._clear(day, before := before.with_free_output())
            if has_next and self._ramps_bind(today.end, day + 1):
                tomorrow = self._clear(day + 1, today.end)
                if self._is_caused_by_start(today.end, day + 1, tomorrow.failure):
                    together = self._clear(day, before, with_next=True)
                    if not together.failure.has_uncleared_areas:
                        today, tomorrow = together, None
            yield (today := self._in_parts(stretch.rows_of(day), before, today))
            before = today.end

    def _in_parts(self, rows: Profiles, before: State, whole: _Day) -> _Day:
        """If only some rows make a market infeasible, those before and after them are cleared."""
        if not isinstance(error := whole.schedules[0], CouplingError):
            return whole
        schedules: list[ScheduleArrays | CouplingError] = []
        for run, are_short in runs_of_short_rows(error, rows.periods.time):
            part, count = rows.part(run.start, len(run)), len(run)
            cleared = _Day([error] * count, before.after_a_failure(), whole.failure)
            if not are_short:
                cleared = self._in_parts(part, before, self._clear_rows(part, count, before))
            schedules, before = schedules + cleared.schedules, cleared.end
        return _Day(schedules, before, whole.failure)

    def _ramps_bind(self, before: State, day: int) -> bool:
        rows = self._stretch.rows_of(day)
        return periods_bound_by(before, [rows.grid_in_period(self._net, 0)], rows.periods) > 0

    def _is_caused_by_start(self, before: State, day: int, failure: SupplyFailure) -> bool:
        """Whether the day would fare better if its units could begin at any output."""
        return bool(failure) and self._clear(day, before.with_free_output()).failure.is_less_than(
            failure
        )

    def _clear(self, day: int, before: State, with_next: bool = False) -> _Day:
        rows, count = self._stretch.rows_of(day, 1 + with_next), np.diff(self._stretch.days)[day]
        if not with_next and (ahead := self._rows_to_look_ahead(day)):
            longer = self._stretch.rows.part(self._stretch.days[day], count + ahead)
            if not (cleared := self._clear_rows(longer, count, before)).failure.has_uncleared_areas:
                return replace(cleared, has_looked_ahead=True)
        return self._clear_rows(rows, count, before)

    def _rows_to_look_ahead(self, day: int) -> int:
        if not self._net.committable.any() or day + 2 >= len(self._stretch.days):
            return 0
        hours = self._stretch.rows_of(day + 1).periods.duration_h
        return int((np.cumsum(hours) - hours < self._net.commitment.look_ahead_h - SAME_H).sum())

    def _clear_rows(self, rows: Profiles, count: int, before: State) -> _Day:
        """One market for all these rows, of which the first `count` make the day."""
        if not self._horizons.repeats_day_ahead:
            return self._clear_anew(rows, count, before)
        state = np.broadcast_arrays(*vars(before).values())
        key = fingerprint([rows.periods.time, np.array(count), *state])
        self._to_keep[key] = self._kept.get(key) or self._clear_anew(rows, count, before)
        return self._to_keep[key]

    def _clear_anew(self, rows: Profiles, count: int, before: State) -> _Day:
        try:
            schedules = self._horizons.day_ahead(rows, before, count, self._rule)
        except CouplingError as error:
            failure = SupplyFailure.of_an_uncleared_market()
            return _Day([error] * count, before.after_a_failure(), failure)
        p_mw, on = (
            np.array([schedule[name] for schedule in schedules])
            for name in ("day_ahead_p_mw", "day_ahead_on")
        )
        end = before.followed_by(
            p_mw[-1], schedules[-1]["day_ahead_energy_mwh"], on, on, rows.periods
        )
        mwh = rows.periods.duration_h[:count] @ p_mw
        return _Day([*schedules], end, SupplyFailure.of_lost_load(self._net, mwh))
