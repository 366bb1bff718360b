"""Lemma 2 and Theorem 2: a result against the benchmark's constraints and optimality conditions.

These are the Karush-Kuhn-Tucker (KKT) conditions, checked with the result's own prices and duals:

    feasibility       every balance and limit holds
    stationarity      a unit or DC link off its limits earns its marginal cost, and at each node
                      the duals on its angle cancel
    complementarity   min(|dual| / price, room to its limit / mw) = 0, for each limit

`mw` and `price` are typical values, which make each residual a share.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, or_else, total_by
from coupling.model.caps import interface_hours, limited_flow, unevenness
from coupling.model.duals import (
    angle_duals,
    extension_charges,
    flow_equation_duals,
    limit_duals,
)
from coupling.model.links import links_of
from coupling.model.outcome import Outcome, extension_values
from coupling.model.security import overload_mw


def largest(*parts: Any) -> float:
    """The largest size among the numbers. A NaN counts as infinite, so that it fails."""
    sizes = np.abs(np.concatenate([np.ravel(part) for part in parts]))
    return float(or_else(sizes, np.inf).max(initial=0.0))


def surplus(grid: Grid, outcome: Outcome) -> tuple[Array, Array]:
    """The slack of the balance (2) by node, and of the chance constraint (7) by area."""
    by_node = grid.injection(outcome.p_mw, outcome.flow_mw) - grid.node_need_mw
    reserve = grid.required_reserve_mw * (not grid.deliverable)  # or else it is in the nodes' need
    return by_node, total_by(grid.area_index, by_node, len(grid.area)) - reserve


def flow_equation_error_mw(grid: Grid, outcome: Outcome) -> Array:
    """By branch: the flow that its angles drive, less its flow. With no reactance, the angle."""
    angle = outcome.angle_rad[grid.from_index] - outcome.angle_rad[grid.to_index] - grid.shift_rad
    has_no_reactance = np.isinf(grid.susceptance)
    driven = np.where(has_no_reactance, grid.angle_unit, grid.susceptance) * angle
    return driven - outcome.flow_mw * (~has_no_reactance & (grid.susceptance != 0))


def _extension_bounds(grid: Grid, outcome: Outcome) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Values, bounds and duals of users' variables and rows, with no factor of a row above 1."""
    for extension, values, dual in extension_values(grid, outcome):
        added = slice(len(values) - len(extension.lower), None)
        reduced_costs = extension.reduced_costs(values, dual)[added]
        if extension.is_link and outcome.cover:
            stores = links_of(grid, np.array([extension.area])).stores
            reduced_costs[extension.variables["energy"].values] += outcome.cover.energy_charge[
                stores
            ]
        yield values[added], extension.lower, extension.upper, reduced_costs
        if len(dual):
            row_scale = abs(extension.matrix).max(axis=1).toarray()
            row_scale[row_scale == 0] = 1.0
            yield (
                extension.matrix @ values / row_scale,
                extension.row_lower / row_scale,
                extension.row_upper / row_scale,
                dual * row_scale,
            )


def infeasibility_mw(grid: Grid, outcome: Outcome) -> float:
    """The most by which the outcome breaks any constraint."""
    p_mw, flow = outcome.p_mw, outcome.flow_mw
    node_surplus, area_surplus = surplus(grid, outcome)
    interface_flow = limited_flow(grid, p_mw, flow)
    beyond_extensions = [
        np.maximum(lower - values, values - upper).clip(0)
        for values, lower, upper, _ in _extension_bounds(grid, outcome)
    ]
    return largest(
        *beyond_extensions,
        p_mw - np.clip(p_mw, grid.lower_p_mw, grid.upper_p_mw),
        flow - np.clip(flow, grid.min_flow_mw, grid.max_flow_mw),
        interface_flow - np.clip(interface_flow, grid.interface_min_mw, grid.interface_max_mw),
        flow_equation_error_mw(grid, outcome),
        overload_mw(grid, flow),
        np.where(grid.may_spill, np.minimum(node_surplus, 0), node_surplus),
        np.minimum(area_surplus, 0) if grid.as_printed else area_surplus,
    )


def kkt_residual(grid: Grid, outcome: Outcome, mw: float, price: float) -> float:
    """The largest residual of stationarity, of the duals' signs and of complementarity."""
    limit_dual = limit_duals(grid, outcome)
    from_price, to_price = outcome.price[grid.from_index], outcome.price[grid.to_index]
    spread = grid.from_share * from_price - grid.to_share * to_price
    link_revenue = limit_dual - outcome.flow_dual - spread
    return largest(
        _dispatch_residual(grid, outcome, link_revenue, mw, price),
        _angle_residual(grid, flow_equation_duals(grid, outcome.price, limit_dual)) / price,
        *_complementarity_residuals(grid, outcome, mw, price),
        *_residuals_in_calls(grid, outcome, mw, price),
    )


def _residuals_in_calls(grid: Grid, outcome: Outcome, mw: float, price: float) -> Iterator[Array]:
    """Of the prices and the duals of flows in each call. The areas' regrets cover the units."""
    plain, is_link = replace(grid, extensions=()), grid.susceptance == 0
    for in_call in outcome.in_calls():
        dual, flow_mw = limit_duals(plain, in_call), outcome.flow_mw + in_call.flow_mw
        yield _angle_residual(grid, flow_equation_duals(grid, in_call.price, dual)) / price
        for values, (lower, upper), of_limit in (
            (
                flow_mw,
                grid.flow_limits_in_calls,
                in_call.flow_dual * ~(is_link & (grid.is_lossy > 0)),
            ),
            (grid.interface_matrix @ flow_mw, grid.interface_limits_mw, in_call.interface_dual),
        ):
            yield _slackness(values, lower, upper, of_limit, mw=mw, price=price)


def _slackness(
    values: Array, lower: Array, upper: Array, dual: Array, *, mw: float, price: float
) -> Array:
    """A positive dual belongs to the lower limit."""
    room = np.where(dual > 0, values - lower, upper - values)
    return np.minimum(np.abs(dual) / price, np.abs(room) / mw)


def _angle_residual(grid: Grid, flow_equation_dual: Array) -> Array:
    """As prices, all 0 at an optimum: by node, and then by branch that has no reactance."""
    has_no_reactance, nodes = np.isinf(grid.susceptance), len(grid.node)
    by_branch = angle_duals(grid, flow_equation_dual)
    by_node = total_by(grid.from_index, by_branch, nodes) - total_by(
        grid.to_index, by_branch, nodes
    )
    susceptance = np.where(has_no_reactance, grid.angle_unit, np.abs(grid.susceptance))
    weight = total_by(np.append(grid.from_index, grid.to_index), np.tile(susceptance, 2), nodes)
    return np.append(by_node / np.maximum(weight, 1e-300), flow_equation_dual[has_no_reactance])


def _complementarity_residuals(
    grid: Grid, outcome: Outcome, mw: float, price: float
) -> Iterator[Array]:
    """One array for each family of limits."""
    residual = partial(_slackness, mw=mw, price=price)
    flow, is_ac = outcome.flow_mw, grid.susceptance != 0
    yield residual(flow, grid.min_flow_mw, grid.max_flow_mw, outcome.flow_dual)[is_ac]
    interface_limits = grid.interface_min_mw, grid.interface_max_mw
    interface_dual = outcome.interface_dual
    yield residual(limited_flow(grid, outcome.p_mw, flow), *interface_limits, interface_dual)
    yield unevenness(grid, interface_dual / interface_hours(grid)) / price
    emergency = grid.pair_limits_mw(outcome.pairs).ravel()
    yield residual(grid.pair_matrix(outcome.pairs) @ flow, -emergency, emergency, outcome.pair_dual)
    for bounds in _extension_bounds(grid, outcome):
        yield residual(*bounds)
    node_surplus, area_surplus = surplus(grid, outcome)
    nodal_price = outcome.price - outcome.reliability_price[grid.area_index]
    yield np.minimum(nodal_price / price, node_surplus / mw)[grid.may_spill]
    if grid.as_printed:
        yield np.minimum(outcome.reliability_price / price, area_surplus / mw)


def _dispatch_residual(
    grid: Grid, outcome: Outcome, link_revenue: Array, mw: float, price: float
) -> Array:
    """How far each unit and DC link is from a point where its marginal cost meets what it earns.

    It is the step of a proximal best response, found by bisection so that kinks need no care. The
    arrays have the units and then the branches.
    """
    power = np.append(outcome.p_mw, outcome.flow_mw)
    unit_revenue = outcome.price[grid.unit_node_index] - extension_charges(grid, outcome)[0]
    revenue = np.append(unit_revenue, link_revenue)
    low, high = power - mw, power + mw
    for _ in range(50):
        middle = (low + high) / 2
        marginal_cost = grid.marginal_costs(*np.split(middle, [len(grid.unit)]))
        slope = marginal_cost - revenue + (middle - power) * price / mw
        low, high = np.where(slope < 0, middle, low), np.where(slope < 0, high, middle)
    lower = np.append(grid.lower_p_mw, grid.min_flow_mw)
    upper = np.append(grid.upper_p_mw, grid.max_flow_mw)
    is_dispatched = np.append(np.ones(len(grid.unit), bool), grid.susceptance == 0)
    return ((np.clip(low, lower, upper) - power) / mw)[is_dispatched]
