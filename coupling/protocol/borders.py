"""The messages by which operators with separate nets find their ties.

A tie is cut in its middle, at a border bus that both nets have under one name. Each operator
describes its half, and gets the whole tie back. `coordinator/borders.py` has the rules.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

from coupling.errors import listed
from coupling.protocol.fields import Estimate, Limit
from coupling.protocol.messages import Request


@dataclass(frozen=True)
class AskBorderNames(Request[tuple[str, ...]]):
    """The names of the border buses that the net has a branch to."""


@dataclass(frozen=True)
class Label:
    """The label of an element at a border, which all areas may come to hear of."""

    kind: Literal["branch", "interface"]
    text: str


@dataclass(frozen=True)
class Meet(Request[tuple[tuple[Label, str], ...]]):
    """A neighbour takes part at these border buses, so the injections that stood for it go.

    The reply has the label of each of the area's elements at a border, with that border's name.
    """

    names: tuple[str, ...]


@dataclass(frozen=True)
class AskTaken(Request[tuple[Label, ...]]):
    """Which of these labels the area has given to an inner element."""

    labels: tuple[Label, ...]


@dataclass(frozen=True)
class Branch:
    """A tie, or half of one. Its flow counts from its from-end, and is what a `Grid` calls so."""

    label: str
    name: str
    susceptance: Limit
    shift_rad: float
    min_flow_mw: Limit
    max_flow_mw: Limit
    min_rated_mw: Limit
    max_rated_mw: Limit
    min_angle_flow_mw: Limit
    max_angle_flow_mw: Limit
    flow_direction: float
    given_emergency_mw: Estimate
    circuits: float
    from_share: float
    to_share: float
    is_lossy: float  # 1 or 0

    def reversed(self) -> Branch:
        return replace(
            self,
            shift_rad=-self.shift_rad,
            min_flow_mw=-self.max_flow_mw,
            max_flow_mw=-self.min_flow_mw,
            min_rated_mw=-self.max_rated_mw,
            max_rated_mw=-self.min_rated_mw,
            min_angle_flow_mw=-self.max_angle_flow_mw,
            max_angle_flow_mw=-self.min_angle_flow_mw,
            flow_direction=-self.flow_direction,
            from_share=self.to_share,
            to_share=self.from_share,
        )


@dataclass(frozen=True)
class Half:
    """An area's part of a tie, with its flow counted from the area's own bus to the border bus."""

    border: str
    voltage_kv: float
    branch: Branch
    is_listed_outward: bool  # in the area's own net
    has_cost: bool
    end_point: int  # equal for halves that start at the same node
    piece: int  # equal for halves that AC branches join inside the area
    has_slack: bool  # in that piece


@dataclass(frozen=True)
class SharedInterface:
    """An area's part of an interface that has branches in other areas too."""

    border: str  # the name that all its parts have
    label: str
    min_mw: Limit
    max_mw: Limit
    branches: int


@dataclass(frozen=True)
class Border:
    halves: tuple[Half, ...]  # those in service
    interfaces: tuple[SharedInterface, ...]
    susceptance: float  # a typical one, to the nearest power of two


@dataclass(frozen=True)
class AskBorder(Request[Border]):
    ambiguous: tuple[
        Label, ...
    ]  # each stands for several elements, so it gets its area as a prefix


@dataclass(frozen=True)
class Tie:
    """A whole tie, as one of its two areas gets it."""

    border: str
    branch: Branch
    is_from_side: bool
    neighbour: str | int
    far_end: int  # equal for ties that end at the same node of that neighbour
    far_piece: int  # equal for ties whose far ends AC branches join without this area
    has_reference: bool  # whether the piece at its own end fixes the angles of its island


@dataclass(frozen=True)
class Subtotal:
    """One area's part of a shared interface, which it sends to the area that keeps the limit."""

    border: str
    label: str
    interface: str
    area: str | int
    keeper: str | int


@dataclass(frozen=True)
class Connect(Request[None]):
    ties: tuple[Tie, ...]
    subtotals: tuple[Subtotal, ...]
    angle_scale: float


def notes_on_lone_borders(names: Sequence[str]) -> tuple[str, ...]:
    note = (
        f"No neighbour takes part at the border bus {listed(names)}, so any injection there stays "
        "as it is."
    )
    return (note,) * bool(names)
