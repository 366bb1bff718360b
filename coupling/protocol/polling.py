"""What passes over the network. An operator calls, and the coordinator answers with a notice.

Requests are numbered. A call brings the reply to the last one, and waits a moment for the next. So
a call can be repeated at any time, and no connection is ever made to an operator.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from coupling.protocol.commitment import Commitment
from coupling.protocol.fields import Limit
from coupling.protocol.messages import Request
from coupling.protocol.options import Options

ROUTE, MEDIA_TYPE = "/call", "application/msgpack"
LAST_STAGE = "end"  # in place of a market, on the last letter
#: Why an operator could not reply. What exactly went wrong stays with it.
Failure = Literal["input", "solver", "unbounded", "disclosure", "message", "other"]


@dataclass(frozen=True)
class Failed:
    """It stands in the place of a reply."""

    failure: Failure


@dataclass(frozen=True)
class Letter:
    """A request, encoded, with its place in the course of the market."""

    number: int
    market: str
    round: int
    request: bytes


@dataclass(frozen=True)
class Poll:
    area: str
    market_id: str  # empty until the operator knows it
    seal: str  # a random word from its journal, so that only one journal speaks for the area
    received: int  # the number of the last letter that it has, or 0
    replies_to: int  # a letter's number, or 0 if the call brings no reply
    reply: bytes


@dataclass(frozen=True)
class Notice:
    market_id: str
    letter: Letter | None
    waiting_for: tuple[str, ...]  # the areas whose replies the coordinator lacks

    def __post_init__(self) -> None:
        if not (self.market_id.isalnum() and len(self.market_id) <= 64):  # it may go in a file name
            raise ValueError("its market_id is no short word")


@dataclass(frozen=True)
class Rules:
    """The settings that all areas share.

    In the first greeting the mechanism and the reserve may still be open, as their defaults depend
    on the areas' consents.
    """

    areas: tuple[str, ...]
    mechanism: Literal["offers", "admm"] | None  # None while it depends on the areas' consents
    options: dict[str, int | float]  # of the mechanism
    max_rounds: int | None  # None for the mechanism's default
    start: str
    reserve: str  # "default" while it depends on whether any area is a black box
    reserve_options: Options | None  # if `reserve` is "options"
    window_min: Limit
    activation_min: Limit
    balancing: str | None  # None if there is no real time
    is_secured: bool
    emergency_rating: float
    commitment: Commitment | None  # None if all units are to be on


@dataclass(frozen=True)
class Consent:
    has_periods: bool
    is_black_box: bool
    has_committable_units: bool
    discloses: tuple[str, ...]  # as `disclosure.py` names it


@dataclass(frozen=True)
class Greet(Request[Consent]):
    """The first request. An operator that doesn't accept the rules leaves without a reply.

    If the rules leave the mechanism or the reserve open, it comes a second time, with both chosen.
    """

    rules: Rules
