"""A date and time as people write it. What could be read in two ways is an error, never a guess."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date, datetime, time, timedelta, timezone
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from dateutil import parser

from coupling.errors import InputError

Complain = Callable[[Any, str], InputError]  # makes the error for a row's position and a problem

_CLOCK = r"(?:[T ,]+(\d.*))?"
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/. ]+(\d\d?)[-/. ]+(\d\d?)\.?{_CLOCK}")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[T ]?(\d{2}.*)?")
_YEAR_LAST = re.compile(rf"(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{{4}}|\d\d){_CLOCK}")
_TIME = re.compile(
    r"(\d\d?)(?:[:.h]?(\d\d)(?:[:.]?(\d\d)(?:[.,]\d+)?)?)? ?(?:([ap])\.?m\.?)? ?"
    r"(z|utc|gmt)? ?(?:([+-])(\d\d?)(?::?(\d\d))?)?",
    re.IGNORECASE,
)
_TAG = re.compile(r"(?<=[\dMm]) ?\(?(?!UTC|GMT)([A-Z]{2,3}T)\)?$")  # CEST, or ERCOT's DST


class Moment(NamedTuple):
    """A cell's time, the name of its zone if it gives one, and its end if it is a period."""

    start: datetime
    tag: str = ""
    end: datetime | None = None


def read_moment(cell: Any, dayfirst: bool | None) -> Moment:
    """Raises `ValueError` or `OverflowError`."""
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, date):
        return Moment(cell if isinstance(cell, datetime) else datetime.combine(cell, time()))
    (start_text, tag), *later_parts = _parts(cell)
    start = _parsed(start_text, dayfirst)
    if not later_parts:
        return Moment(start, tag)
    end_text = later_parts[0][0]
    if not _TIME.fullmatch(end_text) or _COMPACT.fullmatch(end_text):  # it has a date too
        return Moment(start, tag, _parsed(end_text, dayfirst))
    end = _at_time_of_day(datetime.combine(start.date(), time()), end_text)
    is_next_day = end.time() == time() and end.date() == start.date()
    return Moment(start, tag, end + timedelta(days=is_next_day))


def kind_of(cell: Any) -> str:
    """What a cell holds: "moment" (date and time), "date", "clock", "count", or else ""."""
    if isinstance(cell, time | timedelta) or (isinstance(cell, datetime) and cell.year <= 1900):
        return "clock"
    if isinstance(cell, date | np.datetime64):
        return "date" if pd.Timestamp(cell).time() == time() else "moment"
    text = _parts(cell)[0][0]
    if re.fullmatch(r"\d{1,7}([.,]\d+)?", text):
        return "count"
    for dayfirst in (True, False):
        try:
            _parsed(text.removesuffix(".0"), dayfirst)
        except (ValueError, OverflowError):
            continue
        return "moment" if re.search(r":|\dT\d|\d{10}", text) else "date"
    return "clock" if _TIME.fullmatch(text) else ""


def with_clock(day: Any, clock: Any) -> str:
    """A cell with a date and one with a time of day, as one. A workbook keeps 24:00 as a day."""
    if isinstance(day, datetime):
        day = day.date()
    if isinstance(clock, datetime):
        is_from_workbook = clock.year <= 1900
        clock = (
            max(clock - datetime(1899, 12, 31), timedelta()) if is_from_workbook else clock.time()
        )
    if isinstance(clock, timedelta):
        minutes, seconds = divmod(round(clock.total_seconds()), 60)
        clock = f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    elif isinstance(clock, time):
        since_midnight = datetime.combine(date.min, clock.replace(tzinfo=None)) - datetime.min
        return with_clock(day, since_midnight)
    return "" if "" in (day, clock) else f"{day} {clock}"


def _parts(cell: Any) -> list[tuple[str, str]]:
    """The text and the zone's name of a time, or of the two ends of a period."""
    text = " ".join(str(cell).split()).lstrip("'")
    parts = re.split(r" [-\u2013] |(?<= \d\d:\d\d)\u2013", text)
    tags = (_TAG.search(part) for part in parts)
    return [
        (part[: tag.start()], tag[1]) if tag else (part.replace("(UTC)", "UTC"), "")
        for part, tag in zip(parts, tags, strict=True)
    ]


def day_comes_first(
    cells: Sequence[Any], dayfirst: bool | None, complain: Complain, usual: bool | None = None
) -> bool | None:
    """Whether 01/02/2026 is 1 February. None if no cell depends on it.

    The user's `dayfirst` decides, or else what the cells prove, or else the `usual` order of an
    earlier table. Dates with dots have the day first.
    """
    # The groups of a match are: day or month, separator, month or day, and year.
    texts = ((row, _parts(cell)[0][0]) for row, cell in enumerate(cells) if isinstance(cell, str))
    dates = [(row, match) for row, text in texts if (match := _YEAR_LAST.fullmatch(text))]
    if dates and any(isinstance(cell, date) for cell in cells):
        problem = (
            "some times are dates and this one is text, so a spreadsheet may have swapped day "
            "and month in the others"
        )
        raise complain(dates[0][0], f"{problem}. Import the column again as text")
    if dayfirst is not None or not dates:
        return dayfirst
    day_first_rows = [row for row, match in dates if int(match[1]) > 12]
    month_first_rows = [row for row, match in dates if int(match[3]) > 12]
    if day_first_rows and month_first_rows:
        row, other = (
            max(day_first_rows[0], month_first_rows[0]),
            min(day_first_rows[0], month_first_rows[0]),
        )
        raise complain(
            row,
            f"{cells[row]!r} and {cells[other]!r} order day and month differently. Use one order",
        )
    could_be_years = [row for row, match in dates if len(match[4]) == 2 and match[2] != "."]
    doubtful = (
        could_be_years
        if day_first_rows
        else [row for row, match in dates if int(match[1]) != int(match[3])]
    )
    if month_first_rows:
        return False
    if all(match[2] == "." for _, match in dates):
        return bool(day_first_rows) or usual is not False
    if doubtful and usual is not None:
        return bool(day_first_rows) or usual
    if doubtful:
        raise complain(
            doubtful[0],
            f"{cells[doubtful[0]]!r} is ambiguous: nothing shows whether the day or the month "
            "comes first. Pass dayfirst=True or False (--dayfirst or --no-dayfirst), or write "
            "2026-03-29",
        )
    return bool(day_first_rows) or usual


def _parsed(text: str, dayfirst: bool | None) -> datetime:
    if match := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        year, month, day, clock = match.groups()
    elif match := _YEAR_LAST.fullmatch(text):
        day, _, month, year, clock = match.groups()
        day, month = (day, month) if dayfirst else (month, day)
        year = year if len(year) == 4 else str(datetime.strptime(year, "%y").year)
    else:
        return _spelled_out(text)
    return _at_time_of_day(datetime(int(year), int(month), int(day)), clock or "0")


def _at_time_of_day(day: datetime, clock: str) -> datetime:
    if not (match := _TIME.fullmatch(clock)):
        raise ValueError("write a zone as an offset, like +01:00")
    hour, minute, second, am_pm, utc, sign, offset_h, offset_min = match.groups()
    hours = int(hour) % 12 + 12 * (am_pm.lower() == "p") if am_pm else int(hour)
    since_midnight = timedelta(hours=hours, minutes=int(minute or 0), seconds=int(second or 0))
    if (
        since_midnight > timedelta(days=1)
        or max(int(minute or 0), int(second or 0)) > 59
        or (am_pm and int(hour) > 12)
    ):
        raise ValueError("no such time of day")
    if not (utc or sign):
        return day + since_midnight
    utc_offset = timedelta(hours=int(offset_h or 0), minutes=int(offset_min or 0))
    return (day + since_midnight).replace(
        tzinfo=timezone(-utc_offset if sign == "-" else utc_offset)
    )


def _spelled_out(text: str) -> datetime:
    """A date with its month as an English word, and its year in full or after day and month."""
    clock = re.search(r"\d\d?:\d\d.*", text)
    words = text[: clock.start()].removesuffix("T") if clock else text
    if not re.search("[A-Za-z]{3}", words):
        raise ValueError("no date in it")
    first, second = (  # they differ if the parser had to take anything from its default
        parser.parse(words, default=datetime(year, year % 2 + 1, year % 2 + 1))
        for year in (2000, 2001)
    )
    if first != second:
        raise ValueError("it lacks a day, month or year")
    return _at_time_of_day(first, clock[0] if clock else "0")
