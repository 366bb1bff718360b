"""The messages by which areas find the outages that overload a neighbour's branch.

`coordinator/outages.py` has the steps. The dim "tie" is the area's own ties of one period.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from coupling.labelled import Array
from coupling.protocol.fields import integers, numbers, texts
from coupling.protocol.messages import Request
from coupling.protocol.rounds import Award


@dataclass(frozen=True)
class Equivalent:
    """An area as its ties see it."""

    impedance: Annotated[Array, numbers("tie tie")]  # in rad/MW
    piece: Annotated[Array, integers("tie")]  # ties with the same number are joined inside the area


@dataclass(frozen=True)
class Describe(Request[Equivalent]):
    pass


@dataclass(frozen=True)
class Admittance(Request[None]):
    """What all equivalents together let through. The own ties come first."""

    values: Annotated[Array, numbers("tie any_tie")]


@dataclass(frozen=True)
class Shifts:
    """The least and the most that the area's outages add to its flow."""

    low: Annotated[Array, numbers("period any_tie")]
    high: Annotated[Array, numbers("period any_tie")]


@dataclass(frozen=True)
class Screen(Request[Shifts]):
    """Screen the schedule of this award, or with none the day-ahead schedule.

    With `of_calls` it is the answers of a trial, and their cases take the place of the periods.
    """

    award: Award | None
    of_calls: bool = False


@dataclass(frozen=True)
class Margins:
    """Some branch is overloaded if direction @ the ties' shifts > room."""

    direction: Annotated[Array, numbers("margin tie")]  # each of length 1
    room: Annotated[Array, numbers("period margin")]
    tie: Annotated[Array, integers("margin")]  # the own tie that it is, or -1


@dataclass(frozen=True)
class FindMargins(Request[Margins]):
    """The margins that the other areas' `Shifts` could break."""

    low: Annotated[Array, numbers("area period tie")]
    high: Annotated[Array, numbers("area period tie")]
    with_near: bool  # whether to count a branch that would come near its limit


@dataclass(frozen=True)
class Threats:
    """Outages that break a margin, by factor @ their lost flows."""

    margin: Annotated[Array, integers("threat")]
    outage: Annotated[Array, texts("threat")]
    lost: Annotated[Array, texts("2 threat")]
    factor: Annotated[Array, numbers("2 threat")]


@dataclass(frozen=True)
class FindThreats(Request[Threats]):
    """The area's own outages that break these margins of other areas."""

    direction: Annotated[Array, numbers("margin any_tie")]
    room: Annotated[Array, numbers("period margin")]


@dataclass(frozen=True)
class Needs:
    """Whether the area has found new rows, and the other areas' flows that those need."""

    has_rows: bool
    flows: Annotated[Array, texts("_")]


@dataclass(frozen=True)
class MakeRows(Request[Needs]):
    """Make rows of the threats to the area's own margins."""

    threats: Threats


@dataclass(frozen=True)
class Relayed:
    """Of those branches that are the area's own."""

    day_ahead_mw: Annotated[Array, numbers("period sent")]
    flow_mw: Annotated[Array, numbers("period sent")]


@dataclass(frozen=True)
class Relay(Request[Relayed]):
    """Keep the new rows, and add these branches' flows to the boundary."""

    branches: Annotated[Array, texts("_")]
