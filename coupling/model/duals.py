"""The duals that follow from bus prices and the duals of limits, whoever found those."""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsqr

from coupling.grid.boundary import Ties
from coupling.labelled import Array, incidence
from coupling.model.equations import Network


def limit_duals(n: Network, flow_dual: Array, interface_dual: Array) -> Array:
    """By branch: the dual of its own limit, plus those of the interfaces that it is in."""
    return flow_dual + interface_dual @ n.interface_matrix() if len(n.interface) else flow_dual


def flow_equation_duals(n: Network, price: Array, limit_dual: Array) -> Array:
    """xi, by branch: the part of an AC branch's price spread that limits don't explain."""
    return np.where(n.susceptance != 0, price[n.start] - price[n.end] - limit_dual, 0.0)


def angle_duals(n: Network, xi: Array) -> Array:
    """By branch, in $/h/rad: xi times the susceptance. At an optimum they cancel at each node.

    With no reactance xi is nil, and the branch takes up what is left at its ends.
    """
    rigid = np.isinf(n.susceptance)
    dual = xi * np.where(rigid, 0.0, n.susceptance)
    if rigid.any() and np.isfinite(dual).all():
        leaving = incidence(n.start, len(n.node)) - incidence(n.end, len(n.node))
        at_ends = (leaving @ dual) * (abs(leaving) @ rigid > 0)
        dual[rigid] = lsqr(leaving[:, rigid], -at_ends, atol=1e-14, btol=1e-14)[0]
    return dual


def tie_prices(n: Network, ties: Ties, price: Array, limit_dual: Array) -> Array:
    """(2, tie): the prices of flow and of border angle, as paid to the from-side.

    They share the worth of a tie's limits evenly between its two sides.
    """
    tie, xi = n.from_area != n.to_area, flow_equation_duals(n, price, limit_dual)
    energy = ties.shares[1] * price[n.end[tie]] + (xi + limit_dual)[tie] / 2
    return np.stack([energy, -angle_duals(n, xi)[tie] / ties.angle_scale])
