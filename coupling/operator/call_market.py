"""A market in which an area's schedule stands, and only its answers to calls are open.

Its *parts* take the place of periods, and nothing links them. A part is one call in one period, or
all calls of a period with the room that they need. Its boundary is what those calls change.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.compiled import Compiled
from coupling.operator.area_model import AreaModel, called_columns
from coupling.operator.market import BY_ENTRY, Layout, Response
from coupling.operator.offering import Moves
from coupling.protocol.boundary import entries_by_period
from coupling.protocol.terms import Terms
from coupling.solver.dense import DenseQP
from coupling.solver.program import Program


class PartModel(AreaModel):
    """One matrix for all parts, whose `program` is swapped. `grid` is that of the first period."""

    floats = False  # the block's angles do so already

    def __init__(self, grid: Grid, model: Compiled) -> None:
        super().__init__(grid, model)
        if model.call_block:
            self.boundary_columns = np.hstack(list(map(np.ravel, called_columns(model, grid))))

    def _dense(self, terms: Terms, damping: float) -> DenseQP | None:
        """With all calls at once, too many limits bind for the dense method."""
        return None if self.compiled.call_block else super()._dense(terms, damping)

    def _compiled_for(self, grid: Grid) -> Compiled:
        return self._built

    def program_on(self, terms: Terms) -> Program:
        """Only the area knows how much room its schedule has left on a tie."""
        own = (bound[self.boundary_columns] for bound in (self.program.lower, self.program.upper))
        lower, upper = np.clip([terms.lower, terms.upper], *own)
        return super().program_on(replace(terms, lower=lower, upper=upper))


@dataclass(frozen=True)
class _Part:
    """A `PeriodMarket`."""

    program: Program
    boundary_columns: Array

    def boundary(self, x: Array) -> Array:
        return np.take(x, self.boundary_columns, axis=-1)

    def cost(self, x: Array) -> Array:
        return self.program.objective(x)

    def packed(self, x: Array) -> sparse.csr_array:
        return sparse.csr_array(x)

    def unpacked(self, packed: Array) -> Array:
        return packed


class CallMarket:
    """A `Bidding` market. Its schedule has the solution of each part in turn."""

    linking = None

    def __init__(self, grid: Grid, models: list[PartModel], programs: list[Program]) -> None:
        self.grid, self._models, first = grid, models, models[0]
        self.periods = [_Part(program, first.boundary_columns) for program in programs]
        self._answers: dict[int, Array] = {}  # by part
        ties, subtotals = len(first.groups), len(first.grid.subtotal)
        copies = len(programs) * len(first.boundary_columns) // max(2 * ties + subtotals, 1)
        numbered = first.groups + len(first.grid.node) * np.arange(copies)[:, None]
        self.groups = np.where(first.groups < 0, -1, numbered).ravel()
        counts = [copies * ties, copies * ties, copies * subtotals]
        by_entry = np.pad(self.groups, (counts[0], counts[2]), constant_values=-1)
        self.layout = Layout(entries_by_period(counts, len(programs)), by_entry)

    def _part_on(self, part: int, terms: Terms) -> tuple[PartModel, Terms]:
        model, entries = self._models[part], self.layout.entries[part]
        model.program = self.periods[part].program
        return model, replace(terms, **{name: getattr(terms, name)[entries] for name in BY_ENTRY})

    def solve(self, terms: Terms) -> Response | None:
        """Where no solver is accurate enough, a part keeps its last answer, as that is feasible."""
        for part in range(len(self.periods)):
            model, part_terms = self._part_on(part, terms)
            with suppress(SolverError):
                if solution := model.solve(part_terms):
                    self._answers[part] = solution.x
            if part not in self._answers:
                return None
        return Response(np.concatenate(list(self._answers.values())), np.zeros(0))

    def probe(self, terms: Terms, moves: Moves) -> tuple[Response | None, list[Array]]:
        by_part: list[Array] = []
        for part in range(len(self.periods)):
            model, part_terms = self._part_on(part, terms)
            with suppress(SolverError):
                by_part += filter(len, [model.probe(part_terms, moves(part))[1]])
            if len(by_part) <= part:
                return None, []
        return Response(np.concatenate([x[0] for x in by_part]), np.zeros(0)), by_part

    def by_period(self, schedule: Array) -> list[Array]:
        return np.split(schedule, len(self.periods))

    def join_periods(self, by_period: list[Array], link_values: Array | None) -> Array:
        return np.concatenate(by_period)

    def boundary(self, schedule: Array) -> Array:
        boundary = np.zeros(self.layout.entries.size)
        boundary[self.layout.entries] = self.periods[0].boundary(np.array(self.by_period(schedule)))
        return boundary

    def cost(self, schedule: Array) -> float:
        parts = zip(self.periods, self.by_period(schedule), strict=True)
        return float(sum(part.cost(x) for part, x in parts))

    def prices(self, duals: Array) -> tuple[Array, float]:
        return np.zeros(0), np.nan
