"""The periods of a market, which all its areas share."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np

from coupling.labelled import Array
from coupling.protocol.fields import numbers, times


@dataclass(frozen=True, eq=False)
class Periods:
    """When each period starts, and how long it is."""

    time: Annotated[Array, times("period")]
    duration_h: Annotated[Array, numbers("period")]
    since_h: Annotated[Array, numbers("period")]  # from the end of the period before to its own end
    timezone: str = "none"  # "UTC" if the times have a zone
    local_timezone: str = "none"
    are_linked: bool = True  # by ramps and stores
    is_dated: bool = True

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | Array) -> Periods:
        if not self.are_linked:  # so there is just one
            return self
        selected = {name: getattr(self, name)[rows] for name in ("time", "duration_h", "since_h")}
        return replace(self, **selected)

    @staticmethod
    def of(time: Array, duration_h: Array, timezone: str, local_timezone: str) -> Periods:
        since_h = np.append(duration_h[0], in_hours(np.diff(time)) + np.diff(duration_h))
        gap_s = 3600 * np.abs(since_h - duration_h)  # less than 1 if only the starts are rounded
        since_h = np.where((gap_s > 0.004) & (gap_s < 0.999), duration_h, since_h)
        return Periods(time, duration_h, since_h, timezone, local_timezone)


#: The periods of a market that stands alone: one hour with no date, in which a store has no memory.
ONE_HOUR = Periods(np.zeros(1, int), np.ones(1), np.ones(1), are_linked=False, is_dated=False)


def in_hours(difference: Array) -> Array:
    """A difference of times, which may be dates or numbers of hours."""
    return difference / (np.timedelta64(3600, "s") if difference.dtype.kind == "m" else 1)


def period_suffixes(periods: Periods) -> Array:
    """What each period's labels end in."""
    return np.array([f" in period {k}" * periods.are_linked for k in range(len(periods))], object)


def without_period(label: object) -> str:
    return re.sub(r" in period \d+$", "", str(label))
