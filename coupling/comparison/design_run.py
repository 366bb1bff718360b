"""One design in a comparison: it records each of its results, or why it has none."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from coupling.comparison.evaluation import Evaluation, Evaluator, real_time_figures
from coupling.comparison.figures import FigureTable
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.labelled import Array, or_else
from coupling.market.horizons import Horizons
from coupling.market.real_time import Scheduled
from coupling.market.session import Session
from coupling.model.horizon import State
from coupling.model.lost_load import with_lost_load
from coupling.model.real_time import DEFAULT_VALUE_OF_LOST_LOAD
from coupling.model.reserve import with_demand
from coupling.results.schedules import ScheduleArrays


def actual_grid(net: Grid, rows: Profiles, row: int, now: Any, schedule: ScheduleArrays) -> Grid:
    """One period with its actual load and wind: no reserve is left, and load may go unserved."""
    grid = replace(rows.grid_in_period(net, row, now, has_happened=True), **schedule)
    price = or_else(grid.value_of_lost_load, DEFAULT_VALUE_OF_LOST_LOAD)
    grid = with_demand(with_lost_load(grid, price))
    no_reserve = np.zeros(len(grid.area))
    return replace(grid, reserve="deliverable", required_reserve_mw=no_reserve, is_updated=True)


@dataclass(frozen=True)
class DesignRun:
    label: str
    evaluator: Evaluator
    table: FigureTable
    must_clear: bool  # its market's errors are raised, and not recorded
    has_rounds: bool  # or else one operator balances it in real time

    def clear_hour(self, row: int, grid: Grid, session: Session) -> Evaluation | None:
        try:
            evaluation = self.evaluator.on_forecast(grid, session)
        except CouplingError as error:
            self.fail(row, 1, error)
            return None
        self.table.record_evaluation(self.label, row, 1, evaluation)
        return evaluation

    def meet_actual(self, row: int, evaluation: Evaluation, actual: Grid) -> Array:
        """Redispatch for what really happened. Returns the units' last output, or NaN."""
        count = actual.period_count
        try:
            figures, outcome = self.evaluator.on_actual(evaluation, actual)
        except CouplingError as error:
            self.table.record_failure(self.label, row, count, error, "On what happened: ")
            return np.array(np.nan)
        self.table.record_figures(self.label, row, count, figures)
        return outcome.p_mw[~actual.is_lost_load].reshape(count, -1)[-1]

    def balance(
        self,
        horizons: Horizons,
        evaluation: Evaluation,
        rows: Profiles,
        fixed: range,
        states: tuple[State, State] | None = None,
    ) -> State | None:
        """Meet what happened in real time. Gives where that leaves the units, if it could."""
        scheduled = Scheduled(evaluation.grid, evaluation.final, rows, fixed[0])
        try:
            real_time = horizons.real_time(scheduled, len(fixed), states, not self.has_rounds)
        except CouplingError as error:
            self.table.record_failure(self.label, fixed[0], len(fixed), error, "In real time: ")
            return None
        figures = real_time_figures(evaluation, real_time.figures())
        self.table.record_figures(self.label, fixed[0], len(fixed), figures)
        return real_time.state

    def fail(self, row: int, count: int, error: CouplingError) -> None:
        if self.must_clear:
            raise error
        self.table.record_failure(self.label, row, count, error)
