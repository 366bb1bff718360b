"""The chance-constrained market of an area, over all of its periods.

It solves them at once for the terms. To make offers it then probes each period by itself. Those
probes pay the duals of the links between periods, and also move the quantities whose links bind.
The duals tend to overshoot, so further probes lie along their last change.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import split_periods
from coupling.labelled import Array, typical
from coupling.model.compiled import Families
from coupling.model.outcome import Outcome, outcome, prices
from coupling.operator.area_model import Anchor, AreaModel
from coupling.operator.market import BY_ENTRY, Response, own_entries
from coupling.operator.offering import Linking, Moves
from coupling.protocol.rounds import LinkVariables
from coupling.protocol.terms import Terms
from coupling.solver.program import Solution
from coupling.tolerances import NEGLIGIBLE

#: The families that `Compiled.for_market` adds to those that are built in.
_POSED = ("added", "relayed", "relay", "security", "security_min", "short", "surplus")
_RETRACED = (-0.75, -0.5, -0.3, -0.15, 0.25, 0.5, 1.0)  # multiples of the last change


class BuiltInMarket:
    """An `AreaMarket`. Its schedule is the solution of its model."""

    def __init__(self, model: AreaModel) -> None:
        self.model, self.groups = model, model.groups
        self._period_models: list[AreaModel] = []
        self._last_aims: tuple[Array, Array] | None = None

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def update(self, grid: Grid) -> None:
        self.model.update(grid)
        self._last_aims = None
        for name in ("periods", "linking", "_columns", "_entries"):
            vars(self).pop(name, None)

    def solve(self, terms: Terms) -> Response | None:
        return _response(self.model.solve(terms))

    def boundary(self, schedule: Array) -> Array:
        return self.model.boundary(schedule)

    def cost(self, schedule: Array) -> float:
        return float(self.model.cost(schedule))

    def prices(self, duals: Array) -> tuple[Array, float]:
        price, reliability = prices(self.model.compiled, self.grid, duals)
        return price, float(reliability[0])

    def outcome(self, schedule: Array, duals: Array) -> Outcome:
        rows = len(self.model.program.row_lower)
        return outcome(
            self.model.compiled, self.grid, Solution(schedule, duals[:rows], duals[rows:])
        )

    def by_period(self, schedule: Array) -> list[Array]:
        return list(schedule[self._columns])

    def joined(self, by_period: list[Array], link_values: Array | None) -> Array:
        schedule = np.zeros(len(self.model.program.cost))
        schedule[self._columns] = by_period
        if self.linking:
            schedule[self.model.compiled.columns["added"]] = link_values
        return schedule

    @cached_property
    def _entries(self) -> Array:
        return own_entries(self.grid)

    @cached_property
    def _columns(self) -> Array:
        """(period, column). A lone period has the variables of its links too."""
        if (count := self.grid.period_count) == 1:
            return np.arange(len(self.model.program.cost))[None]
        families = (v for name, v in self.model.compiled.columns.items() if name != "added")
        return np.hstack([columns.reshape(count, len(columns) // count) for columns in families])

    @cached_property
    def periods(self) -> list[AreaModel]:
        if self.grid.period_count == 1:
            return [self.model]
        whole, models = self.model.compiled, self._period_models
        for period, grid in enumerate(split_periods(self.grid)):
            if period < len(models):
                models[period].update(grid)
            else:
                families = (self._of_period(f, period) for f in (whole.columns, whole.rows))
                models.append(AreaModel(grid, whole.part(*families)))
            columns = self._columns[period]  # users' costs are part of the whole model's
            costs = {name: getattr(whole.program, name)[columns] for name in ("cost", "curvature")}
            models[period].program = replace(models[period].program, **costs)
        return models

    def _of_period(self, families: Families, period: int) -> Families:
        count = self.grid.period_count
        return Families(
            {k: np.split(v, count)[period] for k, v in families.items() if k not in _POSED}
        )

    @cached_property
    def linking(self) -> Linking | None:
        """Each row is scaled so that its largest factor is 1."""
        if self.grid.period_count == 1:
            return None
        program, added = self.model.program, self.model.compiled.columns["added"]
        rows = self.model.compiled.rows["added"]
        rows = rows[(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))[rows]]
        size = abs(program.matrix[rows]).max(axis=1).toarray() if len(rows) else np.ones(0)
        size[size == 0] = 1.0
        matrix = (sparse.diags_array(1 / size) @ program.matrix[rows]).tocsc()
        self._link_rows, self._link_sizes, self._link_matrix = rows, size, matrix
        period = [e.period[len(e.period) - len(e.lower) :] for e in self.grid.extensions]
        variables = LinkVariables(
            matrix=matrix[:, added].tocsr(),
            lower=program.lower[added],
            upper=program.upper[added],
            cost=program.cost[added],
            curvature=program.curvature[added],
            period=np.concatenate([np.zeros(0, int), *period]),
        )
        by_period = [matrix[:, columns].tocsr() for columns in self._columns]
        return Linking(
            by_period, program.row_lower[rows] / size, program.row_upper[rows] / size, variables
        )

    def probe(
        self, terms: Terms, moves: Moves, tick: Callable[[], None]
    ) -> tuple[Response | None, list[Array]]:
        if self.linking is None:  # so the response is a probe too, and needn't be exact
            middle, schedules = self.model.probe(terms, moves(0), tick)
            return _response(middle), [schedules]
        if (response := self.solve(terms)) is None:
            return None, []
        x, (charge, is_bound) = response.schedule, self._link_charges(self.linking, terms, response)
        changes, by_period = self._changes(terms, x, charge), []
        for period, (model, columns) in enumerate(zip(self.periods, self._columns, strict=True)):
            anchor = Anchor(x[columns], charge[columns], np.flatnonzero(is_bound[columns]))
            entries, steps = self._entries[period], moves(period, len(anchor.columns))
            if changes and len(anchor.columns) and len(steps):
                last = np.append(changes[0][entries], changes[1][columns[anchor.columns]])
                steps = np.vstack([steps, np.outer(_RETRACED, last)])
                moves.count += len(_RETRACED)
            schedules = anchor.x[None]
            if len(steps):
                period_terms = replace(terms, **{k: getattr(terms, k)[entries] for k in BY_ENTRY})
                with suppress(SolverError):
                    schedules = np.vstack(
                        [anchor.x, model.probe(period_terms, steps, tick, anchor)[1]]
                    )
            by_period.append(schedules)
        return response, by_period

    def _link_charges(
        self, links: Linking, terms: Terms, response: Response
    ) -> tuple[Array, Array]:
        """By column: what the links' duals add to its cost, and whether a binding link holds it."""
        matrix, program = self._link_matrix, self.model.program
        dual, level = response.duals[self._link_rows] * self._link_sizes, matrix @ response.schedule
        room = np.minimum(level - links.lower, links.upper - level)
        binds = (room <= NEGLIGIBLE * self.grid.typical_mw) | (
            np.abs(dual) > 1e-5 * typical(terms.price)
        )
        return -dual @ matrix, (binds @ abs(matrix) > 0) & (program.lower < program.upper)

    def _changes(self, terms: Terms, x: Array, charge: Array) -> tuple[Array, Array] | None:
        """Since the last probe, by entry and by column: of the targets, with prices as moves."""
        last, self._last_aims = self._last_aims, None
        if not (terms.penalty.size and terms.penalty.all()):
            return None
        pull = np.zeros(len(x))
        pull[self._columns] = 1 / terms.penalty[self._entries].max(axis=1, keepdims=True)
        self._last_aims = aims = terms.target + terms.price / terms.penalty, x - charge * pull
        return last and (aims[0] - last[0], aims[1] - last[1])


def _response(found: Solution | None) -> Response | None:
    if found is None:
        return None
    return Response(found.x, np.append(found.row_dual, found.column_dual), found.gap)
