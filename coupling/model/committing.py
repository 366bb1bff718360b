"""The best commitment of a market that one program holds: the whole grid's, or one area's.

`switching.py` adds the choice to the market's model, and HiGHS solves that. Rows of security are
added, and stores and lossy links held to one direction, just as in the convex market.
"""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from coupling.errors import InfeasibleError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.commitment import as_planned, committed, is_undecided
from coupling.model.compiled import Compiled
from coupling.model.covering import with_rows_of
from coupling.model.one_way import conflict_in, one_way, opposed_links, solve_with_rows
from coupling.model.open_market import OpenMarket
from coupling.model.outcome import Outcome, bare_outcome
from coupling.model.relaxation import relaxed
from coupling.protocol.commitment import NO_PROOF, Proof
from coupling.protocol.shortage import Relaxation
from coupling.solver.diving import Relaxed
from coupling.solver.integer import dived, searched, solve_mixed, with_integers
from coupling.solver.mixed import Found, MixedProgram, Search, Watch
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
    is_decided: bool = True  # or else some units are partly on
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
    relaxations = [Relaxation("reserve", keeps_outages=True)] * grid.holds_options
    relaxations = [*relaxations, Relaxation("security", keeps_outages=True)] * grid.is_secured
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
    trials = _Trials(market, build, search)
    # The relaxation is quick, so it finds most outages and calls that bind before the search.
    relaxation = best = solve_with_rows(market.grid, trials.relaxed)
    bound, hit_time_limit = relaxation.lower_bound, False
    if not relaxation.is_decided or conflict_in(market.grid, best.outcome, opposed_links(grid)):
        found = one_way(with_rows_of(market.grid, relaxation.outcome), trials.whole, options.gap)
        best, bound = found.best, max(found.lower_bound, bound)
        hit_time_limit = any(result.hit_time_limit for result in found.results)
    decided = with_rows_of(committed(grid, best.outcome.on), best.outcome)
    return Decision(decided, bound, hit_time_limit, relaxation.balance_dual)


class _Trials:
    """Solves one market with more and more rows: first relaxed, and then in whole numbers."""

    def __init__(self, market: OpenMarket, build: Build, search: Search) -> None:
        self._market, self._build, self._search = market, build, search
        self._relaxed: Relaxed  # the last one, whose bound holds for all further rows
        self._start: Relaxed  # of the last dives
        self._last: tuple[MixedProgram, Found] | None = None

    def relaxed(self, variant: Grid) -> _Trial:
        with self._model_of(variant) as (model, mixed):
            self._relaxed = self._start = solved = Relaxed(mixed)
        x, dual = solved.solution.x, solved.solution.row_dual[model.rows["nodal_balance"]]
        if found := solved.proved(x, self._search):
            return replace(self._decided(model, variant, found), balance_dual=dual)
        on, cost = self._market.partly_on(model, x), np.array([solved.bound])
        outcome = replace(bare_outcome(model, variant, x), on=on, cost=cost)
        return _Trial(outcome, solved.bound, is_decided=False, balance_dual=dual)

    def whole(self, variant: Grid) -> _Trial:
        """Dives are quick too, so they find further rows before HiGHS searches."""
        self._bound = self._relaxed.bound  # it rises with each search, and holds for further rows
        best = solve_with_rows(variant, partial(self._whole, searches=False))
        if best.hit_time_limit or self._search.accepts(best.outcome.cost.sum(), best.lower_bound):
            return best
        variant = with_rows_of(variant, best.outcome)
        return solve_with_rows(variant, partial(self._whole, searches=True))

    def _whole(self, variant: Grid, searches: bool) -> _Trial:
        with self._model_of(variant) as (model, mixed):
            found = self._from_the_last(mixed)
            if not found:
                found = solve_mixed(mixed, self._search, bound=self._bound)
            elif searches and not self._search.accepts(found.cost, found.lower_bound):
                found = searched(self._start_of(mixed), self._search, found)
        self._last, self._bound = (mixed, found), max(self._bound, found.lower_bound)
        return self._decided(model, variant, found)

    def _from_the_last(self, mixed: MixedProgram) -> Found | None:
        """Further rows often leave the last commitment within the gap. If not, it dives."""
        x = None
        if self._last:
            last, found = self._last
            if last.program.is_same_as(mixed.program):
                return found
            x = with_integers(mixed, found.x[last.integers].round())
        if x is not None and self._search.accepts(mixed.cost(x), self._bound):
            return mixed.found(x, self._bound)
        relaxed = self._start_of(mixed)
        found_by_dives = dived(relaxed, self._search, self._bound, x)
        self._bound = max(self._bound, relaxed.bound)
        return found_by_dives

    def _start_of(self, mixed: MixedProgram) -> Relaxed:
        if not self._start.mixed.program.is_same_as(mixed.program):
            self._start = Relaxed(mixed)
        return self._start

    @contextmanager
    def _model_of(self, variant: Grid) -> Iterator[tuple[Compiled, MixedProgram]]:
        """Within this context, a solver's verdict becomes the market's error."""
        model = self._market.with_capacity(self._market.added_to(self._build(variant)), variant)
        try:
            yield model, self._market.mixed(model)
        except NoSolution:
            raise InfeasibleError("No commitment can serve this market.") from None
        except Unbounded as ray:
            raise model.unbounded_error(variant, ray) from None

    def _decided(self, model: Compiled, variant: Grid, found: Found) -> _Trial:
        on, cost = self._market.commitment(model, found.x), np.array([found.cost])
        outcome = replace(bare_outcome(model, variant, found.x), on=on, cost=cost)
        return _Trial(outcome, found.lower_bound, hit_time_limit=found.hit_time_limit)
