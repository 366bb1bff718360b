"""Which columns of a table give its times. Their headings say that, and their cells say how."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from coupling.errors import InputError
from coupling.files.moments import kind_of, with_clock
from coupling.labelled import Array, area_key

_TIME_WORDS = {
    *("time", "timestamp", "datetime", "snapshot", "date", "day", "month", "year"),
    *("hour", "hr", "he", "minute", "period", "interval", "mtu"),
    *("datum", "zeit", "uhrzeit", "zeitstempel", "stunde", "heure", "heures", "fecha", "hora"),
}
_STARTS = {"start", "beginning", "begin", "from", "von", "anfang", "beginn"}
_ENDS = {"end", "ending", "to", "bis", "ende", "he"}
_QUALIFIERS = {
    *("local", "delivery", "operating", "oper", "opr", "settlement", "trading", "market"),
    *("stamp", "data", "number", "at", "of", "the"),
}
_ZONES = {
    **dict.fromkeys(("utc", "gmt"), "UTC"),
    **dict.fromkeys(("cet", "cest", "mez", "mesz"), "Europe/Brussels"),
    **dict.fromkeys(("eet", "eest"), "Europe/Athens"),
    **dict.fromkeys(("wet", "west"), "Europe/Lisbon"),
    **{"ept": "America/New_York", "cpt": "America/Chicago", "ppt": "America/Los_Angeles"},
}
_VOCABULARY = _TIME_WORDS | _STARTS | _ENDS | _QUALIFIERS | set(_ZONES)


@dataclass(frozen=True)
class Stamps:
    """Each row's time as its cells give it."""

    cells: list[Any]
    used: list[str]  # the headings of all columns about time
    ends: list[Any] | None = None
    numbers: list[Any] | None = None  # of the hour or period within the day, which `cells` gives
    counts_periods: bool = False  # and not hours of the clock
    is_ending: bool | None = None
    zone: str | None = None
    local_zone: str | None = None  # of another column, beside one in UTC
    heading: str = ""  # of `cells`, if they are one column

    def at(self, rows: Array) -> Stamps:
        def picked(cells: Any) -> Any:
            return cells and [cells[row] for row in rows]

        cells, ends, numbers = map(picked, (self.cells, self.ends, self.numbers))
        return replace(self, cells=cells, ends=ends, numbers=numbers)

    @cached_property
    def texts(self) -> Array:
        """Each row's time as it is written. Rows with the same text have the same time."""
        columns = (cells for cells in (self.cells, self.numbers, self.ends) if cells)
        return np.array([" ".join(map(str, row)) for row in zip(*columns, strict=True)], object)


@dataclass(frozen=True)
class _TimeColumn:
    heading: str
    words: set[str]
    kind: str  # see `kind_of`
    cells: list[Any]

    @property
    def zone(self) -> str | None:
        return next((zone for word, zone in _ZONES.items() if word in self.words), None)

    @property
    def is_ending(self) -> bool | None:
        return True if self.words & _ENDS else False if self.words & _STARTS else None


def words_of(heading: str) -> set[str]:
    parted = re.sub(r"(?i)(date|time|day|hour|period|interval|utc)", r" \1 ", heading)
    for text in (heading, parted):  # as DeliveryDate has no break between its words
        if (words := set(re.findall(r"[^\W_]+", text.casefold()))) <= _VOCABULARY:
            break
    return words


def is_about_time(heading: str) -> bool:
    words = words_of(heading)
    return words <= _VOCABULARY and bool(words & (_TIME_WORDS | _STARTS | _ENDS))


def find_stamps(columns: Mapping[str, list[Any]], roles: Mapping[str, str]) -> Stamps | None:
    """The times that these columns give, by their headings. An unnamed index has the heading "".

    `roles` says what some headings stand for, such as "time".
    """
    time_columns = []
    for heading, cells in columns.items():
        name = roles.get(heading, heading)
        if is_about_time(name) or not name:
            words, kind = words_of(name), _kind(cells)
            if words & _TIME_WORDS or kind in ("moment", "date", "clock") or not name:
                time_columns.append(_TimeColumn(heading, words, kind, cells))
    named = [
        column for column in time_columns if column.heading or column.kind in ("moment", "date")
    ]
    stamps = _combined(named or time_columns)
    used = [column.heading for column in time_columns]
    return stamps and replace(stamps, used=used)


def with_zone_names(stamps: Stamps, names: Any) -> Stamps:
    """NYISO gives EDT or EST in a column of its own. It tells the two halves of a repeated hour."""
    cells = (
        f"{cell} {name}"
        if isinstance(cell, str) and re.fullmatch("[A-Z]{2,3}T", str(name))
        else cell
        for cell, name in zip(stamps.cells, names, strict=True)
    )
    return replace(stamps, cells=list(cells))


def _kind(cells: list[Any]) -> str:
    kinds = [kind_of(cell) for cell in (*cells[:3], *cells[-2:]) if cell != ""]
    return "moment" if "moment" in kinds else next(filter(None, kinds), "")


def _combined(columns: list[_TimeColumn]) -> Stamps | None:
    """One time for each row, from the first of these that the columns give.

    That is a full date and time; a date and a time of day; a date and the number of an hour or
    period; or a date alone. Starts are preferred to ends, and UTC to other zones.
    """

    def of_kind(*kinds: str) -> list[_TimeColumn]:
        matching = [column for column in columns if column.kind in kinds]
        return sorted(matching, key=lambda column: (bool(column.is_ending), column.zone != "UTC"))

    def counting(*words: str) -> _TimeColumn | None:
        return next((column for column in of_kind("count") if column.words & set(words)), None)

    local_zone = next((column.zone for column in columns if column.zone not in (None, "UTC")), None)
    if moments := of_kind("moment"):
        return _from_moments(moments + of_kind("date"), local_zone)
    year, month, day = map(counting, ("year", "month", "day"))
    dates, zone = of_kind("date"), next((column.zone for column in columns if column.zone), None)
    if dates:
        days = dates[0].cells
    elif year and month and day:
        parts = zip(year.cells, month.cells, day.cells, strict=True)
        days = ["-".join(map(area_key, date)) for date in parts]
    else:
        return _from_moments(columns, local_zone) if columns else None

    if clocks := of_kind("clock"):
        first = clocks[0]
        cells = list(map(with_clock, days, first.cells))
        if len(clocks) > 1 and clocks[-1].is_ending and not first.is_ending:
            ends = (with_clock("-", end) for end in clocks[-1].cells)
            cells = [f"{start} {end}" for start, end in zip(cells, ends, strict=True)]
        return Stamps(cells, [], is_ending=first.is_ending, zone=zone)
    hour = counting("hour", "hr", "he", "stunde", "heure", "hora", "time")
    period, minute = counting("period", "interval", "mtu"), counting("minute")
    if hour and minute:
        clock = [
            f"{area_key(hours)}:{area_key(minutes):0>2}"
            for hours, minutes in zip(hour.cells, minute.cells, strict=True)
        ]
        return Stamps(list(map(with_clock, days, clock)), [], is_ending=hour.is_ending, zone=zone)
    if numbered := hour or period:
        return Stamps(
            days,
            [],
            numbers=numbered.cells,
            counts_periods=not hour,
            is_ending=numbered.is_ending,
            zone=zone,
        )
    return _from_moments(dates, local_zone) if dates else Stamps(days, [], zone=zone)


def _from_moments(columns: list[_TimeColumn], local_zone: str | None) -> Stamps:
    first, *others = columns
    same_zone = [column for column in others if column.zone == first.zone]
    ends = [column.cells for column in same_zone if column.is_ending and not first.is_ending]
    for other in same_zone:
        is_alike = (other.kind, other.is_ending) == (first.kind, first.is_ending)
        if is_alike and other.cells != first.cells:
            raise InputError(
                f"The profiles have times in both {first.heading!r} and {other.heading!r}. "
                "Keep one."
            )
    return Stamps(
        first.cells,
        [],
        next(iter(ends), None),
        is_ending=first.is_ending,
        zone=first.zone,
        local_zone=local_zone,
        heading=first.heading,
    )
