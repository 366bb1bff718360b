"""A run's rows cut into the days of day-ahead markets, and the windows of intraday ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coupling.checks import check_count
from coupling.errors import InputError
from coupling.files.lengths import rows_within
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import Array
from coupling.protocol.periods import Periods


@dataclass(frozen=True)
class Rolling:
    """How windows roll: the arguments of `run_series` that have these names."""

    horizon: int = 1
    step: int | None = None
    carry: bool = True

    def __post_init__(self) -> None:
        check_count("horizon", self.horizon)
        check_count("step", self.stride)
        if self.stride > self.horizon:
            raise InputError(
                f"step must be at most the horizon of {self.horizon}; got {self.step}."
            )
        if self.carry not in (True, False):
            raise InputError("carry must be True or False.")

    @property
    def stride(self) -> int:
        return self.horizon if self.step is None else self.step


def joins_rows(grid: Grid) -> bool:
    """Whether what happens in one period bears on the next."""
    has_a_state = grid.is_ramped | grid.is_store | (grid.committable > 0)
    return bool(has_a_state.any() or grid.is_cap.any())


def rows_of_a_day(periods: Periods) -> int:
    """At least two, so that longer rows are linked too."""
    return max(rows_within(periods.duration_h, 24), 2)


class Span(NamedTuple):
    """The rows of a window. It fixes those before `fixed`, and only looks at the later ones."""

    first: int
    fixed: int
    end: int


@dataclass(frozen=True)
class Stretch:
    """The windows that start in one day. Its rows go on for as many days as they may look into."""

    rows: Profiles
    days: Array  # the first row of each, and then the end
    spans: list[Span]
    is_one_market: bool  # whether the whole run is a single day and a single window
    #: The stretches of a run share this. `days.py` keeps in it what the next one would clear again.
    cleared_days: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    @property
    def size(self) -> int:
        return self.spans[-1].fixed - self.spans[0].first

    def day_of(self, row: int) -> int:
        return int(np.searchsorted(self.days, row, side="right")) - 1

    def rows_of(self, day: int, count: int = 1) -> Profiles:
        return self.rows.part(self.days[day], self.days[day + count] - self.days[day])


def stretches(rows: Profiles, rolling: Rolling) -> list[Stretch]:
    """One for each day in which a window starts. Without `carry`, windows end with their day."""
    days, stride, by_day = _day_starts(rows.periods, rolling.horizon), rolling.stride, []
    for day, (first, end) in enumerate(pairwise(days)):
        if rolling.carry:  # windows start at the multiples of the stride
            starts, limit = range(first + (-first % stride), end, stride), int(days[-1])
        else:
            starts, limit = range(first, end, stride), int(end)
        if starts:
            spans = np.minimum(
                [[row, row + stride, row + rolling.horizon] for row in starts], limit
            )
            by_day.append(_stretch(rows, days[day:], spans, rolling.carry))
    return [replace(stretch, cleared_days=by_day[0].cleared_days) for stretch in by_day]


def whole_days(rows: Profiles, carry: bool) -> list[Stretch]:
    """Each day as one window."""
    days = _day_starts(rows.periods, 1)
    return [
        _stretch(rows, days[day:], np.array([[first, end, end]]), carry)
        for day, (first, end) in enumerate(pairwise(days))
    ]


def _stretch(rows: Profiles, days: Array, spans: Array, carry: bool) -> Stretch:
    """`days` has the first row of each day from the stretch's own, and `spans` is by (window, 3).

    If things carry over, the stretch gets one day more than its windows reach.
    """
    first, day_count = days[0], np.searchsorted(days, spans[-1, 2]) + carry
    days = days[: day_count + 1] - first
    is_one_market = len(days) == 2 and spans[0, 1] - spans[0, 0] == len(rows.periods)
    relative = [Span(*span) for span in (spans - first).tolist()]
    return Stretch(rows.part(first, days[-1]), days, relative, bool(is_one_market))


def _day_starts(periods: Periods, horizon: int) -> Array:
    """The first row of each day-ahead market, and then the end. A day is 24 hours on the clock."""
    if periods.time.dtype.kind != "M":
        hours = periods.time - periods.time[0]
    else:
        wall_clock = pd.DatetimeIndex(periods.time)
        if periods.local_timezone != "none":
            wall_clock = (
                wall_clock.tz_localize("UTC").tz_convert(periods.local_timezone).tz_localize(None)
            )
        hours = np.maximum.accumulate((wall_clock - wall_clock[0]) / pd.Timedelta(hours=1))
    if periods.duration_h[:horizon].sum() > 24 + 1e-9:
        return np.append(np.arange(0, len(periods), horizon), len(periods))
    return np.append(np.unique(hours // 24, return_index=True)[1], len(periods))
