"""A market in which each area is a copper plate, and some rows limit the trade between them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import linopy
import numpy as np
from scipy import sparse

from coupling.comparison.programs import TIE_BREAK, Programs, hours, price_level
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array, incidence, total_by
from coupling.model import equations as eq
from coupling.model.compiled import Compiled, Families
from coupling.model.formulations import minimise
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, area_costs
from coupling.model.relaxation import unsecured
from coupling.solver.program import Solution
from coupling.tolerances import SOLVER_ACCURACY

_FEW, _AT_ONCE = 200, 5  # rows that are all kept from the start, and that a period adds


def _copper_plates(model: linopy.Model, plain: Grid) -> None:
    """A tie carries trade between its two areas, with no regard to angles."""
    grid = Labelled(plain)
    eq.unit_limits(model, grid)
    eq.flow_limits(model, grid)
    supply = eq.total(eq.injection(model, grid), grid.node_area, grid, "area")
    model.add_constraints(supply == 0, name="zonal_balance")
    eq.capacity_charge(model, grid)
    minimise(model, eq.generation_cost(model, grid))


@dataclass(frozen=True)
class Zonal:
    outcome: Outcome
    dual: Array  # (period, row): negative at an upper limit
    lower_bound: float = np.nan


class ZonalMarket:
    """`rows` is by (row, tie). Where they are many, each is kept once some schedule breaks it."""

    def __init__(self, name: str, rows: Array, programs: Programs) -> None:
        self._name, self._rows, self._programs = name, rows, programs
        self._kept = np.arange(len(rows) if len(rows) <= _FEW else 0)

    def clear(self, grid: Grid, lower: Array, upper: Array) -> Zonal:
        """The limits are by (period, row)."""
        limits = np.broadcast_to([lower, upper], (2, grid.period_count, len(self._rows)))
        return cleared_one_way(unsecured(grid), lambda own: self._cleared(own, limits)).best

    def _cleared(self, grid: Grid, limits: Array) -> Zonal:
        while True:
            m = self._posed(grid, limits[..., self._kept])
            priced, found = self._solved(m, grid)
            flow = found.x[m.columns["flow"]]
            used = flow[grid.is_tie].reshape(grid.period_count, -1) @ self._rows.T
            excess = np.maximum(limits[0] - used, used - limits[1])
            excess[:, self._kept] = 0.0
            worst = np.argsort(-excess, axis=1)[:, :_AT_ONCE]
            broken = worst[np.take_along_axis(excess, worst, 1) > SOLVER_ACCURACY * grid.typical_mw]
            if not len(broken):
                break
            self._kept = np.union1d(self._kept, broken)
        dual = np.zeros(used.shape)
        dual[:, self._kept] = priced.row_dual[m.rows["trade"]].reshape(len(used), -1)
        known = replace(
            Outcome.unknown(grid),
            p_mw=found.x[m.units],
            flow_mw=flow,
            price=priced.row_dual[m.rows["zonal_balance"]][grid.area_index],
            added=found.x[m.columns["added"]],
        )
        return Zonal(replace(known, cost=area_costs(grid, known)), dual)

    def _solved(self, m: Compiled, grid: Grid) -> tuple[Solution, Solution]:
        """The optimum; and under linear costs, which often tie, the one that trades least."""
        priced = self._programs.solve(self._name, m, grid)
        if m.program.curvature.any():
            return priced, priced
        cost, length = m.program.cost.copy(), hours(grid, grid.area_index[grid.tie_nodes[0]])
        cost[m.columns["rise"]] = cost[m.columns["fall"]] = TIE_BREAK * price_level(grid) * length
        nudged = replace(m, program=replace(m.program, cost=cost))
        return priced, self._programs.solve(self._name, nudged, grid)

    def _posed(self, grid: Grid, limits: Array) -> Compiled:
        powers = np.concatenate([grid.node_need_mw, grid.required_reserve_mw, grid.max_p_mw])
        reach = 10 * np.abs(powers[np.isfinite(powers)]).sum()  # trade could else go round for ever
        is_ac, before = grid.susceptance != 0, grid.day_ahead_flow_mw
        low, high = (
            np.where(is_ac, way * reach, np.where(grid.is_tie, limit, before))
            for way, limit in ((-1, grid.min_flow_mw), (1, grid.max_flow_mw))
        )
        m = self._programs.built(_copper_plates, grid)
        m = m.for_market(replace(grid, min_flow_mw=low, max_flow_mw=high))
        old, balance, unchanged = m.program, m.rows["zonal_balance"], m.rows["toll_free"]
        need = total_by(grid.area_index, grid.demand_mw, len(grid.area)) + grid.required_reserve_mw
        old.row_lower[balance], old.row_upper[balance] = need, np.inf if grid.as_printed else need
        old.row_lower[unchanged] = old.row_upper[unchanged] = before[grid.is_tie]
        rows = sparse.kron(sparse.eye_array(grid.period_count), self._rows[self._kept], "csr")
        rows = rows @ incidence(m.columns["flow"][grid.is_tie], len(old.cost)).T
        program = replace(
            old,
            matrix=sparse.vstack([old.matrix, rows], format="csr"),
            row_lower=np.append(old.row_lower, limits[0]),
            row_upper=np.append(old.row_upper, limits[1]),
        )
        added = np.arange(len(old.row_lower), len(program.row_lower))
        return Compiled(program, m.columns, Families(m.rows, trade=added))
