"""One design's way through the rolling windows, with its own output and charge."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from coupling.batch.windows import FixedRows, Player, Window
from coupling.comparison.entrant import Entrant, as_it_happened
from coupling.comparison.judging import Verdict
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.market.horizons import Horizons
from coupling.model.horizon import State
from coupling.model.outcome import Outcome
from coupling.results.schedules import schedule_of


@dataclass
class RollingDesign:
    """`planned` is where its markets have left things, and `real` where they really are."""

    net: Grid
    horizons: Horizons
    entrant: Entrant
    planned: State
    real: State

    def play(self, window: Window) -> None:
        for step in window.play(Player(self._clear), self.planned):
            row, count, self.planned = step.rows[0], len(step.rows), step.after
            if isinstance(step.result, CouplingError):
                self.entrant.fail(row, count, step.result)
                self.real = self.real.idle()
                continue
            self.entrant.sheet.enter(self.entrant.label, row, count, step.result, step.remarks)
            p_mw = np.full(len(self.net.unit), np.nan)
            if window.rows.actual:
                real = self._as_it_happened(window, step)
                p_mw[~self.net.is_lost_load] = self.entrant.realise(row, step.result, real)
            self.real = State(p_mw, step.after.energy_mwh)

    def _clear(self, grid: Grid) -> tuple[Outcome, Verdict]:
        verdict = self.entrant.judge.on_the_forecast(grid, self.horizons.session(grid))
        return verdict.final, verdict

    def _as_it_happened(self, window: Window, step: FixedRows[Verdict]) -> Grid:
        """A store starts as planned, and ends no emptier than planned."""
        *earlier, last = (
            as_it_happened(self.net, window.rows, row, window.now, schedule_of(window.grid_of(row)))
            for row in step.rows
        )

        def padded(by_unit: Array) -> Array:
            unserved = np.full(last.is_lost_load.sum(), np.nan)
            return np.append(by_unit[~self.net.is_lost_load], unserved)

        last = replace(last, day_ahead_energy_mwh=padded(step.after.energy_mwh))
        before = State(padded(self.real.p_mw), padded(step.before.energy_mwh))
        return self.horizons.joined([*earlier, last], window.rows.periods[step.rows[0] :], before)
