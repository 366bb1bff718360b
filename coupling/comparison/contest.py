"""All designs on one market, on separate hours, or on the windows of a day."""

from __future__ import annotations

from dataclasses import dataclass, replace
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
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.horizons import Horizons, in_period
from coupling.market.session import Session, constrained
from coupling.mechanisms.choice import Method
from coupling.model.horizon import State
from coupling.model.settings import Settings
from coupling.results.schedules import schedule_of


@dataclass(frozen=True)
class Contest:
    """Its three ways each give a batch. With `is_strict`, the benchmark's errors are raised."""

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

    def one_market(self) -> xr.Dataset:
        sheet = Sheet(self.net, self.rules, 1, has_actual=False)
        with Session(self.net, self.method, threads=self.threads) as session:
            sheet.describe(0, grid := session.day_ahead(self.net, self.settings))
            for entrant in self.entrants(sheet):
                entrant.plan(0, 1, partial(Judge.on_the_forecast, grid=grid, session=session))
        return sheet.dataset(is_timed=False)

    def hours(self, rows: Profiles) -> xr.Dataset:
        """Each row is a market of its own."""
        sheet = Sheet(self.net, self.rules, len(rows.periods), rows.actual is not None)
        entrants = self.entrants(sheet)
        with Session(self.net, self.method, threads=self.threads) as session:
            for row, now in enumerate(rows.periods.time):
                try:
                    sheet.describe(row, grid := self._hour(session, rows, row))
                except CouplingError as error:
                    for entrant in entrants:
                        entrant.fail(row, 1, error)
                    continue
                real = rows.actual and as_it_happened(self.net, rows, row, now, schedule_of(grid))
                real = real and constrained(real, self.settings)
                clear = partial(Judge.on_the_forecast, grid=grid, session=session)
                for entrant in entrants:
                    if (verdict := entrant.plan(row, 1, clear)) and real:
                        entrant.realise(row, verdict, real)
        return sheet.dataset()

    def _hour(self, session: Session, rows: Profiles, row: int) -> Grid:
        """The grid of its intraday market."""
        settings, now = self.settings, rows.periods.time[row]
        early = constrained(in_period(self.net, settings, rows, row), settings)
        later = in_period(self.net, settings, rows, row, now) if rows.update else None
        if isinstance(earlier := settings.day_ahead, xr.Dataset) and "time" in earlier.dims:
            settings = replace(settings, day_ahead=earlier.reindex(time=[now]))
        return session.day_ahead(early, settings, later)

    def windows(self, stretch: Stretch, previous: xr.Dataset | None = None) -> xr.Dataset:
        """Each design carries its own output and charge. `previous` is the batch before."""
        has_actual, start = stretch.rows.actual is not None, stretch.spans[0].first
        sheet = Sheet(self.net, self.rules, stretch.size, has_actual, start)
        entrants, fresh = self.entrants(sheet), State.of(self.net)
        scheduled, *states = (
            carried_states(previous) if previous else [fresh] * (1 + 2 * len(entrants))
        )
        with Horizons(self.net, self.settings, self.method, threads=self.threads) as horizons:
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
