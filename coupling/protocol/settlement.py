"""The messages by which operators that run apart settle the intraday market, and hear its end.

`coordinator/settlement.py` has the steps. Prices and money are for a period's whole length.
The dim "state" is the schedule, and then any calls.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Annotated, Literal

from coupling.labelled import Array
from coupling.protocol.commitment import Proof
from coupling.protocol.fields import Estimate, flags, numbers, texts
from coupling.protocol.markets import MarketName
from coupling.protocol.messages import Request


@dataclass(frozen=True)
class Hold(Request[bool]):
    """Find the cheapest schedule on this boundary, keep it, and say whether there is one."""

    boundary: Annotated[Array, numbers("entry")]


@dataclass(frozen=True)
class PricedRows:
    """The area's interfaces and rows of security that have a price, and that involve others."""

    names: Annotated[Array, texts("row")]  # of a row that areas share; else ""
    dual: Annotated[Array, numbers("state period row")]
    flows: Annotated[Array, texts("flow")]  # the ties and foreign branches in the rows
    factors: Annotated[Array, numbers("row flow")]
    has_inner: Annotated[Array, flags("row")]  # whether inner branches are in it too
    inner_change_mw: Annotated[Array, numbers("state period row")]  # what trade adds on those


@dataclass(frozen=True)
class TieEnds:
    """The area's prices at its ends of its ties."""

    price: Annotated[Array, numbers("state tie")]
    flow_dual: Annotated[Array, numbers("state tie", nan=True)]  # its part; NaN from a black box
    outage_dual: Annotated[Array, numbers("state tie")]  # its part; 0 but in a call
    charge: Annotated[Array, numbers("tie")]  # by its own constraints
    marginal_cost: Annotated[Array, numbers("tie")]  # of a DC link
    #: Day-ahead and intraday: what would put the island's reference at its set angle, if the area
    #: has that reference; else 0.
    shift_rad: Annotated[Array, numbers("2 tie")]
    rows: PricedRows


@dataclass(frozen=True)
class AskTieEnds(Request[TieEnds]):
    """For the step from one market to another. `AskChanges` and `AskGain` then concern that."""

    market: MarketName
    baseline: MarketName | None  # None for the area's own `Hold`; `market` if that trades nothing


@dataclass(frozen=True)
class Changes:
    mw: Annotated[Array, numbers("period flow")]


@dataclass(frozen=True)
class AskChanges(Request[Changes]):
    """What trade adds to the flows of these branches, which the area has relayed."""

    flows: Annotated[Array, texts("flow")]


@dataclass(frozen=True)
class AskGain(Request[Estimate]):
    """The area's gain over all periods, given what it receives. It is NaN if it needs trade."""

    payment: float


@dataclass(frozen=True)
class TieResults:
    """What the areas could not be asked for is NaN."""

    day_ahead_flow_mw: Annotated[Array, numbers("tie")]
    day_ahead_angle_rad: Annotated[Array, numbers("tie")]  # the mean of its end angles
    day_ahead_shift_rad: Annotated[Array, numbers("tie")]  # that was added to the angles
    flow_mw: Annotated[Array, numbers("tie")]
    angle_rad: Annotated[Array, numbers("tie")]
    shift_rad: Annotated[Array, numbers("tie")]
    flow_price: Annotated[Array, numbers("tie")]
    angle_price: Annotated[Array, numbers("tie")]  # for each rad
    flow_dual: Annotated[Array, numbers("tie", nan=True)]
    equation_dual: Annotated[Array, numbers("tie", nan=True)]

    call_flow_mw: Annotated[Array, numbers("call tie")]  # these are of what each call changes
    call_angle_rad: Annotated[Array, numbers("call tie")]
    call_flow_price: Annotated[Array, numbers("call tie", nan=True)]
    call_angle_price: Annotated[Array, numbers("call tie")]
    call_flow_dual: Annotated[Array, numbers("call tie", nan=True)]
    call_outage_dual: Annotated[Array, numbers("call tie", nan=True)]

    def of(self, ties: Array) -> TieResults:
        return TieResults(*(getattr(self, field.name)[..., ties] for field in fields(self)))


@dataclass(frozen=True)
class Payments:
    """One area's. They are named as in a result."""

    payment: Annotated[Array, numbers("period")]
    congestion_rent: Annotated[Array, numbers("period")]
    traded_congestion_rent: Annotated[Array, numbers("period")]
    shortfall_without_trade_mw: Annotated[Array, numbers("period", nan=True)]
    uplift_payment: Annotated[Array, numbers("period")]
    option_payment: Annotated[Array, numbers("period", nan=True)]


@dataclass(frozen=True)
class Certificate:
    """How the rounds ended. It holds no cost, from which an area could work out its neighbour's."""

    converged: bool
    feasible: bool
    mismatch_mw: float
    gap: Estimate
    least_cost_scale: float  # what the gap is a share of, if the cost is less
    round_mismatch_mw: Annotated[Array, numbers("_")]
    screenings: int
    fast_starts: Proof  # without its bound


@dataclass(frozen=True)
class Finish(Request[None]):
    """The last message of a market that has a result."""

    market: Literal["day-ahead", "intraday"]  # the last in which the areas have a schedule
    ties: TieResults  # the area's own
    payments: Payments | None  # None if the market could not be settled
    certificate: Certificate
    has_market_without_contingencies: bool
    is_balanced: bool  # in real time, to the last step
    bytes: int  # of the area's replies in the intraday market
    shortcoming: str  # how it falls short of a converged and settled market, or ""


@dataclass(frozen=True)
class Abort(Request[None]):
    """The last message of a market that has no result."""

    error: Literal["InputError", "InfeasibleError", "SolverError", "WorkerError"]
    cause: str
