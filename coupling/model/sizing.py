"""The least room, and then the least options on the ties, that let a schedule answer its calls.

Room that is free could be of any size, and a call can often be answered in many ways. So once the
market has cleared, its schedule is fixed, and each period is solved with a slot for every call:

    minimise    sum(r_up + r_down) + _TIE_WEIGHT * sum(option_up + option_down)
    subject to  the rows of `call_rows.py`,  -option_down <= dflow <= option_up  on each tie.

No unit gets more room than has been paid for, and what the market leaves unmet stays so. The costs
and the prices therefore stand. By rounds, the objective has only the room.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows, split_periods
from coupling.labelled import Array
from coupling.model.call_rows import call_block, with_options
from coupling.model.calls import room_for
from coupling.model.compiled import Compiled, compiled_grid
from coupling.model.cover import Cover
from coupling.model.covering import Standing, lenient
from coupling.model.named import Families
from coupling.model.outcome import Outcome, area_costs
from coupling.solver.checked import Solver
from coupling.solver.program import NoSolution, Program
from coupling.tolerances import NEGLIGIBLE

_TIE_WEIGHT = 1e-3
_ROUNDING_PRICE = 100.0  # of a MW that is left unmet only because the schedule is not exact


def sizing_models(
    grid: Grid, physics: Compiled, standing: Standing, cover: Cover, rounding_mw: float = 0.0
) -> Iterator[tuple[Grid, Compiled]]:
    """Each period's grid, and its model for the least room. `physics` is any model of the grid.

    A schedule that is merged from areas may lack `rounding_mw` more at each node.
    """
    grid = replace(lenient(grid), given_calls=cover.calls.keeping_all())
    block = call_block(physics, grid)
    for period, (part, nodes) in enumerate(
        zip(split_periods(grid), period_rows(grid, "node"), strict=True)
    ):
        fixed = standing.in_period(grid, period)
        up_mw, down_mw = fixed.room_mw
        part = replace(
            part, activation_up_mw=up_mw, activation_down_mw=down_mw, room_fee=np.ones(len(up_mw))
        )
        model = with_options(_fixed_schedule(part, fixed), part, block)
        unmet_mw = cover.unmet_mw[:, nodes]
        for name, mw in (("short", unmet_mw.clip(0)), ("surplus", (-unmet_mw).clip(0))):
            columns, program = model.in_calls(name), model.program
            program.lower[columns] = mw
            program.upper[columns] = mw + rounding_mw * (program.upper[columns] > 0)
            program.cost[columns] = _ROUNDING_PRICE * bool(rounding_mw)
        yield part, model


def _fixed_schedule(grid: Grid, standing: Standing) -> Compiled:
    """A model with no rows, whose columns are the schedule's."""
    empty = np.zeros(0)
    model = Compiled(Program(sparse.csr_array((0, 0)), *[empty] * 6), Families(), Families())
    columns = {
        "p": standing.p_mw,
        "flow": standing.flow_mw,
        "interface_flow": standing.interface_mw,
    }
    for name, values in columns.items():
        model = model.with_free_columns(name, values, values)
    return model


def _with_tie_options(model: Compiled, grid: Grid) -> Compiled:
    changes = model.in_calls("flow")[:, grid.is_tie]  # (slot, tie)
    for name, sign in (("option_up", 1.0), ("option_down", -1.0)):
        model = model.with_free_columns(name, np.zeros(changes.shape[1]), np.inf)
        model.program.cost[model.columns[name]] = _TIE_WEIGHT
        options = model.selector_rows(np.tile(model.columns[name], len(changes)))
        model = model.with_rows(name, options - sign * model.selector_rows(changes), 0.0, np.inf)
    return model


def put_sized(cover: Cover, grid: Grid, period: int, model: Compiled, x: Array) -> None:
    """Take a solution of one period's model."""
    assert model.call_block
    calls, unmet_mw = np.arange(len(cover.p_mw)), cover.unmet_mw.copy()
    answers = x[model.columns["call"]].reshape(len(calls), -1)
    cover.put_answers(grid, model.call_block, calls, np.full(len(calls), period), answers)
    cover.unmet_mw[:] = unmet_mw


def size_centrally(grid: Grid, outcome: Outcome, mismatch_mw: float) -> bool:
    """Give a whole grid's outcome the least volumes. Says whether that worked in every period."""
    cover = outcome.cover
    assert cover
    if not cover.calls.is_real.any():
        return True
    standing, is_least = Standing.of(grid, outcome), True
    rounding_mw = NEGLIGIBLE * grid.typical_mw + mismatch_mw
    models = sizing_models(grid, compiled_grid(grid), standing, cover, rounding_mw)
    for period, (part, least_room) in enumerate(models):
        model = _with_tie_options(least_room, part)
        try:
            x = Solver(model.program.matrix, grid.typical_mw).solve(model.program).x
        except (NoSolution, SolverError):
            is_least = False
        else:
            put_sized(cover, grid, period, model, x)
    cover.room_mw[:] = room_for(grid, cover.p_mw)
    outcome.cost[:] = area_costs(grid, outcome)
    return is_least
