"""The messages by which areas find the outages that overload a neighbour's branch.

`coordinator/outages.py` has the steps.
"""

from __future__ import annotations

from dataclasses import dataclass

from coupling.labelled import Array
from coupling.protocol.messages import Request
from coupling.protocol.rounds import Award


@dataclass(frozen=True)
class Equivalent:
    """An area as its ties see it."""

    impedance: Array  # (own tie, own tie), in rad/MW
    piece: Array  # by own tie: ties with the same number are joined inside the area


@dataclass(frozen=True)
class Describe(Request[Equivalent]):
    pass


@dataclass(frozen=True)
class Admittance(Request[None]):
    """(own tie, any tie): what all equivalents together let through. The own ties come first."""

    values: Array


@dataclass(frozen=True)
class Shifts:
    """(period, any tie): the least and the most that the area's outages add to its flow."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Screen(Request[Shifts]):
    """Screen the schedule of this award, or with none the day-ahead schedule."""

    award: Award | None


@dataclass(frozen=True)
class Margins:
    """Some branch is overloaded if direction @ the ties' shifts > room."""

    direction: Array  # (margin, own tie), each of length 1
    room: Array  # (period, margin)
    tie: Array  # by margin: the own tie that it is, or -1


@dataclass(frozen=True)
class FindMargins(Request[Margins]):
    """The margins that the other areas' `Shifts` could break, by (area, period, own tie)."""

    low: Array
    high: Array
    with_near: bool  # whether to count a branch that would come near its limit


@dataclass(frozen=True)
class Threats:
    """Outages that break a margin, by factor @ their lost flows."""

    margin: Array
    outage: Array
    lost: Array  # (2, threat)
    factor: Array  # (2, threat)


@dataclass(frozen=True)
class FindThreats(Request[Threats]):
    """The area's own outages that break these margins of other areas."""

    direction: Array  # (margin, any tie)
    room: Array


@dataclass(frozen=True)
class Needs:
    """Whether the area has found new rows, and the other areas' flows that those need."""

    has_rows: bool
    flows: Array


@dataclass(frozen=True)
class MakeRows(Request[Needs]):
    """Make rows of the threats to the area's own margins."""

    threats: Threats


@dataclass(frozen=True)
class Relayed:
    """(period, branch), for those that are the area's own."""

    day_ahead_mw: Array
    flow_mw: Array


@dataclass(frozen=True)
class Relay(Request[Relayed]):
    """Keep the new rows, and add these branches' flows to the boundary."""

    branches: Array
