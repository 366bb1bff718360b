"""Theorem 1: what each area could save by deviating alone from a result.

On the final terms, an area's objective (1) is its cost less what it is paid for its boundary, and

    regret = the objective at the result - the least objective that the area's own limits allow
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import numpy as np
import xarray as xr

from coupling.coordinator.paper import trade_terms
from coupling.errors import SolverError
from coupling.grid.call_rows import CallRows
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, incidence, total_by
from coupling.model.boundary import ties_of
from coupling.model.call_limits import blank_limits
from coupling.model.call_rows import UNMET
from coupling.model.compiled import Compiled
from coupling.model.duals import (
    extension_charges,
    shared_duals,
    tie_prices,
)
from coupling.model.outcome import Outcome, area_costs
from coupling.model.split import Split
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.market import objective_on
from coupling.operator.paper import PaperModel
from coupling.protocol.boundary import Ties
from coupling.protocol.calls import FLOW, Rows
from coupling.protocol.terms import Terms
from coupling.results.schema import setting

_NONE = np.zeros(0, int)


def _toll_free_flow(ds: xr.Dataset, ties: Ties) -> Array:
    """By tie: the flow that pays no capacity charge, under the rule that the run used."""
    if setting(ds, "mechanism_capacity_rule") == "adjustment":  # the paper's charge on abs(dT)
        return ds["day_ahead_tie_flow_mw"].values
    return ties.range_mw(np.abs(ds["p_mw"].values).sum())[0]


def regrets(grid: Grid, split: Split, ds: xr.Dataset, outcome: Outcome) -> Array:
    """By area: its objective (1) at the result, less its optimum. NaN if it has no response.

    The limit of an interface, or after an outage, is left to its price, as a tie's is. So is what a
    neighbour's own constraints put on a tie. Of linked periods, the first has the whole.

    With options, its units are also paid their buses' prices in each call for their moves, and the
    limits of branches in that call are left to their prices.
    """
    ties, reported, cover = ties_of(grid), arrays(ds), outcome.cover
    end_price, end_angle = outcome.price[grid.tie_nodes], outcome.angle_rad[grid.tie_nodes]
    toll = reported.capacity_price * (ties.susceptance != 0)
    final_state = end_price, end_angle, toll, _toll_free_flow(ds, ties)
    boundary = ties.boundary(reported.tie_flow_mw, end_angle)  # (2, tie): flows and angles
    charge = -shared_duals(grid, outcome)  # by branch, for its use of interfaces and pairs
    charge -= cover.flow_dual.sum(axis=0) if cover else 0.0
    call_price = cover.price + cover.area_dual[:, grid.area_index] if cover else np.zeros(0)
    neighbour_charge = extension_charges(grid, outcome)[1][::-1, grid.is_tie]  # (side, tie)
    regret = np.where(np.arange(len(grid.area)) < len(grid.operators), np.nan, 0.0)
    is_finite = all(
        np.isfinite(part).all() for part in (*final_state, boundary, charge, call_price)
    )
    if not is_finite or (toll < 0).any():
        return regret
    box_mw = max(np.abs(reported.demand_mw).sum(), np.abs(reported.p_mw).sum())
    tie_price, inner_charge = tie_prices(grid, ties, outcome), charge * ~grid.is_tie
    paid_at_nodes = total_by(grid.from_index, inner_charge * outcome.flow_mw, len(grid.node))
    if cover:
        moved_mw = cover.p_mw @ incidence(grid.unit_node_index, len(grid.node)).T
        paid_at_nodes -= (call_price * (moved_mw + cover.unmet_mw)).sum(axis=0)
    costs = area_costs(grid, outcome) + total_by(grid.area_index, paid_at_nodes, len(grid.area))
    grid, costs = _with_caps_priced(grid, outcome, costs)
    for k, (area, built) in enumerate(zip(split.areas(grid), split.models, strict=True)):
        (tie, side), rows = ties.of(k), split.rows[k]
        built = built.without("interface_flow", "subtotal", "interface_sum")
        area = area.select(interface=_NONE, member=_NONE, subtotal=_NONE)
        area = replace(area, flow_c1=area.flow_c1 + inner_charge[rows["branch"]])
        if cover:
            area = replace(area, given_calls=grid.calls.of_area(k))
            model = _paid_for_its_moves(area, built, call_price[:, rows["node"]], box_mw)
        else:
            model = PaperModel(area, built)
        paper_terms = trade_terms(ties, k, *final_state)
        paper_terms.price[: len(tie)] -= neighbour_charge[side, tie]
        paid = tie_price[:, tie] * (1 - 2 * side)
        candidates = _candidate_terms(ties, tie, paper_terms, paid, charge[grid.is_tie][tie])
        market, cost = BuiltInMarket(model), costs[grid.operator_of == k].sum()
        regret[k] = _area_regret(market, candidates, boundary[:, tie].ravel(), cost, box_mw)
    return regret


def _paid_for_its_moves(area: Grid, built: Compiled, price: Array, box_mw: float) -> PaperModel:
    """Each case that has prices, by (call, node), gets moves. Its row becomes their payment."""
    price = price.reshape(len(price), area.period_count, -1)
    call, period = np.nonzero(price.any(axis=-1))
    limits = blank_limits(area, [""] * len(call), FLOW)
    limits.price[:] = price[call, period]
    rows = Rows(call, period, np.ones(len(call), bool), 0 * call, np.eye(len(call)))
    model = PaperModel(replace(area, call_rows=CallRows.of(limits, rows)), built)
    program, of_calls = model.program, model.compiled.rows["call"]
    program.cost[:] -= program.matrix[of_calls].sum(axis=0)
    program.row_lower[of_calls] = -np.inf
    moves = np.concatenate([model.compiled.columns[name] for name in ("call_move", *UNMET)])
    for bound in (program.lower, program.upper):
        bound[moves] = bound[moves].clip(-box_mw, box_mw)
    return model


def _with_caps_priced(grid: Grid, outcome: Outcome, costs: Array) -> tuple[Grid, Array]:
    """The grid and the areas' costs, where each unit pays for its use of caps."""
    charge = -outcome.interface_dual @ grid.cap_matrix
    paid = total_by(grid.area_index[grid.unit_node_index], charge * outcome.p_mw, len(grid.area))
    return replace(grid, cost_c1=grid.cost_c1 + charge), costs + paid


def _area_regret(
    market: BuiltInMarket,
    candidates: tuple[Terms, ...],
    boundary: Array,
    cost: float,
    box_mw: float,
) -> float:
    """On the first terms to which the area has a response, or NaN.

    `boundary` has its flows and then its angles. A deviation stays within `box_mw` of them, since
    a tie may have no limit.
    """
    is_flow = np.arange(len(boundary)) < len(boundary) // 2
    for terms in candidates:
        # Given the far angles, the flows fix the border angles.
        box = np.where(is_flow | (terms.far_angle_rad is None), box_mw, np.inf)
        lower, upper = (
            np.clip(boundary + sign * box, terms.lower, terms.upper) for sign in (-1, 1)
        )
        response = None
        with suppress(SolverError):  # as where the angles leave it no schedule, by a hair
            response = market.solve(replace(terms, lower=lower, upper=upper))
        if response:
            schedule = response.schedule
            least = objective_on(terms, market.boundary(schedule), float(market.cost(schedule)))
            return max(objective_on(terms, boundary, cost) - least, 0.0)
    return np.nan


def _candidate_terms(
    ties: Ties, tie: Array, paper_terms: Terms, paid: Array, charge: Array
) -> tuple[Terms, Terms]:
    """The paper's terms, on which a DC link trades at its `tie_price`; and a fallback.

    An area with no freedom may have no response to angles that are off by a hair. It is then freed
    of them and pays for its border angles instead, which gives it more ways to deviate, not fewer.
    """
    lower, upper = paper_terms.lower.copy(), paper_terms.upper.copy()
    lower[: len(tie)], upper[: len(tie)] = ties.min_flow_mw[tie], ties.max_flow_mw[tie]
    charged = np.stack([charge, 0 * charge])
    paid = (paid - charged / 2).ravel()
    price = np.where(
        np.tile(ties.susceptance[tie] != 0, 2), paper_terms.price - charged.ravel(), paid
    )
    free_angles = replace(paper_terms, price=paid, toll=0 * paper_terms.toll, far_angle_rad=None)
    return replace(paper_terms, price=price), replace(free_angles, lower=lower, upper=upper)
