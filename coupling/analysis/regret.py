"""Theorem 1: what each area could save by deviating alone from a result."""

from __future__ import annotations

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import xarray as xr

from coupling.coordinator.paper import trade_terms
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, total_by
from coupling.model.boundary import ties_of
from coupling.model.duals import (
    extension_charges,
    shared_duals,
    tie_prices,
)
from coupling.model.outcome import Outcome, area_costs
from coupling.model.split import Split
from coupling.operator.built_in import BuiltInMarket
from coupling.operator.market import value
from coupling.operator.paper import PaperModel
from coupling.protocol.boundary import Ties
from coupling.protocol.terms import Terms
from coupling.results.schema import setting


def _toll_free(ds: xr.Dataset, ties: Ties, d: SimpleNamespace) -> Array:
    """The game is the one that was played: only the printed rule charges abs(dT)."""
    if setting(ds, "mechanism_capacity_rule") == "adjustment":
        return d.day_ahead_tie_flow_mw
    return ties.range_mw(np.abs(d.p_mw).sum())[0]


def regrets(n: Grid, split: Split, ds: xr.Dataset, o: Outcome) -> Array:
    """By area: its objective (1) at the result, less its optimum. NaN if it has no response.

    The limit of an interface, or after an outage, is left to its price, as a tie's is. So is what a
    neighbour's own constraints put on a tie. Of linked periods, the first has the whole.
    """
    ties, d, ends = ties_of(n), arrays(ds), n.tie_nodes
    toll, toll_free = d.capacity_price * (ties.susceptance != 0), _toll_free(ds, ties, d)
    state = o.price[ends], o.angle_rad[ends], toll, toll_free
    boundary = ties.boundary(d.tie_flow_mw, o.angle_rad[ends])
    charge, by_neighbours = -shared_duals(n, o), extension_charges(n, o)[1][::-1]
    regret = np.where(np.arange(len(n.area)) < len(n.operators), np.nan, 0.0)
    if not all(np.isfinite(part).all() for part in (*state, boundary, charge)) or (toll < 0).any():
        return regret
    reach = max(np.abs(d.demand_mw).sum(), np.abs(d.p_mw).sum())  # where ties have no limit
    paid, inner_charge = tie_prices(n, ties, o), charge * ~n.is_tie
    costs = area_costs(n, o) + total_by(
        n.area_index[n.from_index], inner_charge * o.flow_mw, len(n.area)
    )
    for k, (own, built) in enumerate(zip(split.areas(n), split.models, strict=True)):
        tie, side = ties.of(k)
        built = built.without("interface_flow", "subtotal", "interface_sum")
        built.program.cost[built.columns["flow"]] += inner_charge[split.rows[k]["branch"]]
        chosen, market = boundary[:, tie].ravel(), BuiltInMarket(PaperModel(own, built))
        printed, own_paid = trade_terms(ties, k, *state), paid[:, tie] * (1 - 2 * side)
        printed.price[: len(tie)] -= by_neighbours[:, n.is_tie][side, tie]
        for terms in _games(ties, tie, printed, own_paid, charge[n.is_tie][tie]):
            is_flow = np.arange(len(chosen)) < len(tie)
            # Given the far angles, the flows fix the border angles.
            box = np.where(is_flow | (terms.far_angle_rad is None), reach, np.inf)
            lower, upper = (
                np.clip(chosen + way * box, terms.lower, terms.upper) for way in (-1, 1)
            )
            if best := market.solve(replace(terms, lower=lower, upper=upper)):
                least = value(
                    terms, market.boundary(best.schedule), float(market.cost(best.schedule))
                )
                regret[k] = max(value(terms, chosen, costs[n.operator_of == k].sum()) - least, 0.0)
                break
    return regret


def _games(
    ties: Ties, tie: Array, printed: Terms, paid: Array, charge: Array
) -> tuple[Terms, Terms]:
    """The paper's game, in which a DC link trades at its `tie_price`; and a stand-in for it.

    An area with no freedom may have no response to angles that are off by a hair. It is then freed
    of them and pays for its border angles instead, which gives it more ways to deviate, not fewer.
    """
    lower, upper = printed.lower.copy(), printed.upper.copy()
    lower[: len(tie)], upper[: len(tie)] = ties.min_flow_mw[tie], ties.max_flow_mw[tie]
    charged = np.stack([charge, 0 * charge])
    paid = (paid - charged / 2).ravel()
    price = np.where(np.tile(ties.susceptance[tie] != 0, 2), printed.price - charged.ravel(), paid)
    freed = replace(printed, price=paid, toll=0 * printed.toll, far_angle_rad=None)
    return replace(printed, price=price), replace(freed, lower=lower, upper=upper)
