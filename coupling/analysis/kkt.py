"""Lemma 2 and Theorem 2: a result against the central constraints and optimality conditions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, total_by
from coupling.model.duals import (
    angle_duals,
    extension_charges,
    flow_equation_duals,
    limit_duals,
)
from coupling.model.outcome import Outcome, extension_values
from coupling.model.security import overload_mw


def largest(*parts: Any) -> float:
    """The largest size among the numbers. A NaN counts as infinite, so that it fails."""
    sizes = np.abs(np.concatenate([np.ravel(part) for part in parts]))
    return float(np.where(np.isnan(sizes), np.inf, sizes).max(initial=0.0))


def surplus(n: Grid, o: Outcome) -> tuple[Array, Array]:
    """The slack of (2) by node, and of (7) by area."""
    nodal = n.injection(o.p_mw, o.flow_mw) - n.node_need_mw
    return nodal, total_by(n.area_index, nodal, len(n.area)) - n.required_reserve_mw * (
        not n.deliverable
    )


def off_angles_mw(n: Grid, o: Outcome) -> Array:
    """By branch: the flow that its angles drive, less its flow. With no reactance, the angle."""
    across, rigid = (
        o.angle_rad[n.from_index] - o.angle_rad[n.to_index] - n.shift_rad,
        np.isinf(n.susceptance),
    )
    driven = np.where(rigid, n.angle_unit, n.susceptance) * across
    return driven - o.flow_mw * (~rigid & (n.susceptance != 0))


def _extension_bounds(n: Grid, o: Outcome) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Values, bounds and duals of users' variables and rows, with no factor of a row above 1."""
    for each, x, dual in extension_values(n, o):
        added = slice(len(x) - len(each.lower), None)
        yield x[added], each.lower, each.upper, each.reduced_costs(x, dual)[added]
        if len(dual):
            size = abs(each.matrix).max(axis=1).toarray()
            size[size == 0] = 1.0
            yield each.matrix @ x / size, each.row_lower / size, each.row_upper / size, dual * size


def infeasibility_mw(n: Grid, o: Outcome) -> float:
    lower, upper = n.lower_p_mw, n.upper_p_mw
    (nodal, total), summed = surplus(n, o), n.interface_matrix @ o.flow_mw
    own = [
        np.maximum(lower - values, values - upper).clip(0)
        for values, lower, upper, _ in _extension_bounds(n, o)
    ]
    return largest(
        *own,
        o.p_mw - np.clip(o.p_mw, lower, upper),
        o.flow_mw - np.clip(o.flow_mw, n.min_flow_mw, n.max_flow_mw),
        summed - np.clip(summed, n.interface_min_mw, n.interface_max_mw),
        off_angles_mw(n, o),
        overload_mw(n, o.flow_mw),
        np.where(n.may_spill, np.minimum(nodal, 0), nodal),
        np.minimum(total, 0) if n.as_printed else total,
    )


def kkt_residual(n: Grid, o: Outcome, mw: float, price: float) -> float:
    """Stationarity, dual signs and complementarity of the benchmark, from prices and duals."""

    def unexplained(dual: Array, flow: Array, lower: Array, upper: Array) -> Array:
        room = np.where(dual > 0, flow - lower, upper - flow)
        return np.minimum(np.abs(dual) / price, np.abs(room) / mw)

    limit_dual, rigid = limit_duals(n, o), np.isinf(n.susceptance)
    xi = flow_equation_duals(n, o.price, limit_dual)
    pull, nodes = angle_duals(n, xi), len(n.node)  # on the angles, which are free
    stiffness = np.where(rigid, n.angle_unit, np.abs(n.susceptance))
    weight = total_by(np.append(n.from_index, n.to_index), np.tile(stiffness, 2), nodes)
    on_angles = total_by(n.from_index, pull, nodes) - total_by(n.to_index, pull, nodes)
    spread = n.from_share * o.price[n.from_index] - n.to_share * o.price[n.to_index]
    summed, emergency = n.interface_matrix @ o.flow_mw, np.tile(o.pairs.limit_mw, n.period_count)
    parts = [
        _dispatch_residual(n, o, limit_dual - o.flow_dual - spread, mw, price),
        on_angles / np.maximum(weight, 1e-300) / price,
        xi[rigid] / price,
        unexplained(o.flow_dual, o.flow_mw, n.min_flow_mw, n.max_flow_mw)[n.susceptance != 0],
        unexplained(o.interface_dual, summed, n.interface_min_mw, n.interface_max_mw),
        unexplained(o.pair_dual, n.pair_matrix(o.pairs) @ o.flow_mw, -emergency, emergency),
        *(unexplained(dual, *bounded) for *bounded, dual in _extension_bounds(n, o)),
    ]
    (nodal, total), alpha = surplus(n, o), o.price - o.reliability_price[n.area_index]
    parts.append(np.minimum(alpha / price, nodal / mw)[n.may_spill])
    if n.as_printed:
        parts.append(np.minimum(o.reliability_price / price, total / mw))
    return largest(*parts)


def _dispatch_residual(n: Grid, o: Outcome, earned: Array, mw: float, price: float) -> Array:
    """How far each unit and DC link is from a point where its marginal cost meets what it earns.

    It is the step of a proximal best response, found by bisection so that kinks need no care.
    """
    x, revenue = (
        np.append(o.p_mw, o.flow_mw),
        np.append(o.price[n.unit_node_index] - extension_charges(n, o)[0], earned),
    )
    low, high = x - mw, x + mw
    for _ in range(50):
        middle = (low + high) / 2
        slope = (
            n.marginal_costs(*np.split(middle, [len(n.unit)])) - revenue + (middle - x) * price / mw
        )
        low, high = np.where(slope < 0, middle, low), np.where(slope < 0, high, middle)
    lower, upper = n.lower_p_mw, n.upper_p_mw
    best = np.clip(low, np.append(lower, n.min_flow_mw), np.append(upper, n.max_flow_mw))
    return ((best - x) / mw)[np.append(np.ones(len(n.unit), bool), n.susceptance == 0)]
