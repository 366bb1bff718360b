"""A grid's stores and lossy DC links, each held to one direction: see `solver/one_way.py`.

A *way* lists what to close, by positions among the branches and then the extensions' variables.
After those come the branches again, once for each call.
Ramps that give way to a limit are searched along with them: see `forced_ramps.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from coupling.errors import InfeasibleError, SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.covering import solve_with_calls
from coupling.model.cycling import cycling_stores
from coupling.model.forced_ramps import unforced_moves, with_ways
from coupling.model.keeping import holds_more, least_cost_scale, with_reward, with_schedule_of
from coupling.model.outcome import Outcome
from coupling.model.relaxation import unheld_in_calls
from coupling.model.security import solve_with_security
from coupling.model.stored import keep_spare_energy
from coupling.solver.one_way import (
    Conflict,
    Opposed,
    Search,
    Trial,
    Way,
    counterflow_in_calls,
    joined,
    opposed_pairs,
    search,
    worst_counterflow,
)
from coupling.tolerances import NEGLIGIBLE, costs_no_more


class _Cleared(Protocol):
    @property
    def outcome(self) -> Outcome: ...

    @property
    def lower_bound(self) -> float: ...


Result = TypeVar("Result", bound=_Cleared)


@dataclass(frozen=True)
class BareOutcome:
    """An outcome with no proved bound, in the form that `cleared_one_way` takes."""

    outcome: Outcome
    lower_bound: float = np.nan


def opposed_links(grid: Grid, among: Array | bool = True) -> Opposed:
    is_lossy = (grid.is_lossy > 0) & among
    ends = np.stack([grid.from_node, grid.to_node])
    return opposed_pairs(ends, grid.min_flow_mw, grid.max_flow_mw, is_lossy)


def closed(grid: Grid, way: Way) -> Grid:
    """The grid with no power on this way."""
    if not way:
        return grid
    grid = with_ways(grid, way)
    sizes = [len(grid.branch), *(len(extension.upper) for extension in grid.extensions)]
    is_closed = np.isin(np.arange(sum(sizes)), way)
    branches, *variables = np.split(is_closed, np.cumsum(sizes)[:-1])
    in_calls = (divmod(k - sum(sizes), sizes[0]) for k in way if k >= sum(sizes))
    closed_in_calls = tuple((call, grid.branch[link]) for call, link in in_calls)
    return replace(
        unheld_in_calls(grid, branches),
        closed_in_calls=grid.closed_in_calls + closed_in_calls,
        min_flow_mw=np.where(branches, 0.0, grid.min_flow_mw),
        max_flow_mw=np.where(branches, 0.0, grid.max_flow_mw),
        extensions=tuple(
            replace(extension, upper=np.where(its, 0.0, extension.upper))
            for extension, its in zip(grid.extensions, variables, strict=True)
        ),
    )


def conflict_in(grid: Grid, outcome: Outcome, links: Opposed) -> Conflict | None:
    """What runs both ways, once the outcome's stores have stopped doing so where they needn't."""
    keep_spare_energy(grid, outcome)
    of_links, of_ramps = worst_counterflow(links, outcome.flow_mw), unforced_moves(grid, outcome)
    if links and outcome.cover and not of_links:
        first = len(grid.branch) + len(outcome.added)
        of_links = counterflow_in_calls(links, outcome.flow_mw + outcome.cover.flow_mw, first)
    return joined([of_links, of_ramps, *cycling_stores(grid, outcome)])


def one_way(grid: Grid, clear: Callable[[Grid], Result], gap: float = NEGLIGIBLE) -> Search[Result]:
    """The cheapest result in which nothing runs both ways."""
    links = opposed_links(grid)

    def trial(way: Way) -> Trial[Result]:
        result = clear(variant := closed(grid, way))
        conflict = conflict_in(variant, result.outcome, links)
        return Trial(result, result.outcome.cost.sum(), result.lower_bound, conflict)

    return search(trial, gap)


def cleared_one_way(grid: Grid, clear: Callable[[Grid], Result]) -> Search[Result]:
    """As `one_way`. Among equally cheap schedules, it takes one that leaves the stores fullest."""
    found = one_way(grid, clear)
    grid, first = closed(grid, found.closed), found.best.outcome
    if rewarded := with_reward(grid, first):
        with suppress(InfeasibleError, SolverError):
            second = one_way(rewarded, clear).best.outcome
            fuller = with_schedule_of(grid, first, second)
            is_as_cheap = costs_no_more(fuller.cost.sum(), first.cost.sum(), least_cost_scale(grid))
            if is_as_cheap and holds_more(grid, fuller, first):
                return replace(found, best=replace(found.best, outcome=fuller))  # type: ignore[type-var]
    return found


def solve_with_rows(grid: Grid, solve: Callable[[Grid], Result]) -> Result:
    """Add rows until no outage overloads a branch, and no call fails."""
    secure = partial(
        solve_with_security, solve=solve, flow_mw=lambda result: result.outcome.flow_mw
    )
    return solve_with_calls(grid, secure)


def cleared_securely(grid: Grid, solve: Callable[[Grid], Result]) -> Search[Result]:
    """As `cleared_one_way`, with the rows of all outages and calls that bind."""
    return cleared_one_way(grid, partial(solve_with_rows, solve=solve))
