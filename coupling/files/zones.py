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
_REPEATED = "DST"  # ERCOT's mark on the second of two hours with the same name
_ENDING = "If each time is the end of its period, pass hour_ending=True (--hour-ending)"


class Clock:
    """A column of times in one zone, or in none. `wall` is what the clock showed."""

    def __init__(self, moments: list[Moment], zone: str | None, complain: Complain) -> None:
        self.zone, self.complain = zone, complain
        starts = [moment.start for moment in moments]
        self._tags = np.array([moment.tag for moment in moments])
        self.wall = _on_the_wall(starts)
        aware = np.array([start.tzinfo is not None for start in starts])
        if aware.any() != aware.all():
            row = int((aware != aware[0]).argmax())
            raise complain(row, "only some times have a zone. Give it for all or none")
        self._known = _in_utc(starts) if aware.all() else None
        self.has_zone = bool(zone or aware.all())
        names = {str(start.tzinfo) for start in starts}
        own = names.pop() if len(names) == 1 else ""
        self.zone_name = zone or (own if "/" in own or own.startswith("UTC") else "UTC")
        if not self.has_zone and (tagged := np.flatnonzero(self._tags != "")).size:
            raise complain(
                tagged[0],
                f"{self._tags[tagged[0]]} doesn't say which zone this is. Pass timezone= "
                "(--timezone), or write an offset, like +01:00",
            )

    def instants(
        self, is_ending: bool | None, is_blank: Array, faults: Faults
    ) -> tuple[Array, bool]:
        """Each time in UTC, or NaT for a blank row that doesn't exist; and if they are ends.

        An end may be written by the clock that ran during its period, or by the one after it.
        """
        if self._known is not None or self.zone is None:
            return self.latest(), bool(is_ending)
        steps = np.diff(np.sort(self.wall[~is_blank]))
        step = min([_HOUR, *map(pd.Timedelta, np.unique(steps[steps > np.timedelta64(0)])[:1])])
        plain, problem = self.localised(self.wall, is_blank)
        if is_ending is False or not (problem or is_ending):
            return self.checked(plain, problem), False
        during, other_problem = self.localised(self.wall - step, is_blank)
        during = during + step.to_timedelta64()
        if is_ending:
            return (self.checked(plain, problem) if other_problem else during), True
        is_even = len(set(np.diff(np.sort(during[~is_blank])))) == 1
        if other_problem or not is_even or (steps == step).all():
            return self.checked(plain, problem), False
        faults.note(
            f"The times are read as the ends of their periods, as only those fit {self.zone}. "
            "Pass hour_ending=True (--hour-ending) to say so."
        )
        return during, True

    def latest(self) -> Array:
        """Each time in UTC, and of one that comes twice the second."""
        if self._known is not None or self.zone is None:
            return (self.wall if self._known is None else self._known).to_numpy()
        winter = np.zeros(len(self.wall), bool)
        return self.wall.tz_localize(self.zone, winter, "shift_forward").tz_convert(None).to_numpy()

    def checked(self, utc: Array, problem: tuple[int, str] | None) -> Array:
        if problem:
            raise self.complain(*problem)
        return utc

    def localised(
        self, wall: pd.DatetimeIndex, ignored: Array
    ) -> tuple[Array, tuple[int, str] | None]:
        """These times of the zone in UTC, and the first row that it has no one instant for."""
        summer, winter = (self._at(wall, is_summer) for is_summer in (True, False))
        names = (
            [np.array(each.strftime("%Z")) for each in (summer, winter)] if self._tags.any() else []
        )
        is_first = ~wall.duplicated("last" if wall[0] > wall[-1] else "first")
        if (repeated := self._tags == _REPEATED).any():
            is_first = ~repeated & (is_first | wall.isin(wall[repeated]))
        is_named = (self._tags != "") & ~repeated
        is_foreign = (
            is_named & (self._tags != names[0]) & (self._tags != names[1]) if names else is_named
        )
        is_summer = np.where(is_named, self._tags == names[0], is_first) if names else is_first
        utc = np.where(is_summer, *(each.tz_convert(None).to_numpy() for each in (summer, winter)))
        is_lone = (summer != winter) & ~wall.duplicated(False) & (self._tags == "")
        for wrong, problem in (
            (np.isnat(utc), f"doesn't exist in {self.zone}. Check the zone. {_ENDING}"),
            (is_lone, f"comes twice in {self.zone}, but once here. List both, or add UTC offsets"),
            (is_foreign, f"has the name of a zone other than {self.zone}. Check the zone"),
            (pd.Index(utc).duplicated(), f"is a duplicate. Keep one row. {_ENDING}"),
        ):
            if (rows := np.flatnonzero(wrong & ~ignored)).size:
                return utc, (rows[0], f"the time {wall[rows[0]]} {problem}")
        return utc, None

    def _at(self, wall: pd.DatetimeIndex, is_summer: bool) -> pd.DatetimeIndex:
        return wall.tz_localize(
            self.zone, ambiguous=np.full(len(wall), is_summer), nonexistent="NaT"
        )

    def lengths_h(self, utc: Array, ends: list[Any]) -> list[Array]:
        """The hours from each start to its end: on the clock, and to each instant it may mean."""
        if self._known is not None and all(end.tzinfo for end in ends):
            return [((_in_utc(ends) - utc) / _HOUR).to_numpy()]
        wall = _on_the_wall(ends)
        spans = [wall - self.wall]
        if self.zone and self._known is None:
            spans += [self._at(wall, each).tz_convert(None) - utc for each in (True, False)]
        return [(span / _HOUR).to_numpy() for span in spans]


def _on_the_wall(moments: list[datetime]) -> pd.DatetimeIndex:
    return (
        pd.DatetimeIndex([each.replace(tzinfo=None) for each in moments]).as_unit("ns").round("s")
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
    """Of periods that are numbered within their days: the starts, the length in hours, and
    whether a number names its period's end. `usual_length_h` is that of the forecast's periods.

    On a day when the clocks change, the numbers may follow the clock, and skip or repeat an hour.
    Or they may count on from midnight, to 23 or 25.
    """
    texts, day = [re.sub(r"[.,]0+$", "", area_key(c)) for c in stamps.numbers or ()], clock.wall
    if odd := [row for row, text in enumerate(texts) if not text.isdecimal() or len(text) > 4]:
        raise clock.complain(odd[0], f"{texts[odd[0]]!r} is no hour or period. Give a whole number")
    number = np.array(texts, dtype=int)
    if is_ending is None:
        is_ending = bool(number.min() == 1 or (number.min() and number.max() >= 24))
        is_ending |= stamps.counts_periods and bool(number.min())
        if number.min() and not is_ending:
            faults.note(f"Hour {number.min()} is read as starting at {number.min()}:00. {_ENDING}.")
    an_hour = next((k for k in (1, 2, 4, 6, 12, 60) if number.max() <= 25 * k), 0)
    if stamps.counts_periods and usual_length_h and 0 < an_hour <= round(1 / usual_length_h):
        an_hour = round(1 / usual_length_h)
    elif an_hour != 1 and not (stamps.counts_periods and number.max() >= 23 * an_hour > 0):
        problem = f"a day has no hour {number.max()}. Give times of day, like 14:15"
        raise clock.complain(number.argmax(), problem)
    since = pd.to_timedelta((number - is_ending) * 3600 // an_hour, "s")
    if clock.zone is None:
        if (late := np.flatnonzero(since >= (25 - is_ending) * _HOUR)).size:
            raise clock.complain(late[0], "the day has 25 hours. Pass timezone= (--timezone)")
        clock.wall = day + since
        return clock.wall.to_numpy(), 1 / an_hour, is_ending

    midnight, next_midnight = (
        each.tz_localize(clock.zone, ambiguous=np.ones(len(day), bool), nonexistent="shift_forward")
        for each in (day, day + 24 * _HOUR)
    )
    counted, length = (midnight + since).tz_convert(None).to_numpy(), next_midnight - midnight
    rows = pd.DataFrame({"day": day, "number": number})
    by_day = rows.groupby("day")["number"]
    rows["follows_clock"] = rows.duplicated(keep=False) | (since >= length) | is_blank
    rows["follows_clock"] |= (by_day.diff().abs() > 1) & (length != 24 * _HOUR)
    follows = rows.groupby("day")["follows_clock"].transform("any").to_numpy()
    is_inserted = follows & (since >= 24 * _HOUR) & (length > 24 * _HOUR)  # as 25 stands after 2
    clock.wall = pd.DatetimeIndex(pd.Series(day + since).mask(is_inserted).ffill())
    by_clock = clock.checked(*clock.localised(clock.wall, is_blank | ~follows))
    return np.where(follows, by_clock, counted), 1 / an_hour, is_ending
