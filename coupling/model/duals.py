"""The duals that follow from bus prices and the duals of limits, whoever found those."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsqr

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.outcome import Outcome, extension_values
from coupling.protocol.boundary import Ties


def limit_duals(n: Grid, o: Outcome) -> Array:
    """By branch: the duals of its own limit and of shared ones, less what extensions charge."""
    return o.flow_dual + shared_duals(n, o) - extension_charges(n, o)[1].sum(axis=0)


def shared_duals(n: Grid, o: Outcome) -> Array:
    """By branch: the duals of the interfaces and the rows of security that it has a part in."""
    dual = o.interface_dual @ n.interface_matrix
    return dual + o.pair_dual @ n.pair_matrix(o.pairs) if len(o.pairs) else dual


def extension_charges(n: Grid, o: Outcome) -> tuple[Array, Array]:
    """What users' costs and rows add to a marginal cost: by unit, and by (end, branch).

    A branch's charge stands at the end whose area bears it.
    """
    charge = np.zeros((2, len(n.unit) + len(n.branch)))
    for each, x, dual in extension_values(n, o):
        places = each.places(n.unit, n.branch)
        receives = ~n.belongs_to(each.area, n.from_area)
        is_to_end = np.append(np.zeros(len(n.unit), bool), receives)[places]
        charge[is_to_end.astype(int), places] += each.reduced_costs(x, dual)[: len(places)]
    return charge[0, : len(n.unit)], charge[:, len(n.unit) :]


def flow_equation_duals(n: Grid, price: Array, limit_dual: Array) -> Array:
    """xi, by branch: the part of an AC branch's price spread that limits don't explain."""
    return np.where(n.susceptance != 0, price[n.from_index] - price[n.to_index] - limit_dual, 0.0)


def angle_duals(n: Grid, xi: Array) -> Array:
    """By branch, in $/h/rad: xi times the susceptance. At an optimum they cancel at each node.

    With no reactance xi is nil, and the branch takes up what is left at its ends.
    """
    rigid = np.isinf(n.susceptance)
    dual = xi * np.where(rigid, 0.0, n.susceptance)
    if rigid.any() and np.isfinite(dual).all():
        leaving = incidence(n.from_index, len(n.node)) - incidence(n.to_index, len(n.node))
        at_ends = (leaving @ dual) * (abs(leaving) @ rigid > 0)
        dual[rigid] = lsqr(leaving[:, rigid], -at_ends, atol=1e-14, btol=1e-14)[0]
    return dual


def tie_prices(n: Grid, ties: Ties, o: Outcome) -> Array:
    """(2, tie): the prices of flow and of border angle, as paid to the from-side.

    They share the worth of a tie's limits evenly between its two sides. What an area's own
    constraints put on a tie is that area's to bear.
    """
    limit_dual, charge = limit_duals(n, o), extension_charges(n, o)[1]
    xi = flow_equation_duals(n, o.price, limit_dual)
    shared = (xi + limit_dual + charge.sum(axis=0)) / 2 - charge[1]
    energy = ties.shares[1] * o.price[n.to_index[n.is_tie]] + shared[n.is_tie]
    return np.stack([energy, -angle_duals(n, xi)[n.is_tie] / ties.angle_scale])
