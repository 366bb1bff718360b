"""A grid's lossy DC links, each pair of them held to one direction: see `solver/one_way.py`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.covering import solve_with_calls
from coupling.model.outcome import Outcome
from coupling.model.security import solve_with_security
from coupling.solver.one_way import Opposed, Search, Trial, opposed_pairs, search, worst_counterflow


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


def closed(grid: Grid, ways: list[Array]) -> Grid:
    """The grid with no flow on these lists of branches."""
    if not ways:
        return grid
    lower, upper, branches = grid.min_flow_mw.copy(), grid.max_flow_mw.copy(), np.concatenate(ways)
    lower[branches] = upper[branches] = 0.0
    return replace(grid, min_flow_mw=lower, max_flow_mw=upper)


def cleared_one_way(grid: Grid, clear: Callable[[Grid], Result]) -> Search[Result, Array]:
    pairs = opposed_links(grid)

    def trial(ways: tuple[Array, ...]) -> Trial[Result, Array]:
        result = clear(closed(grid, list(ways)))
        _, opposed_ways = worst_counterflow(pairs, result.outcome.flow_mw)
        cost = result.outcome.cost.sum()
        return Trial(
            result, cost, result.lower_bound, [pairs[pair][way] for pair, way in opposed_ways]
        )

    return search(trial)


def solve_with_rows(grid: Grid, solve: Callable[[Grid], Result]) -> Result:
    """Add rows until no outage overloads a branch, and no call fails."""
    secure = partial(
        solve_with_security, solve=solve, flow_mw=lambda result: result.outcome.flow_mw
    )
    return solve_with_calls(grid, secure)


def cleared_securely(grid: Grid, solve: Callable[[Grid], Result]) -> Search[Result, Array]:
    """As `cleared_one_way`, with the rows of all outages and calls that bind."""
    return cleared_one_way(grid, partial(solve_with_rows, solve=solve))
