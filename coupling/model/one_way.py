"""Lossy DC links between two nodes carry power one way at a time.

A convex market would send power out and back to burn it, wherever a surplus is worth less than
nothing. So a market whose result does that is cleared again with each direction closed in turn.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Protocol, TypeVar

import numpy as np

from coupling.errors import InfeasibleError, SolverError, listed
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.outcome import Outcome

_MOST_MARKETS = 200
_IDLE = 1e-7  # of the largest flow


class _Result(Protocol):
    @property
    def outcome(self) -> Outcome: ...

    @property
    def lower_bound(self) -> float: ...


Result = TypeVar("Result", bound=_Result)


@dataclass(frozen=True)
class Search(Generic[Result]):
    """The cheapest one-way result, a bound for every choice of directions, and all results."""

    best: Result
    lower_bound: float
    results: list[Result]


def opposed_links(grid: Grid) -> list[tuple[Array, Array]]:
    """For each pair of nodes with lossy links both ways: the branches of the one and the other."""
    ways = dict[tuple[str, str], list[int]]()
    may_idle = (
        (grid.min_flow_mw <= 0) & (grid.max_flow_mw >= 0) & (grid.min_flow_mw < grid.max_flow_mw)
    )
    for k in np.flatnonzero((grid.from_share != grid.to_share) & may_idle):
        ends = grid.from_node[k], grid.to_node[k]
        ways.setdefault(ends if grid.max_flow_mw[k] > 0 else ends[::-1], []).append(int(k))
    return [
        (np.array(out), np.array(ways[end, start]))
        for (start, end), out in ways.items()
        if start < end and (end, start) in ways
    ]


def counterflow_mw(pairs: list[tuple[Array, Array]], flow_mw: Array) -> Array:
    """For each pair of `opposed_links`: the flow in its lesser direction."""
    return np.array([min(np.abs(flow_mw[way]).sum() for way in pair) for pair in pairs])


def closed(grid: Grid, branches: Array) -> Grid:
    """The grid with no flow on these branches."""
    lower, upper = grid.min_flow_mw.copy(), grid.max_flow_mw.copy()
    lower[branches] = upper[branches] = 0.0
    return replace(grid, min_flow_mw=lower, max_flow_mw=upper)


def cleared_one_way(grid: Grid, clear: Callable[[Grid], Result]) -> Search[Result]:
    """Branch and bound over the directions. If none is feasible, the nearest one's error."""
    pairs, waiting = opposed_links(grid), [grid]
    results: list[Result] = []
    errors: list[InfeasibleError] = []
    best, bounds = None, []
    while waiting:
        if len(results) + len(errors) == _MOST_MARKETS:
            links = listed(grid.branch[np.concatenate([pair[0] for pair in pairs])])
            raise SolverError(
                f"{_MOST_MARKETS} markets did not settle the directions of the lossy links "
                f"{links}. Take one direction of some of them out of service."
            )
        try:
            results.append(result := clear(trial := waiting.pop()))
        except InfeasibleError as error:
            errors.append(error)
            continue
        flow = np.nan_to_num(result.outcome.flow_mw)
        against = counterflow_mw(pairs, flow)
        is_better = best is None or result.outcome.cost.sum() < best.outcome.cost.sum()
        if is_better and against.max(initial=0) > _IDLE * np.abs(flow).max(initial=0):
            ways = sorted(pairs[against.argmax()], key=lambda way: -np.abs(flow[way]).sum())
            waiting += [closed(trial, way) for way in ways]
        else:
            best = result if is_better else best
            bounds.append(result.lower_bound)
    if best is None:
        raise min(errors, key=_missed_by)
    return Search(best, float(np.min(bounds)), results)


def _missed_by(error: InfeasibleError) -> float:
    return sum([*error.shortfall_mw.values(), *error.surplus_mw.values()]) or np.inf
