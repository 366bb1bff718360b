"""The paper's theorems, checked on the numbers of a result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from coupling.analysis.call_rules import call_violation_mw
from coupling.analysis.commitment_rules import broken_rules
from coupling.analysis.kkt import (
    flow_equation_error_mw,
    infeasibility_mw,
    kkt_residual,
    largest,
    surplus,
)
from coupling.analysis.regret import regrets, regrets_with_options
from coupling.benchmark.central import CentralModel, Optimum
from coupling.checks import check_number
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, total_by
from coupling.model.boundary import ties_of
from coupling.model.commitment import committed
from coupling.model.constraints import Constraints
from coupling.model.cycling import cycled_mw, idle_ways
from coupling.model.duals import call_prices, tie_prices
from coupling.model.forced_ramps import ways_taken
from coupling.model.one_way import closed, opposed_links
from coupling.model.outcome import Outcome, area_costs, cost_without_penalty
from coupling.model.split import Split
from coupling.progress import shows_progress
from coupling.protocol.boundary import Ties
from coupling.results.buses import Buses
from coupling.results.commitment import commitment_values
from coupling.results.dataset import without_lost_load_units
from coupling.results.linked import along_periods
from coupling.results.options import cover_values
from coupling.results.restore import Restored, refuse_black_boxes, restored_market
from coupling.results.schema import to_dataset
from coupling.solver.one_way import counterflow_mw
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@shows_progress("auditing")
def audit(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    tolerance: float = 1e-4,
    constraints: Mapping[Any, Constraints] | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Check a result against the paper's theorems, from the net and the result's own numbers.

    `regret` is what each area could save by deviating alone at the final terms (Theorem 1). For
    the whole there are `tie_disagreement_mw`, `complementary_slackness` (Lemma 1),
    `infeasibility_mw` (Lemma 2), `kkt_residual` (Theorem 2), `energy_imbalance_mw` and
    `excess_cost`. Each is also given in `check_value`, as a share of the market's typical power,
    price or cost, and passes if that is within `tolerance`; the KKT residual, being of first order,
    within ten times that. The verdicts are `is_equilibrium`, `is_efficient` and `passed`.

    Prices are not always unique. `price_range_low` and `price_range_high` give, for each area, the
    range of its demand-weighted price over all sets of prices that are optimal. They are NaN for
    linked periods with over 5,000 buses in all.

    Where units are committed, `broken_commitment_rules` counts the breaches of their rules. All
    else is checked with the commitment as it stands. So the audit can't prove that no other
    commitment is cheaper, for which there is `day_ahead_gap`, or that no unit would rather stop.

    With options, `call_violation_mw` is the most by which the room, an option or the answer to a
    call breaks a rule. `regret` then lets each area change its answers too, at the calls' prices.
    The ranges of prices are NaN if the market has needed rows for any call.

    Pass `constraints` again if the run had them.
    """
    check_number("tolerance", tolerance, lambda v: 0 < v < math.inf, "above 0")
    result = restored_market(net, ds, "audit", constraints)
    refuse_black_boxes(result, "audit")
    with single_threaded_algebra():
        benchmark = CentralModel(result.grid).as_committed(result.grid)
        return along_periods(result.grid, audited(result, Split(result.grid), benchmark, tolerance))


class _Scales(NamedTuple):
    """A market's typical power, price and cost. Each check is a share of one of them."""

    mw: float
    price: float
    money: float


def _scales(grid: Grid, optimum: Outcome) -> _Scales:
    mw = max(grid.typical_mw, np.abs(grid.demand_mw).sum() / len(grid.area) / 10)
    # A unit at its minimum is left out, as its cost may be a penalty.
    is_chosen = optimum.p_mw > grid.lower_p_mw.clip(0) + mw / 1e6
    marginal_cost = grid.marginal_costs(optimum.p_mw, optimum.flow_mw)[: len(grid.unit)]
    price = max(np.abs(optimum.price).mean(), grid.typical_price(marginal_cost[is_chosen]) / 10)
    money = max(min(np.abs(optimum.cost).sum(), 2 * price * np.abs(optimum.p_mw).sum()), mw * price)
    # A market that costs nothing is measured by its demand at a tenth of the least price.
    if_free = grid.typical_price(np.zeros(0)) / 10 * np.abs(grid.demand_mw).sum()
    return _Scales(mw, price, max(money, if_free))


def audited(
    result: Restored, split: Split, benchmark: Optimum, tolerance: float = 1e-4
) -> xr.Dataset:
    """The checks of `audit`, given the benchmark's optimum on the result's grid."""
    ds, outcome, optimum = result.ds, result.outcome, benchmark.outcome
    opposed = opposed_links(result.grid)
    grid = _without_idle_directions(result.grid, opposed, outcome)
    ties, reported, costs = ties_of(grid), arrays(ds), area_costs(grid, outcome)
    mw, price, money = scales = _scales(grid, optimum)

    regret = (regrets_with_options if grid.holds_options else regrets)(grid, split, ds, outcome)
    disagreement = largest(
        flow_equation_error_mw(grid, outcome)[grid.is_tie],
        reported.tie_flow_mw - outcome.flow_mw[grid.is_tie],
        reported.mismatch_mw,
    )
    room = np.minimum(
        ties.max_flow_mw - reported.tie_flow_mw, reported.tie_flow_mw - ties.min_flow_mw
    )
    slackness = largest(
        reported.capacity_price * np.minimum(room, 10 * mw),
        np.minimum(reported.capacity_price, 0) * mw,
    )
    infeasibility = largest(
        infeasibility_mw(grid, outcome),
        counterflow_mw(opposed, outcome.flow_mw),
        cycled_mw(grid, outcome),
    )
    imbalance = surplus(grid, outcome)[1]
    residual = max(infeasibility / mw, kkt_residual(grid, outcome, mw, price))
    bookkeeping = _bookkeeping_error(grid, ties, reported, outcome, costs, scales)
    lowest_price, highest_price = benchmark.price_ranges(grid)
    excess = costs.sum() - optimum.cost.sum()
    measures = {
        "regret": largest(regret) / money,
        "agreement": disagreement / mw,
        "complementary_slackness": slackness / (mw * price),
        "feasibility": infeasibility / mw,
        "energy_balance": largest(imbalance) / mw,
        "kkt": residual,
        "cost": abs(excess) / money,
        "bookkeeping": bookkeeping,
    }
    further: dict[str, float] = {}
    if grid.holds_options:
        further["call_violation_mw"] = call_violation_mw(result.grid, outcome, reported)
        measures["calls"] = further["call_violation_mw"] / mw
    if grid.is_committed:
        further["broken_commitment_rules"] = broken_rules(grid, ds, tolerance * mw)
        measures["commitment"] = float(further["broken_commitment_rules"])
    passed = {
        name: bool(measure <= tolerance * (10 if name == "kkt" else 1))
        for name, measure in measures.items()
    }
    values = {
        "area": reported.area,
        "regret": regret,
        "tie_disagreement_mw": disagreement,
        "complementary_slackness": slackness,
        "infeasibility_mw": infeasibility,
        "energy_imbalance_mw": imbalance,
        "price_range_low": lowest_price,
        "price_range_high": highest_price,
        "kkt_residual": residual,
        "bookkeeping_error": bookkeeping,
        "excess_cost": excess,
        "check": np.array(list(measures)),
        "check_value": np.array(list(measures.values())),
        "check_passed": np.array(list(passed.values())),
        "is_equilibrium": passed["regret"] and passed["agreement"] and passed["feasibility"],
        "is_efficient": passed["kkt"] and passed["cost"],
        "passed": all(passed.values()),
    }
    return to_dataset(values | further, ds.attrs | {"audit_tolerance": tolerance})


def _without_idle_directions(
    grid: Grid, opposed: list[tuple[Array, Array]], outcome: Outcome
) -> Grid:
    """Close the idle direction of each store and two-way link, and say how each ramp gave way.

    The check of cost judges those choices.
    """
    from_price, to_price = outcome.price[grid.from_index], outcome.price[grid.to_index]
    gain = grid.to_share * to_price - grid.from_share * from_price
    gain *= np.where(grid.max_flow_mw > 0, 1, -1)

    def flow_then_loss(branches: Array) -> tuple[float, float]:
        return np.abs(outcome.flow_mw[branches]).sum().round(6), -gain[branches].max()

    of_links = (min(directions, key=flow_then_loss) for directions in opposed)
    idle = np.concatenate([*of_links, idle_ways(grid, outcome)])
    return closed(grid, (*idle, *ways_taken(grid, outcome)))


def _bookkeeping_error(
    grid: Grid,
    ties: Ties,
    reported: SimpleNamespace,
    outcome: Outcome,
    costs: Array,
    scales: _Scales,
) -> float:
    """Whether the variables that follow from the dispatch and the prices really do."""
    mw, price, money = scales
    buses = Buses(grid)
    is_in_service = buses.node >= 0
    export = grid.exports_mw(outcome.flow_mw)
    reserve = grid.spare_mw(outcome.p_mw * ~grid.is_lost_load, outcome.flow_mw)
    nodal_price = outcome.price - outcome.reliability_price[grid.area_index]
    prices_on_ties = tie_prices(grid, ties, outcome)
    # A result lacks the day-ahead values of users' variables, and of a store's own flows.
    knows_day_ahead_cost = not grid.is_updated and all(
        extension.is_link and not extension.cost.any() for extension in grid.extensions
    )
    knows_day_ahead_cost &= not (grid.holds_options and grid.is_committed)  # nor its fees
    costs = cost_without_penalty(grid, replace(outcome, cost=costs))
    day_ahead = committed(grid, grid.day_ahead_on) if grid.is_committed else grid
    day_ahead_cost = day_ahead.costs(grid.day_ahead_p_mw, grid.day_ahead_flow_mw).sum()
    reserve_price = total_by(grid.area_index, grid.reserve_share * outcome.price, len(grid.area))
    return largest(
        (reported.cost - costs.sum()) / money,
        (reported.area_cost - costs) / money,
        (reported.day_ahead_cost - day_ahead_cost) / money * knows_day_ahead_cost,
        (reported.export_mw - export) / mw,
        (reported.reserve_mw - reserve) / mw,
        (reported.price - buses.levels_by_bus(outcome.price))[is_in_service] / price,
        (reported.nodal_price - buses.levels_by_bus(nodal_price))[is_in_service] / price,
        (reported.capacity_price - np.abs(outcome.flow_dual[grid.is_tie])) / price,
        (reported.tie_price - prices_on_ties[0]) / price,
        (outcome.reliability_price - reserve_price) * (grid.reserve == "deliverable") / price,
        _options_error(grid, ties, reported, outcome, scales) if outcome.cover else 0.0,
        _uplift_error(grid, reported, outcome) / money if grid.is_committed else 0.0,
    )


def _options_error(
    grid: Grid, ties: Ties, reported: SimpleNamespace, outcome: Outcome, scales: _Scales
) -> float:
    assert outcome.cover
    expected = without_lost_load_units(grid, cover_values(grid, Buses(grid), outcome.cover))
    expected["call_tie_price"] = call_prices(grid, ties, outcome)[:, 0]
    sizes = dict.fromkeys(("reserve_fees", "unmet_call_penalty"), scales.money)
    sizes |= dict.fromkeys(("call_price", "call_tie_price", "reliability_price"), scales.price)
    sizes |= dict.fromkeys(("option_up_mw", "option_down_mw", "unmet_call_mw"), scales.mw)
    return largest(
        *((getattr(reported, name) - expected[name]) / size for name, size in sizes.items())
    )


def _uplift_error(grid: Grid, reported: SimpleNamespace, outcome: Outcome) -> float:
    expected, real_units = commitment_values(grid, outcome), ~grid.is_lost_load
    return largest(
        *(getattr(reported, name) - expected[name][real_units] for name in ("profit", "uplift"))
    )
