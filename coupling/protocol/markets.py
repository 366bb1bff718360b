"""The messages by which the areas pass from one market to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from coupling.protocol.messages import Request
from coupling.protocol.periods import Periods

#: A secure day-ahead market is first cleared "unsecured", to find the outages that may bind. The
#: last two are variants of the intraday market, which only serve to compare it with.
MarketName = Literal[
    "unsecured day-ahead", "day-ahead", "intraday", "without contingencies", "without trade"
]


@dataclass(frozen=True)
class AskPeriods(Request[Periods | None]):
    """The periods of the area's own tables, or None if it has no table."""

    is_linked: bool  # whether any area has a table


@dataclass(frozen=True)
class Begin(Request[None]):
    """Make the day-ahead market for these periods."""

    periods: Periods


@dataclass(frozen=True)
class KeepSchedule(Request[None]):
    """The day-ahead market has cleared. Make the intraday market from its schedule."""

    rounds: int  # that it took


@dataclass(frozen=True)
class Take(Request[None]):
    """The next runs are for this market."""

    market: MarketName
    #: Without trade: the reserve that the area is let off, by its label in each period.
    short_mw: dict[str | int, float] = field(default_factory=dict)
