"""Calls in a model of the whole grid, by constraint generation.

Few calls ever bind. So the market is solved, and its schedule is tried on all calls. Those that it
fails get rows, and it is solved again, until none fails. The trial is the one that areas hold
between them (`trials/`), with the whole grid as its only area.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

import numpy as np

from coupling.grid.call_rows import CallRows
from coupling.grid.data import Grid
from coupling.model.call_rows import call_rows_of
from coupling.model.commitment import as_cleared
from coupling.model.moving import Moves, replied
from coupling.model.outages import outages_of
from coupling.model.outcome import Outcome
from coupling.model.security import broken
from coupling.model.watching import Watcher
from coupling.protocol.messages import Request
from coupling.trials.leader import Leader
from coupling.trials.loops import Loops
from coupling.trials.rows import revised


class _Cleared(Protocol):
    @property
    def outcome(self) -> Outcome: ...


Result = TypeVar("Result", bound=_Cleared)


def solve_with_calls(grid: Grid, solve: Callable[[Grid], Result]) -> Result:
    """Solve, and add rows, until the result can answer all calls. Its cover then does."""
    while True:
        result = solve(grid)
        if not (grid.holds_options and grid.is_whole and grid.answers_calls):
            return result
        if not grid.calls.is_real.any() or not (kept := _further_rows(grid, result.outcome)):
            return result
        grid = replace(grid, call_rows=kept, pairs=result.outcome.pairs)


def with_rows_of(grid: Grid, outcome: Outcome) -> Grid:
    """The grid with the outages and the calls that an outcome of it was held to."""
    return replace(
        grid, pairs=outcome.pairs, call_rows=outcome.cover.rows if outcome.cover else None
    )


def _further_rows(market: Grid, outcome: Outcome) -> CallRows | None:
    """None if the outcome answers all calls, and its cover then has those answers."""
    assert outcome.cover
    is_partly_on = (outcome.on % 1 > 0).any()
    grid, kept = market if is_partly_on else as_cleared(market, outcome), call_rows_of(market)
    call, period = np.nonzero(grid.calls.is_real)
    watcher = Watcher(grid, kept.limits)
    moves = Moves(grid, outcome, watcher, call, period)

    def ask(requests: Sequence[Request[Any]]) -> list[Any]:
        return [replied(request, watcher, moves) for request in requests]

    def screen() -> Mapping[str, int]:
        outages = outages_of(grid).in_periods(period)
        watcher.object_to_outages(broken(outages, outages.worst(moves.flow_mw), grid.typical_mw))
        return {}

    no_ties = Loops(ask, np.zeros((2, 0), int), np.zeros(0), [np.zeros(0, int)])
    tolerance_mw = np.full(len(call), grid.rounding_mw)
    tried = Leader(ask, no_ties, {}).tried(
        call,
        period,
        kept.rows,
        tolerance_mw,
        grid.options.trade,
        screen if grid.secures_calls else None,
    )
    revision = revised(kept.rows, tried)
    if len(revision.new):
        rows = kept.rows.over(len(watcher.limits))[revision.stays] + revision.new
        return CallRows.of(watcher.limits, rows)
    moves.put_into(outcome.cover)
    return None
