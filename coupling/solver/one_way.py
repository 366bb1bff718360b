"""Stores, and lossy DC links between two nodes, carry power one way at a time.

A convex market would send power both ways at once to burn it, wherever a surplus is worth less than
nothing. So a market whose result does that is cleared again with each direction closed in turn:
a branch and bound over the directions. It goes on for longer, the more there is still to gain.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from coupling.errors import InfeasibleError, SolverError
from coupling.labelled import Array
from coupling.tolerances import NEGLIGIBLE, SOLVER_ACCURACY

_MOST_MARKETS = 200
_MARKETS_PER_GAP = 1e5  # so that a gap of 0.01 % is worth ten markets

Result = TypeVar("Result")
#: All that is closed to stop power from running in some direction.
Way = tuple[Any, ...]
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


@dataclass(frozen=True)
class Conflict:
    """What still runs both ways in a result."""

    mw: float  # the most that does so
    ways: tuple[Way, Way]  # of that pair, the busier first. One of them has to be closed.
    guess: Way = ()  # the ways that seem best to close, of many pairs at once
    least_rise: float = 0.0  # of the cost, whichever are closed

    def of(self, owner: int) -> Conflict:
        """With its owner beside all that it would close."""
        busier, other, guess = (
            tuple((owner, part) for part in way) for way in (*self.ways, self.guess)
        )
        return replace(self, ways=(busier, other), guess=guess)


def worst_counterflow(pairs: Opposed, flow_mw: Array) -> Conflict | None:
    """The pair with the largest counterflow, if there is any to speak of."""
    flow = np.abs(np.nan_to_num(flow_mw))
    counterflow = counterflow_mw(pairs, flow)
    if counterflow.max(initial=0) <= SOLVER_ACCURACY * max(flow.max(initial=0), 1e-2):
        return None
    busier, other = sorted(pairs[counterflow.argmax()], key=lambda links: -flow[links].sum())
    return Conflict(float(counterflow.max()), (tuple(busier.tolist()), tuple(other.tolist())))


def counterflow_in_calls(pairs: Opposed, flow_mw: Array, first: int) -> Conflict | None:
    """The same for flows by (call, link), whose ways are numbered on from `first`, call by call."""
    starts = first + flow_mw.shape[1] * np.arange(len(flow_mw))
    in_calls = [(start + one, start + other) for start in starts for one, other in pairs]
    return worst_counterflow(in_calls, np.append(np.zeros(first), flow_mw))


def joined(conflicts: Iterable[Conflict | None]) -> Conflict | None:
    """Those of separate stores and links as one."""
    if not (found := [conflict for conflict in conflicts if conflict]):
        return None
    return replace(
        max(found, key=lambda conflict: conflict.mw),
        guess=sum((conflict.guess for conflict in found), ()),
        least_rise=sum(conflict.least_rise for conflict in found),
    )


@dataclass(frozen=True)
class Trial(Generic[Result]):
    """A market with some ways closed."""

    result: Result
    cost: float
    lower_bound: float
    conflict: Conflict | None


@dataclass(frozen=True)
class Search(Generic[Result]):
    """The cheapest one-way result found, the ways that it closes, and a bound for any ways."""

    best: Result
    closed: Way
    lower_bound: float
    results: list[Result]


@dataclass(frozen=True)
class _Branch:
    """Ways to close. A guess lies within other branches, so it has no part in the bound."""

    closed: Way
    least_cost: float = -np.inf
    lower_bound: float = -np.inf  # the same, as far as it is proved
    is_guess: bool = False


def search(clear: Callable[[Way], Trial[Result]], gap: float = NEGLIGIBLE) -> Search[Result]:
    """`clear` takes the ways to close. If no directions are feasible, its first error stands."""
    waiting, bounds = [_Branch(())], list[float]()
    results, errors = list[Result](), list[InfeasibleError]()
    best: tuple[Trial[Result], Way] | None = None
    while waiting:
        tried = len(results) + len(errors)
        if best:
            waiting.sort(key=lambda branch: (branch.is_guess, -branch.least_cost))
            least_cost = min(branch.least_cost for branch in waiting)
            left = (best[0].cost - least_cost) / (abs(best[0].cost) or 1.0)
            if left <= gap or tried >= min(left * _MARKETS_PER_GAP, _MOST_MARKETS / 2):
                break
        elif tried == _MOST_MARKETS:
            raise SolverError(
                f"{_MOST_MARKETS} markets did not settle the directions of the stores and lossy DC "
                "links. Clear fewer periods at once, or let some unit curtail the surplus."
            )
        branch = waiting.pop()
        try:
            trial = clear(branch.closed)
        except InfeasibleError as error:
            errors.append(error)
            continue
        results.append(trial.result)
        rise = trial.conflict.least_rise if trial.conflict else 0.0
        is_better = best is None or trial.cost + rise < best[0].cost
        if is_better and trial.conflict:
            waiting += _branches(branch, trial, trial.conflict)
        else:
            best = (trial, branch.closed) if is_better else best
            bounds += [trial.lower_bound + rise] * (not branch.is_guess)
    if best is None:
        raise errors[0]
    bounds += [branch.lower_bound for branch in waiting if not branch.is_guess]
    return Search(best[0].result, best[1], float(np.min([*bounds, best[0].lower_bound])), results)


def _branches(parent: _Branch, trial: Trial[Any], conflict: Conflict) -> list[_Branch]:
    """The last is to be tried first."""
    least_cost = max(parent.least_cost, trial.cost + conflict.least_rise)
    bound = np.maximum(parent.lower_bound, trial.lower_bound + conflict.least_rise)
    ways = [(way, parent.is_guess) for way in conflict.ways]
    if conflict.guess:
        ways = [*ways * (not parent.is_guess), (conflict.guess, True)]
    return [_Branch(parent.closed + way, least_cost, bound, is_guess) for way, is_guess in ways]
