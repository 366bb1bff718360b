"""A cleared market as the arrays of the schema."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.coordinator.run import Round
from coupling.grid.costs import without_discharge_kinks
from coupling.grid.data import Grid
from coupling.labelled import Array, total_by
from coupling.model.boundary import ties_of
from coupling.model.commitment import as_cleared, uncommitted
from coupling.model.delivery import undelivered
from coupling.model.duals import call_prices, flow_equation_duals, limit_duals, tie_prices
from coupling.model.outcome import Outcome, cost_without_penalty
from coupling.protocol.boundary import Ties
from coupling.results.added import added_values
from coupling.results.buses import Buses
from coupling.results.commitment import commitment_values, has_commitment
from coupling.results.findings import insecurity, result_warnings
from coupling.results.joining import Result
from coupling.results.options import cover_values, option_prices
from coupling.results.profiled import profiled_values
from coupling.results.schema import SCHEMA
from coupling.results.security import binding_pairs, security_values
from coupling.results.stores import store_values


def result_values(grid: Grid, cleared: Result | None, factories: Sequence[Any]) -> dict[str, Any]:
    """All variables of a result. A market that wasn't cleared has them too, as NaN."""
    ties = ties_of(grid)
    if cleared is None:
        no_boundary = np.full((2, len(ties.labels)), np.nan)
        cleared = Result(Outcome.unknown(grid), no_boundary, None, False, False, np.nan)
    grid = as_cleared(grid, cleared.outcome)
    overload, elsewhere = undelivered(grid, cleared.outcome)
    values: dict[str, Any] = (
        schedule_values(grid, cleared.outcome, factories)
        | _across_ties(grid, ties, cleared)
        | _convergence(grid, ties, cleared)
        | {"reserve_overload_mw": overload}
    )
    if grid.holds_options:
        flow_price, angle_price = call_prices(grid, ties, cleared.outcome).swapaxes(0, 1)
        if cleared.call_angle_price is not None:
            angle_price = cleared.call_angle_price
        values |= option_prices(
            values["call_tie_flow_mw"], flow_price, angle_price * ties.angle_scale
        )
        values["round_reliability_price"] = np.nan * values["round_reliability_price"]
    if has_commitment(grid):
        values["fast_start_gap"] = cleared.proof.gap
    warnings = list(grid.notes)
    if grid.is_secured:
        values |= security_values(grid, cleared) | binding_pairs(grid, cleared.outcome)
        warnings += insecurity(grid, values["outage_overload_mw"])
    warnings += result_warnings(
        grid, replace(cleared, feasible=values["feasible"]), overload, elsewhere
    ).values()
    return values | {"warnings": "\n".join(warnings)} | added_values(grid, cleared.outcome)


def schedule_values(grid: Grid, outcome: Outcome, factories: Sequence[Any]) -> dict[str, Any]:
    """The variables that need nothing from beyond a tie, so that one area's grid gives them too."""
    buses, grid = Buses(grid), as_cleared(grid, outcome)
    values = without_lost_load_units(
        grid,
        _coordinates(grid, buses)
        | _day_ahead(grid, buses)
        | _dispatch(grid, buses, outcome)
        | _prices(grid, buses, outcome)
        | _duals_by_limit(grid, outcome)
        | network_values(grid, buses)
        | _commitment(grid, buses, outcome)
        | _settings(grid, buses, factories)
        | (cover_values(grid, buses, outcome.cover) if outcome.cover else {}),
    )
    return values | source_values(grid) | store_values(grid, outcome) if grid.is_linked else values


def source_values(grid: Grid) -> dict[str, Any]:
    """What a period's result adds, so that it can be put back on the net."""
    is_available = uncommitted(grid).is_on > 0
    of_units = {"unit_is_on": is_available, "unit_follows_weather": grid.follows_weather > 0}
    of_sources = {
        "source": grid.source,
        "source_name": grid.source_name,
        "source_demand_mw": grid.source_mw,
    }
    if "sigma" in grid.profiled:
        of_sources["source_sigma_mw"] = grid.source_sigma_mw
        of_units["unit_sigma_mw"] = grid.unit_sigma_mw
    if not np.isnan(grid.error_class).all():
        of_sources["error_class"] = grid.error_class
    return of_sources | without_lost_load_units(grid, of_units | profiled_values(grid))


def without_lost_load_units(grid: Grid, values: dict[str, Any]) -> dict[str, Any]:
    """The variables without the units that stand for lost load, which a result shows by bus."""
    is_real = ~grid.is_lost_load
    return {
        name: array[..., is_real] if SCHEMA[name].dims in ("unit", "call unit") else array
        for name, array in values.items()
    }


def unserved_mw(grid: Grid, buses: Buses, p_mw: Array) -> Array:
    """(bus,): the lost load, from the output of all units."""
    is_lost_load = grid.is_lost_load
    return buses.amounts_by_bus(
        total_by(grid.unit_node_index[is_lost_load], p_mw[is_lost_load], len(grid.node))
    )


def _coordinates(grid: Grid, buses: Buses) -> dict[str, Any]:
    is_tie = grid.is_tie
    return {
        **{name: getattr(grid, name) for name in ("area", "bus", "unit", "branch", "unit_bus")},
        **{name: getattr(grid, name) for name in ("bus_name", "unit_name", "branch_name")},
        "tie_name": grid.branch_name[is_tie],
        "interface": grid.interface,
        **{name: getattr(grid, name) for name in ("bus_area", "bus_x", "bus_y", "bus_node")},
        "tie": grid.branch[is_tie],
        "star": grid.node[buses.stars],
        "end": np.array(["from", "to"]),
        "error_row": np.arange(len(grid.error_mw)),
        "unit_area": grid.node_area[grid.unit_node_index],
        "branch_from_bus": grid.from_bus,
        "branch_to_bus": grid.to_bus,
        **{
            f"tie_{name}": getattr(grid, name)[is_tie]
            for name in ("from_bus", "to_bus", "from_area", "to_area")
        },
    }


def _day_ahead(grid: Grid, buses: Buses) -> dict[str, Any]:
    return {
        "day_ahead_cost": grid.day_ahead_area_cost.sum(),
        "day_ahead_rounds": int(np.nan_to_num(grid.day_ahead_rounds[0])),
        "day_ahead_area_cost": grid.day_ahead_area_cost,
        "day_ahead_p_mw": grid.day_ahead_p_mw,
        "day_ahead_unserved_mw": unserved_mw(grid, buses, grid.day_ahead_p_mw)
        + 0 * grid.day_ahead_area_cost.sum(),
        "day_ahead_tie_flow_mw": grid.day_ahead_flow_mw[grid.is_tie],
        "day_ahead_flow_mw": grid.day_ahead_flow_mw,
        "day_ahead_angle_degree": buses.levels_by_bus(np.degrees(grid.day_ahead_angle_rad)),
        "day_ahead_price": buses.levels_by_bus(grid.day_ahead_price),
    }


def _commitment(grid: Grid, buses: Buses, outcome: Outcome) -> dict[str, Any]:
    if not has_commitment(grid):
        return {}
    relaxed_price = buses.levels_by_bus(grid.day_ahead_relaxed_price)
    return commitment_values(grid, outcome) | {"day_ahead_relaxed_price": relaxed_price}


def _dispatch(grid: Grid, buses: Buses, outcome: Outcome) -> dict[str, Any]:
    rating = _ratings_mw(grid)
    flow, is_rated = outcome.flow_mw, np.isfinite(rating) & (rating > 0)
    loading = np.full(len(rating), np.nan)
    np.divide(100 * np.abs(flow), rating, out=loading, where=is_rated)
    cost = cost_without_penalty(grid, outcome)
    # Adding 0 * cost makes a variable NaN if the market wasn't cleared.
    return {
        "cost": cost.sum(),
        "area_cost": cost,
        "p_mw": outcome.p_mw,
        "unserved_mw": unserved_mw(grid, buses, outcome.p_mw) + 0 * outcome.cost.sum(),
        "interface_flow_mw": grid.interface_flow(outcome.p_mw, flow),
        "tie_flow_mw": flow[grid.is_tie],
        "flow_mw": flow,
        "loading_percent": loading,
        "angle_degree": buses.levels_by_bus(np.degrees(outcome.angle_rad)),
        "star_angle_degree": np.degrees(outcome.angle_rad[buses.stars]),
        "reserve_mw": grid.spare_mw(outcome.p_mw * ~grid.is_lost_load, flow),
        "export_mw": grid.exports_mw(flow) + 0 * outcome.cost,
    }


def _prices(grid: Grid, buses: Buses, outcome: Outcome) -> dict[str, Any]:
    return {
        "price": buses.levels_by_bus(outcome.price),
        "star_price": outcome.price[buses.stars],
        "nodal_price": buses.levels_by_bus(
            outcome.price - outcome.reliability_price[grid.area_index]
        ),
        "reliability_price": outcome.reliability_price,
        "capacity_price": np.abs(outcome.flow_dual[grid.is_tie]),
    }


def _across_ties(grid: Grid, ties: Ties, cleared: Result) -> dict[str, Any]:
    """The variables that need both ends of each tie."""
    outcome = cleared.outcome
    day_ahead = ties.boundary(
        grid.day_ahead_flow_mw[grid.is_tie], grid.day_ahead_angle_rad[grid.tie_nodes]
    )
    equation_dual = flow_equation_duals(grid, outcome.price, limit_duals(grid, outcome))
    tie_price, angle_price = tie_prices(grid, ties, outcome)
    if cleared.angle_price is not None:
        angle_price = cleared.angle_price
    return {
        "day_ahead_border_angle_degree": np.degrees(day_ahead[1] / ties.angle_scale),
        "border_angle_degree": np.degrees(cleared.boundary[1] / ties.angle_scale),
        "tie_price": tie_price,
        "angle_price": np.radians(angle_price * ties.angle_scale),
        "tie_flow_dual": equation_dual[grid.is_tie],
    }


def _duals_by_limit(grid: Grid, outcome: Outcome) -> dict[str, Any]:
    """Split each signed dual into those of its lower and upper limits, which are never negative.

    A unit's dual goes to its ramp window where that is tighter than its output limit.
    """
    lower_dual, upper_dual = np.maximum(outcome.unit_dual, 0), np.maximum(-outcome.unit_dual, 0)
    ramp_sets_min = grid.day_ahead_p_mw - grid.ramp_down_mw > grid.min_p_mw
    ramp_sets_max = grid.day_ahead_p_mw + grid.ramp_up_mw < grid.max_p_mw
    return {
        "min_p_dual": lower_dual * ~ramp_sets_min,
        "max_p_dual": upper_dual * ~ramp_sets_max,
        "ramp_down_dual": lower_dual * ramp_sets_min,
        "ramp_up_dual": upper_dual * ramp_sets_max,
        "min_flow_dual": np.maximum(outcome.flow_dual, 0),
        "max_flow_dual": np.maximum(-outcome.flow_dual, 0),
        "min_interface_dual": np.maximum(outcome.interface_dual, 0),
        "max_interface_dual": np.maximum(-outcome.interface_dual, 0),
    }


def _convergence(grid: Grid, ties: Ties, cleared: Result) -> dict[str, Any]:
    cost, reliability_price = cleared.outcome.cost.sum(), cleared.round_reliability_price
    gap = (cost - cleared.lower_bound) / (max(abs(cost), cleared.least_cost_scale) or 1.0)
    return {
        "converged": cleared.converged,
        "feasible": cleared.feasible,
        "mismatch_mw": cleared.mismatch_mw,
        "lower_bound": cleared.lower_bound,
        "gap": gap if cleared.feasible else np.nan,
        "local_solves": cleared.solves,
        "bytes_exchanged": cleared.bytes,
        **round_values(cleared.rounds, ties),
        "round_cost": cleared.round_cost,
        "round_reliability_price": np.zeros((0, len(grid.area)))
        if reliability_price is None
        else reliability_price[:, grid.operator_of],
    }


def round_values(rounds: Sequence[Round], ties: Ties) -> dict[str, Any]:
    """What the coordinator knows of each round."""
    tie_count = len(ties.labels)

    def history(name: str, *shape: int) -> Array:
        """(round, *shape): a field of `Round`, or NaN if the mechanism doesn't have it."""
        values = [getattr(round_, name) for round_ in rounds]
        if not values or values[0] is None:
            return np.full((len(rounds), *shape), np.nan)
        return np.array(values, dtype=float)

    def by_tie(name: str, *shape: int) -> Array:
        """(round, *shape, flow or angle, tie): the ties' entries of a field of `Round`."""
        values = [getattr(round_, name)[..., : 2 * tie_count] for round_ in rounds]
        return np.array(values, dtype=float).reshape(len(rounds), *shape, 2, tie_count)

    flow, angle = by_tie("sides", 2).transpose(2, 0, 3, 1)  # both (round, tie, end)
    price = by_tie("price")
    return {
        "rounds": len(rounds),
        "round": 1 + np.arange(len(rounds)),
        "round_cost": history("cost"),
        "round_lower_bound": history("lower_bound"),
        "round_mismatch_mw": history("mismatch_mw"),
        "round_tie_flow_mw": flow,
        "round_border_angle_degree": np.degrees(angle / ties.angle_scale),
        "round_end_price": history("end_price", 2, tie_count).transpose(0, 2, 1),
        "round_capacity_price": history("capacity_price", tie_count),
        "round_tie_price": price[:, 0],
        "round_angle_price": np.radians(price[:, 1] * ties.angle_scale),
    }


def _ratings_mw(grid: Grid) -> Array:
    return np.maximum(np.abs(grid.min_rated_mw), np.abs(grid.max_rated_mw))


def network_values(grid: Grid, buses: Buses) -> dict[str, Any]:
    """What a result records of its net, by which it can be told from another net's."""
    grid = without_discharge_kinks(uncommitted(grid))
    midrange_mw = np.nan_to_num([grid.min_p_mw, grid.max_p_mw], posinf=1e3, neginf=-1e2).mean(
        axis=0
    )
    return {
        "demand_mw": buses.amounts_by_bus(grid.demand_mw),
        "min_p_mw": grid.min_p_mw,
        "max_p_mw": grid.max_p_mw,
        "ramp_up_mw": grid.ramp_up_mw,
        "ramp_down_mw": grid.ramp_down_mw,
        "unit_cost_at_midrange": grid.costs(midrange_mw, np.zeros(len(grid.branch)))[
            : len(grid.unit)
        ],
        "limit_mw": _ratings_mw(grid),
        "min_flow_mw": grid.min_flow_mw,
        "max_flow_mw": grid.max_flow_mw,
        "min_interface_mw": grid.interface_min_mw,
        "max_interface_mw": grid.interface_max_mw,
        "susceptance": grid.susceptance,
        "shift_degree": np.degrees(grid.shift_rad),
    }


def _settings(grid: Grid, buses: Buses, factories: Sequence[Any]) -> dict[str, Any]:
    return {
        "tie_limit_mw": _ratings_mw(grid)[grid.is_tie],
        **{
            f"area_{name}": getattr(grid, name)
            for name in ("cv", "correlation", "risk", "uncertainty", "value_of_lost_load")
        },
        "area_is_black_box": np.array([factory is not None for factory in factories])[
            grid.operator_of
        ],
        "sigma_mw": grid.sigma_mw,
        "required_reserve_mw": grid.required_reserve_mw,
        "reserve_share": buses.amounts_by_bus(grid.reserve_share),
        "error_mw": buses.amounts_by_bus(grid.error_mw),
        "independent_error_mw": buses.amounts_by_bus(grid.independent_error_mw),
    }
