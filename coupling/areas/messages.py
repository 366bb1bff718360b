"""Everything that is said to an area, and everything that an area says."""

from __future__ import annotations

from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
from scipy import sparse

from coupling.labelled import Array
from coupling.model.protocol import Terms


@dataclass(frozen=True)
class Open:
    """Begin a run. The reply is an `Opening`."""


@dataclass(frozen=True)
class Opening:
    """The orders of magnitude that set a mechanism's steps, and which angles hang together.

    Each number is rounded to a power of two, so none gives away a unit's cost or a line's data.
    """

    size_mw: float
    price_level: float
    idle_price_level: float  # told only if all its running units are free
    susceptance: float
    groups: Array  # by entry: angles of one group can shift together; -1 for any other entry


@dataclass(frozen=True)
class Exact:
    """Terms of which the least value is wanted.

    Without a penalty, an area might want unlimited trade. So it answers within `reach` of their
    target, and looks further out only to see whether that box binds.
    """

    terms: Terms
    reach: Array
    flat: float = 0.0  # a slope at the box's wall that counts as none


@dataclass(frozen=True)
class Ask:
    """Answer these terms once, and move the own schedule by `step` towards the answer."""

    terms: Terms
    step: float = 1.0
    with_prices: bool = False
    test: Exact | None = None


@dataclass(frozen=True)
class Quote:
    """The reply to `Ask`. Only the paper's mechanism asks for the prices at the area's tie ends."""

    boundary: Array
    cost: float | None
    end_price: Array | None = None
    test_value: float | None = None
    test_holds: bool | None = None


@dataclass(frozen=True)
class Probe:
    """Make offers: on `terms` with its target moved about, and on each of `exact` as it stands."""

    terms: Terms
    radius: Array  # by entry
    seed: int
    drifts: Array  # (move, entry): moves beside the random ones
    exact: tuple[Exact, ...]


@dataclass(frozen=True)
class OwnVariables:
    """Variables that only an area's link rows hold, with no labels."""

    matrix: sparse.csr_array  # (link row, variable)
    lower: Array
    upper: Array
    cost: Array
    curvature: Array
    period: Array  # -1 for none


@dataclass(frozen=True)
class LinkRows:
    """What is new about the rows that join an area's periods: each offer's share in each row."""

    old_rows: sparse.csr_array  # (row told before, new offer)
    new_rows: sparse.csr_array  # (new row, any offer so far)
    lower: Array  # of the new rows
    upper: Array
    own: OwnVariables | None  # in the first reply


@dataclass(frozen=True)
class Bids:
    """The reply to `Probe`: offers of a boundary at a cost, and the value of each exact answer."""

    boundary: Array  # (offer, entry)
    cost: Array
    values: Array  # NaN where there is no answer
    hold: Array  # whether each value holds without its box
    period: Array | None = None  # of each offer, if periods are linked; its boundary is that one's
    links: LinkRows | None = None


@dataclass(frozen=True)
class Close:
    """End the run. With `weights`, blend the offers by them, and take prices from `terms`."""

    weights: Array | None = None
    terms: Terms | None = None
    own: Array | None = None  # the values of its `OwnVariables`


@dataclass(frozen=True)
class Describe:
    """Begin the steps of `mechanisms/screening.py`. The reply is an `Equivalent`."""


@dataclass(frozen=True)
class Equivalent:
    """An area as its ties see it."""

    impedance: Array  # (own tie, own tie), in rad/MW
    piece: Array  # by own tie: ties with the same number are joined inside the area


@dataclass(frozen=True)
class Admittance:
    """(own tie, any tie): what all equivalents together let through. The own ties come first."""

    values: Array


@dataclass(frozen=True)
class Screen:
    """Screen the schedule that such a `Close` would give. The reply is `Shifts`."""

    weights: Array | None = None
    own: Array | None = None
    is_day_ahead: bool = False


@dataclass(frozen=True)
class Shifts:
    """(period, any tie): the least and the most that the area's outages add to its flow."""

    low: Array
    high: Array


@dataclass(frozen=True)
class Weigh:
    """The other areas' `Shifts`, by (area, period, own tie). The reply is `Margins`."""

    low: Array
    high: Array
    with_near: bool  # whether to count a branch that would come near its limit


@dataclass(frozen=True)
class Margins:
    """Some branch is overloaded if direction @ the ties' shifts > room. The reply is `Threats`."""

    direction: Array  # (margin, tie), each of length 1
    room: Array  # (period, margin)
    tie: Array  # by margin: the own tie that it is, or -1


@dataclass(frozen=True)
class Threats:
    """Outages that break a margin, by factor @ their lost flows. The reply is `Needs`."""

    margin: Array
    outage: Array
    lost: Array  # (2, threat)
    factor: Array  # (2, threat)


@dataclass(frozen=True)
class Needs:
    """Whether the area has found new rows, and the other areas' flows that those need."""

    has_rows: bool
    flows: Array


@dataclass(frozen=True)
class Relay:
    """Keep the new rows, and add these flows to the boundary. The reply is `Relayed`."""

    branches: Array


@dataclass(frozen=True)
class Relayed:
    """(period, branch), for those that are the area's own."""

    day_ahead_mw: Array
    flow_mw: Array


ToScreen = Describe | Admittance | Screen | Weigh | Margins | Threats | Relay
Request = Open | Ask | Probe | Close | ToScreen


def angle_shifts(groups: Array) -> Array:
    """For each group of an `Opening`, the unit step of the boundary that shifts its angles."""
    members = groups == np.unique(groups[groups >= 0])[:, None]
    return members / np.sqrt(members.sum(axis=1))[:, None]


def size_in_bytes(message: Any) -> int:
    """Eight bytes for each number in a message."""
    if is_dataclass(message):
        return sum(size_in_bytes(getattr(message, field.name)) for field in fields(message))
    if isinstance(message, tuple):
        return sum(map(size_in_bytes, message))
    return 0 if message is None else 8 * np.size(message)


def plain(message: Any) -> Any:
    """A message as data for JSON, in which a number that is not finite is text."""
    if is_dataclass(message):
        content = {field.name: plain(getattr(message, field.name)) for field in fields(message)}
        return {"kind": type(message).__name__, **content}
    if sparse.issparse(message):
        entries = message.tocoo()
        return {name: plain(getattr(entries, name)) for name in ("shape", "row", "col", "data")}
    if isinstance(message, np.ndarray | np.generic):
        return plain(message.tolist())
    if isinstance(message, list | tuple):
        return [plain(item) for item in message]
    return str(message) if isinstance(message, float) and not np.isfinite(message) else message
