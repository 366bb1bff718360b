"""From a design's schedule to one that the real grid can carry.

Domestic redispatch holds each area's export. Where that can't be done, or only by shedding load,
the least countertrade moves the exports first. Joint redispatch leaves them free.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import linopy
import numpy as np

from coupling.comparison.programs import TIE_BREAK, Programs, hours, price_level
from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array, total_by
from coupling.model import equations as eq
from coupling.model.compiled import Compiled
from coupling.model.formulations import central_market
from coupling.model.one_way import cleared_one_way
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import securely, with_likely_pairs
from coupling.solver.program import Solution
from coupling.tolerances import NEGLIGIBLE

_HOLDING = 100.0  # in typical prices: what keeps the exports in a first try
_BEFORE = 1e3  # MW of countertrade that are better than one of load shed, or of power dumped


def _redispatch(model: linopy.Model, plain: Grid) -> None:
    """The benchmark's market, and by how much it departs from given exports and outputs."""
    grid = Labelled(plain)
    dumped = model.add_variables(0.0, np.inf, grid.coords("node"), "dumped")
    central_market(model, plain, dumped)
    more, less = (
        model.add_variables(0.0, np.inf, grid.coords("area"), k) for k in ("more", "less")
    )
    export = eq.export_change(model, grid, np.zeros(len(plain.branch)))
    model.add_constraints(export - more + less == 0, name="export")
    countertrade = (grid.along("area", hours(plain, np.arange(len(plain.area)))) * more).sum()
    model.add_constraints(countertrade <= np.inf, name="countertrade")


def _with_moves(model: linopy.Model, plain: Grid) -> None:
    _redispatch(model, plain)
    units = Labelled(plain.select(unit=~plain.is_lost_load)).coords("unit")
    up, down = (model.add_variables(0.0, np.inf, units, name) for name in ("up", "down"))
    model.add_constraints(model.variables["p"] - up + down == 0, name="moved")


@dataclass(frozen=True)
class Redispatched:
    outcome: Outcome
    dumped_mw: Array  # by node
    lower_bound: float = np.nan


@dataclass(frozen=True)
class Aim:
    """The flows whose exports are to be held, and the outputs from which moves count."""

    flow_mw: Array
    is_held: bool
    p_mw: Array | None = None  # of the net's own units
    markup: float = 0.0
    may_dump: bool = False  # as a last resort


def redispatched(grid: Grid, aim: Aim, programs: Programs) -> Redispatched:
    """With no markup, it is the one among the cheapest schedules that moves least."""

    def cleared(own: Grid, aim: Aim) -> Redispatched:
        solve = partial(_solved, aim=aim, programs=programs)
        secure = partial(securely, solve=solve, flow_mw=lambda found: found.outcome.flow_mw)
        return cleared_one_way(own, secure).best

    grid, is_curved = with_likely_pairs(grid, grid.day_ahead_flow_mw), grid.cost_c2 > 0
    if aim.p_mw is None or aim.markup or not is_curved.any():
        return cleared(grid, aim)
    # So faint a tie-break upsets a QP solver. The curved units have no ties, and are settled first.
    first = cleared(grid, replace(aim, p_mw=None))
    low, high = (
        np.where(is_curved, first.outcome.p_mw, own) for own in (grid.min_p_mw, grid.max_p_mw)
    )
    try:
        return cleared(replace(grid, min_p_mw=low, max_p_mw=high, pairs=first.outcome.pairs), aim)
    except InfeasibleError:  # by no more than the solvers' tolerance
        return first


def _solved(grid: Grid, aim: Aim, programs: Programs) -> Redispatched:
    m = _posed(grid, aim, programs)
    program, columns, noise = m.program, m.columns, NEGLIGIBLE * grid.typical_mw
    more, dumped, shed = columns["more"], columns["dumped"], columns["unserved"]
    length = hours(grid, np.arange(len(grid.area)))

    def solve(**changes: Array) -> Solution:
        return programs.solve("redispatch", replace(m, program=replace(program, **changes)), grid)

    cost, found = program.cost.copy(), None
    cost[more] = aim.is_held * _HOLDING * price_level(grid) * length
    try:
        found = solve(cost=cost)
    except InfeasibleError:
        if not aim.may_dump:
            raise
    if found is None or (aim.is_held and (found.x[np.append(more, shed)] > noise).any()):
        harm, upper = 0 * cost, program.upper.copy()
        harm[more], upper[dumped] = aim.is_held * length, np.inf if aim.may_dump else 0.0
        harm[dumped] = _BEFORE * hours(grid, grid.area_index)
        harm[shed] = _BEFORE * hours(grid, grid.area_index[grid.unit_node_index[grid.is_lost_load]])
        least = solve(cost=harm, curvature=0 * harm, upper=upper).x
        program.upper[dumped] = np.where(least[dumped] > noise, least[dumped] + noise / 100, 0.0)
        if aim.is_held:
            program.row_upper[m.rows["countertrade"]] = length @ least[more] + noise / 100
        found = solve()
    return Redispatched(outcome(m, grid, found), found.x[dumped])


def _posed(grid: Grid, aim: Aim, programs: Programs) -> Compiled:
    m = programs.built(_redispatch if aim.p_mw is None else _with_moves, grid).for_market(grid)
    curvature = m.program.curvature * (aim.p_mw is None or m.program.lower < m.program.upper)
    program = replace(m.program, cost=m.program.cost.copy(), curvature=curvature)
    sent = np.outer([1, -1], aim.flow_mw[grid.is_tie]).ravel()
    export = total_by(grid.area_index[grid.tie_nodes].ravel(), sent, len(grid.area))
    program.row_lower[m.rows["export"]] = program.row_upper[m.rows["export"]] = export
    program.upper[m.columns["dumped"]] = 0.0
    if aim.p_mw is not None:
        program.row_lower[m.rows["moved"]] = program.row_upper[m.rows["moved"]] = aim.p_mw
        length = hours(grid, grid.area_index[grid.unit_node_index[~grid.is_lost_load]])
        markup = (aim.markup or TIE_BREAK * price_level(grid)) * length
        program.cost[m.columns["up"]] = program.cost[m.columns["down"]] = markup
    return replace(m, program=program)
