"""The paper's theorems, checked on the numbers of a result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from coupling.analysis.kkt import infeasibility_mw, kkt_residual, largest, off_angles_mw, surplus
from coupling.analysis.regret import regrets
from coupling.benchmark.central import CentralModel, Optimum
from coupling.checks import check_number
from coupling.grid.data import Grid
from coupling.labelled import Array, arrays, total_by
from coupling.model.boundary import ties_of
from coupling.model.constraints import Constraints
from coupling.model.duals import tie_prices
from coupling.model.one_way import closed, opposed_links
from coupling.model.outcome import Outcome, area_costs
from coupling.model.split import Split
from coupling.protocol.boundary import Ties
from coupling.results.dataset import Buses, exports_mw
from coupling.results.linked import presented
from coupling.results.restore import Restored, refuse_black_boxes, restored_market
from coupling.results.schema import to_dataset
from coupling.solver.one_way import counterflow_mw
from coupling.solver.threads import single_threaded_algebra

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def audit(
    net: pandapowerNet,
    ds: xr.Dataset,
    *,
    tolerance: float = 1e-4,
    constraints: Mapping[Any, Constraints] | None = None,
) -> xr.Dataset:
    """Check a result against the paper's theorems, from the net and the result's own numbers.

    `regret` is what each area could save by deviating alone at the final terms (Theorem 1). For
    the whole there are `tie_disagreement_mw`, `complementary_slackness` (Lemma 1),
    `infeasibility_mw` (Lemma 2), `kkt_residual` (Theorem 2), `energy_imbalance_mw` and
    `excess_cost`. Each is also given in `check_value`, as a share of the market's typical power,
    price or cost, and passes if that is within `tolerance`; the KKT residual, being of first order,
    within ten times that. The verdicts are `is_equilibrium`, `is_efficient` and `passed`.

    Prices are not always unique. `price_range_low` and `price_range_high` give, for each area, the
    range of its demand-weighted price over all sets of prices that are optimal.

    Pass `constraints` again if the run had them.
    """
    check_number("tolerance", tolerance, lambda v: 0 < v < math.inf, "above 0")
    result = restored_market(net, ds, "audit", constraints)
    refuse_black_boxes(result, "audit")
    with single_threaded_algebra():
        best = CentralModel(result.grid).intraday(result.grid)
        return presented(result.grid, audited(result, Split(result.grid), best, tolerance))


def audited(result: Restored, split: Split, best: Optimum, tolerance: float = 1e-4) -> xr.Dataset:
    """`best` is the central benchmark on the result's grid."""
    (grid, ds, o), optimum, opposed = result, best.outcome, opposed_links(result.grid)
    n = _as_directed(grid, opposed, o)
    ties, d, tie, costs = ties_of(n), arrays(ds), n.is_tie, area_costs(n, o)
    mw = max(n.typical_mw, np.abs(n.demand_mw).sum() / len(n.area) / 10)
    is_chosen = optimum.p_mw > n.lower_p_mw.clip(0) + mw / 1e6  # one that must run may be a penalty
    running = n.marginal_costs(optimum.p_mw, optimum.flow_mw)[: len(n.unit)][is_chosen]
    price = max(np.abs(optimum.price).mean(), n.typical_price(running) / 10)
    money = max(min(np.abs(optimum.cost).sum(), 2 * price * np.abs(optimum.p_mw).sum()), mw * price)

    regret = regrets(n, split, ds, o)
    off = off_angles_mw(n, o)[tie]
    disagreement = largest(off, d.tie_flow_mw - o.flow_mw[tie], d.mismatch_mw)
    room = np.minimum(ties.max_flow_mw - d.tie_flow_mw, d.tie_flow_mw - ties.min_flow_mw)
    slackness = largest(
        d.capacity_price * np.minimum(room, 10 * mw), np.minimum(d.capacity_price, 0) * mw
    )
    infeasibility = largest(infeasibility_mw(n, o), counterflow_mw(opposed, o.flow_mw))
    imbalance = surplus(n, o)[1]
    residual = max(infeasibility / mw, kkt_residual(n, o, mw, price))
    bookkeeping = _bookkeeping(n, ties, d, o, costs, (mw, price, money))
    lowest_price, highest_price = best.price_ranges(n)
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
    passed = {
        name: bool(measure <= tolerance * (10 if name == "kkt" else 1))
        for name, measure in measures.items()
    }
    values = {
        "area": d.area,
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
    return to_dataset(values, ds.attrs | {"audit_tolerance": tolerance})


def _as_directed(n: Grid, opposed: list[tuple[Array, Array]], o: Outcome) -> Grid:
    """The grid without the idle direction of each two-way link. The check of cost judges that."""
    gain = n.to_share * o.price[n.to_index] - n.from_share * o.price[n.from_index]
    gain *= np.where(n.max_flow_mw > 0, 1, -1)
    idle = [
        min(pair, key=lambda way: (np.abs(o.flow_mw[way]).sum().round(6), -gain[way].max()))
        for pair in opposed
    ]
    return closed(n, idle)


def _bookkeeping(
    n: Grid,
    ties: Ties,
    d: SimpleNamespace,
    o: Outcome,
    costs: Array,
    scales: tuple[float, ...],
) -> float:
    """Whether the variables that follow from the dispatch and the prices really do."""
    (mw, price, money), buses, tie = scales, Buses(n), n.is_tie
    export, reserve = exports_mw(n, ties, o.flow_mw), n.spare_mw(o.p_mw, o.flow_mw)
    live, alpha = buses.node >= 0, o.price - o.reliability_price[n.area_index]
    paid = tie_prices(n, ties, o)
    is_known = not n.is_updated and all(each.is_link for each in n.extensions)  # its costs
    day_ahead = n.costs(n.day_ahead_p_mw, n.day_ahead_flow_mw).sum()
    shared = total_by(n.area_index, n.reserve_share * o.price, len(n.area))
    return largest(
        (d.cost - costs.sum()) / money,
        (d.area_cost - costs) / money,
        (d.day_ahead_cost - day_ahead) / money * is_known,
        (d.export_mw - export) / mw,
        (d.reserve_mw - reserve) / mw,
        (d.price - buses.repeated(o.price))[live] / price,
        (d.nodal_price - buses.repeated(alpha))[live] / price,
        (d.capacity_price - np.abs(o.flow_dual[tie])) / price,
        (d.tie_price - paid[0]) / price,
        (o.reliability_price - shared) * n.deliverable / price,
    )
