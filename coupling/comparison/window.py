"""One intraday market of linked periods, which each design enters from its own state."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from coupling.batch.rolling import after, idle
from coupling.comparison.entrant import Entrant, as_it_happened
from coupling.comparison.judging import Judge, Verdict
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.grid.profiles import Profiles
from coupling.labelled import Array
from coupling.market.horizons import Horizons
from coupling.model.horizon import State
from coupling.model.stored import link_values
from coupling.results.schedules import Schedule


class Window:
    """Of its rows it fixes the first few, whose grids are `fixed`."""

    def __init__(
        self,
        net: Grid,
        horizons: Horizons,
        rows: Profiles,
        schedules: Sequence[Schedule],
        count: int,
    ) -> None:
        self._net, self._horizons, self._periods = net, horizons, rows.periods
        self._grids, now = horizons.as_known(rows, schedules), rows.periods.time[0]
        self.fixed = self._grids[:count]
        happened = range(count if rows.actual else 0)
        self._real = [as_it_happened(net, rows, k, now, schedules[k]) for k in happened]

    def play(self, entrant: Entrant, row: int, planned: State, real: State) -> list[State]:
        """Gives the design's planned and real states after the fixed periods."""
        net, count = self._net, len(self.fixed)
        verdict = entrant.plan(row, count, lambda judge: self._cleared(judge, planned, self._grids))
        if verdict is None:
            return [idle(planned), idle(real)]
        p, energy = np.full((2, len(net.unit)), np.nan)
        energy[net.is_store] = link_values(verdict.grid, verdict.final)["energy"][count - 1]
        if self._real:
            grid = self._realised(State(real.p_mw, planned.energy_mwh), energy)
            p[~net.is_lost_load] = entrant.realise(row, verdict, grid)
        last = period_rows(verdict.grid, "unit")[count - 1]
        return [after(planned, verdict.final.p_mw[last], energy), State(p, energy)]

    def _cleared(self, judge: Judge, before: State, grids: list[Grid]) -> Verdict:
        """As in a series, a window that fails looks no further than it fixes."""
        grid = self._horizons.joined(grids, self._periods, before)
        try:
            return judge.on_the_forecast(grid, self._horizons.session(grid))
        except CouplingError as error:
            if len(grids) == len(self.fixed):
                raise
            said = f"Its window failed, so it looks no further than it fixes. {error}"
        verdict = self._cleared(judge, before, self.fixed)
        return replace(verdict, figures=verdict.figures | {"reason": said})

    def _realised(self, before: State, energy_mwh: Array) -> Grid:
        """A store starts as planned, and ends no emptier than planned."""
        *rest, last = self._real

        def padded(values: Array) -> Array:
            own = values[~self._net.is_lost_load]
            return np.append(own, np.full(last.is_lost_load.sum(), np.nan))

        grids = [*rest, replace(last, day_ahead_energy_mwh=padded(energy_mwh))]
        before = State(padded(before.p_mw), padded(before.energy_mwh))
        return self._horizons.joined(grids, self._periods, before)
