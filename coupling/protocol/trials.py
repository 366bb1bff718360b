"""The messages by which areas find out whether a schedule can answer its calls.

`coordinator/trials.py` has the steps. A *case* is one call in one period. The dim "called" is the
area's entries of one period's boundary, as a call changes them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from coupling.labelled import Array
from coupling.protocol.calls import Calls
from coupling.protocol.fields import flags, integers, numbers
from coupling.protocol.messages import Request
from coupling.protocol.rounds import Award


@dataclass(frozen=True)
class Needed:
    """All that an area tells of its forecast errors."""

    mw: Annotated[Array, numbers("2 period")]  # upward, and downward
    has_free_room: bool  # whether that of some unit has no fee


@dataclass(frozen=True)
class AskNeeded(Request[Needed]):
    pass


@dataclass(frozen=True)
class SetCalls(Request[None]):
    """The area's own part of each call, and the calls that its model is to keep."""

    calls: Calls


@dataclass(frozen=True)
class Tried:
    can_keep: Annotated[Array, flags("case")]  # whether it can answer on the given boundary
    can_answer: Annotated[Array, flags("case")]  # on some boundary


@dataclass(frozen=True)
class TryCalls(Request[Tried]):
    """Try these cases on the schedule of this award."""

    award: Award
    call: Annotated[Array, integers("case")]
    period: Annotated[Array, integers("case")]
    boundary: Annotated[Array, numbers("case called")]


@dataclass(frozen=True)
class SearchCalls(Request[None]):
    """The next run looks for answers to these cases, and takes each as a period."""

    call: Annotated[Array, integers("case")]
    period: Annotated[Array, integers("case")]


@dataclass(frozen=True)
class SizeRoom(Request[None]):
    """The next run looks for the least room that answers all calls of the closed market."""


@dataclass(frozen=True)
class KeepAnswers(Request[None]):
    """End such a run, and keep the award's answers in those of its periods that are agreed."""

    award: Award
    is_agreed: Annotated[Array, flags("_")]
    rounds: int = 0  # that count as the market's
