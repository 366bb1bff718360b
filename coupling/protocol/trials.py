"""The messages by which areas find out whether a schedule can answer its calls.

`trials/leader.py` has the steps. A *case* is one call in one period, and `cases` picks some of a
trial's. Limits are numbered in the order in which they were found. An area's *subtotal* is its part
of a limit's margin, which the areas together must keep at 0 or above. Ties are those of one period,
and a *piece* is a part of the area that hangs together and has an AC tie.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from coupling.labelled import Array
from coupling.protocol.calls import Calls, Rows
from coupling.protocol.fields import flags, integers, numbers, texts
from coupling.protocol.messages import Request
from coupling.protocol.rounds import Award


@dataclass(frozen=True)
class Needed:
    """All that an area tells of its forecast errors."""

    mw: Annotated[Array, numbers("2 period")]  # upward, and downward
    has_free_room: bool  # whether that of some unit has no fee
    commits: bool  # whether it has committable units
    piece: Annotated[Array, integers("tie")]  # -1 for a DC link


@dataclass(frozen=True)
class AskNeeded(Request[Needed]):
    pass


@dataclass(frozen=True)
class SetCalls(Request[None]):
    """The area's own part of each call, and the rows that its model is to keep.

    The areas stand in a line. Each adds its part of a shared row to the subtotal that it gets from
    the area before it, and hands that on. Those subtotals are entries of the boundary.
    """

    calls: Calls
    rows: Rows
    entry: Annotated[Array, integers("row")]  # among its period's shared rows, or -1
    entries: int  # how many of those each period has room for
    signs: Annotated[Array, numbers("_")]  # 1 for the subtotal that it gets, and -1 for its own
    closed: Annotated[Array, integers("2 _")]  # calls, and ties of any period that they can't use


@dataclass(frozen=True)
class NewLimits:
    """Limits of the area's, with no labels. Some have other areas' flows or subtotals in them."""

    kind: Annotated[Array, integers("new")]
    limit: Annotated[Array, integers("foreign")]  # among the new ones
    label: Annotated[Array, texts("foreign")]
    weight: Annotated[Array, numbers("foreign")]


@dataclass(frozen=True)
class AskLimits(Request[NewLimits]):
    """At first its balances and shared interfaces, and later the limits that answers break."""


@dataclass(frozen=True)
class ByTie:
    values: Annotated[Array, numbers("pattern tie")]


@dataclass(frozen=True)
class Watch(Request[ByTie]):
    """Take on all areas' new limits. The reply is what a MW on each tie adds to its part."""

    limits: NewLimits  # with the labels that concern this area
    first_own: int


@dataclass(frozen=True)
class AskAngles(Request[ByTie]):
    """The angle that these flows on its ties take up inside the area, in rad."""

    flow_mw: Annotated[Array, numbers("pattern tie")]


@dataclass(frozen=True)
class Factored:
    takes_part: Annotated[Array, flags("new")]
    link_price: Annotated[Array, numbers("new tie")]  # its factor for a DC link that ends in it


@dataclass(frozen=True)
class SetFactors(Request[Factored]):
    """What the rest of the grid adds to the new limits' factors: see `trials/loops.py`."""

    circulation: Annotated[Array, numbers("new tie")]
    level: Annotated[Array, numbers("new piece")]


@dataclass(frozen=True)
class SetLinkPrices(Request[None]):
    """The area at the from-end of a DC link moves it, and so needs the to-side's factor."""

    link_price: Annotated[Array, numbers("new tie")]


@dataclass(frozen=True)
class TryCalls(Request[float]):
    """Begin a trial of this award's schedule. The reply is how exact that is, in MW."""

    award: Award
    call: Annotated[Array, integers("case")]
    period: Annotated[Array, integers("case")]


@dataclass(frozen=True)
class Moved:
    subtotal_mw: Annotated[Array, numbers("case limit")]
    link_mw: Annotated[Array, numbers("case tie")]  # the moves of the DC links that start in it


@dataclass(frozen=True)
class Move(Request[Moved]):
    """Move the units as these prices on the limits ask: see `trials/answers.py`."""

    cases: Annotated[Array, integers("case")]
    price: Annotated[Array, numbers("case limit")]
    from_market: bool = False  # whether they now start from the moves that its market has for them


@dataclass(frozen=True)
class Slopes:
    values: Annotated[Array, numbers("case chosen chosen")]


@dataclass(frozen=True)
class AskSlopes(Request[Slopes]):
    """How the subtotals of these limits follow their prices, at the last move."""

    cases: Annotated[Array, integers("case")]
    limits: Annotated[Array, integers("case chosen")]


@dataclass(frozen=True)
class Reach:
    mw: Annotated[Array, numbers("case length", inf=True)]


@dataclass(frozen=True)
class AskReach(Request[Reach]):
    """The subtotals weighted by a step of the prices, after each of so many such steps.

    An infinite length gives the most that any moves could make of them.
    """

    cases: Annotated[Array, integers("case")]
    step: Annotated[Array, numbers("case limit")]
    lengths: Annotated[Array, numbers("case length", inf=True)]


@dataclass(frozen=True)
class Injected:
    mw: Annotated[Array, numbers("case piece")]
    angle_rad: Annotated[Array, numbers("case tie")]  # that this puts across each tie


@dataclass(frozen=True)
class AskInjected(Request[Injected]):
    """What the last moves would send over its AC ties, given the moves of the DC links."""

    link_mw: Annotated[Array, numbers("case tie")]


@dataclass(frozen=True)
class SetFlows(Request[ByTie]):
    """The changes of the ties' flows. The reply has those of the angles at its ends, in rad."""

    flow_mw: Annotated[Array, numbers("pattern tie")]


#: Those that an area answers from its limits and its trial alone.
OF_A_TRIAL = (
    *(AskLimits, Watch, AskAngles, SetFactors, SetLinkPrices),
    *(Move, AskSlopes, AskReach, AskInjected, SetFlows),
)
