"""Running all the designs on one batch: one market, separate hours, or the windows of a day."""

from __future__ import annotations

from dataclasses import dataclass

import xarray as xr

from coupling.batch.days import DayAhead
from coupling.batch.rolling import carried_states, with_carried_states
from coupling.batch.stretches import Stretch
from coupling.batch.windows import windows
from coupling.comparison.design_run import DesignRun, actual_grid
from coupling.comparison.evaluation import Evaluator
from coupling.comparison.figures import FigureTable
from coupling.comparison.nodal import Coupled
from coupling.comparison.rolling import RollingDesign
from coupling.comparison.rules import Rules
from coupling.coordinator.choice import Method
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons
from coupling.market.hosting import Hosting
from coupling.market.preparing import constrained
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.schedules import schedule_of


@dataclass(frozen=True)
class Comparison:
    """All that is needed to clear a batch, here or on a cluster."""

    net: Grid
    settings: Settings
    method: Method
    rules: Rules
    uses_helpers: bool = True
    benchmark_must_clear: bool = False  # its errors are raised, and not recorded as a status

    def clear_hours(self, rows: Profiles) -> xr.Dataset:
        """Each row is a market of its own. With no profiles there is one, and no dim of time."""
        table = FigureTable(self.net, self.rules, len(rows.periods), rows.actual is not None)
        runs, before = self._design_runs(table), State.of(self.net)
        with self._horizons() as horizons:
            for row, now in enumerate(rows.periods.time):
                hour = rows.alone(row)
                try:
                    grid = horizons.intraday(hour, horizons.day_ahead(hour, before), before)
                except CouplingError as error:
                    for run in runs:
                        run.fail(row, 1, error)
                    continue
                table.record_common(row, grid)
                actual = None
                if rows.actual and not self.rules.has_real_time:
                    actual = actual_grid(self.net, rows, row, now, schedule_of(grid))
                    actual = constrained(actual, self.settings)
                session = horizons.session(grid)
                for run in runs:
                    if (evaluation := run.clear_hour(row, grid, session)) and actual:
                        run.meet_actual(row, evaluation, actual)
                    elif evaluation and rows.actual:
                        run.balance(horizons, evaluation, rows, range(row, row + 1))
        return table.dataset(is_timed=rows.match is not None)

    def clear_windows(self, stretch: Stretch, previous: xr.Dataset | None = None) -> xr.Dataset:
        """Each design carries its own output and charge. `previous` is the batch before.

        A batch hands on the day-ahead state, and then a planned and an actual one for each design.
        """
        has_actual, first_row = stretch.rows.actual is not None, stretch.spans[0].first
        table = FigureTable(self.net, self.rules, stretch.size, has_actual, first_row)
        runs = self._design_runs(table)
        day_ahead_state, *states = (
            carried_states(previous) if previous else [State.of(self.net)] * (1 + 2 * len(runs))
        )
        with self._horizons() as horizons:
            day_ahead = DayAhead(self.net, horizons, stretch, day_ahead_state)
            designs = [
                RollingDesign(self.net, horizons, run, planned, actual, self.rules.has_real_time)
                for run, planned, actual in zip(runs, states[::2], states[1::2], strict=True)
            ]
            for window in windows(horizons, stretch, day_ahead):
                for row in filter(window.has_schedule, range(window.span.first, window.span.fixed)):
                    table.record_common(row, window.grid_of(row))
                for design in designs:
                    design.advance(window)
            day_ahead_state = day_ahead.state_for_next_stretch()
        states = [state for design in designs for state in (design.planned, design.actual)]
        return with_carried_states(table.dataset(), [day_ahead_state, *states])

    def _design_runs(self, table: FigureTable) -> list[DesignRun]:
        """In reverse order, so that the benchmark, which is the last design, goes first."""
        return [
            DesignRun(
                label,
                Evaluator(design, self.net, self.rules),
                table,
                must_clear=self.benchmark_must_clear and k == 0,
                has_rounds=isinstance(design, Coupled),
            )
            for k, (label, design) in enumerate(reversed(self.rules.designs.items()))
        ]

    def _horizons(self) -> Horizons:
        return Horizons(
            self.net, self.settings, self.method, Hosting(uses_helpers=self.uses_helpers)
        )
