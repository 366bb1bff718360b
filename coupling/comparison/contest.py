"""All designs on one market, on separate hours, or on the windows of a day."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from coupling.batch.rolling import CARRIED, Stretch, after, day_ahead_markets, idle
from coupling.comparison.figures import Sheet
from coupling.comparison.judging import Judge, Verdict
from coupling.comparison.rules import Rules
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.grid.profiles import Profiles
from coupling.labelled import Array
from coupling.market.horizons import Horizons, in_period
from coupling.market.session import Session, constrained
from coupling.mechanisms.choice import Method
from coupling.model.horizon import State, linked
from coupling.model.lost_load import with_lost_load
from coupling.model.reserve import with_demand
from coupling.model.settings import Settings
from coupling.model.stored import link_values
from coupling.results.schedules import schedule_of

#: Per MWh: the price of load that really goes unserved, where the settings give none.
LAST_RESORT = 10_000.0


@dataclass(frozen=True)
class Contest:
    """Each of its methods gives a batch. With `is_strict`, the benchmark's errors are raised."""

    net: Grid
    settings: Settings
    method: Method
    rules: Rules
    threads: bool = True
    is_strict: bool = False

    def judges(self) -> dict[str, Judge]:
        """The benchmark, which is the last design, goes first."""
        designs = reversed(self.rules.designs.items())
        return {label: Judge(design, self.net, self.rules) for label, design in designs}

    def one_market(self) -> xr.Dataset:
        sheet = Sheet(self.net, self.rules, 1, has_actual=False)
        with Session(self.net, self.method, threads=self.threads) as session:
            grid = session.day_ahead(self.net, self.settings)
            sheet.describe(0, grid)
            for label, judge in self.judges().items():
                self._enter(sheet, label, 0, 1, partial(judge.on_the_forecast, grid, session))
        return sheet.dataset(is_timed=False)

    def hours(self, rows: Profiles) -> xr.Dataset:
        """Each row is a market of its own."""
        sheet = Sheet(self.net, self.rules, len(rows.periods), rows.actual is not None)
        judges, settings = self.judges(), self.settings
        with Session(self.net, self.method, threads=self.threads) as session:
            for row, now in enumerate(rows.periods.time):
                early = constrained(in_period(self.net, settings, rows, row), settings)
                later = in_period(self.net, settings, rows, row, now) if rows.update else None
                earlier: Any = settings.day_ahead
                earlier = (
                    earlier.reindex(time=[now])
                    if "time" in getattr(earlier, "dims", ())
                    else earlier
                )
                try:
                    grid = session.day_ahead(early, replace(settings, day_ahead=earlier), later)
                except CouplingError as error:
                    self._fail(sheet, list(judges), row, 1, error)
                    continue
                sheet.describe(row, grid)
                real = rows.actual and constrained(
                    self._real(rows, row, now, schedule_of(grid)), settings
                )
                for label, judge in judges.items():
                    verdict = self._enter(
                        sheet, label, row, 1, partial(judge.on_the_forecast, grid, session)
                    )
                    if verdict and real:
                        self._realise(sheet, label, row, judge, verdict, real)
        return sheet.dataset()

    def windows(self, stretch: Stretch, previous: xr.Dataset | None = None) -> xr.Dataset:
        """Each design carries its own output and charge. `previous` is the batch before."""
        judges, start = self.judges(), stretch.windows[0][0]
        sheet = Sheet(self.net, self.rules, stretch.size, stretch.rows.actual is not None, start)
        states = [State.of(self.net)] * (1 + 2 * len(judges))  # day-ahead, then planned and real
        if previous is not None:
            states = [State(*own) for own in previous[CARRIED].values]
        with Horizons(self.net, self.settings, self.method, threads=self.threads) as horizons:
            schedules, day_starts = day_ahead_markets(horizons, stretch, states[0])
            for first, fixed, end in stretch.windows:
                while first < fixed:
                    is_void = [isinstance(own, CouplingError) for own in schedules[first:end]]
                    count = [*is_void, True].index(True)
                    if count:
                        rows, kept = stretch.rows.part(first, count), min(count, fixed - first)
                        window = _Window(
                            self, horizons, sheet, rows, schedules[first:], first, kept
                        )
                        for k, (label, judge) in enumerate(judges.items()):
                            own = slice(1 + 2 * k, 3 + 2 * k)
                            states[own] = window.played(label, judge, *states[own])
                    else:
                        self._fail(sheet, list(judges), first, 1, schedules[first])
                        states = list(map(idle, states))
                    first += count or 1
        states[0] = day_starts[np.searchsorted(stretch.days, fixed, side="right") - 1]
        carried = np.array([[own.p_mw, own.energy_mwh] for own in states])
        return sheet.dataset().assign({CARRIED: (("market", "quantity", "any_unit"), carried)})

    def _real(self, rows: Profiles, row: int, now: Any, schedule: dict[str, Any]) -> Grid:
        """One period as it turned out: with no reserve, and with load that may go unserved."""
        grid = replace(rows.applied(self.net, row, now, has_happened=True), **schedule)
        worth = np.where(np.isnan(grid.value_of_lost_load), LAST_RESORT, grid.value_of_lost_load)
        nothing = np.zeros(len(grid.area))
        grid = with_demand(with_lost_load(grid, worth))
        return replace(grid, reserve="deliverable", required_reserve_mw=nothing, is_updated=True)

    def _enter(
        self, sheet: Sheet, label: str, row: int, count: int, clear: Callable[[], Verdict]
    ) -> Verdict | None:
        try:
            verdict = clear()
        except CouplingError as error:
            self._fail(sheet, [label], row, count, error)
            return None
        sheet.enter(label, row, count, verdict)
        return verdict

    def _realise(
        self, sheet: Sheet, label: str, row: int, judge: Judge, verdict: Verdict, real: Grid
    ) -> Array:
        """Gives the own units' last output, or NaN."""
        try:
            figures, outcome = judge.on_what_happened(verdict, real)
        except CouplingError as error:
            sheet.fail(label, row, real.period_count, error, "On what happened: ")
            return np.array(np.nan)
        sheet.put(label, row, real.period_count, figures)
        return outcome.p_mw[~real.is_lost_load].reshape(real.period_count, -1)[-1]

    def _fail(self, sheet: Sheet, labels: list[str], row: int, count: int, error: Any) -> None:
        if self.is_strict and list(self.rules.designs)[-1] in labels:
            raise error
        for label in labels:
            sheet.fail(label, row, count, error)


@dataclass
class _Window:
    """The rows of one intraday market, of which it fixes the first few."""

    contest: Contest
    horizons: Horizons
    sheet: Sheet
    rows: Profiles
    schedules: Sequence[Any]
    first: int
    fixed: int

    def __post_init__(self) -> None:
        rows, now, own = self.rows, self.rows.periods.time[0], self.schedules
        self._grids = self.horizons.as_known(rows, own[: len(rows.periods)])
        happened = range(self.fixed if rows.actual else 0)
        self._real = [self.contest._real(rows, k, now, own[k]) for k in happened]
        for k, grid in enumerate(self._grids[: self.fixed]):
            self.sheet.describe(self.first + k, grid)

    def played(self, label: str, judge: Judge, planned: State, real: State) -> list[State]:
        """Enter a design's figures, and give its two states after the fixed periods."""
        contest, net = self.contest, self.contest.net

        def clear(count: int = len(self._grids)) -> Verdict:
            grid = linked(self._grids[:count], self.rows.periods[:count], planned)
            try:
                return judge.on_the_forecast(
                    grid := constrained(grid, contest.settings), self.horizons.session(grid)
                )
            except CouplingError:
                if count == self.fixed:
                    raise
            return clear(self.fixed)  # it looks no further than it fixes

        if not (verdict := contest._enter(self.sheet, label, self.first, self.fixed, clear)):
            return [idle(planned), idle(real)]
        last, energy = (
            period_rows(verdict.grid, "unit")[self.fixed - 1],
            np.full(len(net.unit), np.nan),
        )
        energy[net.is_store] = link_values(verdict.grid, verdict.final)["energy"][self.fixed - 1]
        if self._real:  # a store starts as planned, and ends no emptier than planned
            *rest, final = self._real
            grids = [*rest, replace(final, day_ahead_energy_mwh=_padded(energy, net, final))]
            before = State(*(_padded(own, net, final) for own in (real.p_mw, planned.energy_mwh)))
            grid = constrained(
                linked(grids, self.rows.periods[: self.fixed], before), contest.settings
            )
            p = np.full(len(net.unit), np.nan)
            p[~net.is_lost_load] = contest._realise(
                self.sheet, label, self.first, judge, verdict, grid
            )
            real = State(p, energy)
        return [after(planned, verdict.final.p_mw[last], energy), real]


def _padded(values: Array, net: Grid, real: Grid) -> Array:
    """By unit of a grid that has other units for unserved load."""
    return np.append(values[~net.is_lost_load], np.full(real.is_lost_load.sum(), np.nan))
