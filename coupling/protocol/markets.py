"""The messages by which the areas pass from one market to the next."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated, Literal

from coupling.labelled import Array
from coupling.protocol.commitment import Proof
from coupling.protocol.fields import numbers
from coupling.protocol.messages import Request
from coupling.protocol.periods import Periods

#: A secure day-ahead market is first cleared "unsecured", to find the outages that may bind. The
#: next three are variants of the intraday market, which only serve to compare it with. "relaxed" is
#: never taken: it names the result of the last run in which units could be partly on.
MarketName = Literal[
    "unsecured day-ahead",
    "day-ahead",
    "intraday",
    "without contingencies",
    "without trade",
    "own reserve",
    "relaxed",
]


@dataclass(frozen=True)
class AskPeriods(Request[Periods | None]):
    """The periods of the area's own tables, or None if it has no table."""

    is_linked: bool  # whether any area has a table


@dataclass(frozen=True)
class TieRatings:
    """The range of flow on each of an area's ties. It is NaN where no profile sets it."""

    min_mw: Annotated[Array, numbers("period tie", inf=True, nan=True)]
    max_mw: Annotated[Array, numbers("period tie", inf=True, nan=True)]


@dataclass(frozen=True)
class AskRatings(Request[TieRatings | None]):
    """What the area's profiles make of its ties' ratings, or None if they leave them alone."""


@dataclass(frozen=True)
class Begin(Request[bool]):
    """Make the day-ahead market for these periods. The reply is whether it has units to commit."""

    periods: Periods
    ratings: TieRatings | None = None  # the tighter of both sides', if any profile sets one


@dataclass(frozen=True)
class KeepSchedule(Request[bool]):
    """The day-ahead market has cleared. Make the intraday market from its schedule.

    The reply is whether the area has any fast unit that it could still start.
    """

    rounds: int  # that it took
    proof: Proof  # of the commitment, without the bound, as that sums all areas' costs


@dataclass(frozen=True)
class Take(Request[None]):
    """The next runs are for this market."""

    market: MarketName
    #: Without trade: the reserve that the area is let off, by its label in each period.
    short_mw: dict[str | int, float] = field(default_factory=dict)
    holds_options: bool = False  # day-ahead that is so only if some area commits units
