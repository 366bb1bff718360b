"""The paper's equations as linopy expressions, each written once, for a whole grid or for areas.

The paper numbers them (1)-(8) for one area, and (15)-(23) for the central benchmark:

    area  central                                                         function
    (1)   (15)     minimise  sum of C(p)                                  generation_cost
    (2)   (16)     supply - outflow >= demand, at each node (dual alpha)  nodal_balance
    (3)   (17)     min_p_mw <= p <= max_p_mw                              unit_limits
    (4)   (18)     -ramp down <= p - day-ahead p <= ramp up               unit_limits
    (5)   (19)     flow = susceptance * angle difference, inside an area  branch_flows
                   min_flow_mw <= flow <= max_flow_mw                     flow_limits
    (6)   (20)     the same flow equation on a tie (dual xi)              branch_flows
          (21)     the same limits on a tie                               flow_limits
    (7)   (22)     supply - exports >= demand + reserve (dual gamma)      chance_constraint
    (8)   (23)     the reference angle is fixed                           reference_angles

An area sees only one end of a tie, so its own model has `border_angles` in place of (6).
`operator/paper.py` adds (6) as printed, and the capacity price mu of (1). The price delta of (1) is
added by `AreaModel.program_on`. `uncertainty.py` turns the probability in (7) into MW of reserve.
Unless `reserve="as_printed"`, (7) is an equality, and so is (2) where no reserve is absorbed.

The variables are totals, not changes: `p` is P_DA + dP, and `flow` is T_DA + dT. No equation speaks
of time. If the grid has that dim, so have the variables, and the rest follows by broadcasting.
"""

from __future__ import annotations

from typing import Any, TypeAlias

import linopy
import numpy as np
import pandas as pd
import xarray as xr

from coupling.grid.pairs import Pairs
from coupling.grid.view import Labelled
from coupling.labelled import Array, or_else, positions

Linear: TypeAlias = linopy.Variable | linopy.LinearExpression
Cost: TypeAlias = linopy.LinearExpression | linopy.QuadraticExpression

#: A solver sees each angle times this. In plain radians, HiGHS's QP method can cycle for ever.
ANGLE_SCALING = 1024.0


def total(terms: Linear, groups: xr.DataArray, grid: Labelled, dim: str) -> linopy.LinearExpression:
    """The sum of the terms at each label of `dim`. Terms of any other group are left out."""
    summed = terms.groupby(groups.rename(dim)).sum()
    return summed.reindex({dim: grid.index(dim)}).fillna(0)


def at(variable: linopy.Variable, dim: str, labels: xr.DataArray) -> linopy.Variable:
    """The variable at each of these labels of `dim`, along the labels' own dim."""
    picked = variable.data.sel({dim: labels}).drop_vars(dim)
    return linopy.Variable(picked, variable.model, variable.name)


def weighted_sum(*terms: tuple[Any, linopy.Variable]) -> linopy.LinearExpression:
    """The sum of factors times variables, which all lie along the same labels in the same order.

    It gives what `Model.linexpr` does much sooner, as it has nothing to align.
    """
    first = terms[0][1]
    sizes, dims = first.labels.sizes, (*first.labels.dims, "_term")
    factors = [xr.DataArray(factor).variable.set_dims(sizes).values for factor, _ in terms]
    columns = [variable.labels.variable.set_dims(sizes).values for _, variable in terms]
    data = {"coeffs": (dims, np.stack(factors, -1)), "vars": (dims, np.stack(columns, -1))}
    return linopy.LinearExpression(xr.Dataset(data, first.labels.coords), first.model)


def suppliers(grid: Labelled) -> dict[str, Labelled]:
    """The units of each variable: "p" for the net's units, and "unserved" for lost load."""
    kinds = {"p": ~grid.plain.is_lost_load, "unserved": grid.plain.is_lost_load}
    return {name: grid.select(unit=units) for name, units in kinds.items() if units.any()}


def unit_limits(model: linopy.Model, grid: Labelled) -> None:
    """(3) and (4): a unit stays within its generation limits and its ramp limits."""
    for name, units in suppliers(grid).items():
        model.add_variables(units.lower_p_mw, units.upper_p_mw, units.coords("unit"), name)


def flow_limits(model: linopy.Model, grid: Labelled) -> None:
    """(5) and (21): the limits of inner branches and of ties."""
    if len(grid.index("branch")):
        model.add_variables(grid.min_flow_mw, grid.max_flow_mw, grid.coords("branch"), "flow")


def reference_angles(model: linopy.Model, grid: Labelled) -> None:
    """(8): one angle is fixed in each island."""
    reference = grid.plain.reference_angle_rad
    lower, upper = (
        grid.along("node", or_else(reference, no_limit)) for no_limit in (-np.inf, np.inf)
    )
    model.add_variables(lower, upper, grid.coords("node"), "angle", scaling=ANGLE_SCALING)


def branch_flows(model: linopy.Model, grid: Labelled) -> None:
    """(5) and (6): flow = susceptance * (angle at from - angle at to - shift).

    With no reactance the flow is free, and the angles differ by the shift alone. An area knows only
    one end of a tie, and has `border_angles` for it instead.
    """
    plain = grid.plain
    lines = grid.select(
        branch=(plain.susceptance != 0) & (plain.from_index >= 0) & (plain.to_index >= 0)
    )
    if not len(lines.index("branch")):
        return
    angle = model.variables["angle"]
    flow = model.variables["flow"].sel(branch=lines.index("branch"))
    is_finite = np.isfinite(lines.susceptance)
    susceptance = lines.susceptance.where(is_finite, 1.0)
    excess = weighted_sum(
        (1.0 * is_finite, flow),
        (-susceptance, at(angle, "node", lines.from_node)),
        (susceptance, at(angle, "node", lines.to_node)),
    )
    model.add_constraints(excess, "=", -susceptance * lines.shift_rad, name="branch_flow")


def interface_limits(model: linopy.Model, grid: Labelled) -> None:
    """An interface carries the signed sum of its branches' flows, and of any subtotals.

    A cap carries its units' weighted outputs. Its limits are in `caps.py`.
    """
    if not len(grid.index("interface")):
        return
    lower, upper = (grid.along("interface", limit) for limit in grid.plain.interface_limits_mw)
    excess = 1.0 * model.add_variables(lower, upper, grid.coords("interface"), "interface_flow")
    for name, dim in (("flow", "branch"), ("p", "unit")):
        if (is_of_dim := positions(grid.index(dim), grid.plain.member_branch) >= 0).any():
            members = grid.select(member=is_of_dim)
            terms = members.member_sign * at(model.variables[name], dim, members.member_branch)
            excess -= total(terms, members.member_interface, grid, "interface")
    if "subtotal" in model.variables:
        others = grid.subtotal_sign * model.variables["subtotal"]
        excess -= total(others, grid.subtotal_interface, grid, "interface")
    model.add_constraints(excess == 0, name="interface_sum")


def injection(model: linopy.Model, grid: Labelled) -> linopy.LinearExpression:
    """At each node: supply, less what the branches carry away."""
    terms: list[tuple[Linear, xr.DataArray]]
    terms = [(model.variables[name], units.unit_node) for name, units in suppliers(grid).items()]
    if "flow" in model.variables:
        flow = model.variables["flow"]
        terms += [(-grid.from_share * flow, grid.from_node), (grid.to_share * flow, grid.to_node)]
    first_term, *other_terms = (total(power, node, grid, "node") for power, node in terms)
    return sum(other_terms, first_term)


def _sign(may_exceed: xr.DataArray) -> str | xr.DataArray:
    """The sign of some rows: ">=" where they may exceed, else "=". One string if all agree."""
    if may_exceed.values.all() or not may_exceed.values.any():
        return ">=" if may_exceed.values.all() else "="
    return xr.where(may_exceed, ">=", "=")


def nodal_balance(model: linopy.Model, grid: Labelled, supply: linopy.LinearExpression) -> None:
    """(2): at each node the supply meets the demand, or exceeds it where reserve is absorbed."""
    model.add_constraints(supply, _sign(grid.may_spill), grid.node_need_mw, name="nodal_balance")


def chance_constraint(model: linopy.Model, grid: Labelled, supply: linopy.LinearExpression) -> None:
    """(7): an area's supply less its exports is its mean demand and its reserve."""
    need = grid.area_need_mw
    sign = _sign(grid.plain.as_printed | (need == -np.inf))
    model.add_constraints(supply, sign, need, name="chance_constraint")


def generation_cost(model: linopy.Model, grid: Labelled) -> list[Cost]:
    """The terms of C(P) in (1), without its constants. A DC link may have a cost too."""
    curves = [
        (model.variables[name], units.cost_c1, units.cost_c2)
        for name, units in suppliers(grid).items()
    ]
    if grid.plain.flow_c1.any() or grid.plain.flow_c2.any():
        curves.append((model.variables["flow"], grid.flow_c1, grid.flow_c2))
    terms = [(linear * power).sum() for power, linear, _ in curves]
    terms += [(square * power * power).sum() for power, _, square in curves if square.any()]
    return terms + cost_kinks(model, grid)


def cost_kinks(model: linopy.Model, grid: Labelled) -> list[Cost]:
    """A piecewise cost has a further slope on whatever lies above each kink."""
    if not len(grid.index("kink")):
        return []
    above = model.add_variables(0.0, np.inf, grid.coords("kink"), "above_kink")
    excess, is_of_unit = 1.0 * above, grid.plain.kink_owner_index < len(grid.plain.unit)
    for name, dim, is_of_variable in (("p", "unit", is_of_unit), ("flow", "branch", ~is_of_unit)):
        if is_of_variable.any():
            power = at(model.variables[name], dim, grid.select(kink=is_of_variable).kink_owner)
            excess -= (1.0 * power).reindex(kink=grid.index("kink")).fillna(0)
    model.add_constraints(excess >= -grid.kink_mw, name="cost_kink")
    return [(grid.kink_slope * above).sum()]


def border_angles(model: linopy.Model, grid: Labelled) -> None:
    """The mean of each tie's two end angles, times `angle_scale`. It is 0 on a DC link.

    An area knows the angle at its inner end. By (6), the mean is that angle less (at a from-end) or
    plus (at a to-end) half of flow / susceptance + shift.
    """
    ties = grid.select(branch=grid.plain.is_tie)
    bound = ties.along("branch", np.where(ties.plain.susceptance != 0, np.inf, 0.0))
    border = model.add_variables(-bound, bound, ties.coords("branch"), "border_angle")
    lines = ties.select(branch=ties.plain.susceptance != 0)
    if not len(labels := lines.index("branch")):
        return
    plain, scale, border = lines.plain, grid.plain.angle_scale, border.sel(branch=labels)
    is_from_side = plain.from_index >= 0
    inner_end = lines.along("branch", np.where(is_from_side, plain.from_node, plain.to_node))
    half_scale = lines.along("branch", np.where(is_from_side, scale, -scale) / 2)
    inner_angle = at(model.variables["angle"], "node", inner_end)
    flow = model.variables["flow"].sel(branch=labels)
    excess = weighted_sum(
        (1.0, border), (-scale, inner_angle), (half_scale / lines.susceptance, flow)
    )
    model.add_constraints(excess, "=", -half_scale * lines.shift_rad, name="border_mean")


def capacity_charge(model: linopy.Model, grid: Labelled) -> None:
    """flow = toll-free flow + rise - fall on each tie, so that abs(dT) can be charged for."""
    ties = grid.select(branch=grid.plain.is_tie)
    rise, fall = (
        model.add_variables(0.0, np.inf, ties.coords("branch"), name) for name in ("rise", "fall")
    )
    flow = model.variables["flow"].sel(branch=ties.index("branch"))
    model.add_constraints(
        model.linexpr((1.0, flow), (-1.0, rise), (1.0, fall)) == 0, name="toll_free"
    )


def export_change(model: linopy.Model, grid: Labelled, flow_mw: Array) -> linopy.LinearExpression:
    """By area: how much more it sends over its ties than it would with these flows."""
    ties = grid.select(branch=grid.plain.is_tie)
    flow = model.variables["flow"].sel(branch=ties.index("branch"))
    change = flow - ties.along("branch", flow_mw[..., grid.plain.is_tie])
    sent, received = (total(change, end, grid, "area") for end in (ties.from_area, ties.to_area))
    return sent - received


def security_limits(model: linopy.Model, pairs: Pairs, limit_mw: Array) -> None:
    """After an outage, a branch carries its flow and a share of the lost one, within its limit.

    `limit_mw` is by (period, pair). In an area's model the flows that it lacks are the variable
    `relayed_flow`.
    """
    variables = (model.variables.data.get(name) for name in ("flow", "relayed_flow"))
    flow = linopy.merge(
        [1.0 * variable for variable in variables if variable is not None], dim="branch"
    )

    def by_pair(values: Array) -> xr.DataArray:
        return xr.DataArray(values, [pd.Index(pairs.labels, object, name="pair")])

    def flow_on(labels: Array) -> linopy.LinearExpression:
        return flow.sel(branch=by_pair(labels)).drop_vars("branch")

    flow_after = flow_on(pairs.branch)
    for lost, factor in zip(pairs.lost, pairs.factor, strict=True):
        flow_after = flow_after + by_pair(factor) * flow_on(lost) if factor.any() else flow_after
    dims = [dim for dim in ("time", "pair") if dim in flow_after.indexes]
    limit = xr.DataArray(
        limit_mw if "time" in dims else limit_mw[0], [flow_after.indexes[dim] for dim in dims]
    )
    model.add_constraints(flow_after <= limit, name="security_max")
    model.add_constraints(flow_after >= -limit, name="security_min")
