"""A cleared market as the arrays of the schema."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, positions, total_by
from coupling.model.boundary import ties_of
from coupling.model.delivery import undelivered
from coupling.model.duals import flow_equation_duals, limit_duals, tie_prices
from coupling.model.outcome import Outcome
from coupling.protocol.boundary import Ties
from coupling.results.added import added_values
from coupling.results.findings import findings, insecurity
from coupling.results.joining import Result
from coupling.results.schema import SCHEMA
from coupling.results.security import binding_pairs, security_values
from coupling.results.stores import store_values


class Buses:
    """Between the model's nodes and a result's buses and star points."""

    def __init__(self, n: Grid) -> None:
        self.node = positions(n.node, n.bus_node)
        self.first = positions(n.node, [f"bus:{bus}" for bus in n.bus])
        self.stars = np.setdiff1d(np.arange(len(n.node)), self.first)
        self._nodes = len(n.node)

    def repeated(self, values: Array) -> Array:
        """A price or angle: fused buses share it, and a dead bus has none."""
        return np.append(values, np.nan)[self.node]

    def placed(self, values: Array) -> Array:
        """An amount: it stands at the first of fused buses."""
        return np.where(self.first >= 0, values[..., self.first], 0.0)

    def by_node(self, at_buses: Array, at_stars: Array | float = 0.0) -> Array:
        values = np.empty((*at_buses.shape[:-1], self._nodes))
        values[..., self.first[self.first >= 0]] = at_buses[..., self.first >= 0]
        values[..., self.stars] = at_stars
        return values


def result_values(n: Grid, cleared: Result | None, factories: Sequence[Any]) -> dict[str, Any]:
    """All variables of a result. A market that wasn't cleared has them too, as NaN."""
    ties, buses = ties_of(n), Buses(n)
    if cleared is None:
        nothing = np.full((2, len(ties.labels)), np.nan)
        cleared = Result(Outcome.unknown(n), nothing, None, False, False, np.nan)
    overload, elsewhere = undelivered(n, cleared.outcome)
    values = own_units_only(
        n,
        _coordinates(n, buses)
        | _day_ahead(n, ties, buses)
        | _outcome(n, ties, buses, cleared)
        | _run(n, ties, cleared)
        | network_values(n, buses)
        | _settings(n, buses, factories)
        | {"reserve_overload_mw": overload},
    )
    if n.is_linked:
        values |= source_values(n) | store_values(n, cleared.outcome)
    said = list(n.notes)
    if n.is_secured:
        values |= security_values(n, cleared) | binding_pairs(n, cleared.outcome)
        said += insecurity(n, values["outage_overload_mw"])
    said += findings(n, replace(cleared, feasible=values["feasible"]), overload, elsewhere).values()
    return values | {"warnings": "\n".join(said)} | added_values(n, cleared.outcome)


def source_values(n: Grid) -> dict[str, Any]:
    """What a period's result adds, so that it can be put back on the net."""
    of_units = {"unit_is_on": n.is_on > 0, "unit_follows_weather": n.follows_weather > 0}
    of_sources = {"source": n.source, "source_name": n.source_name, "source_demand_mw": n.source_mw}
    return of_sources | own_units_only(n, of_units)


def own_units_only(n: Grid, values: dict[str, Any]) -> dict[str, Any]:
    """The variables without the units that stand for unserved load."""
    own = ~n.is_lost_load
    return {name: v[own] if SCHEMA[name].dims == "unit" else v for name, v in values.items()}


def unserved_mw(n: Grid, buses: Buses, p: Array) -> Array:
    lost = n.is_lost_load
    return buses.placed(total_by(n.unit_node_index[lost], p[lost], len(n.node)))


def _coordinates(n: Grid, buses: Buses) -> dict[str, Any]:
    tie = n.is_tie
    return {
        **{name: getattr(n, name) for name in ("area", "bus", "unit", "branch", "unit_bus")},
        **{name: getattr(n, name) for name in ("bus_name", "unit_name", "branch_name")},
        "tie_name": n.branch_name[tie],
        "interface": n.interface,
        **{name: getattr(n, name) for name in ("bus_area", "bus_x", "bus_y", "bus_node")},
        "tie": n.branch[tie],
        "star": n.node[buses.stars],
        "end": np.array(["from", "to"]),
        "error_row": np.arange(len(n.error_mw)),
        "unit_area": n.node_area[n.unit_node_index],
        "branch_from_bus": n.from_bus,
        "branch_to_bus": n.to_bus,
        **{
            f"tie_{name}": getattr(n, name)[tie]
            for name in ("from_bus", "to_bus", "from_area", "to_area")
        },
    }


def _day_ahead(n: Grid, ties: Ties, buses: Buses) -> dict[str, Any]:
    boundary = ties.boundary(n.day_ahead_flow_mw[n.is_tie], n.day_ahead_angle_rad[n.tie_nodes])
    return {
        "day_ahead_cost": n.day_ahead_area_cost.sum(),
        "day_ahead_rounds": int(np.nan_to_num(n.day_ahead_rounds[0])),
        "day_ahead_area_cost": n.day_ahead_area_cost,
        "day_ahead_p_mw": n.day_ahead_p_mw,
        "day_ahead_unserved_mw": unserved_mw(n, buses, n.day_ahead_p_mw)
        + 0 * n.day_ahead_area_cost.sum(),
        "day_ahead_tie_flow_mw": boundary[0],
        "day_ahead_flow_mw": n.day_ahead_flow_mw,
        "day_ahead_angle_degree": buses.repeated(np.degrees(n.day_ahead_angle_rad)),
        "day_ahead_border_angle_degree": np.degrees(boundary[1] / ties.angle_scale),
        "day_ahead_price": buses.repeated(n.day_ahead_price),
    }


def exports_mw(n: Grid, ties: Ties, flow: Array) -> Array:
    """By area: its net export."""
    carried = ties.shares * flow[n.is_tie] * [[1], [-1]]
    return total_by(n.area_index[n.tie_nodes].ravel(), carried.ravel(), len(n.area))


def _outcome(n: Grid, ties: Ties, buses: Buses, cleared: Result) -> dict[str, Any]:
    o, tie = cleared.outcome, n.is_tie
    export, reserve = exports_mw(n, ties, o.flow_mw), n.spare_mw(o.p_mw, o.flow_mw)
    limit_dual = limit_duals(n, o)
    tie_price, angle_price = tie_prices(n, ties, o)
    if cleared.angle_price is not None:
        angle_price = cleared.angle_price
    below, above = np.maximum(o.unit_dual, 0), np.maximum(-o.unit_dual, 0)
    ramp_floor = n.day_ahead_p_mw - n.ramp_down_mw > n.min_p_mw
    ramp_ceiling = n.day_ahead_p_mw + n.ramp_up_mw < n.max_p_mw
    limit = _limits(n)
    loading = np.full(len(limit), np.nan)
    np.divide(100 * np.abs(o.flow_mw), limit, out=loading, where=np.isfinite(limit) & (limit > 0))
    return {
        "cost": o.cost.sum(),
        "area_cost": o.cost,
        "p_mw": o.p_mw,
        "unserved_mw": unserved_mw(n, buses, o.p_mw) + 0 * o.cost.sum(),
        "interface_flow_mw": n.interface_matrix @ o.flow_mw,
        "tie_flow_mw": o.flow_mw[tie],
        "flow_mw": o.flow_mw,
        "loading_percent": loading,
        "angle_degree": buses.repeated(np.degrees(o.angle_rad)),
        "star_angle_degree": np.degrees(o.angle_rad[buses.stars]),
        "border_angle_degree": np.degrees(cleared.boundary[1] / ties.angle_scale),
        "reserve_mw": reserve,
        "export_mw": export + 0 * o.cost,
        "price": buses.repeated(o.price),
        "star_price": o.price[buses.stars],
        "nodal_price": buses.repeated(o.price - o.reliability_price[n.area_index]),
        "reliability_price": o.reliability_price,
        "capacity_price": np.abs(o.flow_dual[tie]),
        "tie_price": tie_price,
        "angle_price": np.radians(angle_price * ties.angle_scale),
        "tie_flow_dual": flow_equation_duals(n, o.price, limit_dual)[tie],
        "min_p_dual": below * ~ramp_floor,
        "max_p_dual": above * ~ramp_ceiling,
        "ramp_down_dual": below * ramp_floor,
        "ramp_up_dual": above * ramp_ceiling,
        "min_flow_dual": np.maximum(o.flow_dual, 0),
        "max_flow_dual": np.maximum(-o.flow_dual, 0),
        "min_interface_dual": np.maximum(o.interface_dual, 0),
        "max_interface_dual": np.maximum(-o.interface_dual, 0),
    }


def _run(n: Grid, ties: Ties, cleared: Result) -> dict[str, Any]:
    rounds, count = cleared.rounds, len(ties.labels)

    def history(name: str, *shape: int) -> Array:
        values = [getattr(each, name) for each in rounds]
        if not values or values[0] is None:
            return np.full((len(rounds), *shape), np.nan)
        return np.array(values, dtype=float)

    def by_tie(name: str, *shape: int) -> Array:
        values = [getattr(each, name)[..., : 2 * count] for each in rounds]
        return np.array(values, dtype=float).reshape(len(rounds), *shape, 2, count)

    sides, price = by_tie("sides", 2).transpose(2, 0, 3, 1), by_tie("price")
    cost, reliability = cleared.outcome.cost.sum(), cleared.round_reliability_price
    gap = (cost - cleared.lower_bound) / (max(abs(cost), cleared.least_cost_scale) or 1.0)
    return {
        "converged": cleared.converged,
        "feasible": cleared.feasible,
        "rounds": len(rounds),
        "mismatch_mw": cleared.mismatch_mw,
        "lower_bound": cleared.lower_bound,
        "gap": gap if cleared.feasible else np.nan,
        "local_solves": cleared.solves,
        "bytes_exchanged": cleared.bytes,
        "round": 1 + np.arange(len(rounds)),
        "round_cost": cleared.round_cost,
        "round_lower_bound": history("lower_bound"),
        "round_mismatch_mw": history("mismatch_mw"),
        "round_tie_flow_mw": sides[0],
        "round_border_angle_degree": np.degrees(sides[1] / ties.angle_scale),
        "round_end_price": history("end_price", 2, count).transpose(0, 2, 1),
        "round_capacity_price": history("capacity_price", count),
        "round_tie_price": price[:, 0],
        "round_angle_price": np.radians(price[:, 1] * ties.angle_scale),
        "round_reliability_price": np.zeros((0, len(n.area)))
        if reliability is None
        else reliability[:, n.operator_of],
    }


def _limits(n: Grid) -> Array:
    return np.maximum(np.abs(n.min_rated_mw), np.abs(n.max_rated_mw))


def network_values(n: Grid, buses: Buses) -> dict[str, Any]:
    """What a result records of its net, by which it can be told from another net's."""
    middle = np.nan_to_num([n.min_p_mw, n.max_p_mw], posinf=1e3, neginf=-1e2).mean(axis=0)
    return {
        "demand_mw": buses.placed(n.demand_mw),
        "min_p_mw": n.min_p_mw,
        "max_p_mw": n.max_p_mw,
        "ramp_up_mw": n.ramp_up_mw,
        "ramp_down_mw": n.ramp_down_mw,
        "unit_cost_at_midrange": n.costs(middle, np.zeros(len(n.branch)))[: len(n.unit)],
        "limit_mw": _limits(n),
        "min_flow_mw": n.min_flow_mw,
        "max_flow_mw": n.max_flow_mw,
        "min_interface_mw": n.interface_min_mw,
        "max_interface_mw": n.interface_max_mw,
        "susceptance": n.susceptance,
        "shift_degree": np.degrees(n.shift_rad),
    }


def _settings(n: Grid, buses: Buses, factories: Sequence[Any]) -> dict[str, Any]:
    return {
        "tie_limit_mw": _limits(n)[n.is_tie],
        **{
            f"area_{name}": getattr(n, name)
            for name in ("cv", "correlation", "risk", "uncertainty", "value_of_lost_load")
        },
        "area_is_black_box": np.array([own is not None for own in factories])[n.operator_of],
        "sigma_mw": n.sigma_mw,
        "required_reserve_mw": n.required_reserve_mw,
        "reserve_share": buses.placed(n.reserve_share),
        "error_mw": buses.placed(n.error_mw),
        "independent_error_mw": buses.placed(n.independent_error_mw),
    }
