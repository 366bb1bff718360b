"""From times on a clock to instants, across the days on which the clocks change."""

from __future__ import annotations

import re
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from coupling.errors import Faults
from coupling.files.moments import Complain, Moment
from coupling.files.time_columns import Stamps
from coupling.labelled import Array, area_key

_HOUR = pd.Timedelta(hours=1)
_REPEATED_HOUR_TAG = "DST"  # ERCOT's mark on the second of two hours with the same name
_ENDING_HINT = "If each time is the end of its period, pass hour_ending=True (--hour-ending)"


class Clock:
    """A column of times in one zone, or in none. `wall` is what the clock showed."""

    def __init__(self, moments: list[Moment], zone: str | None, complain: Complain) -> None:
        self.zone, self.complain = zone, complain
        starts = [moment.start for moment in moments]
        self._tags = np.array([moment.tag for moment in moments])
        self.wall = _on_the_wall(starts)
        has_zone = np.array([start.tzinfo is not None for start in starts])
        if has_zone.any() != has_zone.all():
            row = int((has_zone != has_zone[0]).argmax())
            raise complain(row, "only some times have a zone. Give it for all or none")
        self._given_utc = _in_utc(starts) if has_zone.all() else None
        self.has_zone = bool(zone or has_zone.all())
        names = {str(start.tzinfo) for start in starts}
        common_name = names.pop() if len(names) == 1 else ""
        self.zone_name = zone or (
            common_name if "/" in common_name or common_name.startswith("UTC") else "UTC"
        )
        if not self.has_zone and (tagged := np.flatnonzero(self._tags != "")).size:
            raise complain(
                tagged[0],
                f"{self._tags[tagged[0]]} doesn't say which zone this is. Pass timezone= "
                "(--timezone), or write an offset, like +01:00",
            )

    def instants(
        self, is_ending: bool | None, is_blank: Array, faults: Faults
    ) -> tuple[Array, bool]:
        """Each time in UTC (NaT for a blank row that doesn't exist), and whether they are ends.

        An end may be written by the clock that ran during its period, or by the one after it.
        """
        if self._given_utc is not None or self.zone is None:
            return self.latest(), bool(is_ending)
        steps = np.diff(np.sort(self.wall[~is_blank]))
        step = min([_HOUR, *map(pd.Timedelta, np.unique(steps[steps > np.timedelta64(0)])[:1])])
        as_starts, problem = self.localised(self.wall, is_blank)
        if is_ending is False or not (problem or is_ending):
            return self.checked(as_starts, problem), False
        as_ends, end_problem = self.localised(self.wall - step, is_blank)
        as_ends = as_ends + step.to_timedelta64()
        if is_ending:
            return (self.checked(as_starts, problem) if end_problem else as_ends), True
        is_even = len(set(np.diff(np.sort(as_ends[~is_blank])))) == 1
        if end_problem or not is_even or (steps == step).all():
            return self.checked(as_starts, problem), False
        faults.note(
            f"The times are read as the ends of their periods, as only those fit {self.zone}. "
            "Pass hour_ending=True (--hour-ending) to say so."
        )
        return as_ends, True

    def latest(self) -> Array:
        """Each time in UTC, and of one that comes twice the second."""
        if self._given_utc is not None or self.zone is None:
            return (self.wall if self._given_utc is None else self._given_utc).to_numpy()
        winter = np.zeros(len(self.wall), bool)
        return self.wall.tz_localize(self.zone, winter, "shift_forward").tz_convert(None).to_numpy()

    def checked(self, utc: Array, problem: tuple[int, str] | None) -> Array:
        if problem:
            raise self.complain(*problem)
        return utc

    def localised(
        self, wall: pd.DatetimeIndex, ignored: Array
    ) -> tuple[Array, tuple[int, str] | None]:
        """These times of the zone in UTC, and the first faulty row with its problem, if any."""
        summer, winter = self._in_zone(wall, True), self._in_zone(wall, False)
        # Of a time that comes twice, the first is summer time, unless its tag says otherwise.
        is_summer = ~wall.duplicated("last" if wall[0] > wall[-1] else "first")
        if (is_repeat := self._tags == _REPEATED_HOUR_TAG).any():
            is_summer = ~is_repeat & (is_summer | wall.isin(wall[is_repeat]))
        is_foreign = names_zone = (self._tags != "") & ~is_repeat
        if names_zone.any():
            says_summer = self._tags == np.array(summer.strftime("%Z"))
            says_winter = self._tags == np.array(winter.strftime("%Z"))
            is_foreign = names_zone & ~says_summer & ~says_winter
            is_summer = np.where(names_zone, says_summer, is_summer)
        utc = np.where(
            is_summer, summer.tz_convert(None).to_numpy(), winter.tz_convert(None).to_numpy()
        )
        is_lone = (summer != winter) & ~wall.duplicated(False) & (self._tags == "")
        for is_wrong, problem in (
            (np.isnat(utc), f"doesn't exist in {self.zone}. Check the zone. {_ENDING_HINT}"),
            (is_lone, f"comes twice in {self.zone}, but once here. List both, or add UTC offsets"),
            (is_foreign, f"has the name of a zone other than {self.zone}. Check the zone"),
            (pd.Index(utc).duplicated(), f"is a duplicate. Keep one row. {_ENDING_HINT}"),
        ):
            if (rows := np.flatnonzero(is_wrong & ~ignored)).size:
                return utc, (rows[0], f"the time {wall[rows[0]]} {problem}")
        return utc, None

    def _in_zone(self, wall: pd.DatetimeIndex, is_summer: bool) -> pd.DatetimeIndex:
        return wall.tz_localize(
            self.zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT"
        )

    def lengths_h(self, utc: Array, ends: list[Any]) -> list[Array]:
        """The hours from each start to its end: on the clock, and to each instant it may mean."""
        if self._given_utc is not None and all(end.tzinfo for end in ends):
            return [((_in_utc(ends) - utc) / _HOUR).to_numpy()]
        wall = _on_the_wall(ends)
        spans = [wall - self.wall]
        if self.zone and self._given_utc is None:
            spans += [
                self._in_zone(wall, is_summer).tz_convert(None) - utc for is_summer in (True, False)
            ]
        return [(span / _HOUR).to_numpy() for span in spans]


def _on_the_wall(moments: list[datetime]) -> pd.DatetimeIndex:
    return (
        pd.DatetimeIndex([moment.replace(tzinfo=None) for moment in moments])
        .as_unit("ns")
        .round("s")
    )


def _in_utc(moments: list[datetime]) -> pd.DatetimeIndex:
    return pd.to_datetime(moments, utc=True).tz_localize(None).as_unit("ns").round("s")


def numbered_periods(
    clock: Clock,
    stamps: Stamps,
    is_ending: bool | None,
    is_blank: Array,
    faults: Faults,
    usual_length_h: float | None = None,
) -> tuple[Array, float, bool]:
    """Read periods that are numbered within their days.

    Returns their starts, their length in hours, and whether a number names its period's end.
    `usual_length_h` is the length of the forecast's periods.
    """
    number, day = _period_numbers(stamps, clock.complain), clock.wall
    if is_ending is None:
        is_ending = bool(number.min() == 1 or (number.min() and number.max() >= 24))
        is_ending |= stamps.counts_periods and bool(number.min())
        if number.min() and not is_ending:
            faults.note(
                f"Hour {number.min()} is read as starting at {number.min()}:00. {_ENDING_HINT}."
            )
    per_hour = _periods_per_hour(number, stamps.counts_periods, usual_length_h, clock.complain)
    since_midnight = pd.to_timedelta((number - is_ending) * 3600 // per_hour, "s")
    if clock.zone is None:
        if (late := np.flatnonzero(since_midnight >= (25 - is_ending) * _HOUR)).size:
            raise clock.complain(late[0], "the day has 25 hours. Pass timezone= (--timezone)")
        clock.wall = day + since_midnight
        return clock.wall.to_numpy(), 1 / per_hour, is_ending

    return _starts_in_zone(clock, number, since_midnight, is_blank), 1 / per_hour, is_ending


def _period_numbers(stamps: Stamps, complain: Complain) -> Array:
    texts = [re.sub(r"[.,]0+$", "", area_key(cell)) for cell in stamps.numbers or ()]
    for row, text in enumerate(texts):
        if not text.isdecimal() or len(text) > 4:
            raise complain(row, f"{text!r} is no hour or period. Give a whole number")
    return np.array(texts, dtype=int)


def _periods_per_hour(
    number: Array, counts_periods: bool, usual_length_h: float | None, complain: Complain
) -> int:
    """As many as the forecast has, or else the fewest that fit the numbers into a day."""
    fewest = next((k for k in (1, 2, 4, 6, 12, 60) if number.max() <= 25 * k), 0)
    if counts_periods and usual_length_h and 0 < fewest <= round(1 / usual_length_h):
        return round(1 / usual_length_h)
    if fewest != 1 and not (counts_periods and number.max() >= 23 * fewest > 0):
        problem = f"a day has no hour {number.max()}. Give times of day, like 14:15"
        raise complain(number.argmax(), problem)
    return fewest


def _starts_in_zone(
    clock: Clock, number: Array, since_midnight: pd.TimedeltaIndex, is_blank: Array
) -> Array:
    """The numbered periods' starts in UTC. `clock.wall` holds their days, and is set to them.

    On a day when the clocks change, the numbers may follow the clock, and skip or repeat an hour.
    Or they may count on from midnight, to 23 or 25.
    """
    day, summer = clock.wall, np.ones(len(number), bool)
    midnight, next_midnight = (
        wall.tz_localize(clock.zone, ambiguous=summer, nonexistent="shift_forward")
        for wall in (day, day + 24 * _HOUR)
    )
    day_length = next_midnight - midnight
    by_count = (midnight + since_midnight).tz_convert(None).to_numpy()

    rows = pd.DataFrame({"day": day, "number": number})
    skips_a_number = rows.groupby("day")["number"].diff().abs() > 1
    rows["follows_clock"] = rows.duplicated(keep=False) | (since_midnight >= day_length) | is_blank
    rows["follows_clock"] |= skips_a_number & (day_length != 24 * _HOUR)
    follows_clock = rows.groupby("day")["follows_clock"].transform("any").to_numpy()
    # Some tables call the repeated hour 25, and put it after hour 2.
    is_inserted = follows_clock & (since_midnight >= 24 * _HOUR) & (day_length > 24 * _HOUR)
    clock.wall = pd.DatetimeIndex(pd.Series(day + since_midnight).mask(is_inserted).ffill())
    by_clock = clock.checked(*clock.localised(clock.wall, is_blank | ~follows_clock))
    return np.where(follows_clock, by_clock, by_count)
