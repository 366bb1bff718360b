"""The paper's theorems, checked on the numbers of a result."""

from __future__ import annotations

import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.boundary import Ties, tie_nodes, tie_rows, ties_of
from coupling.grid.split import area_data
from coupling.labelled import Array, arrays, total_by, typical
from coupling.mechanisms.desk import BuiltInDesk, value
from coupling.mechanisms.paper import trade_terms
from coupling.model import equations as eq
from coupling.model.central import CentralModel
from coupling.model.duals import angle_duals, flow_equation_duals, limit_duals, tie_prices
from coupling.model.intraday import Outcome, area_costs
from coupling.model.one_way import closed, counterflow_mw, opposed_links
from coupling.model.protocol import Terms
from coupling.results.dataset import Buses, exports_and_reserve
from coupling.results.restore import refuse_black_boxes, restore
from coupling.results.schema import setting, to_dataset
from coupling.settings import check_number
from coupling.solver.threads import single_threaded_algebra


@single_threaded_algebra()
def audit(net: Any, ds: xr.Dataset, *, tolerance: float = 1e-4) -> xr.Dataset:
    """Check a result against the paper's theorems, from the net and the result's own numbers.

    `regret` is what each area could save by deviating alone at the final terms (Theorem 1). For
    the whole there are `tie_disagreement_mw`, `complementary_slackness` (Lemma 1),
    `infeasibility_mw` (Lemma 2), `kkt_residual` (Theorem 2), `energy_imbalance_mw` and
    `excess_cost`. Each is also given
    in `check_value`, as a share of the market's typical power, price or cost, and passes if that
    is within `tolerance`; the KKT residual, being of first order, within ten times that. The
    verdicts are `is_equilibrium`, `is_efficient` and `passed`.

    Prices are not always unique. `price_range_low` and `price_range_high` give, for each area, the
    range of its demand-weighted price over all sets of prices that are optimal.
    """
    check_number("tolerance", tolerance, lambda v: 0 < v < math.inf, "above 0")
    grid, ds, o = restore(net, ds, "audit")
    refuse_black_boxes(ds, "audit")
    central, opposed = CentralModel(grid), opposed_links(grid)
    best = central.clear(grid)
    optimum, grid = best.outcome, _as_directed(grid, opposed, o)
    n, ties, d, tie = eq.Network(grid), ties_of(grid), arrays(ds), tie_rows(grid)
    costs = area_costs(n, o.p_mw, o.flow_mw)
    mw = max(n.typical_mw(), np.abs(n.demand_mw).sum() / len(n.area) / 10)
    running = n.marginal_costs(optimum.p_mw, optimum.flow_mw)[: len(n.unit)][
        optimum.p_mw > mw / 1e6
    ]
    price = max(np.abs(optimum.price).mean(), typical(running, 0.0) / 10) or 1.0
    money = max(min(np.abs(optimum.cost).sum(), 2 * price * np.abs(optimum.p_mw).sum()), mw * price)

    regret = _regret(grid, ties, d, o, costs, _toll_free(ds, ties, d))
    off = _off_angles_mw(n, o)[tie]
    disagreement = _largest(off, d.tie_flow_mw - o.flow_mw[tie], d.mismatch_mw)
    room = np.minimum(ties.max_flow_mw - d.tie_flow_mw, d.tie_flow_mw - ties.min_flow_mw)
    slackness = _largest(
        d.capacity_price * np.minimum(room, 10 * mw), np.minimum(d.capacity_price, 0) * mw
    )
    infeasibility = _largest(_infeasibility_mw(n, o), counterflow_mw(opposed, o.flow_mw))
    imbalance = _surplus(n, o)[1]
    residual = max(infeasibility / mw, _kkt_residual(n, o, mw, price))
    bookkeeping = _bookkeeping(n, ties, d, o, costs, (mw, price, money))
    lowest_price, highest_price = central.price_ranges(n, best)
    excess = costs.sum() - optimum.cost.sum()
    measures = {
        "regret": _largest(regret) / money,
        "agreement": disagreement / mw,
        "complementary_slackness": slackness / (mw * price),
        "feasibility": infeasibility / mw,
        "energy_balance": _largest(imbalance) / mw,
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


def _largest(*parts: Any) -> float:
    """The largest size among the numbers. A NaN counts as infinite, so that it fails."""
    sizes = np.abs(np.concatenate([np.ravel(part) for part in parts]))
    return float(np.where(np.isnan(sizes), np.inf, sizes).max(initial=0.0))


def _as_directed(grid: xr.Dataset, opposed: list[tuple[Array, Array]], o: Outcome) -> xr.Dataset:
    """The grid without the idle direction of each two-way link. The check of cost judges that."""
    n = eq.Network(grid)
    gain = n.to_share * o.price[n.end] - n.from_share * o.price[n.start]
    gain *= np.where(n.max_flow_mw > 0, 1, -1)
    idle = [
        min(pair, key=lambda way: (np.abs(o.flow_mw[way]).sum().round(6), -gain[way].max()))
        for pair in opposed
    ]
    return closed(grid, np.concatenate(idle)) if idle else grid


def _toll_free(ds: xr.Dataset, ties: Ties, d: SimpleNamespace) -> Array:
    """The game is the one that was played: only the printed rule charges abs(dT)."""
    if setting(ds, "mechanism_capacity_rule") == "adjustment":
        return d.day_ahead_tie_flow_mw
    return ties.range_mw(np.abs(d.p_mw).sum())[0]


def _regret(
    grid: xr.Dataset, ties: Ties, d: SimpleNamespace, o: Outcome, costs: Array, toll_free: Array
) -> Array:
    """By area: its objective (1) at the result, less its optimum. NaN if it has no response.

    An interface's limit is left to its price, as a tie's is.
    """
    n, ends, tie_row = eq.Network(grid), tie_nodes(grid), tie_rows(grid)
    state = o.price[ends], o.angle_rad[ends], d.capacity_price * (ties.susceptance != 0), toll_free
    boundary = ties.boundary(d.tie_flow_mw, o.angle_rad[ends])
    charge = -limit_duals(n, np.zeros(len(n.branch)), o.interface_dual)
    regret = np.full(len(d.area), np.nan)
    if (
        not all(np.isfinite(part).all() for part in (*state, boundary, charge))
        or (state[2] < 0).any()
    ):
        return regret
    reach = max(np.abs(d.demand_mw).sum(), np.abs(d.p_mw).sum())  # where ties have no limit
    paid = tie_prices(n, ties, o.price, o.flow_dual - charge)
    inner_charge = charge * (n.from_area == n.to_area)
    costs = costs + total_by(n.in_area[n.start], inner_charge * o.flow_mw, len(n.area))
    nothing = dict.fromkeys(("interface", "member", "subtotal"), slice(0))
    charged = grid.isel(nothing).assign(flow_c1=("branch", n.flow_c1 + inner_charge))
    for k, area in enumerate(d.area):
        tie, side = ties.of(k)
        chosen, desk = boundary[:, tie].ravel(), BuiltInDesk(area_data(charged, area), True)
        printed, own_paid = trade_terms(ties, k, *state), paid[:, tie] * (1 - 2 * side)
        for terms in _games(ties, tie, printed, own_paid, charge[tie_row[tie]]):
            is_flow = np.arange(len(chosen)) < len(tie)
            # Given the far angles, the flows fix the border angles.
            box = np.where(is_flow | (terms.far_angle_rad is None), reach, np.inf)
            lower, upper = (
                np.clip(chosen + way * box, terms.lower, terms.upper) for way in (-1, 1)
            )
            if best := desk.solve(replace(terms, lower=lower, upper=upper)):
                least = value(terms, desk.boundary(best.schedule), float(desk.cost(best.schedule)))
                regret[k] = max(value(terms, chosen, costs[k]) - least, 0.0)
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


def _surplus(n: eq.Network, o: Outcome) -> tuple[Array, Array]:
    """The slack of (2) by node, and of (7) by area."""
    nodal = n.injection(o.p_mw, o.flow_mw) - eq.nodal_requirement(n)
    return nodal, total_by(n.in_area, nodal, len(n.area)) - n.required_reserve_mw * (
        not n.deliverable
    )


def _off_angles_mw(n: eq.Network, o: Outcome) -> Array:
    """By branch: the flow that its angles drive, less its flow. With no reactance, the angle."""
    across, rigid = o.angle_rad[n.start] - o.angle_rad[n.end] - n.shift_rad, np.isinf(n.susceptance)
    driven = np.where(rigid, n.angle_unit, n.susceptance) * across
    return driven - o.flow_mw * (~rigid & (n.susceptance != 0))


def _infeasibility_mw(n: eq.Network, o: Outcome) -> float:
    lower, upper = eq.unit_range(n)
    (nodal, total), summed = _surplus(n, o), n.interface_matrix() @ o.flow_mw
    return _largest(
        o.p_mw - np.clip(o.p_mw, lower, upper),
        o.flow_mw - np.clip(o.flow_mw, n.min_flow_mw, n.max_flow_mw),
        summed - np.clip(summed, n.interface_min_mw, n.interface_max_mw),
        _off_angles_mw(n, o),
        np.where(eq.may_spill(n), np.minimum(nodal, 0), nodal),
        np.minimum(total, 0) if n.as_printed else total,
    )


def _kkt_residual(n: eq.Network, o: Outcome, mw: float, price: float) -> float:
    """Stationarity, dual signs and complementarity of the benchmark, from prices and duals."""

    def unexplained(dual: Array, flow: Array, lower: Array, upper: Array) -> Array:
        room = np.where(dual > 0, flow - lower, upper - flow)
        return np.minimum(np.abs(dual) / price, np.abs(room) / mw)

    limit_dual, rigid = limit_duals(n, o.flow_dual, o.interface_dual), np.isinf(n.susceptance)
    xi = flow_equation_duals(n, o.price, limit_dual)
    pull, nodes = angle_duals(n, xi), len(n.node)  # on the angles, which are free
    stiffness = np.where(rigid, n.angle_unit, np.abs(n.susceptance))
    weight = total_by(np.append(n.start, n.end), np.tile(stiffness, 2), nodes)
    on_angles = total_by(n.start, pull, nodes) - total_by(n.end, pull, nodes)
    spread = n.from_share * o.price[n.start] - n.to_share * o.price[n.end]
    summed = n.interface_matrix() @ o.flow_mw
    parts = [
        _dispatch_residual(n, o, limit_dual - o.flow_dual - spread, mw, price),
        on_angles / np.maximum(weight, 1e-300) / price,
        xi[rigid] / price,
        unexplained(o.flow_dual, o.flow_mw, n.min_flow_mw, n.max_flow_mw)[n.ac],
        unexplained(o.interface_dual, summed, n.interface_min_mw, n.interface_max_mw),
    ]
    (nodal, total), alpha = _surplus(n, o), o.price - o.reliability_price[n.in_area]
    parts.append(np.minimum(alpha / price, nodal / mw)[eq.may_spill(n)])
    if n.as_printed:
        parts.append(np.minimum(o.reliability_price / price, total / mw))
    return _largest(*parts)


def _dispatch_residual(n: eq.Network, o: Outcome, earned: Array, mw: float, price: float) -> Array:
    """How far each unit and DC link is from a point where its marginal cost meets what it earns.

    It is the step of a proximal best response, found by bisection so that kinks need no care.
    """
    x, revenue = np.append(o.p_mw, o.flow_mw), np.append(o.price[n.at], earned)
    low, high = x - mw, x + mw
    for _ in range(50):
        middle = (low + high) / 2
        slope = (
            n.marginal_costs(*np.split(middle, [len(n.unit)])) - revenue + (middle - x) * price / mw
        )
        low, high = np.where(slope < 0, middle, low), np.where(slope < 0, high, middle)
    lower, upper = eq.unit_range(n)
    best = np.clip(low, np.append(lower, n.min_flow_mw), np.append(upper, n.max_flow_mw))
    return ((best - x) / mw)[np.append(np.ones(len(n.unit), bool), n.susceptance == 0)]


def _bookkeeping(
    n: eq.Network,
    ties: Ties,
    d: SimpleNamespace,
    o: Outcome,
    costs: Array,
    scales: tuple[float, ...],
) -> float:
    """Whether the variables that follow from the dispatch and the prices really do."""
    (mw, price, money), buses, tie = scales, Buses(n), n.from_area != n.to_area
    export, reserve = exports_and_reserve(n, ties, o.p_mw, o.flow_mw)
    live, alpha = buses.node >= 0, o.price - o.reliability_price[n.in_area]
    paid = tie_prices(n, ties, o.price, limit_duals(n, o.flow_dual, o.interface_dual))
    shared = total_by(n.in_area, n.reserve_share * o.price, len(n.area))
    return _largest(
        (d.cost - costs.sum()) / money,
        (d.area_cost - costs) / money,
        (d.day_ahead_cost - area_costs(n, n.day_ahead_p_mw, n.day_ahead_flow_mw).sum()) / money,
        (d.export_mw - export) / mw,
        (d.reserve_mw - reserve) / mw,
        (d.price - buses.repeated(o.price))[live] / price,
        (d.nodal_price - buses.repeated(alpha))[live] / price,
        (d.capacity_price - np.abs(o.flow_dual[tie])) / price,
        (d.tie_price - paid[0]) / price,
        (o.reliability_price - shared) * n.deliverable / price,
    )
