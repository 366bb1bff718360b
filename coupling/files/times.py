"""Times as people write them. What could be read in two ways is an error, never a guess."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from numbers import Real
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from dateutil import parser

from coupling.errors import InputError
from coupling.labelled import Array

Complain = Callable[[Any, str], InputError]  # from a row's position and a problem

_CLOCK = r"(?:[T ,]+(\d.*))?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/. ]+(\d\d?)[-/. ]+(\d\d?)\.?{_CLOCK}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T ]?(\d{2}.*)?")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_CLOCK}")
_TIME = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class TimeOptions:
    timezone: str | None = None
    dayfirst: bool | None = None
    allow_gaps: bool = False

    def __post_init__(self) -> None:
        if self.dayfirst not in (None, True, False):
            raise InputError(f"dayfirst must be True, False or None; got {self.dayfirst!r}.")
        try:
            if self.timezone is not None:
                ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, TypeError, OSError):
            raise InputError(
                f"{self.timezone!r} is no time zone. Use a name like 'Europe/Berlin'."
            ) from None


@dataclass(frozen=True)
class Times:
    values: Array  # in order: datetime64, or whole numbers
    order: Array  # the row of each
    timezone: str  # "UTC" for times with a zone, "none" for those without
    hours_per_row: float


def read_times(cells: Sequence[Any], options: TimeOptions, complain: Complain) -> Times:
    """Cells of dates with times, or of whole numbers that count hours."""
    for row, cell in enumerate(cells):
        if cell == "" or pd.isna(cell):
            raise complain(row, "the time is missing. Fill it in, or drop the row")
    if all(isinstance(c, Real) or re.fullmatch(r"\d{1,7}([.,]\d+)?", str(c)) for c in cells):
        counts = np.array([float(str(cell).replace(",", ".")) for cell in cells])
        if (odd := np.flatnonzero(counts % 1)).size:
            raise complain(
                odd[0], f"{cells[odd[0]]} is no date. Format the column as dates and times"
            )
        if counts.max() < 1e7:
            return _in_order(counts.astype(np.int64), np.int64(1), "none", options, complain)
        cells = [str(int(count)) for count in counts]
    dayfirst = _day_comes_first(cells, options.dayfirst, complain)
    moments = []
    for row, cell in enumerate(cells):
        try:
            moments.append(_moment(cell, dayfirst))
        except (ValueError, OverflowError) as error:
            raise complain(
                row, f"{str(cell)!r} is no date and time ({error}). Write it like 2026-03-29 14:00"
            ) from None
    index, zone = _in_utc(moments, options.timezone, complain)
    return _in_order(
        index.round("s").to_numpy("datetime64[ns]"), np.timedelta64(1, "h"), zone, options, complain
    )


def with_clock(days: Sequence[Any], clocks: Sequence[Any]) -> list[str]:
    """A column of dates and one of times or hours as one. Hours from 1 to 24 name their end."""
    hours = [int(c) if re.fullmatch(r"\d\d?", str(c)) else None for c in clocks]
    shift = int(24 in hours and 0 not in hours)
    texts = []
    for day, clock, hour in zip(days, clocks, hours, strict=True):
        day = day.date() if isinstance(day, datetime) else day
        clock = clock.time() if isinstance(clock, datetime) else clock
        texts.append(
            "" if "" in (day, clock) else f"{day} {clock if hour is None else f'{hour - shift}:00'}"
        )
    return texts


def _start(cell: Any) -> str:
    """The text of a time, or of the start of a period such as `01.01.2026 00:00 - 01:00`."""
    return re.split(" [-\u2013] ", " ".join(str(cell).split()))[0].lstrip("'")


def _day_comes_first(cells: Sequence[Any], told: bool | None, complain: Complain) -> bool:
    found = [
        (row, m) for row, cell in enumerate(cells) if (m := _YEAR_LAST.fullmatch(_start(cell)))
    ]
    if found and any(isinstance(cell, date) for cell in cells):
        problem = (
            "some times are dates and this one is text, so a spreadsheet may have swapped day "
            "and month in the others"
        )
        raise complain(found[0][0], f"{problem}. Import the column again as text")
    if told is not None or not found:
        return bool(told)
    day_first = [row for row, m in found if int(m[1]) > 12]
    month_first = [row for row, m in found if int(m[3]) > 12]
    if day_first and month_first:
        row, other = max(day_first[0], month_first[0]), min(day_first[0], month_first[0])
        raise complain(
            row,
            f"{cells[row]!r} and {cells[other]!r} order day and month differently. Use one order",
        )
    could_be_years = [row for row, m in found if len(m[4]) == 2 and m[2] != "."]
    doubtful = could_be_years if day_first else [row for row, m in found if int(m[1]) != int(m[3])]
    if doubtful and not month_first:
        raise complain(
            doubtful[0],
            f"{cells[doubtful[0]]!r} is ambiguous: nothing shows whether the day or the month "
            "comes "
            "first. Pass dayfirst=True or False (--dayfirst or --no-dayfirst), or write 2026-03-29",
        )
    return bool(day_first)


def _moment(cell: Any, dayfirst: bool) -> datetime:
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, date):
        return cell if isinstance(cell, datetime) else datetime.combine(cell, time())
    text = _start(cell)
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, _, month, year, clock = match.groups()
        day, month = (day, month) if dayfirst else (month, day)
        year = year if len(year) == 4 else str(datetime.strptime(year, "%y").year)
    else:
        return _spelled_out(text)
    return _at(datetime(int(year), int(month), int(day)), clock or "0")


def _at(day: datetime, clock: str) -> datetime:
    if not (match := _TIME.fullmatch(clock)):
        raise ValueError("write a zone as an offset, like +01:00")
    hour, minute, second, half, utc, sign, ahead_h, ahead_min = match.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    since = timedelta(hours=hours, minutes=int(minute or 0), seconds=int(second or 0))
    if (
        since > timedelta(days=1)
        or max(int(minute or 0), int(second or 0)) > 59
        or (half and int(hour) > 12)
    ):
        raise ValueError("no such time of day")
    if not (utc or sign):
        return day + since
    ahead = timedelta(hours=int(ahead_h or 0), minutes=int(ahead_min or 0))
    return (day + since + (ahead if sign == "-" else -ahead)).replace(tzinfo=ZoneInfo("UTC"))


def _spelled_out(text: str) -> datetime:
    """A date with its month as an English word, and its year in full or after day and month."""
    clock = re.search(r"\d\d?:\d\d.*", text)
    words = text[: clock.start()].removesuffix("T") if clock else text
    if not re.search("[A-Za-z]{3}", words):
        raise ValueError("no date in it")
    first, second = (
        parser.parse(words, default=datetime(year, year % 2 + 1, year % 2 + 1))
        for year in (2000, 2001)
    )
    if first != second:
        raise ValueError("it lacks a day, month or year")
    return _at(first, clock[0] if clock else "0")


def _in_utc(
    moments: list[datetime], zone: str | None, complain: Complain
) -> tuple[pd.DatetimeIndex, str]:
    aware = np.array([moment.tzinfo is not None for moment in moments])
    if aware.all():
        return pd.to_datetime(moments, utc=True).tz_localize(None), "UTC"
    if aware.any():
        raise complain(
            int((aware != aware[0]).argmax()),
            "only some times have a zone. Give it for all or none",
        )
    index = pd.DatetimeIndex(moments)
    if zone is None:
        return index, "none"
    backwards = index[0] > index[-1]
    summer = ~index.duplicated("last" if backwards else "first")  # of the hour that comes twice
    local = index.tz_localize(zone, ambiguous=summer, nonexistent="NaT")
    if local.isna().any():
        row = int(local.isna().argmax())
        raise complain(
            row, f"{index[row]} doesn't exist in {zone}, as the clocks go forward. Check the zone"
        )
    lone = index.tz_localize(zone, ambiguous="NaT").isna() & ~index.duplicated(False)
    if lone.any():
        row = int(lone.argmax())
        raise complain(
            row, f"{index[row]} comes twice in {zone}, but once here. List both, or add UTC offsets"
        )
    return local.tz_convert("UTC").tz_localize(None), "UTC"


def _in_order(
    values: Array, hour: Any, zone: str, options: TimeOptions, complain: Complain
) -> Times:
    order = np.argsort(values, kind="stable")
    values, steps = values[order], np.diff(values[order]) / hour
    is_date = values.dtype.kind == "M"
    hint = ", or if the clocks changed, pass timezone= (--timezone)" * (is_date and zone == "none")

    def shown(k: int) -> str:
        return f"{pd.Timestamp(values[k])}{' UTC' * (zone == 'UTC')}" if is_date else str(values[k])

    if (twice := np.flatnonzero(steps == 0)).size:
        raise complain(
            order[twice[0] + 1], f"the time {shown(twice[0])} is a duplicate. Keep one row{hint}"
        )
    step = steps.min() if steps.size else 1.0
    if (gaps := np.flatnonzero(steps > step)).size and not options.allow_gaps:
        raise complain(
            order[gaps[0] + 1],
            f"there is a gap between {shown(gaps[0])} and {shown(gaps[0] + 1)}. Fill it, pass "
            f"allow_gaps=True (--allow-gaps){hint}",
        )
    return Times(values, order, zone, float(min(step, 1.0)))
