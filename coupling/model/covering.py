"""Calls in a model of the whole grid, by constraint generation.

Few calls ever bind. So the market is solved, and each call without a slot is tried on its schedule:

    minimise    sum(short + surplus)
    subject to  the rows "call" of `call_rows.py`, within the room and the limits that are left.

The worst of those that fail get slots, and the market is solved again, until none fails.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array
from coupling.model.call_rows import block_bounds, call_block, with_level_price
from coupling.model.calls import most_room_mw, shock_of_calls
from coupling.model.commitment import as_cleared
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.outcome import Outcome
from coupling.model.stored import energy_by_unit
from coupling.solver.parametric import ParametricLP
from coupling.tolerances import NEGLIGIBLE

_ADDED_AT_ONCE = 4  # calls, in each period


class _Cleared(Protocol):
    @property
    def outcome(self) -> Outcome: ...


Result = TypeVar("Result", bound=_Cleared)


@dataclass(frozen=True)
class Standing:
    """A finished schedule, as its calls find it. Rounding has left it within all limits."""

    p_mw: Array
    flow_mw: Array
    interface_mw: Array
    room_mw: Array  # (up or down, unit): what has been paid for, or else all that there is

    @staticmethod
    def of(grid: Grid, outcome: Outcome, interface_mw: Array | None = None) -> Standing:
        """An area gives `interface_mw`, which has the other areas' subtotals too."""
        assert outcome.cover
        energy_mwh = energy_by_unit(grid, outcome)
        on = np.where(grid.committable > 0, outcome.on, 1.0)
        room_mw = most_room_mw(grid, outcome.p_mw, energy_mwh, on)
        if interface_mw is None:
            interface_mw = grid.interface_matrix @ outcome.flow_mw
        return Standing(
            outcome.p_mw.clip(grid.min_p_mw, grid.max_p_mw),
            outcome.flow_mw.clip(*grid.flow_limits_in_calls),
            interface_mw.clip(*grid.interface_limits_mw),
            np.where(grid.room_fee > 0, np.minimum(outcome.cover.room_mw, room_mw), room_mw),
        )

    def in_period(self, grid: Grid, period: int) -> Standing:
        units, branches, interfaces = (
            period_rows(grid, dim)[period] for dim in ("unit", "branch", "interface")
        )
        return Standing(
            self.p_mw[units],
            self.flow_mw[branches],
            self.interface_mw[interfaces],
            self.room_mw[:, units],
        )

    def bounds(self, grid: Grid, block: Compiled, call: Array, period: Array) -> Array:
        """(lower or upper, case, the block's quantity), for each call in its period."""
        shock, units = shock_of_calls(grid), period_rows(grid, "unit")[period]
        bounds = np.stack(block_bounds(block, grid, shock, call, period, self.room_mw))
        to_limits = (np.stack(shock.output_limits(grid)) - self.p_mw)[:, call[:, None], units]
        bounds[..., block.units] = bounds[..., block.units].clip(*to_limits)
        for name, dim, margins in (
            ("flow", "branch", grid.flow_limits_in_calls - self.flow_mw),
            ("interface_flow", "interface", grid.interface_limits_mw - self.interface_mw),
        ):
            bounds[..., block.columns[name]] = margins[:, period_rows(grid, dim)[period]]
        return bounds


def lenient(grid: Grid) -> Grid:
    """The grid in which any call may go unmet, so that every one has an answer."""
    return replace(grid, value_of_lost_load=np.ones(len(grid.area)), relaxation=None)


def least_unmet(
    grid: Grid, standing: Standing, call: Array, period: Array
) -> tuple[Compiled, Array]:
    """The block, and by (case, column) the answers that leave least of these calls unmet."""
    block = call_block(compiled_grid(grid), grid := lenient(grid))
    block.program.cost[np.append(block.columns["short"], block.columns["surplus"])] = 1.0
    lower, upper = standing.bounds(grid, block, call, period)
    solver = ParametricLP(with_level_price(block), np.arange(lower.shape[1]), grid.typical_mw)
    return block, solver.solve(lower, upper)


def solve_with_calls(grid: Grid, solve: Callable[[Grid], Result]) -> Result:
    """Solve, and give calls slots, until the result can answer them all. Its cover then does."""
    while True:
        result = solve(grid)
        if not (grid.holds_options and grid.is_whole and grid.answers_calls):
            return result
        outcome = result.outcome
        is_partly_on = (outcome.on % 1 > 0).any()
        cleared = grid if is_partly_on else as_cleared(grid, outcome)
        if not (unmet_mw := _answer_the_rest(cleared, outcome)).any():
            return result
        calls = grid.calls.keeping_worst(unmet_mw, _ADDED_AT_ONCE)
        grid = replace(grid, given_calls=calls, pairs=outcome.pairs)


def with_rows_of(grid: Grid, outcome: Outcome) -> Grid:
    """The grid with the outages and the calls that an outcome of it was held to."""
    calls = outcome.cover.calls if outcome.cover else None
    return replace(grid, pairs=outcome.pairs, given_calls=calls)


def _answer_the_rest(grid: Grid, outcome: Outcome) -> Array:
    """Put in answers to the calls without a slot. Gives by (call, period) what they leave unmet."""
    assert outcome.cover
    call, period = np.nonzero(grid.calls.is_real & ~grid.calls.is_kept)
    unmet_mw = np.zeros(grid.calls.is_real.shape)
    if len(call):
        block, x = least_unmet(grid, Standing.of(grid, outcome), call, period)
        unmet_mw[call, period] = x @ block.program.cost
        x[:, block.program.cost > 0] = 0.0
        outcome.cover.put_answers(grid, block, call, period, x)
    return np.where(unmet_mw > 10 * NEGLIGIBLE * grid.typical_mw, unmet_mw, 0.0)
