"""N-1 security in a model of the whole grid: rows are added as a schedule breaks them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from coupling.errors import InfeasibleError, InputError, listed
from coupling.grid.data import Grid
from coupling.grid.pairs import NO_PAIRS, Pairs
from coupling.labelled import LARGEST, Array, incidence, positions
from coupling.model.compiled import Compiled
from coupling.model.outages import Outages, Worst, outages_of
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program

Result = TypeVar("Result")

_NOISE = 1e-7  # of the typical power
#: With a row that is broken come, for each branch, so many worst ones above this loading.
_RANKS, _NEAR = 2, 0.9


def broken(outages: Outages, worst: Worst, typical_mw: float) -> Pairs:
    return outages.beyond(worst, 1 + _NOISE * typical_mw / outages.limit_mw)


def worst_of(grid: Grid, flow_mw: Array, ranks: int = 1) -> Worst:
    return outages_of(grid).worst(flow_mw.reshape(grid.period_count, -1), ranks)


def overload_mw(grid: Grid, flow_mw: Array, worst: Worst | None = None) -> Array:
    """By branch: the most that any outage takes it beyond its emergency limit."""
    if not grid.is_secured:
        return np.zeros(len(grid.branch))
    excess = np.abs((worst or worst_of(grid, flow_mw)).loading[0]).ravel() - 1
    return np.multiply(excess, grid.emergency_mw, out=np.zeros(len(excess)), where=excess > 0)


def securely(
    grid: Grid, solve: Callable[[Grid], Result], flow_mw: Callable[[Result], Array]
) -> Result:
    """The first result that breaks no row beside those that it was given."""
    while True:
        result = solve(grid)
        if not grid.is_secured:
            return result
        outages, worst = outages_of(grid), worst_of(grid, flow_mw(result), _RANKS)
        if len(grid.pairs | broken(outages, worst, grid.typical_mw)) == len(grid.pairs):
            return result
        grid = replace(grid, pairs=grid.pairs | outages.beyond(worst, _NEAR))


def with_likely_pairs(grid: Grid, flow_mw: Array) -> Grid:
    """The grid with the rows that a like schedule breaks, or comes near."""
    if not grid.is_secured:
        return grid
    return replace(grid, pairs=outages_of(grid).beyond(worst_of(grid, flow_mw, _RANKS), _NEAR))


def possible_pairs(grid: Grid, most: int) -> Pairs:
    """Every pair that flows within their normal limits could break. Refuses more than `most`."""
    outages, found = outages_of(grid), list[Pairs]()
    reach = np.maximum(-grid.min_flow_mw, grid.max_flow_mw)[: len(outages.branch)].clip(
        None, LARGEST
    )
    for outage, lost in enumerate(outages.lost.T):
        shift = reach[lost] @ np.abs(outages.factors(np.array([outage]))[:, 0])
        branch = np.flatnonzero(reach + shift > outages.limit_mw * (1 + _NOISE))
        found.append(outages.pairs(np.full(len(branch), outage), branch))
        if (most := most - len(branch) * grid.period_count) < 0:
            raise InputError(
                "The model would have too many rows of security to be written out. Give fewer "
                "contingencies or monitored branches, or call clear_centrally."
            )
    return Pairs.joined(found)


def unsecured(grid: Grid) -> Grid:
    return replace(grid, is_secured=False, pairs=NO_PAIRS)


def security_error(grid: Grid, built: Compiled, market: str) -> InfeasibleError | None:
    """The least overloads that remain, or None if the market fails even without outages."""
    if not len(grid.pairs):
        return None
    try:
        flow = securely(grid, lambda own: _least_overloading(own, built.posed(own)), lambda x: x)
    except NoSolution:
        return None
    worst, outages = worst_of(grid, flow), outages_of(grid)
    mw, outage = overload_mw(grid, flow, worst), worst.outage.ravel()
    order = np.argsort(-mw, kind="stable")[: max((mw > 10 * _NOISE * grid.typical_mw).sum(), 1)]
    pairs = outages.pairs(outage[order], order % len(outages.branch))
    mw = mw[order] * pairs.limit_mw / grid.emergency_mw[order]
    said = (
        f"the outage of {lost} overloads {branch} by {own:.{2 if own >= 0.1 else 6}f} MW"
        for lost, branch, own in zip(pairs.outage, grid.branch[order], mw, strict=True)
    )
    remedies = ["Raise emergency_rating or those branches' limits", "lower min_p_mw"]
    remedies += ["lower cv"] * bool(grid.required_reserve_mw.any())
    remedies += ["give a value_of_lost_load"] * (not grid.is_lost_load.any())
    error = InfeasibleError(
        f"The {market} market can't be made secure. At best, {listed(said, 5)}. "
        f"{', '.join(remedies)}, or leave those outages out of contingencies."
    )
    for lost, branch, own in zip(pairs.outage, pairs.branch, mw.tolist(), strict=True):
        error.overload_mw.setdefault((lost, branch), own)
    return error


def _least_overloading(grid: Grid, posed: Compiled) -> Array:
    """The flows of a schedule with the least sum of each branch's worst overload."""
    old, rows, count = posed.program, posed.rows["security"], len(grid.branch)
    per_period = count // grid.period_count
    branch = positions(grid.plain_branch[:per_period], grid.pairs.branch)
    branch = (branch + per_period * np.arange(grid.period_count)[:, None]).ravel()
    used, column = np.unique(branch, return_inverse=True)
    give, below = incidence(column, len(used)).T, incidence(rows, len(old.row_lower))
    row_lower, none = old.row_lower.copy(), np.zeros(len(used))
    row_lower[rows] = -np.inf
    program = Program(
        sparse.block_array([[old.matrix, -below @ give], [old.matrix[rows], give]], format="csr"),
        cost=np.append(0 * old.cost, none + 1),
        curvature=np.append(0 * old.cost, none),
        lower=np.append(old.lower, none),
        upper=np.append(old.upper, none + np.inf),
        row_lower=np.append(row_lower, old.row_lower[rows]),
        row_upper=np.append(old.row_upper, np.full(len(rows), np.inf)),
    )
    return Solver(program.matrix, grid.typical_mw).solve(program).x[posed.columns["flow"]]
