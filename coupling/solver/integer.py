"""The search for the best solution of a mixed program (`mixed.py`), by HiGHS, to a proved gap.

If the tangents that stand for squares leave too wide a gap, more are added at the solution. That is
outer approximation (Duran and Grossmann, Mathematical Programming 36, 1986).
"""

from __future__ import annotations

import threading
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import replace
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.labelled import Array, typical
from coupling.solver.checked import Solver
from coupling.solver.diving import Relaxed
from coupling.solver.mixed import Found, MixedProgram, Search, Watch, evenly
from coupling.solver.program import NoSolution, Program
from coupling.tolerances import NEGLIGIBLE

_Status = highspy.HighsModelStatus
_WIDEST_RANGE = 50.0  # in typical powers: the tangents of a wider one lie around its relaxed value
_MOST_REFINEMENTS = 30
_SHARE_OF_GAP = 0.8  # that HiGHS gets where there are squares; the tangents may take the rest
_NEARLY_ALL = 0.99  # of the gap, so that rounding can't put a bound outside it
_TYPICAL_MW, _TYPICAL_PRICE = 100.0, 30.0  # as HiGHS is shown them
_WATCH_EVERY_S = 0.1

#: The relaxation is tight, so a solution within the gap is all that is lacking. With its defaults,
#: HiGHS spends most of its time on further heuristics and on restarts.
_OPTIONS: dict[str, Any] = {
    "output_flag": False,
    "parallel": "off",  # or its result would depend on the number of cores
    "threads": 1,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 0,
}


def dived(relaxed: Relaxed, search: Search, bound: float, known: Array | None) -> Found | None:
    """The best of the dives and of a `known` solution, if there is any. `bound` is known too."""
    relaxed.tighten()
    mixed, bound, ends = relaxed.mixed, max(bound, relaxed.bound), [] if known is None else [known]
    for x in relaxed.dives(search, has_solution=bool(ends)):
        ends.append(x)
        if search.accepts(mixed.cost(x), bound):
            break
    return mixed.found(min(ends, key=mixed.cost), bound) if ends else None


def searched(relaxed: Relaxed, search: Search, known: Found) -> Found:
    """Improve on a solution or its bound. Where the gap is nearly met, few integers can matter."""
    floor = known.cost - _NEARLY_ALL * search.gap * max(abs(known.cost), search.cost_scale)
    found = solve_mixed(relaxed.narrowed(known.x, floor), search, known.x, known.lower_bound)
    return found._replace(lower_bound=max(known.lower_bound, min(found.lower_bound, floor)))


def solve_mixed(
    mixed: MixedProgram, search: Search, best: Array | None = None, bound: float = -np.inf
) -> Found:
    """It improves on a solution and a bound, if given. Raises `NoSolution` if there is none."""
    squares = np.flatnonzero(mixed.program.curvature > 0)
    points, gap = _first_points(mixed, squares), max(search.gap, NEGLIGIBLE)
    linear_search = replace(search, gap=gap * (_SHARE_OF_GAP if len(squares) else 1.0))
    is_unaided = best is None
    for _ in range(_MOST_REFINEMENTS):
        start = None if best is None else best[mixed.integers].round()
        found = _by_highs(mixed, mixed.with_tangents(squares, points), linear_search, start)
        bound = max(bound, found.lower_bound)
        if np.isinf(found.cost):
            break
        x = found.x[: len(mixed.switch)]
        points = np.vstack([points, x[squares]])
        if len(squares) and not search.accepts(mixed.cost(x), bound):
            exact = with_integers(mixed, x[mixed.integers].round())
            x = x if exact is None else exact
            points = np.vstack([points, x[squares]])
        best = x if best is None else min(x, best, key=mixed.cost)
        has_stopped = found.hit_time_limit or not search.accepts(found.cost, found.lower_bound)
        if has_stopped or not len(squares) or search.accepts(mixed.cost(best), bound):
            break
    assert best is not None
    if found.hit_time_limit and is_unaided:  # HiGHS may have no more than its first rounding
        relaxed = Relaxed(mixed, mixed.with_tangents(squares, points))
        best, bound = min([best, *relaxed.dives(search)], key=mixed.cost), max(bound, relaxed.bound)
    cost = mixed.cost(best)
    is_cut_short = found.hit_time_limit and not search.accepts(cost, bound)
    return Found(best, cost, min(bound, cost), is_cut_short)


def _first_points(mixed: MixedProgram, squares: Array) -> Array:
    low, high = mixed.ranges[:, squares]
    reach_mw = _WIDEST_RANGE * mixed.typical_mw
    is_wide = (high - low > reach_mw) & (mixed.switch[squares] < 0)
    if not is_wide.any():
        return evenly(np.array([low, high]))
    centre = Relaxed(mixed).solution.x[squares]
    near = np.clip([centre - reach_mw / 10, centre + reach_mw / 10], low, high)
    return np.vstack([evenly(np.where(is_wide, near, [low, high])), centre])


def with_integers(mixed: MixedProgram, values: Array) -> Array | None:
    """The best solution with these values of the integers, and with exact squares, if any."""
    lower, upper = mixed.program.lower.copy(), mixed.program.upper.copy()
    lower[mixed.integers] = upper[mixed.integers] = values
    with suppress(NoSolution, SolverError):
        fixed = replace(mixed.program, lower=lower, upper=upper)
        return Solver(fixed.matrix, mixed.typical_mw, repeated=True, rough=True).solve(fixed).x
    return None


def _by_highs(mixed: MixedProgram, linear: Program, search: Search, start: Array | None) -> Found:
    """The cost is infinite if the time ran out before it had a solution, though `start` has one."""
    highs, column_unit, cost_unit = _loaded(mixed, linear)
    highs.setOptionValue("random_seed", int(search.seed))
    highs.setOptionValue("mip_rel_gap", search.gap)
    highs.setOptionValue("mip_abs_gap", search.gap * search.cost_scale / cost_unit)
    highs.setOptionValue("time_limit", max(search.deadline - time.monotonic(), 1e-3))
    highs.setOptionValue("mip_max_nodes", int(min(search.most_nodes, highspy.kHighsIInf)))
    if start is not None:
        highs.setSolution(len(start), mixed.integers.astype(np.int32), 1.0 * start)  # type: ignore[call-overload]
    status = _run(highs, search.watch)
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        highs.setOptionValue("presolve", "off")  # which says so too readily
        status = _run(highs, search.watch)
    hit_time_limit = status == _Status.kTimeLimit
    has_stopped = hit_time_limit or status == _Status.kSolutionLimit
    if has_stopped and start is None and np.isinf(highs.getInfo().objective_function_value):
        highs.setOptionValue("mip_max_nodes", highspy.kHighsIInf)
        highs.setOptionValue("time_limit", np.inf)
        highs.setOptionValue("mip_max_improving_sols", 1)
        status = _run(highs, search.watch)
    if status in (_Status.kInfeasible, _Status.kUnboundedOrInfeasible):
        raise NoSolution
    if status not in (_Status.kOptimal, _Status.kTimeLimit, _Status.kSolutionLimit):
        raise SolverError(
            f"HiGHS could not commit the units: {highs.modelStatusToString(status)}. Look for "
            "limits or costs that are many orders of magnitude away from the rest."
        )
    info, x = highs.getInfo(), column_unit * np.array(highs.getSolution().col_value)
    cost = info.objective_function_value
    bound = min(info.mip_dual_bound, cost) if len(mixed.integers) else cost
    return Found(x, cost_unit * cost, cost_unit * bound, hit_time_limit)


def _loaded(mixed: MixedProgram, linear: Program) -> tuple[highspy.Highs, Array, float]:
    """HiGHS's tolerances are absolute, so it gets the program in units of a usual size."""
    mw_unit = 2.0 ** np.round(np.log2(mixed.typical_mw / _TYPICAL_MW))
    is_power = ~_are_pure_numbers(mixed, linear)
    column_unit = np.where(is_power, mw_unit, 1.0)
    row_unit = np.where(abs(linear.matrix) @ is_power > 0, mw_unit, 1.0)
    price_unit = typical(linear.cost[is_power], _TYPICAL_PRICE) / _TYPICAL_PRICE
    cost_unit = float(mw_unit * 2.0 ** np.round(np.log2(price_unit)))
    matrix = sparse.diags_array(1 / row_unit) @ linear.matrix @ sparse.diags_array(column_unit)
    matrix, columns = sparse.csr_array(matrix), np.arange(len(column_unit), dtype=np.int32)

    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(columns), linear.lower / column_unit, linear.upper / column_unit)
    highs.changeColsCost(len(columns), columns, linear.cost * column_unit / cost_unit)
    highs.changeObjectiveOffset(mixed.constant / cost_unit)
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    highs.addRows(len(row_unit), linear.row_lower / row_unit, linear.row_upper / row_unit, *entries)
    kinds = np.ones(len(mixed.integers), np.uint8)
    highs.changeColsIntegrality(len(kinds), columns[mixed.integers], kinds)
    return highs, column_unit, cost_unit


def _are_pure_numbers(mixed: MixedProgram, linear: Program) -> Array:
    """By column: the integers, and any other that runs from 0 to 1, such as a start or a weight."""
    is_pure = (linear.lower == 0) & (linear.upper == 1)
    is_pure[mixed.integers] = True
    return is_pure


def _run(highs: highspy.Highs, watch: Watch) -> highspy.HighsModelStatus:
    """An exception can't pass through HiGHS, so it gets a thread to which no Ctrl-C comes.

    There it also has a scheduler of its own, whatever ran before in this process or its parent.
    """
    gap, is_left = np.inf, threading.Event()

    def report(event: Any) -> None:
        nonlocal gap
        gap = event.data_out.mip_gap
        event.interrupt(is_left.is_set())

    highs.cbMipInterrupt.subscribe(report)
    pool = ThreadPoolExecutor(1)
    try:
        watch(gap)
        running = pool.submit(highs.run)
        while wait([running], _WATCH_EVERY_S).not_done:
            watch(gap)
    finally:
        is_left.set()
        pool.shutdown(wait=False)
    running.result()
    highs.cbMipInterrupt.unsubscribe(report)
    return highs.getModelStatus()
