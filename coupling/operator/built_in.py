"""The chance-constrained market of an area, over all of its periods.

To respond to some terms, it solves all periods at once. To make offers, it then probes each period
by itself, with the link rows replaced by their duals (a Lagrangian relaxation). A probe also moves
the quantities that a binding link row holds. The duals tend to overshoot from round to round, so
further probes lie along their last change.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.grid.periods import split_periods
from coupling.labelled import Array, typical
from coupling.model.call_rows import OPTION_FAMILIES
from coupling.model.named import Families
from coupling.model.outcome import Outcome, outcome, prices
from coupling.operator.area_model import Anchor, AreaModel
from coupling.operator.market import BY_ENTRY, Response, area_entries
from coupling.operator.offering import Linking, Moves
from coupling.protocol.rounds import LinkVariables
from coupling.protocol.terms import Terms
from coupling.solver.program import Solution
from coupling.tolerances import NEGLIGIBLE

#: The families that `Compiled.for_market` adds to those that are built in.
_PER_MARKET = (
    *("added", "relayed", "relay", "security", "security_min", "short", "surplus", "cap"),
    *OPTION_FAMILIES,
)
_ALONG_LAST_CHANGE = (-0.75, -0.5, -0.3, -0.15, 0.25, 0.5, 1.0)  # multiples of the last change


class BuiltInMarket:
    """An `AreaMarket`. Its schedule is the solution of its model."""

    def __init__(self, model: AreaModel) -> None:
        self.model, self.groups = model, model.groups
        self._period_models: list[AreaModel] = []
        self._last_targets: tuple[Array, Array] | None = None

    @property
    def grid(self) -> Grid:
        return self.model.grid

    def update(self, grid: Grid) -> None:
        self.model.update(grid)
        self._last_targets = None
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

    def join_periods(self, by_period: list[Array], link_values: Array | None) -> Array:
        schedule = np.zeros(len(self.model.program.cost))
        schedule[self._columns] = by_period
        if self.linking:
            schedule[self.model.compiled.columns["added"]] = link_values
        return schedule

    @cached_property
    def _entries(self) -> Array:
        return area_entries(self.grid)

    @cached_property
    def _columns(self) -> Array:
        """(period, column). A lone period has the variables of its links too."""
        if (count := self.grid.period_count) == 1:
            return np.arange(len(self.model.program.cost))[None]
        families = (
            family for name, family in self.model.compiled.columns.items() if name != "added"
        )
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
                families = (
                    self._period_families(of_whole, period)
                    for of_whole in (whole.columns, whole.rows)
                )
                models.append(AreaModel(grid, whole.part(*families)))
            columns = self._columns[period]  # users' costs are part of the whole model's
            costs = {name: getattr(whole.program, name)[columns] for name in ("cost", "curvature")}
            models[period].program = replace(models[period].program, **costs)
        return models

    def _period_families(self, families: Families, period: int) -> Families:
        count = self.grid.period_count
        return Families(
            {
                name: family.reshape(count, len(family) // count)[period]
                for name, family in families.items()
                if name not in _PER_MARKET
            }
        )

    @cached_property
    def linking(self) -> Linking | None:
        """Each row is scaled so that its largest factor is 1."""
        if self.grid.period_count == 1:
            return None
        program, added = self.model.program, self.model.compiled.columns["added"]
        rows = self.model.compiled.link_rows
        rows = rows[(np.isfinite(program.row_lower) | np.isfinite(program.row_upper))[rows]]
        row_scale = abs(program.matrix[rows]).max(axis=1).toarray() if len(rows) else np.ones(0)
        row_scale[row_scale == 0] = 1.0
        matrix = (sparse.diags_array(1 / row_scale) @ program.matrix[rows]).tocsc()
        self._link_rows, self._link_scales, self._link_matrix = rows, row_scale, matrix
        period = [
            extension.period[len(extension.period) - len(extension.lower) :]
            for extension in self.grid.extensions
        ]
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
            by_period,
            program.row_lower[rows] / row_scale,
            program.row_upper[rows] / row_scale,
            variables,
        )

    def probe(self, terms: Terms, moves: Moves) -> tuple[Response | None, list[Array]]:
        if self.linking is None:  # so the response is a probe too, and needn't be exact
            centre, schedules = self.model.probe(terms, moves(0))
            return _response(centre), [schedules]
        if (response := self.solve(terms)) is None:
            return None, []
        x = response.schedule
        charge, is_bound = self._link_charges(self.linking, terms, response)
        changes, by_period = self._target_changes(terms, x, charge), []
        for period, (model, columns) in enumerate(zip(self.periods, self._columns, strict=True)):
            anchor = Anchor(x[columns], charge[columns], np.flatnonzero(is_bound[columns]))
            entries, steps = self._entries[period], moves(period, len(anchor.columns))
            if changes and len(anchor.columns) and len(steps):
                by_entry, by_column = changes
                last_change = np.append(by_entry[entries], by_column[columns[anchor.columns]])
                steps = np.vstack([steps, np.outer(_ALONG_LAST_CHANGE, last_change)])
                moves.count += len(_ALONG_LAST_CHANGE)
            schedules = anchor.x[None]
            if len(steps):
                of_period = {name: getattr(terms, name)[entries] for name in BY_ENTRY}
                with suppress(SolverError):
                    _, probed = model.probe(replace(terms, **of_period), steps, anchor)
                    schedules = np.vstack([anchor.x, probed])
            by_period.append(schedules)
        return response, by_period

    def _link_charges(
        self, links: Linking, terms: Terms, response: Response
    ) -> tuple[Array, Array]:
        """By column: what the links' duals add to its cost, and whether a binding link holds it."""
        matrix, program = self._link_matrix, self.model.program
        dual = response.duals[self._link_rows] * self._link_scales
        level = matrix @ response.schedule
        room = np.minimum(level - links.lower, links.upper - level)
        has_price = np.abs(dual) > 1e-5 * typical(terms.price)
        binds = (room <= NEGLIGIBLE * self.grid.typical_mw) | has_price
        return -dual @ matrix, (binds @ abs(matrix) > 0) & (program.lower < program.upper)

    def _target_changes(self, terms: Terms, x: Array, charge: Array) -> tuple[Array, Array] | None:
        """How the targets have moved since the last probe, by entry and by column.

        Under a penalty, a price acts like a move of the target by price / penalty. So the terms'
        prices and the links' charges are counted as such moves.
        """
        last, self._last_targets = self._last_targets, None
        if not (terms.penalty.size and terms.penalty.all()):
            return None
        inverse_penalty = np.zeros(len(x))
        inverse_penalty[self._columns] = 1 / terms.penalty[self._entries].max(axis=1, keepdims=True)
        self._last_targets = targets = (
            terms.target + terms.price / terms.penalty,
            x - charge * inverse_penalty,
        )
        return last and (targets[0] - last[0], targets[1] - last[1])


def _response(solution: Solution | None) -> Response | None:
    if solution is None:
        return None
    return Response(solution.x, np.append(solution.row_dual, solution.column_dual), solution.gap)
