"""The day-ahead schedule, from which the intraday market starts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from coupling.errors import Faults, listed
from coupling.labelled import Array, total_by
from coupling.model import equations as eq
from coupling.model.algebra import Algebra
from coupling.model.central import Optimum
from coupling.model.intraday import outcome
from coupling.model.one_way import cleared_one_way
from coupling.model.shortfall import day_ahead_error, unbounded_error
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program, Unbounded


class DayAheadModel:
    """A DC optimal power flow of the whole grid on the forecast."""

    def __init__(self, grid: xr.Dataset) -> None:
        n, m = eq.Network(grid), Algebra()
        eq.grid_physics(m, n, n.min_p_mw, n.max_p_mw)
        eq.generation_cost(m, n)
        eq.nodal_balance(m, n, "=", n.demand_mw)
        self.algebra, self._program = m, m.compile()

    def clear(self, grid: xr.Dataset, follow_net: bool) -> xr.Dataset:
        """The grid with its day-ahead schedule. `follow_net` takes the net's own `p_mw` for it."""
        if follow_net:
            result = self._solved(grid, self._power_flow(eq.Network(grid))).outcome
        else:
            result = cleared_one_way(grid, self._solved).best.outcome
        unpriced = np.nan if follow_net else 0.0  # a given schedule has no prices
        return grid.assign(
            day_ahead_p_mw=("unit", result.p_mw),
            day_ahead_flow_mw=("branch", result.flow_mw),
            day_ahead_angle_rad=("node", result.angle_rad),
            day_ahead_price=("node", result.price + unpriced),
            day_ahead_flow_dual=("branch", result.flow_dual + unpriced),
            day_ahead_interface_dual=("interface", result.interface_dual + unpriced),
            day_ahead_area_cost=("area", result.cost),
        )

    def _market(self, n: eq.Network) -> Program:
        m, program = self.algebra, self._program
        lower, upper, rows = program.lower.copy(), program.upper.copy(), program.row_lower.copy()
        row_upper = program.row_upper.copy()
        lower[m.columns["p"]], upper[m.columns["p"]] = n.min_p_mw, n.max_p_mw
        lower[m.columns["flow"]], upper[m.columns["flow"]] = n.min_flow_mw, n.max_flow_mw
        rows[m.rows["nodal_balance"]] = row_upper[m.rows["nodal_balance"]] = n.demand_mw
        return replace(program, lower=lower, upper=upper, row_lower=rows, row_upper=row_upper)

    def _power_flow(self, n: eq.Network) -> Program:
        """The net's own schedule, with no limits. Each island's reference takes up the rounding."""
        m, program, faults = self.algebra, self._market(n), Faults()
        p, flow, total = (m.columns[name] for name in ("p", "flow", "interface_flow"))
        program.lower[p] = program.upper[p] = net_schedule(n, faults)
        faults.raise_if_any()
        for bound, none in ((program.lower, -np.inf), (program.upper, np.inf)):
            bound[flow], bound[total] = (
                np.where(n.susceptance == 0, n.scheduled_flow_mw, none),
                none,
            )
        slack = m.rows["nodal_balance"][~np.isnan(n.reference_angle_rad)]
        program.row_lower[slack], program.row_upper[slack] = -np.inf, np.inf
        return program

    def _solved(self, grid: xr.Dataset, program: Program | None = None) -> Optimum:
        n = eq.Network(grid)
        program = program or self._market(n)
        try:
            # A new solver each time: among equally cheap schedules, the choice mustn't depend on
            # what was solved before, because the ramp limits are centred on it.
            found = Solver(program.matrix, n.typical_mw()).solve(program)
        except NoSolution:
            raise day_ahead_error(grid) from None
        except Unbounded as ray:
            raise unbounded_error(n, self.algebra, ray) from None
        return Optimum(outcome(self.algebra, n, found), np.nan, program, found)


def merit_order_prices(grid: xr.Dataset) -> Array:
    """By node: the marginal cost of its area's dearest unit that runs above its minimum."""
    n = eq.Network(grid)
    p = n.day_ahead_p_mw
    marginal = n.marginal_costs(p, n.day_ahead_flow_mw)[: len(p)]
    dearest = np.zeros(len(n.area))
    np.maximum.at(dearest, n.in_area[n.at], np.where(p > n.min_p_mw, marginal, 0.0))
    return dearest[n.in_area]


def net_schedule(n: eq.Network, faults: Faults) -> Array:
    """The net's own `p_mw`, checked. An island's one ext_grid without a `p_mw` takes the rest."""
    p, islands = n.scheduled_p_mw.copy(), n.island.max() + 1
    table = np.array([label.partition(":")[0] for label in n.unit])

    def fault(units: Array, problem: str, remedy: str) -> None:
        for name in dict.fromkeys(table[units]):
            index = [label.partition(":")[2] for label in n.unit[units & (table == name)]]
            rows = [int(row) if row.isdigit() else row for row in index]
            faults.add(name, rows, "p_mw", problem, f"{remedy}, or use day_ahead='joint'")

    unit_island, unset = n.island[n.at], ~np.isfinite(p)
    is_slack = unset & (table == "ext_grid")
    is_slack &= np.bincount(unit_island[is_slack], minlength=islands)[unit_island] == 1
    fault(unset & ~is_slack, "day_ahead='net' needs its scheduled power", "Fill in p_mw")
    p[unset] = 0.0
    excess = n.injection(p, np.nan_to_num(n.scheduled_flow_mw)) - n.demand_mw
    excess = total_by(n.island, excess, islands)
    p[is_slack] = -excess[unit_island[is_slack]]
    excess[unit_island[unset]] = 0.0
    allowed = 1e-6 * max(np.abs(n.demand_mw).sum(), n.typical_mw())
    for island in np.flatnonzero(np.abs(excess) > allowed):
        faults.add(
            "island of",
            [n.node[n.island == island][0]],
            "p_mw",
            f"the day_ahead='net' schedule doesn't balance: supply less demand is "
            f"{excess[island]:+.6g} MW",
            "Balance the units' p_mw against the load, or use day_ahead='joint'",
        )
    outside = (p < n.min_p_mw - allowed) | (p > n.max_p_mw + allowed)
    fault(outside & ~unset, "the schedule lies outside its limits", "Correct p_mw")
    fault(
        outside & is_slack,
        "the day_ahead='net' schedule doesn't balance: "
        f"{listed(p[outside & is_slack].round(3))} MW "
        "are left to it, beyond its limits",
        "Balance the units' p_mw against the load",
    )
    return np.clip(p, n.min_p_mw, n.max_p_mw)
