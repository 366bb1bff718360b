"""The messages of a run: it opens, has rounds of quotes or of offers, and closes.

The dims "entry" and "tie" are the area's own, of the `Boundary`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.fields import flags, integers, numbers
from coupling.protocol.messages import Request
from coupling.protocol.shortage import Relaxation, Shortage
from coupling.protocol.terms import Terms


@dataclass(frozen=True)
class Vary(Request[None]):
    """Start afresh on a variant of the market, with some ways closed or limits relaxed."""

    closed: Annotated[Array, integers("_")]  # by the numbers that the area's `Counterflow` gave
    relaxation: Relaxation | None
    rewards_energy: bool  # so that stores end as full as they can for nothing


@dataclass(frozen=True)
class Adopt(Request[None]):
    """After a run that rewards energy: whether its schedule replaces that of the run before."""

    is_better: bool


@dataclass(frozen=True)
class Opening:
    """The orders of magnitude that set a mechanism's steps, and which angles hang together.

    Each number is rounded to a power of two, so none gives away a unit's cost or a line's data.
    """

    size_mw: float
    price_level: float
    idle_price_level: float  # given only if all its running units are free
    susceptance: float
    #: Angles of one group can shift together. It is -1 for any other entry.
    groups: Annotated[Array, integers("entry")]


@dataclass(frozen=True)
class Open(Request[Opening]):
    """Begin a run. Only the paper's algorithm gives an area its neighbours' angles, and tolls."""

    as_in_the_paper: bool = False


@dataclass(frozen=True)
class BoundQuery:
    """Terms of which the least value is wanted, as the area's share of a bound.

    Without a penalty, an area might want unlimited trade. So it answers within a box, `reach`
    around the terms' target, and looks further out only to see whether that box binds.
    """

    terms: Terms
    reach: Annotated[Array, numbers("entry", inf=True)]
    flat_slope: float = 0.0  # a slope at the box's wall that counts as none


@dataclass(frozen=True)
class Quote:
    """One answer to some terms, and to any query. The prices at its tie ends come on request."""

    boundary: Annotated[Array, numbers("entry")]
    cost: float | None
    end_price: Annotated[Array, numbers("tie")] | None = None
    bound: Annotated[float, numbers(nan=True)] | None = None
    bound_holds: bool | None = None  # without its box


@dataclass(frozen=True)
class Ask(Request[Quote | None]):
    """Answer these terms once, and move the own schedule by `step` towards the answer.

    The reply is None if the area has no feasible schedule on them.
    """

    terms: Terms
    step: float = 1.0
    with_prices: bool = False
    query: BoundQuery | None = None


@dataclass(frozen=True)
class LinkVariables:
    """Variables that only an area's link rows hold, such as a store's energy, with no labels."""

    matrix: Annotated[sparse.csr_array, numbers("new_row variable")]
    lower: Annotated[Array, numbers("variable", inf=True)]
    upper: Annotated[Array, numbers("variable", inf=True)]
    cost: Annotated[Array, numbers("variable")]
    curvature: Annotated[Array, numbers("variable")]
    period: Annotated[Array, integers("variable")]  # -1 for none

    @staticmethod
    def none(rows: int = 0) -> LinkVariables:
        empty = np.zeros(0)
        return LinkVariables(
            sparse.csr_array((rows, 0)), empty, empty, empty, empty, empty.astype(int)
        )


@dataclass(frozen=True)
class LinkRows:
    """What is new about the rows that join an area's periods: each offer's share in each row."""

    old_rows: Annotated[sparse.csr_array, numbers("_ offer")]  # of the rows disclosed before
    new_rows: Annotated[sparse.csr_array, numbers("new_row _")]  # for all offers so far
    lower: Annotated[Array, numbers("new_row", inf=True)]
    upper: Annotated[Array, numbers("new_row", inf=True)]
    variables: LinkVariables | None  # in the first reply


@dataclass(frozen=True)
class OfferList:
    """Offers, each of one period's boundary at a cost, and the answers to the queries."""

    boundary: Annotated[Array, numbers("offer _")]  # a period's entries; period by period
    cost: Annotated[Array, numbers("offer")]
    counts: Annotated[Array, integers("period")]  # of offers
    bounds: Annotated[Array, numbers("query", nan=True)]  # NaN where there is no answer
    bounds_hold: Annotated[Array, flags("query")]  # without their boxes
    links: LinkRows | None = None

    def __post_init__(self) -> None:
        if (self.counts < 0).any() or self.counts.sum() != len(self.cost):
            raise ValueError("its counts are not those of its offers")


@dataclass(frozen=True)
class Probe(Request[OfferList]):
    """Make offers: on `terms` with its target moved about, and on each query as it stands."""

    terms: Terms
    radius: Annotated[Array, numbers("entry")]  # in a period where it is 0, the target stays
    seed: int
    drifts: Annotated[Array, numbers("_ entry")]  # moves beside the random ones
    queries: tuple[BoundQuery, ...]


@dataclass(frozen=True)
class Award:
    """An area's schedule, as a blend of its offers. With no weights it is its last answer."""

    weights: Annotated[Array, numbers("_")] | None = None
    link_values: Annotated[Array, numbers("_")] | None = None


@dataclass(frozen=True)
class Counterflow:
    """Power runs both ways at once in a store or on lossy links. The area doesn't say where."""

    mw: float  # to a power of two
    #: Numbers for two ways of which one has to be closed, the busier first, and for any guess.
    ways: Annotated[Array, integers("_")]
    least_rise: float  # of the cost, whichever are closed


@dataclass(frozen=True)
class Closing:
    """The area's cost, and any reason to clear the market again."""

    cost: float
    counterflow: Counterflow | None
    could_store_more: bool = False  # if a store ends with room, and energy is worth nothing to it
    has_stored_more: bool = False  # in a run that rewards that
    shortage: Shortage | None = None  # of a relaxed market


@dataclass(frozen=True)
class Close(Request[Closing]):
    """End the run. The area works out its result, and keeps it. Any `terms` give its prices."""

    award: Award
    terms: Terms | None
    tie_flow_mw: Annotated[Array, numbers("tie")]  # as agreed
    border_angle: Annotated[Array, numbers("tie")]  # times `angle_scale`


def angle_shifts(groups: Array) -> Array:
    """For each group of an `Opening`, the unit step of the boundary that shifts its angles."""
    members = groups == np.unique(groups[groups >= 0])[:, None]
    return members / np.sqrt(members.sum(axis=1))[:, None]
