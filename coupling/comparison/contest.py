"""All designs on one market, on separate hours, or on the windows of a day."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import xarray as xr

from coupling.batch.days import DayAhead
from coupling.batch.rolling import carried_states, carrying
from coupling.batch.stretches import Stretch
from coupling.batch.windows import windows
from coupling.comparison.entrant import Entrant, as_it_happened
from coupling.comparison.figures import Sheet
from coupling.comparison.judging import Judge
from coupling.comparison.rules import Rules
from coupling.comparison.window import RollingDesign
from coupling.coordinator.choice import Method
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons
from coupling.market.preparing import constrained
from coupling.market.rounds import Hosting
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.schedules import schedule_of


@dataclass(frozen=True)
class Contest:
    """Its two ways each give a batch. With `is_strict`, the benchmark's errors are raised."""

    net: Grid
    settings: Settings
    method: Method
    rules: Rules
    threads: bool = True
    is_strict: bool = False

    def entrants(self, sheet: Sheet) -> list[Entrant]:
        """The benchmark, which is the last design, goes first."""
        return [
            Entrant(label, Judge(design, self.net, self.rules), sheet, self.is_strict and k == 0)
            for k, (label, design) in enumerate(reversed(self.rules.designs.items()))
        ]

    def _horizons(self) -> Horizons:
        return Horizons(self.net, self.settings, self.method, Hosting(threads=self.threads))

    def hours(self, rows: Profiles) -> xr.Dataset:
        """Each row is a market of its own. With no profiles there is one, and no dim of time."""
        sheet = Sheet(self.net, self.rules, len(rows.periods), rows.actual is not None)
        entrants, before = self.entrants(sheet), State.of(self.net)
        with self._horizons() as horizons:
            for row, now in enumerate(rows.periods.time):
                hour = rows.alone(row)
                try:
                    grid = horizons.intraday(hour, horizons.day_ahead(hour, before), before)
                except CouplingError as error:
                    for entrant in entrants:
                        entrant.fail(row, 1, error)
                    continue
                sheet.describe(row, grid)
                real = rows.actual and as_it_happened(self.net, rows, row, now, schedule_of(grid))
                real = real and constrained(real, self.settings)
                clear = partial(Judge.on_the_forecast, grid=grid, session=horizons.session(grid))
                for entrant in entrants:
                    if (verdict := entrant.plan(row, 1, clear)) and real:
                        entrant.realise(row, verdict, real)
        return sheet.dataset(is_timed=rows.match is not None)

    def windows(self, stretch: Stretch, previous: xr.Dataset | None = None) -> xr.Dataset:
        """Each design carries its own output and charge. `previous` is the batch before."""
        has_actual, start = stretch.rows.actual is not None, stretch.spans[0].first
        sheet = Sheet(self.net, self.rules, stretch.size, has_actual, start)
        entrants, fresh = self.entrants(sheet), State.of(self.net)
        scheduled, *states = (
            carried_states(previous) if previous else [fresh] * (1 + 2 * len(entrants))
        )
        with self._horizons() as horizons:
            day_ahead = DayAhead(self.net, horizons, stretch, scheduled)
            designs = [
                RollingDesign(self.net, horizons, *own)
                for own in zip(entrants, states[::2], states[1::2], strict=True)
            ]
            for window in windows(horizons, stretch, day_ahead):
                for row in filter(window.has_schedule, range(*window.span[:2])):
                    sheet.describe(row, window.grid_of(row))
                for design in designs:
                    design.play(window)
            scheduled = day_ahead.state_for_next_stretch()
        states = [state for design in designs for state in (design.planned, design.real)]
        return carrying(sheet.dataset(), [scheduled, *states])
