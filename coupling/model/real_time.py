"""Real time: one step of what really happened, met from the intraday set points.

    minimise    the units' cost + value_of_lost_load * (load that is shed + any surplus)
    subject to  the DC power flow at the actual demand, with the limits of branches and interfaces,
                and under domestic balancing, each area's net export as scheduled.

The commitment is fixed. Three rules bound a unit's output. Where they conflict, the earlier wins:

1. its limits as they turn out, and a store's charge;
2. its ramp from the step before, though it can move as far as its set point does, unless that has
   only followed a limit;
3. its ramp rate times `activation_min`, each way from its set point.

Wind and sun can always be curtailed. A store can't know what its energy will be worth, so it aims
for its planned charge, and leaves that course only once nothing but lost load would do instead.

The market is an ordinary grid, with further units that stand in for those last resorts. So the
mechanisms clear it like any other. Outages and users' constraints have no part in it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from coupling.grid.costs import with_discharge_kinks
from coupling.grid.data import LOST_LOAD, Grid
from coupling.grid.extension import Extension
from coupling.grid.periods import period_rows
from coupling.labelled import Array, is_of, positions, total_by
from coupling.model.commitment import as_cleared, uncommitted
from coupling.model.lost_load import load_mw, with_stand_ins
from coupling.model.outcome import Outcome, cost_without_penalty
from coupling.model.relaxation import unsecured, without_reserve
from coupling.model.reserve import with_demand
from coupling.model.stored import energy_by_unit, losses_by_unit
from coupling.tolerances import AGREEMENT

#: Per MWh: the price of load that really goes unserved, where the settings give none.
DEFAULT_VALUE_OF_LOST_LOAD = 10_000.0
#: Each kind of stand-in with its marginal cost, in values of lost load. "lacking" makes up what a
#: bus can't shed, so that every step has a result. It counts as lost load.
_STAND_INS = {
    "shed": 1.0,
    "lacking": 2.0,
    "surplus": -1.0,
    "curtailed": 0.0,
    "drawn": 0.5,
    "stored": -0.5,
}
_OF_BRANCHES = ("min_flow_mw", "max_flow_mw", "flow_c1")
_MAY_VARY = (*_OF_BRANCHES, "cost_c1", "kink_slope", "ramp_up_mw_per_min", "ramp_down_mw_per_min")


@dataclass(frozen=True)
class Plan:
    """One period of an intraday result, on the net's own units. Money is per hour."""

    p_mw: Array
    runs: Array  # false for a committable unit that is off
    most_mw: Array  # because it starts or is about to stop; or else inf
    energy_mwh: Array  # (start or end, unit): NaN but for a store of linked periods
    losses_mw: Array  # (spill or standing loss, unit)
    max_p_mw: Array  # like the next, as forecast
    demand_mw: Array
    flow_mw: Array
    angle_rad: Array
    price: Array
    flow_dual: Array
    interface_dual: Array
    sunk_cost: Array  # by area: of starts, fees and all else that real time doesn't change

    def energy_at(self, elapsed: float) -> Array:
        """By unit, once this share of the period has passed."""
        return self.energy_mwh[0] + elapsed * np.diff(self.energy_mwh, axis=0)[0]

    @staticmethod
    def of(market: Grid, outcome: Outcome, period: int = 0) -> Plan:
        market, hours = as_cleared(market, outcome), market.duration_h[period]
        rows = {dim: period_rows(market, dim) for dim in ("unit", "node", "branch", "interface")}
        all_units, nodes, branches, interfaces = (by_period[period] for by_period in rows.values())
        units, free = all_units[~market.is_lost_load[all_units]], uncommitted(market)
        energy_mwh = energy_by_unit(market, outcome)
        earlier = rows["unit"][period - 1, : len(units)]
        before_mwh = energy_mwh[earlier] if period else market.initial_e_mwh[units]
        runs = (market.is_on > 0) | ~(market.committable > 0)
        running = with_discharge_kinks(replace(market, cost_c0=free.cost_c0))
        sunk_cost = cost_without_penalty(market, outcome) - running_costs(
            running, outcome.p_mw, outcome.flow_mw, runs
        )
        return Plan(
            p_mw=outcome.p_mw[units],
            runs=runs[units],
            most_mw=np.where(market.max_p_mw < free.max_p_mw, market.max_p_mw, np.inf)[units],
            energy_mwh=np.stack([before_mwh + 0 * energy_mwh[units], energy_mwh[units]]),
            losses_mw=losses_by_unit(market, outcome)[:, units],
            max_p_mw=free.max_p_mw[units],
            demand_mw=market.demand_mw[nodes],
            flow_mw=outcome.flow_mw[branches],
            angle_rad=np.nan_to_num(outcome.angle_rad[nodes]),
            price=outcome.price[nodes] / hours,
            flow_dual=outcome.flow_dual[branches] / hours,
            interface_dual=outcome.interface_dual[interfaces] / hours,
            sunk_cost=sunk_cost[period_rows(market, "area")[period]] / hours,
        )


def running_costs(grid: Grid, p_mw: Array, flow_mw: Array, runs: Array) -> Array:
    """By area: what its DC links cost, and those of its units that run."""
    payer = np.append(grid.area_index, -1)[np.append(grid.unit_node_index, grid.from_index)]
    is_paid = np.append(runs, np.ones(len(grid.branch)))
    return total_by(payer, grid.costs(p_mw, flow_mw) * is_paid, len(grid.area))


class Actual(NamedTuple):
    """What really happened in a step: by node, and then by the net's own unit."""

    demand_mw: Array
    load_mw: Array  # that can be shed
    curtailable_mw: Array  # of fixed wind and sun
    min_p_mw: Array
    max_p_mw: Array
    cost_c0: Array
    inflow_mw: Array
    columns: dict[str, Array]  # the other arrays of the grid that profiles can set

    @staticmethod
    def of(grid: Grid) -> Actual:
        """From a grid of one period, whose commitment is not fixed."""
        fed_mw = (-grid.source_mw).clip(0) * (grid.source_is_weather > 0)
        curtailable_mw = total_by(positions(grid.node, grid.source_node), fed_mw, len(grid.node))
        by_node = with_demand(grid).demand_mw, load_mw(grid), curtailable_mw
        grid = grid.select(unit=~grid.is_lost_load) if grid.is_lost_load.any() else grid
        by_unit = grid.min_p_mw, grid.max_p_mw, grid.cost_c0, grid.inflow_mw
        return Actual(*by_node, *by_unit, {name: getattr(grid, name) for name in _MAY_VARY})


class Position(NamedTuple):
    """Where the step before has left each of the net's own units. What is NaN binds none."""

    p_mw: Array
    set_point_mw: Array
    energy_mwh: Array


class Step(NamedTuple):
    """A part of a period."""

    hours: float
    elapsed: float = 0.0  # the share of the period that has passed before it
    end: float = 1.0  # and by its end


class Balancer:
    """The real-time markets of a whole grid or of an area. `net` is that of any one period.

    Apart from `market` and `after`, the methods also take many draws at once, along a first axis.
    """

    def __init__(self, net: Grid, balancing: str) -> None:
        net = unsecured(without_reserve(uncommitted(net.without_caps()))).select(
            unit=~net.is_lost_load
        )
        value = np.nan_to_num(net.value_of_lost_load, nan=DEFAULT_VALUE_OF_LOST_LOAD)
        never = np.zeros(len(net.unit), bool)
        self.net = net = replace(
            net, reserve="deliverable", value_of_lost_load=value, extensions=(), committable=never
        )
        self._is_domestic, self._stores = balancing == "domestic", np.flatnonzero(net.is_store)
        buses, stores = np.flatnonzero(is_of(net.node, "bus")), net.unit_node_index[self._stores]
        fed = np.unique(positions(net.node, net.source_node[net.source_is_weather > 0]))
        self._nodes = dict(zip(_STAND_INS, (buses, buses, buses, fed, stores, stores), strict=True))
        node = np.concatenate(list(self._nodes.values()))
        counts = [len(nodes) for nodes in self._nodes.values()]
        kind = np.repeat(np.array(list(_STAND_INS), object), counts)
        self._template = with_stand_ins(
            replace(net, is_real_time=True),
            unit=np.array([f"{LOST_LOAD}{name} {k}" for k, name in enumerate(kind)], object),
            unit_node=net.node[node],
            cost_c1=np.repeat(list(_STAND_INS.values()), counts) * value[net.area_index[node]],
        )
        self._units = {name: len(net.unit) + np.flatnonzero(kind == name) for name in _STAND_INS}

    def limits(self, plan: Plan, actual: Actual, before: Position, step: Step) -> Array:
        """(lower or upper, the market's unit)"""
        net, stores = self.net, self._stores
        low, high = self._output_range(plan, actual, before, step.hours)
        planned_mwh = plan.energy_at(step.elapsed)
        course_mw = plan.p_mw + self._output_for(before.energy_mwh - planned_mwh, step.hours)
        course_mw = course_mw.clip(low, high)
        has_course = ~np.isnan(course_mw)
        limits = np.zeros((2, *low.shape[:-1], len(self._template.unit)))
        limits[..., : len(net.unit)] = np.where(has_course, course_mw, [low, high])
        (lower, upper), units, nodes = limits, self._units, self._nodes
        upper[..., units["drawn"]] = np.where(has_course, high - course_mw, 0.0)[..., stores]
        lower[..., units["stored"]] = np.where(has_course, low - course_mw, 0.0)[..., stores]
        upper[..., units["shed"]] = actual.load_mw[..., nodes["shed"]]
        lower[..., units["curtailed"]] = -actual.curtailable_mw[..., nodes["curtailed"]]
        upper[..., units["lacking"]], lower[..., units["surplus"]] = np.inf, -np.inf
        return limits

    def _output_range(self, plan: Plan, actual: Actual, before: Position, hours: float) -> Array:
        """(lower or upper, unit), by the module's three rules, with the weakest first."""
        net, is_weather = self.net, self.net.follows_weather > 0
        rise_rate, fall_rate = (actual.columns[f"ramp_{way}_mw_per_min"] for way in ("up", "down"))
        reach_mw = np.stack(
            [
                -net.activation_down_mw * _share(fall_rate, net.ramp_down_mw_per_min),
                net.activation_up_mw * _share(rise_rate, net.ramp_up_mw_per_min),
            ]
        )
        scheduled_rise = plan.p_mw - before.set_point_mw
        noise_mw = AGREEMENT * net.typical_mw
        is_below_most = plan.p_mw < np.minimum(plan.max_p_mw, actual.max_p_mw) - noise_mw
        is_above_least = plan.p_mw > actual.min_p_mw + noise_mw
        fall = np.fmax(60 * hours * fall_rate, -scheduled_rise * is_below_most)
        rise = np.fmax(60 * hours * rise_rate, scheduled_rise * is_above_least)
        kept_mwh = before.energy_mwh - hours * plan.losses_mw[1]  # if it spills all of its inflow
        spare_mwh = kept_mwh - net.max_e_mwh, kept_mwh + hours * actual.inflow_mw - net.floor_e_mwh
        rules = (
            (before.p_mw - fall, before.p_mw + rise),
            [self._output_for(mwh, hours) for mwh in spare_mwh],
            np.where(plan.runs, [actual.min_p_mw, np.fmin(actual.max_p_mw, plan.most_mw)], 0.0),
        )
        low, high = plan.p_mw + reach_mw
        for least, most in rules:
            low, high = (np.fmin(np.fmax(mw, least), most) for mw in (low, high))
        return np.stack([np.where(is_weather, np.minimum(low, 0.0), low), high])

    def _output_for(self, spent_mwh: Array, hours: float) -> Array:
        """By unit: the output at which a store loses this much energy."""
        net = self.net
        efficiency = np.where(spent_mwh > 0, net.discharge_efficiency, 1 / net.charge_efficiency)
        return spent_mwh * efficiency / hours

    def market(self, plan: Plan, actual: Actual, before: Position, step: Step) -> Grid:
        """The plan takes the place of a day-ahead schedule, from which the rounds start."""
        template = self._template
        lower, upper = self.limits(plan, actual, before, step)
        stand_ins, no_limit = (0, len(lower) - len(plan.p_mw)), np.full(len(lower), np.inf)
        return replace(
            template,
            demand_mw=actual.demand_mw,
            min_p_mw=lower,
            max_p_mw=upper,
            cost_c0=np.pad(actual.cost_c0 * plan.runs, stand_ins),
            cost_c1=np.append(actual.columns["cost_c1"], template.cost_c1[len(plan.p_mw) :]),
            kink_slope=actual.columns["kink_slope"],
            **{name: actual.columns[name] for name in _OF_BRANCHES},  # type: ignore[arg-type]
            ramp_up_mw=no_limit,
            ramp_down_mw=no_limit,
            least_reach_mw=np.nan * no_limit,
            most_reach_mw=np.nan * no_limit,
            day_ahead_p_mw=np.pad(plan.p_mw, stand_ins),
            day_ahead_flow_mw=plan.flow_mw,
            day_ahead_angle_rad=plan.angle_rad,
            day_ahead_price=plan.price,
            day_ahead_flow_dual=plan.flow_dual,
            day_ahead_interface_dual=plan.interface_dual,
            day_ahead_area_cost=np.zeros(len(template.area)),
            extensions=_exports_held(template, plan.flow_mw) if self._is_domestic else (),
        )

    def output_mw(self, p_mw: Array) -> Array:
        """By the net's own unit, from the output of the market's units."""
        output_mw = p_mw[..., : len(self.net.unit)].copy()
        drawn_mw, stored_mw = (p_mw[..., self._units[kind]] for kind in ("drawn", "stored"))
        output_mw[..., self._stores] += drawn_mw + stored_mw
        return output_mw

    def stand_ins(self, *kinds: str) -> Array:
        """The market's units of these kinds."""
        return np.concatenate([self._units[kind] for kind in kinds])

    def by_area(self, p_mw: Array, *kinds: str) -> Array:
        """The MW, in either direction, of each area's stand-ins of these kinds."""
        units = self.stand_ins(*kinds)
        area = self.net.area_index[self._template.unit_node_index[units]]
        return total_by(area, np.abs(p_mw[..., units]), len(self.net.area))

    def area_costs(self, plan: Plan, actual: Actual, p_mw: Array, flow_mw: Array) -> Array:
        """With lost load and any surplus at the value of lost load."""
        net = replace(self.net, cost_c0=0 * self.net.cost_c0, **actual.columns)  # type: ignore[arg-type]
        imbalance_mw = self.by_area(p_mw, "shed", "lacking", "surplus")
        running = running_costs(net, self.output_mw(p_mw), flow_mw, plan.runs)
        area = self.net.area_index[self.net.unit_node_index]
        running += total_by(area, actual.cost_c0 * plan.runs, len(net.area))
        return plan.sunk_cost + running + imbalance_mw * net.value_of_lost_load

    def after(
        self, plan: Plan, actual: Actual, before: Position, p_mw: Array, step: Step
    ) -> Position:
        """A store spills as planned, or more if it is full, or less if it is behind its plan."""
        net, output_mw = self.net, self.output_mw(p_mw)
        loss = np.where(output_mw > 0, 1 / net.discharge_efficiency, net.charge_efficiency)
        spill_mw, standing_mw = plan.losses_mw
        kept_mwh = before.energy_mwh + step.hours * (
            actual.inflow_mw - standing_mw - loss * output_mw
        )
        spilt_mwh = kept_mwh - step.hours * np.minimum(spill_mw, actual.inflow_mw)
        energy_mwh = np.fmin(np.fmax(plan.energy_at(step.end), spilt_mwh), kept_mwh)
        return Position(output_mw, plan.p_mw, energy_mwh.clip(net.floor_e_mwh, net.max_e_mwh))


def _share(rate: Array, of_the_net: Array) -> Array:
    """What is left of each ramp rate in a step."""
    is_scaled = np.isfinite(of_the_net) & (of_the_net > 0)
    return np.divide(rate, of_the_net, out=np.ones(len(rate)), where=is_scaled)


def _exports_held(grid: Grid, flow_mw: Array) -> tuple[Extension, ...]:
    """For each area that has ties, a row that holds its net export."""
    extensions, no_variables = [], np.zeros(0)
    for area, export_mw in zip(grid.area.tolist(), grid.exports_mw(flow_mw), strict=True):
        sends, receives = (grid.is_tie & (end == area) for end in (grid.from_area, grid.to_area))
        ties = np.flatnonzero(sends | receives)
        factors, held_mw = (
            np.where(sends, grid.from_share, -grid.to_share)[ties],
            np.array([export_mw]),
        )
        extension = Extension(
            area=area,
            unit=np.zeros(0, object),
            branch=grid.branch[ties],
            matrix=sparse.csr_array(factors[None]),
            cost=0 * factors,
            curvature=0 * factors,
            lower=no_variables,
            upper=no_variables,
            row_lower=held_mw,
            row_upper=held_mw,
            variables={},
            rows={},
            period=np.zeros(len(ties), int),
        )
        extensions += [extension] * bool(len(ties))
    return tuple(extensions)
