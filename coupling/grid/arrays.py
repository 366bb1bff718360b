"""The arrays of a grid, by the stage that knows them. Each is declared once, here.

A field gives its dim, and any `Trait` that decides how the array is treated. A `node` is a bus, a
set of fused buses, or a transformer's star point. A `source` is a fixed injection, counted as
demand. A `kink` is one of a cost curve, a `member` is a branch of an interface, and a `subtotal` is
one area's part of an interface whose limit another area keeps. A *cap* is an interface too. Its
members are units, and its limits hold for the mean over a market's periods.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from enum import Enum, auto
from functools import cache
from typing import Annotated, Generic, TypeVar, get_type_hints

T = TypeVar("T")  # a plain array in a `Grid`, and a labelled one in the equations


class Trait(Enum):
    LABEL = auto()  # it names elements or areas, so each linked period has its own copy of it
    MONEY = auto()  # it is per hour, and so is multiplied by the length of a linked period
    VARIES = auto()  # users are shown it along time
    SHOWN = auto()  # a user's market or constraints get it
    SHOWN_IF_LINKED = auto()
    COMPILED = auto()  # a compiled model holds it, so another value needs another model


LABEL, MONEY, VARIES, SHOWN, SHOWN_IF_LINKED, COMPILED = Trait


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Network(Generic[T]):
    """What the net says of its elements: how they are joined, their limits and their costs."""

    bus: Annotated[T, "bus", LABEL]
    bus_name: Annotated[T, "bus"]
    bus_node: Annotated[T, "bus", LABEL]
    bus_area: Annotated[T, "bus", LABEL]
    bus_x: Annotated[T, "bus"]
    bus_y: Annotated[T, "bus"]

    node: Annotated[T, "node", LABEL, SHOWN, COMPILED]
    node_area: Annotated[T, "node", LABEL, SHOWN, COMPILED]
    island: Annotated[T, "node"]
    reference_angle_rad: Annotated[T, "node", SHOWN, COMPILED]  # NaN but at one node of each island

    unit: Annotated[T, "unit", LABEL, SHOWN, COMPILED]
    unit_name: Annotated[T, "unit"]
    unit_bus: Annotated[T, "unit", LABEL]
    unit_node: Annotated[T, "unit", LABEL, SHOWN, COMPILED]
    cost_c0: Annotated[T, "unit", MONEY, VARIES, SHOWN]
    cost_c1: Annotated[T, "unit", MONEY, SHOWN, COMPILED]
    cost_c2: Annotated[T, "unit", MONEY, SHOWN, COMPILED]
    ramp_up_mw_per_min: Annotated[T, "unit", SHOWN_IF_LINKED]
    ramp_down_mw_per_min: Annotated[T, "unit", SHOWN_IF_LINKED]
    ramp_up_mw: Annotated[T, "unit", SHOWN]
    ramp_down_mw: Annotated[T, "unit", SHOWN]
    activation_up_mw: Annotated[T, "unit"]  # how far it can ramp in `activation_min`
    activation_down_mw: Annotated[T, "unit"]
    reserve_cost: Annotated[T, "unit"]  # NaN if the net gives none
    room_fee: Annotated[T, "unit", MONEY]  # that, or else the fee of the options
    scheduled_p_mw: Annotated[T, "unit"]
    slack_angle_degree: Annotated[T, "unit"]  # NaN unless it is a slack
    follows_weather: Annotated[T, "unit"]  # so that `cv` applies to its `max_p_mw`
    min_e_mwh: Annotated[T, "unit", VARIES, SHOWN_IF_LINKED]  # at the period's end
    floor_e_mwh: Annotated[T, "unit"]  # the net's own `min_e_mwh`, which no target has raised
    max_e_mwh: Annotated[T, "unit", SHOWN_IF_LINKED]
    charge_efficiency: Annotated[T, "unit", SHOWN_IF_LINKED]
    discharge_efficiency: Annotated[T, "unit", SHOWN_IF_LINKED]
    standing_loss: Annotated[T, "unit", SHOWN_IF_LINKED]  # the share of its charge, in an hour
    discharge_cost: Annotated[T, "unit", MONEY, SHOWN_IF_LINKED]  # NaN if the net gives none
    spill_cost: Annotated[T, "unit", MONEY, SHOWN_IF_LINKED]
    ends_free: Annotated[T, "unit"]  # whether the day-ahead market may leave it emptier
    is_cyclic: Annotated[T, "unit"]  # whether that market picks its first charge, and ends on it
    is_dispatchable: Annotated[T, "unit"]  # false for a gen that is not controllable
    committable: Annotated[T, "unit"]
    min_up_h: Annotated[T, "unit"]
    min_down_h: Annotated[T, "unit"]
    start_up_cost: Annotated[T, "unit"]
    shut_down_cost: Annotated[T, "unit"]
    start_up_mw: Annotated[T, "unit"]  # NaN where its ramp decides, like the next
    shut_down_mw: Annotated[T, "unit"]
    start_notice_min: Annotated[T, "unit"]
    is_fast: Annotated[T, "unit"]  # whether that notice lets it start intraday

    source: Annotated[T, "source", LABEL]
    source_name: Annotated[T, "source"]
    source_bus: Annotated[T, "source", LABEL]
    source_node: Annotated[T, "source", LABEL]
    source_is_weather: Annotated[T, "source"]  # so that it can be curtailed in real time
    source_scaling: Annotated[T, "source"]

    branch: Annotated[T, "branch", LABEL, SHOWN, COMPILED]
    branch_name: Annotated[T, "branch"]
    from_node: Annotated[T, "branch", LABEL, SHOWN, COMPILED]
    to_node: Annotated[T, "branch", LABEL, SHOWN, COMPILED]
    from_bus: Annotated[T, "branch", LABEL]
    to_bus: Annotated[T, "branch", LABEL]
    from_area: Annotated[T, "branch", LABEL]
    to_area: Annotated[T, "branch", LABEL]
    #: MW/rad; 0 for a DC link, and inf for no reactance.
    susceptance: Annotated[T, "branch", SHOWN, COMPILED]
    shift_rad: Annotated[T, "branch", SHOWN, COMPILED]
    min_rated_mw: Annotated[T, "branch"]
    max_rated_mw: Annotated[T, "branch"]
    min_angle_flow_mw: Annotated[T, "branch"]  # the flows at its limits on the angle
    max_angle_flow_mw: Annotated[T, "branch"]
    min_flow_mw: Annotated[T, "branch", VARIES, SHOWN]  # by the rating and the limits on the angle
    max_flow_mw: Annotated[T, "branch", VARIES, SHOWN]
    #: MW drawn at the from-node for each MW of flow.
    from_share: Annotated[T, "branch", SHOWN, COMPILED]
    to_share: Annotated[T, "branch", SHOWN, COMPILED]
    #: Whether it has a `loss_percent`, so that it may not run against another such link.
    is_lossy: Annotated[T, "branch"]
    flow_c0: Annotated[T, "branch", MONEY, SHOWN]
    flow_c1: Annotated[T, "branch", MONEY, SHOWN, COMPILED]
    flow_c2: Annotated[T, "branch", MONEY, SHOWN, COMPILED]
    flow_direction: Annotated[T, "branch"]  # -1 for a one-way link whose table counts backwards
    scheduled_flow_mw: Annotated[T, "branch"]
    plain_branch: Annotated[T, "branch"]  # its label with no period
    circuits: Annotated[T, "branch"]  # in parallel; an outage takes one of them
    given_emergency_mw: Annotated[T, "branch"]  # NaN if the net gives none

    kink: Annotated[T, "kink", LABEL]
    kink_owner: Annotated[T, "kink", LABEL, SHOWN, COMPILED]  # a unit or a branch
    kink_mw: Annotated[T, "kink", SHOWN, COMPILED]
    kink_slope: Annotated[T, "kink", MONEY, SHOWN, COMPILED]
    is_discharge_kink: Annotated[T, "kink"]  # see `costs.with_discharge_kinks`

    interface: Annotated[T, "interface", LABEL, COMPILED]
    interface_min_mw: Annotated[T, "interface", COMPILED]
    interface_max_mw: Annotated[T, "interface", COMPILED]

    member: Annotated[T, "member", LABEL]
    member_interface: Annotated[T, "member", LABEL, COMPILED]
    member_branch: Annotated[T, "member", LABEL, COMPILED]  # or a cap's unit
    member_sign: Annotated[T, "member", COMPILED]  # or that unit's factor

    area: Annotated[T, "area", LABEL, SHOWN, COMPILED]
    area_operator: Annotated[T, "area"]  # the area, less the period of a linked one
    value_of_lost_load: Annotated[T, "area"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Forecast(Generic[T]):
    """What is expected of a period, and how far that may err. An update replaces it."""

    demand_mw: Annotated[T, "node", VARIES, SHOWN]
    reserve_share: Annotated[T, "node", VARIES, SHOWN]
    error_mw: Annotated[T, "node"]  # with a row for each sample or pattern
    independent_error_mw: Annotated[T, "node"]
    min_p_mw: Annotated[T, "unit", VARIES, SHOWN]
    max_p_mw: Annotated[T, "unit", VARIES, SHOWN]
    is_on: Annotated[T, "unit"]
    inflow_mw: Annotated[T, "unit", VARIES, SHOWN_IF_LINKED]
    min_soc: Annotated[T, "unit", VARIES, SHOWN_IF_LINKED]  # as shares of `max_e_mwh`, or NaN
    max_soc: Annotated[T, "unit", VARIES, SHOWN_IF_LINKED]
    unit_sigma_mw: Annotated[T, "unit"]  # NaN if none is given
    unit_reserve_share: Annotated[T, "unit"]  # the part of its node's that is its own
    source_mw: Annotated[T, "source"]
    source_sigma_mw: Annotated[T, "source"]  # NaN where `cv` sets it
    required_reserve_mw: Annotated[T, "area", VARIES, SHOWN]
    required_down_mw: Annotated[T, "area"]  # only options hold that
    sigma_mw: Annotated[T, "area"]
    error_class: Annotated[T, "area"]  # which of its past errors count; NaN if all do
    cv: Annotated[T, "area"]
    correlation: Annotated[T, "area"]
    risk: Annotated[T, "area"]
    uncertainty: Annotated[T, "area"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InitialState(Generic[T]):
    """Where the periods before have left each unit and store."""

    #: The output before the first period; NaN if it is free.
    initial_p_mw: Annotated[T, "unit", SHOWN_IF_LINKED]
    #: The lowest and the highest output that the unit can have ramped to by this period.
    least_reach_mw: Annotated[T, "unit", VARIES]
    most_reach_mw: Annotated[T, "unit", VARIES]
    initial_e_mwh: Annotated[T, "unit", SHOWN_IF_LINKED]  # NaN if the market picks it
    has_first_charge: Annotated[T, "unit"]  # the net's own, which has no standing loss yet
    most_end_mwh: Annotated[T, "unit"]  # NaN but for a cyclic store in a market's last period
    on_before_h: Annotated[T, "unit"]  # negative if it has been off; NaN if its state is free


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Schedule(Generic[T]):
    """The result of the day-ahead market. It is NaN until that has been cleared."""

    day_ahead_angle_rad: Annotated[T, "node", VARIES]
    day_ahead_price: Annotated[T, "node", MONEY]
    day_ahead_p_mw: Annotated[T, "unit", VARIES, SHOWN]
    day_ahead_min_p_mw: Annotated[T, "unit"]  # its limits, as the day-ahead market knew them
    day_ahead_max_p_mw: Annotated[T, "unit"]
    day_ahead_energy_mwh: Annotated[T, "unit"]
    day_ahead_start_mwh: Annotated[T, "unit"]  # the charge at the period's start
    day_ahead_unsecured_p_mw: Annotated[T, "unit"]  # had there been no contingencies
    #: Likewise its state, and `on_before_h` for this period. NaN if its plan would be the same.
    day_ahead_unsecured_on: Annotated[T, "unit"]
    day_ahead_unsecured_before_h: Annotated[T, "unit"]
    day_ahead_on: Annotated[T, "unit"]  # this and the next three are NaN if no unit is committable
    day_ahead_stop_mw: Annotated[T, "unit"]  # the most from which it can make its next stop, or inf
    day_ahead_next_on_h: Annotated[T, "unit"]  # from the period's start until it is on, or inf
    day_ahead_profit: Annotated[T, "unit", MONEY]
    day_ahead_flow_mw: Annotated[T, "branch", VARIES]
    day_ahead_flow_dual: Annotated[T, "branch", MONEY]
    day_ahead_interface_dual: Annotated[T, "interface", MONEY]
    day_ahead_above_mean: Annotated[T, "interface"]  # what a cap's units give in this period
    day_ahead_area_cost: Annotated[T, "area", MONEY]
    day_ahead_rounds: Annotated[T, "area"]
    #: What the search for the commitment has proved of the whole day-ahead market.
    day_ahead_gap: Annotated[T, "area"]
    day_ahead_lower_bound: Annotated[T, "area"]
    day_ahead_hit_time_limit: Annotated[T, "area"]
    day_ahead_relaxed_price: Annotated[T, "node", MONEY]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Committed(Generic[T]):
    """Which units run. It is NaN until `model/commitment.py` has fixed that.

    A unit's limits, `cost_c0` and `is_on` then follow its state, and these keep what they were.
    """

    on: Annotated[T, "unit"]
    uncommitted_min_p_mw: Annotated[T, "unit"]
    uncommitted_max_p_mw: Annotated[T, "unit"]
    uncommitted_cost_c0: Annotated[T, "unit", MONEY]
    uncommitted_is_on: Annotated[T, "unit"]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Security(Generic[T]):
    """The outages that a market must withstand, and the limits that hold after one."""

    emergency_mw: Annotated[T, "branch"]  # inf if it isn't monitored
    #: That as a multiple of its rating, which it keeps when derated. NaN if it follows none.
    emergency_factor: Annotated[T, "branch"]
    #: Its own limits, which hold in a call, if a market holds its scheduled flow. Or else NaN.
    unheld_min_flow_mw: Annotated[T, "branch"]
    unheld_max_flow_mw: Annotated[T, "branch"]
    outage: Annotated[T, "branch"]  # the contingency in which it is lost, or ""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Border(Generic[T]):
    """How areas share an interface: who keeps its limit, and which subtotals it is sent."""

    interface_keeper: Annotated[T, "interface", LABEL]
    member_area: Annotated[T, "member", LABEL]
    subtotal: Annotated[T, "subtotal", LABEL, COMPILED]
    subtotal_interface: Annotated[T, "subtotal", LABEL]
    subtotal_area: Annotated[T, "subtotal", LABEL]
    subtotal_keeper: Annotated[T, "subtotal", LABEL]
    #: In an area's grid: 1 if it is the keeper, else -1.
    subtotal_sign: Annotated[T, "subtotal", COMPILED]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Columns(
    Network[T], Forecast[T], InitialState[T], Schedule[T], Committed[T], Security[T], Border[T]
):
    """All that a market is made from."""


def _annotations(stage: type) -> dict[str, tuple[object, ...]]:
    hints = get_type_hints(stage, include_extras=True)
    return {
        name: hint.__metadata__ for name, hint in hints.items() if hasattr(hint, "__metadata__")
    }


def dims_of(stage: type) -> dict[str, str]:
    return {name: str(dim) for name, (dim, *_) in _annotations(stage).items()}


@cache
def having(trait: Trait) -> tuple[str, ...]:
    """The names of the arrays with this trait."""
    return tuple(name for name, traits in _annotations(Columns).items() if trait in traits)


DIM = dims_of(Columns)
SCHEDULE = tuple(field.name for field in fields(Schedule))
