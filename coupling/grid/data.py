"""The grid: everything that the models need of a net, as typed arrays along named dims.

`arrays.py` declares them. Everything that is out of service, or cut off with nothing on it, is left
out, except from `bus`.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from coupling.grid.arrays import DIM, Columns
from coupling.grid.call_rows import CallRows
from coupling.grid.extension import Extension
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import (
    Array,
    components,
    incidence,
    is_of,
    or_else,
    positions,
    total_by,
    typical,
)
from coupling.protocol.boundary import CAP
from coupling.protocol.calls import Calls
from coupling.protocol.commitment import Commitment
from coupling.protocol.options import OPTIONS, Options
from coupling.protocol.periods import ONE_HOUR, Periods
from coupling.protocol.shortage import Relaxation
from coupling.tolerances import NEGLIGIBLE, SOLVER_ACCURACY

LOST_LOAD = "unserved:"  # the start of the label of a unit that stands for unserved load


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Grid(Columns[Array]):
    """A whole grid, or one area's part of it. Demand and limits may have a leading axis of time."""

    name: str = ""
    angle_scale: float = 1.0  # MW/rad: the median susceptance of the ties
    reserve: str = "aggregate"
    options: Options = field(default_factory=Options)  # they count if `reserve` says so
    given_calls: Calls | None = None  # see `calls`
    call_rows: CallRows | None = None  # that its models keep; if None, only the first ones
    closed_in_calls: tuple[tuple[int, str], ...] = ()  # a call, and a DC link that it can't use
    answers_calls: bool = True  # or else it only holds enough room, as a market blind to the grid
    commitment: Commitment = field(default_factory=Commitment)
    time: Array | None = None
    extensions: tuple[Extension, ...] = ()
    notes: tuple[str, ...] = ()  # what is doubtful in the input
    is_updated: bool = False  # whether the day-ahead schedule was made for other data
    is_real_time: bool = False  # see `model/real_time.py`
    profiled: frozenset[str] = frozenset()  # what profiles set beside power: see `aspects.py`
    periods: Periods = ONE_HOUR  # several lie side by side: see `periods.py`
    kept_periods: int = 0  # if not 0, so many periods count, and the market only looks at the rest
    first_period: Grid | None = None  # of linked periods: the first one's, before linking
    idle_branches: tuple[str, ...] = ()  # the net's other lines and transformers
    is_secured: bool = False  # whether there are contingencies
    skipped: Mapping[str, str] = field(default_factory=dict)  # outages, each with the reason
    pairs: Pairs = NO_PAIRS  # the rows of security that its models keep
    relayed: tuple[str, ...] = ()  # the flows that an area sends or gets for those rows
    has_prefixes: bool = False  # whether some labels begin with their area: see `labels.py`
    #: Of an area that doesn't know the others' labels: what goes before those of its inner
    #: branches when it names them to others.
    prefix_abroad: str = ""
    #: In a separate net, a number for the node at each tie's far end. Nodes with the same number
    #: are joined to each other outside this area.
    far_pieces: Mapping[str, int] = field(default_factory=dict)
    relaxation: Relaxation | None = None  # what may give way, in a market that asks who is short

    @staticmethod
    def of(columns: Mapping[str, Array], **other_fields: Any) -> Grid:
        """A grid from the columns that are known. A dim whose labels aren't given is empty."""
        unknown = {
            name: np.full(len(columns[dim]), np.nan) if dim in columns else np.zeros(0, object)
            for name, dim in DIM.items()
            if name not in columns
        }
        return Grid(**{**columns, **unknown, **other_fields})

    def select(self, **rows: Array | slice) -> Grid:
        """The grid with only these rows of each dim that is named."""
        kept = {
            name: getattr(self, name)[..., rows[dim]] for name, dim in DIM.items() if dim in rows
        }
        return replace(self, **kept)

    @cached_property
    def _places(self) -> list[Array]:
        """The positions of the units' nodes, of the from-nodes, and of the to-nodes."""
        nodes = np.concatenate([self.unit_node, self.from_node, self.to_node])
        return np.split(positions(self.node, nodes), np.cumsum([len(self.unit), len(self.branch)]))

    @property
    def unit_node_index(self) -> Array:
        """The position of each unit's node."""
        return self._places[0]

    @property
    def from_index(self) -> Array:
        """The position of each branch's from-node, or -1 at the far end of an area's tie."""
        return self._places[1]

    @property
    def to_index(self) -> Array:
        """The position of each branch's to-node, or -1 at the far end of an area's tie."""
        return self._places[2]

    @cached_property
    def area_index(self) -> Array:
        """The position of each node's area."""
        return positions(self.area, self.node_area)

    @property
    def period_count(self) -> int:
        return len(self.periods)

    @property
    def is_linked(self) -> bool:
        return self.periods.are_linked

    @property
    def has_schedule(self) -> bool:
        """Whether its day-ahead market has been cleared."""
        return not np.isnan(self.day_ahead_area_cost).all()

    @property
    def is_committed(self) -> bool:
        """Whether it has committable units, and their states are fixed."""
        return not np.isnan(self.on).all()

    @property
    def duration_h(self) -> Array:
        """By period: the hours that its costs stand for."""
        return self.periods.duration_h

    @property
    def operators(self) -> Array:
        """Who takes part in a mechanism. Each runs one area, in every period."""
        return self.area_operator[: len(self.area) // self.period_count]

    @property
    def operator_of(self) -> Array:
        """The position of each area's operator."""
        return np.arange(len(self.area)) % len(self.operators)

    def belongs_to(self, operator: Any, areas: Array) -> Array:
        """For each of these areas: whether this operator runs it."""
        operator_areas = self.area[self.area_operator == operator]
        return (
            areas == operator_areas[0]
            if len(operator_areas) == 1
            else positions(operator_areas, areas) >= 0
        )

    @cached_property
    def is_store(self) -> Array:
        return is_of(self.unit, "storage")

    @property
    def is_ramped(self) -> Array:
        """By unit: whether it has a ramp rate, up or down."""
        return np.isfinite(self.ramp_up_mw_per_min) | np.isfinite(self.ramp_down_mw_per_min)

    @cached_property
    def kink_owner_index(self) -> Array:
        """The position of each kink's owner among the units and then the branches."""
        return positions(np.concatenate([self.unit, self.branch]), self.kink_owner)

    @cached_property
    def is_tie(self) -> Array:
        return self.from_area != self.to_area

    @cached_property
    def is_lost_load(self) -> Array:
        """By unit: whether it stands for unserved load. Such units come after the net's own."""
        return np.array([label.startswith(LOST_LOAD) for label in self.unit], dtype=bool)

    @property
    def tie_nodes(self) -> Array:
        """(2, tie): the positions of the nodes at each tie's ends."""
        return np.stack([self.from_index[self.is_tie], self.to_index[self.is_tie]])

    @cached_property
    def pieces(self) -> Array:
        """The piece of each node: nodes in one piece are joined by AC branches inside the grid."""
        inner = (self.susceptance != 0) & (self.from_index >= 0) & (self.to_index >= 0)
        return components(len(self.node), self.from_index[inner], self.to_index[inner])

    @cached_property
    def interface_matrix(self) -> sparse.csr_array:
        """(interface, branch): each interface's flow in terms of the branches'."""
        return self._members_among(self.branch)

    @cached_property
    def cap_matrix(self) -> sparse.csr_array:
        """(interface, unit): each cap's flow in terms of the units' outputs."""
        return self._members_among(self.unit)

    def _members_among(self, labels: Array) -> sparse.csr_array:
        row = positions(self.interface, self.member_interface)
        column = positions(labels, self.member_branch)
        is_among = column >= 0
        entries = self.member_sign.astype(float)[is_among], (row[is_among], column[is_among])
        return sparse.csr_array(entries, (len(self.interface), len(labels)))

    def interface_flow(self, p: Array, flow: Array) -> Array:
        return self.interface_matrix @ flow + self.cap_matrix @ p

    @cached_property
    def is_cap(self) -> Array:
        """By interface. An area's part of a cap that another keeps is none, but only a subtotal."""
        sent = set(self.subtotal_interface[self.subtotal_sign < 0])
        is_kept = np.array([label not in sent for label in self.interface], bool)
        return is_of(self.interface, CAP) & is_kept

    @property
    def interface_limits_mw(self) -> Array:
        """(lower or upper, interface): the limits that hold in each period by itself."""
        limits = np.array([self.interface_min_mw, self.interface_max_mw], float)
        return np.where(self.is_cap, [[-np.inf], [np.inf]], limits)

    def without_caps(self) -> Grid:
        if not self.is_cap.any():
            return self
        lower, upper = self.interface_limits_mw
        return replace(self, interface_min_mw=lower, interface_max_mw=upper)

    def pair_matrix(self, pairs: Pairs, foreign: Sequence[str] = ()) -> sparse.csr_array:
        """(period and pair, branch): the flows after the outages.

        An area's pairs may need flows on `foreign` branches. Those are further columns, by period.
        """
        count = self.period_count
        columns = np.arange(len(self.branch)).reshape(count, -1)
        labels = np.append(self.plain_branch[columns[0]], np.array(foreign, object))
        further = len(self.branch) + np.arange(count * len(foreign)).reshape(count, -1)
        return pairs.matrix(labels, np.hstack([columns, further]), columns.size + further.size)

    def pair_limits_mw(self, pairs: Pairs) -> Array:
        """(period, pair): the most that may flow after the outages."""
        limits_mw = self.emergency_mw.reshape(self.period_count, -1)
        branch = positions(self.plain_branch[: limits_mw.shape[1]], pairs.branch)
        return limits_mw[:, branch] * pairs.share

    @cached_property
    def angle_unit(self) -> float:
        """A typical susceptance. The solvers see each angle times it, and so in MW."""
        return typical(self.susceptance)

    @cached_property
    def typical_mw(self) -> float:
        """The mean size of the demands and day-ahead outputs, which a tiny one hardly moves."""
        powers = np.abs(np.append(self.demand_mw, self.day_ahead_p_mw))
        noise_mw = 0.0 if self.demand_mw.any() else SOLVER_ACCURACY * typical(self.max_p_mw, 0.0)
        if (powers > noise_mw).any():
            return float(powers[powers > 0].mean())
        return typical(self.max_p_mw, typical(self.max_flow_mw, 100.0))

    @property
    def deliverable(self) -> bool:
        """Whether each node's balance is exact, so that no reserve is absorbed anywhere."""
        return self.reserve in ("deliverable", OPTIONS)

    @property
    def holds_options(self) -> bool:
        return self.reserve == OPTIONS

    @property
    def scheduled_reserve_mw(self) -> Array:
        """By area: the reserve that is scheduled as energy."""
        return self.required_reserve_mw * (not self.holds_options)

    @property
    def need_mw(self) -> Array:
        """(up or down, period, area): the errors that options must cover."""
        needs = np.stack([self.required_reserve_mw, self.required_down_mw])
        return needs.reshape(2, self.period_count, -1)

    @cached_property
    def calls(self) -> Calls:
        """Those of its own areas. One area is given its part of all areas' calls instead."""
        return self.given_calls or Calls.for_needs(
            self.operators, self.need_mw, self.options.correlation
        )

    @property
    def secures_calls(self) -> bool:
        """Whether its calls withstand outages. They needn't where the schedule itself may not."""
        return self.is_secured and not (self.relaxation and self.relaxation.kind == "security")

    @property
    def rounding_mw(self) -> float:
        """By how much an answer to a call may miss a limit, as no schedule is exact."""
        return 2 * NEGLIGIBLE * self.typical_mw

    @property
    def activation_mw(self) -> Array:
        """(up or down, unit)"""
        return np.stack([self.activation_up_mw, self.activation_down_mw])

    @property
    def flow_limits_in_calls(self) -> Array:
        """(lower or upper, branch)"""
        unheld = np.stack([self.unheld_min_flow_mw, self.unheld_max_flow_mw])
        return or_else(unheld, [self.min_flow_mw, self.max_flow_mw])

    @property
    def binds_areas(self) -> bool:
        """Whether outages, calls or caps tie the areas together, even with their ties held."""
        return self.is_secured or self.holds_options or bool(is_of(self.subtotal, CAP).any())

    @property
    def is_whole(self) -> bool:
        """Whether it has both ends of every branch."""
        return bool((self.tie_nodes >= 0).all())

    @property
    def as_printed(self) -> bool:
        return self.reserve == "as_printed"

    @property
    def window_mw(self) -> tuple[Array, Array]:
        """Each unit's lowest and highest output, by its limits and its ramp window.

        These are (3) and (4) of the paper. There is a window only once there is a schedule. The
        limits beat it: a unit can't give what it has lost since the day-ahead market.
        """
        lower = np.fmax(self.min_p_mw, self.day_ahead_p_mw - self.ramp_down_mw)
        upper = np.fmin(self.max_p_mw, self.day_ahead_p_mw + self.ramp_up_mw)
        return np.minimum(lower, self.max_p_mw), np.maximum(upper, self.min_p_mw)

    @property
    def lower_p_mw(self) -> Array:
        """A unit that can't ramp up to its window gets as near as it can."""
        return np.fmin(self.window_mw[0], self.most_reach_mw)

    @property
    def upper_p_mw(self) -> Array:
        return np.fmax(self.window_mw[1], self.least_reach_mw)

    @property
    def charge_limits_mwh(self) -> tuple[Array, Array]:
        """The least and the most that each store may hold at the period's end."""
        most = np.fmin(self.max_e_mwh, self.max_soc * self.max_e_mwh)
        least = np.minimum(np.fmax(self.min_e_mwh, self.min_soc * self.max_e_mwh), most)
        return least, np.maximum(np.fmin(most, self.most_end_mwh), least)

    @property
    def node_need_mw(self) -> Array:
        """The right side of the node balance (2): mean demand, and any deliverable reserve."""
        share = self.reserve_share * self.scheduled_reserve_mw[..., self.area_index]
        return self.demand_mw + self.deliverable * share

    @property
    def may_spill(self) -> Array:
        """By node: whether its balance (2) is an inequality, so that it may absorb a surplus."""
        has_reserve = (self.required_reserve_mw > 0)[..., self.area_index]
        return self.as_printed | (has_reserve & (not self.deliverable))

    @property
    def area_need_mw(self) -> Array:
        """The right side of the reserve constraint (7): each area's demand and reserve.

        With no reserve the node balances imply it, so it is -inf, and gets no price.
        """
        demand = self.demand_mw @ incidence(self.area_index, len(self.area)).T
        return np.where(self.required_reserve_mw > 0, demand + self.required_reserve_mw, -np.inf)

    def costs(self, p: Array, flow: Array) -> Array:
        """C(P) of each unit, and then the cost of each branch (only a DC link has one)."""
        power, (c0, c1, c2) = np.concatenate([p, flow], axis=-1), self._coefficients
        kink_costs = self.kink_slope * np.maximum(
            power[..., self.kink_owner_index] - self.kink_mw, 0
        )
        return c0 + (c1 + c2 * power) * power + total_by(self.kink_owner_index, kink_costs, len(c0))

    def marginal_costs(self, p: Array, flow: Array) -> Array:
        """The slopes of `costs`; at a kink, the lower one."""
        power, (_, c1, c2) = np.append(p, flow), self._coefficients
        added_slopes = total_by(
            self.kink_owner_index,
            self.kink_slope * (power[self.kink_owner_index] > self.kink_mw),
            len(power),
        )
        return c1 + 2 * c2 * power + added_slopes

    @cached_property
    def least_price(self) -> float:
        """The marginal cost of the cheapest unit that is not free, at a typical output; or 0."""
        output = np.clip(self.typical_mw, self.min_p_mw, self.max_p_mw)
        prices = np.abs(self.marginal_costs(output, np.zeros(len(self.branch)))[: len(output)])
        return float(prices[prices > 0].min()) if (prices > 0).any() else 0.0

    def typical_price(self, prices: Array) -> float:
        """The median size of these prices, for scaling.

        Where free units set the prices, those are only rounding errors. Then `least_price` is used,
        but at most 1, as it may be a penalty.
        """
        size, fallback = typical(prices, 0.0), min(self.least_price, 1.0)
        return (size if size > 1e-8 * self.least_price else fallback) or 1.0

    @cached_property
    def _coefficients(self) -> Array:
        """(3, unit and then branch): c0, c1 and c2."""
        of_units = self.cost_c0, self.cost_c1, self.cost_c2
        return np.hstack([of_units, (self.flow_c0, self.flow_c1, self.flow_c2)])

    def injection(self, p: Array, flow: Array) -> Array:
        """By node: supply less what the branches carry away."""
        node_count = len(self.node)
        sent = total_by(self.from_index, self.from_share * flow, node_count)
        return (
            total_by(self.unit_node_index, p, node_count)
            - sent
            + total_by(self.to_index, self.to_share * flow, node_count)
        )

    def exports_mw(self, flow: Array) -> Array:
        """By area: its net export, from the flows on all branches."""
        outflow = (np.stack([self.from_share, -self.to_share]) * flow)[:, self.is_tie]  # (end, tie)
        end_area = np.append(self.area_index, -1)[self.tie_nodes]
        return total_by(end_area.ravel(), outflow.ravel(), len(self.area))

    def spare_mw(self, p: Array, flow: Array) -> Array:
        """By area: its supply less its exports, losses and mean demand. That is its reserve."""
        # Flows without losses inside an area cancel out, and a black box does not report them.
        is_counted = self.is_tie | (self.from_share != self.to_share)
        surplus = self.injection(p, np.where(is_counted, flow, 0.0)) - self.demand_mw
        return total_by(self.area_index, surplus, len(self.area))
