"""The messages by which the areas commit their units in turn. None of them holds a unit's state.

`coordinator/turns.py` has the method, and `coordinator/branching.py` the search that may follow.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from scipy import sparse

from coupling.labelled import Array
from coupling.protocol.fields import Limit, flags, integers, numbers
from coupling.protocol.messages import Request
from coupling.protocol.rounds import BoundQuery
from coupling.protocol.terms import Terms


@dataclass(frozen=True)
class Relax(Request[bool]):
    """Whether units may be partly on in the next runs. The reply is whether it has any choice."""

    is_relaxed: bool


@dataclass(frozen=True)
class Keep(Request[None]):
    """Remember the area's commitment under this number."""

    number: int


@dataclass(frozen=True)
class Recall(Request[None]):
    """Go back to the commitment of this number."""

    number: int


@dataclass(frozen=True)
class Sketch:
    """Offers for each period by itself, over all that the area could do on its ties."""

    boundary: Annotated[Array, numbers("offer _")]  # a period's entries; period by period
    cost: Annotated[Array, numbers("offer")]  # beyond that of the period's first offer
    counts: Annotated[Array, integers("period")]  # of offers
    first_cost: float  # of the first offers of all periods together

    def __post_init__(self) -> None:
        if (self.counts < 1).any() or self.counts.sum() != len(self.cost):
            raise ValueError("its counts are not those of its offers")


@dataclass(frozen=True)
class AskSketch(Request[Sketch | None]):
    """Sketch around the answer to these terms. The reply is None if there is no answer."""

    terms: Terms
    price_steps: Annotated[Array, numbers("_ _")]  # (step, a period's entry): changes of the prices


@dataclass(frozen=True)
class Outlook:
    """What the other areas could do together, as a linear program in their offers' weights x:

    minimise    cost.x + mismatch_price.|m|
    subject to  matrix @ x + sign * (the area's boundary) = m    in the first rows
                matrix @ x = 1                                   in the last `blends` rows,

    with x >= 0, apart from the last `shifts` columns, which shift a group of angles.
    """

    matrix: Annotated[sparse.csr_array, numbers("_ column")]
    cost: Annotated[Array, numbers("column")]
    mismatch_price: Annotated[Array, numbers("_")]  # by first row
    rows: Annotated[Array, integers("entry")]  # in which the area's own entries stand
    sign: Annotated[Array, numbers("entry")]
    shifts: int


@dataclass(frozen=True)
class Turn:
    """What an area has chosen, as far as the ties show it."""

    boundary: Annotated[Array, numbers("entry")]
    x: Annotated[Array, numbers("column")]  # its solution of the outlook
    cost: float  # its own
    relaxed_saving: float  # if that was asked for: what it would save with units partly on
    sketch: Sketch | None  # with that commitment, around that boundary
    hit_time_limit: bool


@dataclass(frozen=True)
class Commit(Request[Turn | None]):
    """Choose the commitment that costs least together with the outlook, fix it, and sketch again.

    Only one area gets an outlook, and the others reply None. So does that area, if it has no
    schedule on any boundary. It then commits so as to be least short.
    """

    asked: AskSketch
    outlook: Outlook | None
    asks_for_saving: bool
    allowed_gap: float  # in money
    time_limit_s: Limit


@dataclass(frozen=True)
class AskFew(Request[bool]):
    """Whether the area has so few states to choose that a search of all areas' can end soon."""


@dataclass(frozen=True)
class Bid:
    """A schedule with whole units, as far as the ties show it. An area numbers its bids from 0."""

    boundary: Annotated[Array, numbers("entry")]
    cost: float  # its own
    bound: Limit  # on the query's objective
    in_part: Annotated[Array, flags("bid")]  # whether each of the `earlier` bids keeps the splits
    hit_time_limit: bool


@dataclass(frozen=True)
class AskBid(Request[Bid | None]):
    """Answer the query within its box, with a commitment that keeps the splits, if there is one."""

    query: BoundQuery
    #: Each row is the number of a `Split`, and 0 for its likelier half or 1 for the other.
    splits: Annotated[Array, integers("_ 2")]
    earlier: Annotated[Array, integers("bid")]
    allowed_gap: float  # of the objective
    time_limit_s: Limit  # for all of the area's bids


@dataclass(frozen=True)
class Split(Request[float]):
    """Halve the commitments by the state that this blend mixes most. Only the area knows which.

    The reply is the lesser half's share in the blend, or 0 if it has one commitment. The area keeps
    the split, and the commitment that is nearest to the blend, under `number`.
    """

    bids: Annotated[Array, integers("bid")]
    weights: Annotated[Array, numbers("bid")]
    number: int
