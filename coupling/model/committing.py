"""The best commitment of a market that one program holds: the whole grid's, or one area's.

`switching.py` adds the choice to the market's model, and HiGHS solves that. Rows of security are
added, and lossy links held to one direction, just as in the convex market.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.commitment import as_planned, committed, is_undecided
from coupling.model.compiled import Compiled
from coupling.model.covering import with_rows_of
from coupling.model.one_way import cleared_securely, solve_with_rows
from coupling.model.open_market import OpenMarket
from coupling.model.outcome import Outcome, bare_outcome
from coupling.model.relaxation import relaxed
from coupling.protocol.commitment import NO_PROOF, Proof
from coupling.protocol.shortage import Relaxation
from coupling.solver.diving import Relaxed
from coupling.solver.integer import solve_from
from coupling.solver.mixed import MixedProgram, Search, Watch
from coupling.solver.program import NoSolution, Unbounded

#: Gives the model of a market, with that market's numbers.
Build = Callable[[Grid], Compiled]


@dataclass(frozen=True)
class Decision:
    """A market with its commitment fixed, and what is proved of that choice."""

    grid: Grid
    lower_bound: float = np.nan  # on the cost under any commitment; NaN if there was no choice
    hit_time_limit: bool = False
    relaxed_price: Array | float = np.nan  # by node

    def proof(self, outcome: Outcome) -> Proof:
        if np.isnan(self.lower_bound):
            return NO_PROOF
        return Proof.of(outcome.cost.sum(), self.lower_bound, self.hit_time_limit)


@dataclass(frozen=True)
class _Trial:
    """Its outcome has no duals, and only the cost of all areas together."""

    outcome: Outcome
    lower_bound: float
    balance_dual: Array | float = np.nan
    hit_time_limit: bool = False


def _unwatched(_: float) -> None:
    pass


def decide(grid: Grid, build: Build, watch: Watch = _unwatched) -> Decision:
    """If no commitment can serve the market, it gets the one that leaves it least short.

    Clearing it then raises the error that says who is short, and when.
    """
    if not is_undecided(grid):
        return Decision(as_planned(grid))
    with suppress(InfeasibleError):
        return best_commitment(grid, build, watch)
    relaxations = [Relaxation("security", keeps_outages=True)] * grid.is_secured
    relaxations += [Relaxation("reserve")] * (grid.has_schedule or grid.holds_options)
    relaxations += [Relaxation("balance")]
    for relaxation in relaxations:
        with suppress(InfeasibleError):
            least_short = best_commitment(relaxed(grid, relaxation), build, watch)
            return Decision(committed(grid, least_short.grid.on))
    return Decision(as_planned(grid))


def best_commitment(grid: Grid, build: Build, watch: Watch = _unwatched) -> Decision:
    """Raises `InfeasibleError` if there is none."""
    market, options = OpenMarket(grid), grid.commitment
    least_cost_scale = 1e-4 * grid.typical_mw * (1.0 if grid.relaxation else grid.least_price)
    deadline = time.monotonic() + options.time_limit_s
    search = Search(options.gap, deadline, watch, least_cost_scale, options.seed)
    last_relaxed: Relaxed | None = None

    def relaxed_form(mixed: MixedProgram) -> Relaxed:
        """The search begins with the program that the relaxation has ended on."""
        nonlocal last_relaxed
        if last_relaxed is None or not last_relaxed.mixed.program.is_same_as(mixed.program):
            last_relaxed = Relaxed(mixed)
        return last_relaxed

    def trial(variant: Grid, is_relaxed: bool = False) -> _Trial:
        model = market.added_to(build(variant))
        dual, hit_time_limit = np.array(np.nan), False
        try:
            solved = relaxed_form(market.mixed(model))
            if is_relaxed:
                solution, bound = solved.solution, solved.bound
                x, cost, dual = solution.x, bound, solution.row_dual[model.rows["nodal_balance"]]
            else:
                x, cost, bound, hit_time_limit = solve_from(solved, search)
        except NoSolution:
            raise InfeasibleError("No commitment can serve this market.") from None
        except Unbounded as ray:
            raise model.unbounded_error(variant, ray) from None
        on = market.partly_on(model, x) if is_relaxed else market.commitment(model, x)
        found = replace(bare_outcome(model, variant, x), on=on, cost=np.array([cost]))
        return _Trial(found, bound, dual, hit_time_limit)

    # The relaxation is quick, so it finds most outages and calls that bind before the search.
    relaxation = solve_with_rows(market.grid, lambda variant: trial(variant, is_relaxed=True))
    found = cleared_securely(with_rows_of(market.grid, relaxation.outcome), trial)
    best = found.best.outcome
    return Decision(
        with_rows_of(committed(grid, best.on), best),
        max(found.lower_bound, relaxation.lower_bound),
        any(result.hit_time_limit for result in found.results),
        relaxation.balance_dual,
    )
