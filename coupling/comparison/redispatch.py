"""From a design's schedule to one that the real grid can carry.

    minimise    generation cost + markup * sum (up + down)
    subject to  the benchmark's constraints, with power `dumped` at each node
                export - more + less = the market's export      for each area
                p - up + down = the market's output             for each unit
                sum (hours * more) <= the allowed countertrade

Joint redispatch leaves the exports free. Domestic redispatch holds them, at first by a high price
on `more`. If that leaves countertrade, lost load or an unmet call, two steps follow: find the least
of those that is needed, and then the cheapest schedule with no more countertrade. Power is dumped
only where that is allowed, and only as much as the first of these steps needs.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import linopy
import numpy as np

from coupling.comparison.programs import TIE_BREAK, ProgramCache, period_hours, price_level
from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.labelled import Array, total_by
from coupling.model import equations as eq
from coupling.model.call_rows import UNMET
from coupling.model.compiled import Compiled
from coupling.model.formulations import central_market
from coupling.model.one_way import cleared_securely
from coupling.model.outcome import Outcome, outcome
from coupling.model.security import with_likely_pairs
from coupling.solver.program import Solution
from coupling.tolerances import NEGLIGIBLE

_COUNTERTRADE_PRICE = 100.0  # in typical prices: what holds the exports in the first try
_LAST_RESORT_WEIGHT = 1e3  # the MW of countertrade that are as bad as one shed, unmet or dumped


def _export_model(model: linopy.Model, plain: Grid) -> None:
    """The benchmark's market, and by how much it departs from given exports."""
    grid = Labelled(plain)
    dumped = model.add_variables(0.0, np.inf, grid.coords("node"), "dumped")
    central_market(model, plain, dumped)
    more, less = (
        model.add_variables(0.0, np.inf, grid.coords("area"), name) for name in ("more", "less")
    )
    export = eq.export_change(model, grid, np.zeros(len(plain.branch)))
    model.add_constraints(export - more + less == 0, name="export")
    countertrade = (
        grid.along("area", period_hours(plain, np.arange(len(plain.area)))) * more
    ).sum()
    model.add_constraints(countertrade <= np.inf, name="countertrade")


def _export_and_output_model(model: linopy.Model, plain: Grid) -> None:
    """The same, and by how much each unit departs from a given output."""
    _export_model(model, plain)
    units = Labelled(plain.select(unit=~plain.is_lost_load)).coords("unit")
    up, down = (model.add_variables(0.0, np.inf, units, name) for name in ("up", "down"))
    model.add_constraints(model.variables["p"] - up + down == 0, name="moved")


@dataclass(frozen=True)
class Redispatched:
    outcome: Outcome
    dumped_mw: Array  # by node
    lower_bound: float = np.nan


@dataclass(frozen=True)
class RedispatchTarget:
    """The flows whose exports are to be held, and the outputs from which moves count."""

    flow_mw: Array
    holds_exports: bool
    p_mw: Array | None = None  # of the net's own units
    markup: float = 0.0
    may_dump: bool = False  # as a last resort


def redispatched(grid: Grid, target: RedispatchTarget, programs: ProgramCache) -> Redispatched:
    """With no markup, it is the one among the cheapest schedules that moves least."""

    def clear(grid: Grid, target: RedispatchTarget) -> Redispatched:
        solve = partial(_solve, target=target, programs=programs)
        return cleared_securely(grid, solve).best

    grid = with_likely_pairs(grid, grid.day_ahead_flow_mw)
    if not target.may_dump:  # on what really happened, it is too late for a start
        grid = programs.with_starts(grid, partial(_priced_model, target=target, programs=programs))
    is_quadratic = grid.cost_c2 > 0
    if target.p_mw is None or target.markup or not is_quadratic.any():
        return clear(grid, target)
    if grid.holds_options:  # a unit that was fixed, as below, could hold no room
        return clear(grid, replace(target, p_mw=None))
    # So faint a tie-break upsets a QP solver. Units with quadratic costs have a unique optimum,
    # so they are fixed first, and the tie-break is left to a linear program.
    cheapest = clear(grid, replace(target, p_mw=None))
    min_p, max_p = (
        np.where(is_quadratic, cheapest.outcome.p_mw, limit)
        for limit in (grid.min_p_mw, grid.max_p_mw)
    )
    linear = replace(grid, min_p_mw=min_p, max_p_mw=max_p, pairs=cheapest.outcome.pairs)
    try:
        return clear(linear, target)
    except InfeasibleError:  # by no more than the solvers' tolerance
        return cheapest


def sent_by_area(grid: Grid, flow_mw: Array) -> Array:
    """By area: the net flow out over its ties, with no regard to losses."""
    sent = np.outer([1, -1], flow_mw[grid.is_tie]).ravel()
    return total_by(grid.area_index[grid.tie_nodes].ravel(), sent, len(grid.area))


def _solve(grid: Grid, target: RedispatchTarget, programs: ProgramCache) -> Redispatched:
    model = _model_for(grid, target, programs)
    program, noise = model.program, NEGLIGIBLE * grid.typical_mw
    more, dumped = model.columns["more"], model.columns["dumped"]
    lacking, lacking_hours = _lacking(model, grid)
    area_hours = period_hours(grid, np.arange(len(grid.area)))

    def solve(**changes: Array) -> Solution:
        changed = replace(model, program=replace(program, **changes))
        return programs.solve("redispatch", changed, grid)

    def least_violation() -> Array:
        """The columns' values with the least countertrade, lacking power and dumped power."""
        weight, upper = 0 * program.cost, program.upper.copy()
        weight[more] = target.holds_exports * area_hours
        weight[dumped] = _LAST_RESORT_WEIGHT * period_hours(grid, grid.area_index)
        weight[lacking] = _LAST_RESORT_WEIGHT * lacking_hours
        upper[dumped] = np.inf if target.may_dump else 0.0
        return solve(cost=weight, curvature=0 * weight, upper=upper).x

    solution = None
    try:
        solution = solve(cost=_with_priced_countertrade(model, grid, target).program.cost)
    except InfeasibleError:
        if not target.may_dump:
            raise
    if solution is None or (
        target.holds_exports and (solution.x[np.append(more, lacking)] > noise).any()
    ):
        least = least_violation()
        program.upper[dumped] = np.where(least[dumped] > noise, least[dumped] + noise / 100, 0.0)
        if target.holds_exports:
            program.row_upper[model.rows["countertrade"]] = area_hours @ least[more] + noise / 100
        solution = solve()
    return Redispatched(outcome(model, grid, solution), solution.x[dumped])


def _lacking(model: Compiled, grid: Grid) -> tuple[Array, Array]:
    """The columns of lost load and of unmet calls, and the hours of each one's period."""
    shedding_areas = grid.area_index[grid.unit_node_index[grid.is_lost_load]]
    columns, hours = [model.columns["unserved"]], [period_hours(grid, shedding_areas)]
    for unmet in (model.columns[name] for name in UNMET):
        columns.append(unmet)  # which come period by period
        hours.append(grid.duration_h.repeat(unmet.size // grid.period_count))
    return np.concatenate(columns), np.concatenate(hours)


def _with_priced_countertrade(model: Compiled, grid: Grid, target: RedispatchTarget) -> Compiled:
    cost, area_hours = model.program.cost.copy(), period_hours(grid, np.arange(len(grid.area)))
    price = target.holds_exports * _COUNTERTRADE_PRICE * price_level(grid)
    cost[model.columns["more"]] = price * area_hours
    return replace(model, program=replace(model.program, cost=cost))


def _priced_model(grid: Grid, target: RedispatchTarget, programs: ProgramCache) -> Compiled:
    return _with_priced_countertrade(_model_for(grid, target, programs), grid, target)


def _model_for(grid: Grid, target: RedispatchTarget, programs: ProgramCache) -> Compiled:
    """The program with this market's numbers. Nothing may be dumped yet."""
    build = _export_model if target.p_mw is None else _export_and_output_model
    model = programs.compiled(build, grid).for_market(grid)
    program, rows, columns = model.program, model.rows, model.columns
    # With moves, a fixed column loses its curvature, so that the program may become linear.
    curvature = program.curvature * (target.p_mw is None or program.lower < program.upper)
    program = replace(program, cost=program.cost.copy(), curvature=curvature)
    export = sent_by_area(grid, target.flow_mw)
    program.row_lower[rows["export"]] = program.row_upper[rows["export"]] = export
    program.upper[columns["dumped"]] = 0.0
    if target.p_mw is not None:
        program.row_lower[rows["moved"]] = program.row_upper[rows["moved"]] = target.p_mw
        unit_hours = period_hours(grid, grid.area_index[grid.unit_node_index[~grid.is_lost_load]])
        markup = (target.markup or TIE_BREAK * price_level(grid)) * unit_hours
        program.cost[columns["up"]] = program.cost[columns["down"]] = markup
    return replace(model, program=program)
