"""N-1 security in a model of the whole grid, by constraint generation.

For each pair of an outage k and a branch l, a row of security says

    abs(flow[l] + LODF[l, k] * flow[k]) <= the emergency limit of l.

Few of them ever bind. So the market is solved, the rows that its schedule breaks are added, and it
is solved again, until it breaks none. `outages.py` has the factors.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.grid.pairs import Pairs
from coupling.labelled import LARGEST, Array
from coupling.model.outages import Outages, Worst, outages_of
from coupling.tolerances import SOLVER_ACCURACY

Result = TypeVar("Result")

#: Once a row is broken, each branch's worst outages are added too: this many, above this loading.
_WORST_OUTAGES, _NEAR_LOADING = 2, 0.9


def broken(outages: Outages, worst: Worst, typical_mw: float) -> Pairs:
    return outages.beyond(worst, 1 + SOLVER_ACCURACY * typical_mw / outages.limit_mw)


def worst_of(grid: Grid, flow_mw: Array, ranks: int = 1) -> Worst:
    return outages_of(grid).worst(flow_mw.reshape(grid.period_count, -1), ranks)


def overload_mw(grid: Grid, flow_mw: Array, worst: Worst | None = None) -> Array:
    """By branch: the most that any outage takes it beyond its emergency limit."""
    if not grid.is_secured:
        return np.zeros(len(grid.branch))
    excess = np.abs((worst or worst_of(grid, flow_mw)).loading[0]).ravel() - 1
    return np.multiply(excess, grid.emergency_mw, out=np.zeros(len(excess)), where=excess > 0)


def solve_with_security(
    grid: Grid, solve: Callable[[Grid], Result], flow_mw: Callable[[Result], Array]
) -> Result:
    """Solve, and add rows of security, until the result breaks no further row."""
    while True:
        result = solve(grid)
        if not grid.is_secured:
            return result
        outages, worst = outages_of(grid), worst_of(grid, flow_mw(result), _WORST_OUTAGES)
        if len(grid.pairs | broken(outages, worst, grid.typical_mw)) == len(grid.pairs):
            return result
        grid = replace(grid, pairs=grid.pairs | outages.beyond(worst, _NEAR_LOADING))


def with_likely_pairs(grid: Grid, flow_mw: Array) -> Grid:
    """The grid with the rows that these flows, of a similar schedule, break or come near."""
    if not grid.is_secured:
        return grid
    return replace(
        grid, pairs=outages_of(grid).beyond(worst_of(grid, flow_mw, _WORST_OUTAGES), _NEAR_LOADING)
    )


def possible_pairs(grid: Grid, most: int) -> Pairs:
    """Every pair that flows within their normal limits could break. Refuses more than `most`."""
    outages, pairs = outages_of(grid), list[Pairs]()
    max_flow = np.maximum(-grid.min_flow_mw, grid.max_flow_mw).clip(None, LARGEST)
    max_flow = max_flow.reshape(outages.limit_mw.shape)
    for outage, lost in enumerate(outages.lost.T):
        max_shift = max_flow[:, lost] @ np.abs(outages.factors(np.array([outage]))[:, 0])
        may_break = max_flow + max_shift > outages.limit_mw * (1 + SOLVER_ACCURACY)
        branch = np.flatnonzero(may_break.any(axis=0))
        pairs.append(outages.pairs(np.full(len(branch), outage), branch))
        if (most := most - len(branch) * grid.period_count) < 0:
            raise InputError(
                "The model would have too many rows of security to be written out. Give fewer "
                "contingencies or monitored branches, or call clear_centrally."
            )
    return Pairs.joined(pairs)
