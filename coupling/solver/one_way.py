"""Lossy DC links between two nodes carry power one way at a time.

A convex market would send power out and back to burn it, wherever a surplus is worth less than
nothing. So a market whose result does that is cleared again with each direction closed in turn:
a branch and bound over the directions.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from coupling.errors import InfeasibleError, SolverError
from coupling.labelled import Array
from coupling.tolerances import SOLVER_ACCURACY

_MOST_MARKETS = 200

Result = TypeVar("Result")
Way = TypeVar("Way")
#: For each pair of nodes with lossy links both ways: the links of the one way, and of the other.
Opposed = list[tuple[Array, Array]]


def opposed_pairs(ends: Array, min_flow_mw: Array, max_flow_mw: Array, is_lossy: Array) -> Opposed:
    """Find the lossy links that run against each other. `ends` is (2, link): labels of nodes."""
    ways = dict[tuple[Any, Any], list[int]]()
    may_idle = (min_flow_mw <= 0) & (max_flow_mw >= 0) & (min_flow_mw < max_flow_mw)
    for link in np.flatnonzero(is_lossy & may_idle):
        start, end = ends[:, link] if max_flow_mw[link] > 0 else ends[::-1, link]
        ways.setdefault((start, end), []).append(int(link))
    return [
        (np.array(links), np.array(ways[end, start]))
        for (start, end), links in ways.items()
        if start < end and (end, start) in ways
    ]


def counterflow_mw(pairs: Opposed, flow_mw: Array) -> Array:
    """For each pair: the flow in its lesser direction."""
    return np.array([min(np.abs(flow_mw[way]).sum() for way in pair) for pair in pairs])


def worst_counterflow(pairs: Opposed, flow_mw: Array) -> tuple[float, Array]:
    """The largest counterflow, and its two ways as (pair, 0 or 1), the busier first.

    If there is none to speak of, it gives 0 and no ways.
    """
    flow = np.abs(np.nan_to_num(flow_mw))
    counterflow = counterflow_mw(pairs, flow)
    if counterflow.max(initial=0) <= SOLVER_ACCURACY * max(flow.max(initial=0), 1e-2):
        return 0.0, np.zeros((0, 2), int)
    pair = int(counterflow.argmax())
    ways = np.argsort([-flow[links].sum() for links in pairs[pair]], kind="stable")
    return float(counterflow[pair]), np.array([[pair, way] for way in ways])


@dataclass(frozen=True)
class Trial(Generic[Result, Way]):
    """A market with some ways closed. `opposed` are two ways that still run against each other."""

    result: Result
    cost: float
    lower_bound: float
    opposed: list[Way]


@dataclass(frozen=True)
class Search(Generic[Result, Way]):
    """The cheapest one-way result, the ways that it closes, and a bound for any directions."""

    best: Result
    closed: tuple[Way, ...]
    lower_bound: float
    results: list[Result]


def search(clear: Callable[[tuple[Way, ...]], Trial[Result, Way]]) -> Search[Result, Way]:
    """`clear` takes the ways to close. If no directions are feasible, its first error stands."""
    waiting: list[tuple[Way, ...]] = [()]
    results, errors, bounds = list[Result](), list[InfeasibleError](), list[float]()
    best: tuple[Trial[Result, Way], tuple[Way, ...]] | None = None
    while waiting:
        if len(results) + len(errors) == _MOST_MARKETS:
            raise SolverError(
                f"{_MOST_MARKETS} markets did not settle the directions of the lossy DC links. "
                "Take one direction of some of them out of service."
            )
        try:
            trial = clear(closed := waiting.pop())
        except InfeasibleError as error:
            errors.append(error)
            continue
        results.append(trial.result)
        is_better = best is None or trial.cost < best[0].cost
        if is_better and trial.opposed:
            waiting += [(*closed, way) for way in trial.opposed]
        else:
            best = (trial, closed) if is_better else best
            bounds.append(trial.lower_bound)
    if best is None:
        raise errors[0]
    return Search(best[0].result, best[1], float(np.min(bounds)), results)
