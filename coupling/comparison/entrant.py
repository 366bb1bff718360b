"""One design in a comparison: each of its results, or why it has none, goes on the sheet."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.comparison.figures import Sheet
from coupling.comparison.judging import Judge, Verdict
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import Array
from coupling.model.lost_load import with_lost_load
from coupling.model.reserve import with_demand
from coupling.results.schedules import Schedule

#: Per MWh: the price of load that really goes unserved, where the settings give none.
LAST_RESORT = 10_000.0


def as_it_happened(net: Grid, rows: Profiles, row: int, now: Any, schedule: Schedule) -> Grid:
    """One period with its actual load and wind: no reserve is left, and load may go unserved."""
    grid = replace(rows.applied(net, row, now, has_happened=True), **schedule)
    worth = np.where(np.isnan(grid.value_of_lost_load), LAST_RESORT, grid.value_of_lost_load)
    grid, nothing = with_demand(with_lost_load(grid, worth)), np.zeros(len(grid.area))
    return replace(grid, reserve="deliverable", required_reserve_mw=nothing, is_updated=True)


@dataclass(frozen=True)
class Entrant:
    label: str
    judge: Judge
    sheet: Sheet
    must_clear: bool  # or else its error is raised

    def plan(self, row: int, count: int, clear: Callable[[Judge], Verdict]) -> Verdict | None:
        try:
            verdict = clear(self.judge)
        except CouplingError as error:
            self.fail(row, count, error)
            return None
        self.sheet.enter(self.label, row, count, verdict)
        return verdict

    def realise(self, row: int, verdict: Verdict, real: Grid) -> Array:
        """Gives the last output of the net's own units, or NaN."""
        count = real.period_count
        try:
            figures, outcome = self.judge.on_what_happened(verdict, real)
        except CouplingError as error:
            self.sheet.fail(self.label, row, count, error, "On what happened: ")
            return np.array(np.nan)
        self.sheet.put(self.label, row, count, figures)
        return outcome.p_mw[~real.is_lost_load].reshape(count, -1)[-1]

    def fail(self, row: int, count: int, error: CouplingError) -> None:
        if self.must_clear:
            raise error
        self.sheet.fail(self.label, row, count, error)
