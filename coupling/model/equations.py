"""The paper's equations, each written once, for a whole grid or for one area.

The variables are totals, not changes: `p` is P_DA + dP and `flow` is T_DA + dT. Angles are
multiplied by a typical susceptance, so that every variable is in MW.
"""

from __future__ import annotations

from types import SimpleNamespace

import numpy as np
import xarray as xr
from scipy import sparse

from coupling.labelled import Array, arrays, components, positions, total_by, typical
from coupling.model.algebra import Algebra, Term


class Network(SimpleNamespace):
    """The arrays of a grid or an area, with its labels resolved to positions.

    `start` and `end` are each branch's nodes, or -1 at the far end of an area's tie.
    """

    def __init__(self, data: xr.Dataset) -> None:
        super().__init__(**vars(arrays(data)))
        self.deliverable = data.attrs.get("reserve") == "deliverable"
        self.as_printed = data.attrs.get("reserve") == "as_printed"
        self.angle_scale = data.attrs["angle_scale"]
        wanted = np.concatenate([self.unit_node, self.from_node, self.to_node])
        cuts = np.cumsum([len(self.unit), len(self.branch)])
        self.at, self.start, self.end = np.split(positions(self.node, wanted), cuts)
        self.in_area = np.searchsorted(self.area, self.node_area)
        self.kinked = positions(np.concatenate([self.unit, self.branch]), self.kink_owner)
        self.ac = np.flatnonzero(self.susceptance)
        self.angle_unit = typical(self.susceptance)

    def interface_matrix(self) -> sparse.csr_array:
        """(interface, branch): each interface's flow in terms of the branches'."""
        row = positions(self.interface, self.member_interface)
        column = positions(self.branch, self.member_branch)
        shape = len(self.interface), len(self.branch)
        return sparse.csr_array((self.member_sign, (row, column)), shape)

    def pieces(self) -> Array:
        """The piece of each node: nodes in one piece are joined by AC branches inside the data."""
        inner = (self.susceptance != 0) & (self.start >= 0) & (self.end >= 0)
        return components(len(self.node), self.start[inner], self.end[inner])

    def typical_mw(self) -> float:
        """The mean size of the demands and day-ahead outputs, which a tiny one hardly moves."""
        powers = np.abs(np.append(self.demand_mw, getattr(self, "day_ahead_p_mw", [])))
        if (powers > 0).any():
            return float(powers[powers > 0].mean())
        return typical(self.max_p_mw, typical(self.max_flow_mw, 100.0))

    def _coefficients(self, order: int) -> Array:
        return np.append(getattr(self, f"cost_c{order}"), getattr(self, f"flow_c{order}"))

    def costs(self, p: Array, flow: Array) -> Array:
        """C(P) of each unit, and then the cost of each branch (only a DC link has one)."""
        x, (c0, c1, c2) = np.append(p, flow), map(self._coefficients, range(3))
        kinks = self.kink_slope * np.maximum(x[self.kinked] - self.kink_mw, 0)
        return c0 + (c1 + c2 * x) * x + total_by(self.kinked, kinks, len(x))

    def marginal_costs(self, p: Array, flow: Array) -> Array:
        """The slopes of `costs`; at a kink, the lower one."""
        x = np.append(p, flow)
        kinks = total_by(self.kinked, self.kink_slope * (x[self.kinked] > self.kink_mw), len(x))
        return self._coefficients(1) + 2 * self._coefficients(2) * x + kinks

    def injection(self, p: Array, flow: Array) -> Array:
        """By node: supply less what the branches carry away."""
        nodes = len(self.node)
        sent = total_by(self.start, self.from_share * flow, nodes)
        return total_by(self.at, p, nodes) - sent + total_by(self.end, self.to_share * flow, nodes)


def unit_range(n: Network) -> tuple[Array, Array]:
    """Generation limits (3) and ramp limits (4): the tighter of the two bounds each unit."""
    lower = np.maximum(n.min_p_mw, n.day_ahead_p_mw - n.ramp_down_mw)
    return lower, np.minimum(n.max_p_mw, n.day_ahead_p_mw + n.ramp_up_mw)


def unit_limits(m: Algebra, n: Network, lower: Array, upper: Array) -> None:
    m.variables("p", "unit", n.unit, lower, upper)


def flow_limits(m: Algebra, n: Network) -> None:
    """The limits of inner branches (5) and of ties (21)."""
    m.variables("flow", "branch", n.branch, n.min_flow_mw, n.max_flow_mw)


def reference_angles(n: Network) -> tuple[Array, Array]:
    """Equation (8), as bounds on the angles: one is fixed in each island."""
    fixed = n.reference_angle_rad * n.angle_unit
    return np.where(np.isnan(fixed), -np.inf, fixed), np.where(np.isnan(fixed), np.inf, fixed)


def generation_cost(m: Algebra, n: Network) -> None:
    """The sum of C(P) in (1), without its constant terms."""
    p, flow = m.columns["p"], m.columns["flow"]
    m.charge(p, n.cost_c1, n.cost_c2)
    m.charge(flow, n.flow_c1, n.flow_c2)
    kink = np.arange(len(n.kink_mw))
    above = m.variables("above_kink", "kink", kink, lower=0.0)
    terms: list[Term] = [(kink, above, 1.0), (kink, np.concatenate([p, flow])[n.kinked], -1.0)]
    m.constrain("cost_kink", "kink", kink, terms, ">=", -n.kink_mw)
    m.charge(above, n.kink_slope)


def branch_flows(m: Algebra, n: Network, far_angle: Array | int = -1) -> None:
    """Equations (5) and (6): flow = susceptance * (angle at from - angle at to - shift).

    A stiff branch's row is divided by its susceptance, so it also holds where that is infinite.
    `far_angle` gives, by branch, the variable that stands in for an end outside the area.
    """
    angle, ac, row = m.columns["angle"], n.ac, np.arange(len(n.ac))
    start, end = (np.where(node >= 0, angle[node], far_angle)[ac] for node in (n.start, n.end))
    stiffness = n.susceptance[ac] / n.angle_unit
    weight, slope = 1 / np.maximum(np.abs(stiffness), 1), stiffness.clip(-1, 1)
    flow = m.columns["flow"][ac]
    terms: list[Term] = [(row, flow, weight), (row, start, -slope), (row, end, slope)]
    shift = -slope * n.angle_unit * n.shift_rad[ac]
    m.constrain("branch_flow", "branch", n.branch[ac], terms, "=", shift)


def interface_limits(m: Algebra, n: Network, *others: Term) -> None:
    """An interface carries the signed sum of its branches' flows, and of what `others` add."""
    total = m.variables(
        "interface_flow", "interface", n.interface, n.interface_min_mw, n.interface_max_mw
    )
    members = n.interface_matrix().tocoo()
    own = members.row, m.columns["flow"][members.col], -members.data
    terms: list[Term] = [(np.arange(len(total)), total, 1.0), own]
    terms += [(row, column, -np.asarray(sign)) for row, column, sign in others]
    m.constrain("interface_sum", "interface", n.interface, terms, "=", 0.0)


def grid_physics(m: Algebra, n: Network, lower: Array, upper: Array) -> None:
    """Units within a range, and flows that obey a whole grid's angles and limits."""
    unit_limits(m, n, lower, upper)
    flow_limits(m, n)
    m.variables("angle", "node", n.node, *reference_angles(n))
    branch_flows(m, n)
    interface_limits(m, n)


def _injection(m: Algebra, n: Network, row_of_node: Array) -> list[Term]:
    row = np.append(row_of_node, -1)
    return [
        (row[n.at], m.columns["p"], 1.0),
        (row[n.start], m.columns["flow"], -n.from_share),
        (row[n.end], m.columns["flow"], n.to_share),
    ]


def nodal_balance(m: Algebra, n: Network, sign: str, demand: Array, *relief: Term) -> None:
    """Equation (2): at each node, supply less what the branches carry away meets the demand."""
    terms = [*_injection(m, n, np.arange(len(n.node))), *relief]
    m.constrain("nodal_balance", "node", n.node, terms, sign, demand)


def chance_constraint(m: Algebra, n: Network, *relief: Term) -> None:
    """Equation (7): an area's supply less its exports is its mean demand and its reserve."""
    terms = [*_injection(m, n, n.in_area), *relief]
    sign = ">=" if n.as_printed else "="
    m.constrain("chance_constraint", "area", n.area, terms, sign, area_requirement(n))


def area_requirement(n: Network) -> Array:
    """The right side of (7)."""
    return total_by(n.in_area, n.demand_mw, len(n.area)) + n.required_reserve_mw


def may_spill(n: Network) -> Array:
    """By node: whether (2) is an inequality, so that the node may absorb a surplus."""
    return n.as_printed | ((n.required_reserve_mw > 0)[n.in_area] & (not n.deliverable))


def nodal_requirement(n: Network) -> Array:
    """The right side of (2): the mean demand, and under deliverable reserve each node's share."""
    return n.demand_mw + n.deliverable * n.reserve_share * n.required_reserve_mw[n.in_area]


def reserve(m: Algebra, n: Network, shortfall: Array | None = None) -> None:
    """The balance and the reserve. `shortfall` holds a variable for each area's missing MW."""
    if n.deliverable:
        nodes = np.arange(len(n.node))
        relief = [] if shortfall is None else [(nodes, shortfall[n.in_area], n.reserve_share)]
        nodal_balance(m, n, "=", nodal_requirement(n), *relief)
    else:
        nodal_balance(m, n, ">=", nodal_requirement(n))
        areas = np.arange(len(n.area))
        chance_constraint(m, n, *([] if shortfall is None else [(areas, shortfall, 1.0)]))
