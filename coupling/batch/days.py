"""The day-ahead markets of a stretch. Each starts where the one before ends."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from coupling.batch.stretches import Stretch
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.market.horizons import Horizons
from coupling.model.horizon import State, SupplyFailure, periods_bound_by
from coupling.results.schedules import ScheduleArrays


@dataclass(frozen=True)
class _Day:
    schedules: list[ScheduleArrays | CouplingError]  # by row
    end: State
    failure: SupplyFailure


class DayAhead:
    """A day is cleared by itself, unless it would end where the next one can't begin.

    The two are then cleared together, and the first is kept. Days are cleared when first needed.
    """

    def __init__(self, net: Grid, horizons: Horizons, stretch: Stretch, before: State) -> None:
        self._net, self._horizons, self._stretch, self._before = net, horizons, stretch, before
        self._cleared: list[_Day] = []
        self._remaining = self._clear_in_turn()

    def schedule(self, row: int) -> ScheduleArrays | CouplingError:
        """The row's schedule, or why its day has none."""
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
            if (
                today.failure.has_uncleared_areas and before.has_output
            ):  # retry with the output free
                today = self._clear(day, before := before.with_free_output())
            if day <= last_fixed and day < last_day and self._ramps_bind(today.end, day + 1):
                tomorrow = self._clear(day + 1, today.end)
                if self._is_caused_by_start(today.end, day + 1, tomorrow.failure):
                    together = self._clear(day, before, with_next=True)
                    if not together.failure.has_uncleared_areas:
                        today, tomorrow = together, None
            yield today
            before = today.end

    def _ramps_bind(self, before: State, day: int) -> bool:
        rows = self._stretch.rows_of(day)
        return periods_bound_by(before, [rows.grid_in_period(self._net, 0)], rows.periods) > 0

    def _is_caused_by_start(self, before: State, day: int, failure: SupplyFailure) -> bool:
        """Whether the day would fare better if its units could begin at any output."""
        return bool(failure) and self._clear(day, before.with_free_output()).failure.is_less_than(
            failure
        )

    def _clear(self, day: int, before: State, with_next: bool = False) -> _Day:
        hours = self._stretch.rows_of(day).periods.duration_h
        try:
            rows = self._stretch.rows_of(day, 1 + with_next)
            schedules = self._horizons.day_ahead(rows, before, len(hours))
        except CouplingError as error:
            return _Day(
                [error] * len(hours),
                before.with_free_output(),
                SupplyFailure.of_an_uncleared_market(),
            )
        p_mw = np.array([schedule["day_ahead_p_mw"] for schedule in schedules])
        end = before.followed_by(p_mw[-1], schedules[-1]["day_ahead_energy_mwh"])
        return _Day([*schedules], end, SupplyFailure.of_lost_load(self._net, hours @ p_mw))
