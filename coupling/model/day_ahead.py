"""The day-ahead market's grid, and its schedule: from an outcome, or as the net itself gives it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import Faults, listed
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, positions, table_of, total_by
from coupling.model.boundary import day_ahead_boundary
from coupling.model.caps import above_mean
from coupling.model.commitment import as_cleared, as_planned, committed, plan_ahead, profits
from coupling.model.duals import tie_prices
from coupling.model.links import links_of, relinked
from coupling.model.outcome import Outcome, cost_without_penalty
from coupling.model.relaxation import unsecured, without_reserve
from coupling.model.stored import link_values
from coupling.protocol.boundary import Boundary, Start
from coupling.protocol.commitment import NO_PROOF, Proof


def day_ahead_market(grid: Grid, holds_options: bool = False) -> Grid:
    """The grid with no schedule to stay near, and no reserve. Its market is the DC OPF.

    A market that commits units holds any options, or else the units that could give room are off.
    """
    market = grid if holds_options and grid.holds_options else without_reserve(grid)
    return replace(market, day_ahead_p_mw=np.full(len(grid.unit), np.nan))


def scheduled(
    grid: Grid,
    result: Outcome,
    insecure: Outcome,
    rounds: int = 0,
    proof: Proof = NO_PROOF,
    relaxed_price: Array | float = np.nan,
) -> Grid:
    """The grid with this outcome of its day-ahead market as its schedule.

    `insecure` is that market's outcome with no contingencies.
    """
    grid = as_cleared(grid, result)
    if grid.is_committed or proof.is_known:
        grid = _with_unsecured_plan(_with_commitment(grid, result, proof, relaxed_price), insecure)
    stored, links = link_values(grid, result), links_of(grid)
    energy, start = np.full((2, len(grid.unit)), np.nan)
    energy[links.stores] = stored["energy"]
    start[links.stores] = links.energy_before(stored["energy"])
    return replace(
        grid,
        day_ahead_p_mw=result.p_mw,
        day_ahead_min_p_mw=grid.min_p_mw,
        day_ahead_max_p_mw=grid.max_p_mw,
        day_ahead_flow_mw=result.flow_mw,
        day_ahead_angle_rad=result.angle_rad,
        day_ahead_price=result.price,
        day_ahead_flow_dual=result.flow_dual + result.pair_dual @ grid.pair_matrix(result.pairs),
        day_ahead_interface_dual=result.interface_dual,
        day_ahead_above_mean=above_mean(grid, result.p_mw),
        day_ahead_area_cost=cost_without_penalty(grid, result),
        day_ahead_rounds=np.full(len(grid.area), rounds),
        day_ahead_energy_mwh=energy,
        day_ahead_start_mwh=start,
        day_ahead_unsecured_p_mw=insecure.p_mw,
    )


def _with_commitment(grid: Grid, result: Outcome, proof: Proof, price: Array | float) -> Grid:
    units, areas = period_rows(grid, "unit"), np.ones(len(grid.area))
    runs = (grid.is_on[units] > 0) | ~(grid.committable[units] > 0)
    ahead = np.zeros((2, len(grid.unit)))
    limits = grid.min_p_mw[units], grid.ramp_down_mw_per_min[units], grid.shut_down_mw[units[0]]
    ahead[:, units] = plan_ahead(runs, *limits, grid.periods.since_h)
    return replace(
        grid,
        day_ahead_on=1.0 * grid.is_on,
        day_ahead_stop_mw=ahead[0],
        day_ahead_next_on_h=ahead[1],
        day_ahead_profit=profits(grid, result),
        day_ahead_gap=proof.gap * areas,
        day_ahead_lower_bound=proof.lower_bound * areas,
        day_ahead_hit_time_limit=proof.hit_time_limit * areas,
        day_ahead_relaxed_price=price + np.zeros(len(grid.node)),
    )


def _with_unsecured_plan(grid: Grid, insecure: Outcome) -> Grid:
    units, plan = period_rows(grid, "unit"), np.full((2, len(grid.unit)), np.nan)
    units = units[:, (np.abs(insecure.on - grid.on)[units] > 0).any(axis=0)]
    before_h = np.where(insecure.on[units[:-1]] > 0, np.inf, -np.inf)
    plan[:, units] = insecure.on[units], np.vstack([grid.on_before_h[units[0]], before_h])
    return replace(grid, day_ahead_unsecured_on=plan[0], day_ahead_unsecured_before_h=plan[1])


def without_contingencies(grid: Grid) -> Grid:
    """The intraday market, had neither it nor the day-ahead market been held to them.

    A unit that would then have had another plan begins in the state of that one, at any output.
    """
    differs = (grid.committable > 0) & ~np.isnan(grid.day_ahead_unsecured_on)
    of_the_plan: dict[str, Any] = {
        "day_ahead_on": grid.day_ahead_unsecured_on,
        "on_before_h": grid.day_ahead_unsecured_before_h,
        **dict.fromkeys(("day_ahead_stop_mw", "day_ahead_next_on_h"), np.inf),
        **dict.fromkeys(("day_ahead_min_p_mw", "day_ahead_max_p_mw", "initial_p_mw"), np.nan),
    }
    columns: dict[str, Any] = {
        name: np.where(differs, value, getattr(grid, name)) for name, value in of_the_plan.items()
    }
    grid = replace(unsecured(grid), **columns, day_ahead_p_mw=grid.day_ahead_unsecured_p_mw)
    return as_planned(grid) if grid.committable.any() else relinked(grid)


def day_ahead_start(grid: Grid, boundary: Boundary) -> Start:
    """The day-ahead flows, angles and prices on the boundary of a whole grid."""
    price, flow_dual = grid.day_ahead_price, grid.day_ahead_flow_dual
    if np.isnan(price).any():  # the net's own schedule: each area quotes its own margin
        price = _merit_order_prices(grid)
        flow_dual = price[grid.from_index] - price[grid.to_index]
    plain = replace(without_reserve(grid), extensions=())
    interface_dual = np.nan_to_num(grid.day_ahead_interface_dual)
    duals = replace(
        Outcome.unknown(plain), price=price, flow_dual=flow_dual, interface_dual=interface_dual
    )
    subtotal_prices = interface_dual[positions(grid.interface, grid.subtotal_interface)]
    prices = np.append(tie_prices(plain, boundary.ties, duals), subtotal_prices)
    schedule = day_ahead_boundary(grid)
    return Start(schedule, schedule, prices, price[grid.tie_nodes])


def _merit_order_prices(grid: Grid) -> Array:
    """By node: the marginal cost of its area's dearest unit that runs above its minimum."""
    p_mw = grid.day_ahead_p_mw
    marginal = grid.marginal_costs(p_mw, grid.day_ahead_flow_mw)[: len(p_mw)]
    dearest = np.zeros(len(grid.area))
    unit_area = grid.area_index[grid.unit_node_index]
    np.maximum.at(dearest, unit_area, np.where(p_mw > grid.min_p_mw, marginal, 0.0))
    return dearest[grid.area_index]


def as_in_the_net(grid: Grid) -> Grid:
    """A committable unit is off if its own `p_mw` is 0."""
    return committed(grid, grid.scheduled_p_mw != 0) if grid.committable.any() else grid


def net_schedule(grid: Grid, faults: Faults) -> Array:
    """The net's own `p_mw`, checked. An island's one ext_grid without a `p_mw` takes the rest."""
    grid = as_in_the_net(grid)
    p_mw, islands = grid.scheduled_p_mw.copy(), grid.island.max() + 1
    table = np.array([table_of(label) for label in grid.unit])

    def fault(units: Array, problem: str, remedy: str) -> None:
        for name in dict.fromkeys(table[units]):
            index = [label.partition(":")[2] for label in grid.unit[units & (table == name)]]
            rows = [int(row) if row.isdigit() else row for row in index]
            faults.add(name, rows, "p_mw", problem, f"{remedy}, or use day_ahead='joint'")

    unit_island, unset = grid.island[grid.unit_node_index], ~np.isfinite(p_mw)
    is_slack = unset & (table == "ext_grid")
    is_slack &= np.bincount(unit_island[is_slack], minlength=islands)[unit_island] == 1
    fault(unset & ~is_slack, "day_ahead='net' needs its scheduled power", "Fill in p_mw")
    p_mw[unset] = 0.0
    excess = grid.injection(p_mw, np.nan_to_num(grid.scheduled_flow_mw)) - grid.demand_mw
    excess = total_by(grid.island, excess, islands)
    p_mw[is_slack] = -excess[unit_island[is_slack]]
    excess[unit_island[unset]] = 0.0
    allowed = 1e-6 * max(np.abs(grid.demand_mw).sum(), grid.typical_mw)
    for island in np.flatnonzero(np.abs(excess) > allowed):
        faults.add(
            "island of",
            [grid.node[grid.island == island][0]],
            "p_mw",
            f"the day_ahead='net' schedule doesn't balance: supply less demand is "
            f"{excess[island]:+.6g} MW",
            "Balance the units' p_mw against the load, or use day_ahead='joint'",
        )
    outside = (p_mw < grid.min_p_mw - allowed) | (p_mw > grid.max_p_mw + allowed)
    fault(outside & ~unset, "the schedule lies outside its limits", "Correct p_mw")
    fault(
        outside & is_slack,
        "the day_ahead='net' schedule doesn't balance: "
        f"{listed(p_mw[outside & is_slack].round(3))} MW "
        "are left to it, beyond its limits",
        "Balance the units' p_mw against the load",
    )
    return np.clip(p_mw, grid.min_p_mw, grid.max_p_mw)
