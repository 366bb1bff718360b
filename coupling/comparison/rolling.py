"""One design's way through the rolling windows, with its own output and charge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coupling.batch.windows import ClearingRule, FixedRows, Window
from coupling.comparison.design_run import DesignRun, actual_grid
from coupling.comparison.evaluation import Evaluation
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.horizons import Horizons
from coupling.model.horizon import State
from coupling.model.outcome import Outcome
from coupling.results.schedules import schedule_of


@dataclass
class RollingDesign:
    net: Grid
    horizons: Horizons
    run: DesignRun
    planned: State  # where its markets have left the units and stores
    actual: State  # where they really are
    has_real_time: bool

    def advance(self, window: Window) -> None:
        """Clear the window, record the rows that it fixes, and move both states past them."""
        run = self.run
        for fixed in window.clear(ClearingRule(self._clear), self.planned):
            row, count = fixed.rows[0], len(fixed.rows)
            self.planned = fixed.after
            if isinstance(fixed.result, CouplingError):
                run.fail(row, count, fixed.result)
                self.actual = self.actual.with_free_output()
                continue
            run.table.record_evaluation(run.label, row, count, fixed.result, fixed.remarks)
            if self.has_real_time:
                states = self.actual, fixed.before
                after = run.balance(self.horizons, fixed.result, window.rows, fixed.rows, states)
                self.actual = after or self.actual.with_free_output()
                continue
            p_mw = np.full(len(self.net.unit), np.nan)
            if window.rows.actual:
                actual = self._actual_market(window, fixed)
                p_mw[~self.net.is_lost_load] = run.meet_actual(row, fixed.result, actual)
            self.actual = State(p_mw, fixed.after.energy_mwh)

    def _clear(self, grid: Grid) -> tuple[Outcome, Evaluation]:
        evaluation = self.run.evaluator.on_forecast(grid, self.horizons.session(grid))
        return evaluation.final, evaluation

    def _actual_market(self, window: Window, fixed: FixedRows[Evaluation]) -> Grid:
        """The fixed rows as they happened. A store starts as planned, and ends no emptier."""
        *earlier, last = (
            actual_grid(self.net, window.rows, row, window.now, schedule_of(window.grid_of(row)))
            for row in fixed.rows
        )

        def padded(by_unit: Array) -> Array:
            """With NaN for the actual grid's units of lost load, in place of the net's."""
            unserved = np.full(last.is_lost_load.sum(), np.nan)
            return np.append(by_unit[~self.net.is_lost_load], unserved)

        last = replace(last, day_ahead_energy_mwh=padded(fixed.after.energy_mwh))
        on_h = fixed.before.on_h + np.zeros(len(self.net.unit))
        before = State(padded(self.actual.p_mw), padded(fixed.before.energy_mwh), padded(on_h))
        return self.horizons.joined([*earlier, last], window.rows.periods[fixed.rows[0] :], before)
