"""The duals that follow from the nodes' prices and the duals of limits, whoever found those.

At an optimum, each AC branch has

    price at from-node - price at to-node = xi + the duals of the limits on its flow,

where xi is the dual of its flow equation: the paper's (6) and (20) on a tie.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import lsqr

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.outcome import Outcome, extension_values
from coupling.protocol.boundary import Ties
from coupling.protocol.prices import flow_price


def limit_duals(grid: Grid, outcome: Outcome) -> Array:
    """By branch: the duals of its own limit and of shared ones, less what extensions charge."""
    _, charge = extension_charges(grid, outcome)
    in_calls = outcome.cover.flow_dual.sum(axis=0) if outcome.cover else 0.0
    return outcome.flow_dual + in_calls + shared_duals(grid, outcome) - charge.sum(axis=0)


def shared_duals(grid: Grid, outcome: Outcome) -> Array:
    """By branch: the duals of the interfaces and the rows of security that it has a part in."""
    dual = outcome.interface_dual_with_calls @ grid.interface_matrix
    dual += outcome.cover.outage_dual.sum(axis=0) if outcome.cover else outcome.outage_dual
    if len(outcome.pairs):
        return dual + outcome.pair_dual @ grid.pair_matrix(outcome.pairs)
    return dual


def extension_charges(grid: Grid, outcome: Outcome) -> tuple[Array, Array]:
    """What links, users' rows, room and caps add to a marginal cost: by unit, and by (end, branch).

    A branch's charge stands at the end whose area bears it.
    """
    charge = np.zeros((2, len(grid.unit) + len(grid.branch)))
    for extension, values, dual in extension_values(grid, outcome):
        places = extension.places(grid.unit, grid.branch)
        receives = ~grid.belongs_to(extension.area, grid.from_area)
        is_to_end = np.append(np.zeros(len(grid.unit), bool), receives)[places]
        reduced_cost = extension.reduced_costs(values, dual)
        charge[is_to_end.astype(int), places] += reduced_cost[: len(places)]
    of_room = outcome.cover.unit_charge if outcome.cover else 0.0
    of_caps = -outcome.interface_dual @ grid.cap_matrix
    return charge[0, : len(grid.unit)] + of_room + of_caps, charge[:, len(grid.unit) :]


def flow_equation_duals(grid: Grid, price: Array, limit_dual: Array) -> Array:
    """xi, by branch: the part of an AC branch's price spread that limits don't explain."""
    spread = price[grid.from_index] - price[grid.to_index]
    return np.where(grid.susceptance != 0, spread - limit_dual, 0.0)


def angle_duals(grid: Grid, xi: Array) -> Array:
    """By branch, in $/h/rad: xi times the susceptance. At an optimum they cancel at each node.

    With no reactance xi is nil, and the branch takes up what is left at its ends.
    """
    is_rigid = np.isinf(grid.susceptance)
    dual = xi * np.where(is_rigid, 0.0, grid.susceptance)
    if is_rigid.any() and np.isfinite(dual).all():
        nodes = len(grid.node)
        leaving = incidence(grid.from_index, nodes) - incidence(grid.to_index, nodes)
        at_ends = (leaving @ dual) * (abs(leaving) @ is_rigid > 0)
        dual[is_rigid] = lsqr(leaving[:, is_rigid], -at_ends, atol=1e-14, btol=1e-14)[0]
    return dual


def call_prices(grid: Grid, ties: Ties, outcome: Outcome) -> Array:
    """(call, flow or border angle, tie): the prices of what each call changes, as below."""
    plain = replace(grid, extensions=())
    return np.array([tie_prices(plain, ties, in_call) for in_call in outcome.in_calls()])


def tie_prices(grid: Grid, ties: Ties, outcome: Outcome) -> Array:
    """(2, tie): the prices of flow and of border angle, as paid to the from-side."""
    limit_dual, charge = limit_duals(grid, outcome), extension_charges(grid, outcome)[1]
    xi, is_tie = flow_equation_duals(grid, outcome.price, limit_dual), grid.is_tie
    of_flow = flow_price(ties, outcome.price[grid.tie_nodes], limit_dual[is_tie], charge[:, is_tie])
    return np.stack([of_flow, -angle_duals(grid, xi)[is_tie] / ties.angle_scale])
