"""The messages of a round of Newton's method on the boundary: see `coordinator/newton.py`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated

from coupling.labelled import Array
from coupling.protocol.fields import numbers
from coupling.protocol.messages import Request
from coupling.protocol.rounds import BoundQuery
from coupling.protocol.terms import Terms


@dataclass(frozen=True)
class Linearised:
    """Where the area stands on its way to the optimum, and how its next step follows the prices."""

    boundary: Annotated[Array, numbers("entry")]
    cost: float
    drift: Annotated[Array, numbers("entry")]  # its step at no change of prices
    slopes: Annotated[Array, numbers("entry entry")]
    gap: float  # the sum, over its bounds, of each one's room times its dual
    mean_gap: float
    infeasibility: float  # as a share of a typical power
    bound: Annotated[float, numbers(inf=True)]  # its share of a bound; -inf unless one holds


@dataclass(frozen=True)
class Linearise(Request[Linearised | None]):
    """Take so much of the last step, primal and dual. The reply is None if its numbers fail."""

    terms: Terms
    lengths: Annotated[Array, numbers("2")]
    query: BoundQuery | None


@dataclass(frozen=True)
class Directed:
    lengths: Annotated[Array, numbers("2")]  # the longest that keep it within its bounds
    drifts: Annotated[Array, numbers("2 entry")]  # of a corrected step, for the targets 0 and 1


@dataclass(frozen=True)
class Direct(Request[Directed]):
    """Find the step for this change of prices, which aims at this gap for each bound."""

    price_change: Annotated[Array, numbers("entry")]
    target: float
