"""Running all the designs on one batch: one market, separate hours, or the windows of a day."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import repeat

import xarray as xr

from coupling.batch.rolling import carried_states, with_carried_states
from coupling.batch.stretches import Stretch
from coupling.comparison.batch_markets import BatchMarkets
from coupling.comparison.figures import FigureTable
from coupling.comparison.groups import Group
from coupling.comparison.rules import Rules
from coupling.coordinator.choice import Method
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.market.hosting import Hosting
from coupling.model.horizon import State
from coupling.model.settings import Settings


@dataclass(frozen=True)
class Comparison:
    """All that is needed to clear a batch, here or on a cluster."""

    net: Grid
    settings: Settings
    method: Method
    rules: Rules
    groups: list[Group]
    uses_helpers: bool = True
    benchmark_must_clear: bool = False  # its errors are raised, and not recorded as a status

    def clear_hours(self, rows: Profiles) -> xr.Dataset:
        """Each row is a market of its own. With no profiles there is one, and no dim of time."""
        with self._markets() as markets:
            tables = [markets.clear_hours(forecasts) for forecasts in self._forecasts(rows)]
        return _with_control(*tables).dataset(is_timed=rows.match is not None)

    def clear_windows(self, stretch: Stretch, previous: xr.Dataset | None = None) -> xr.Dataset:
        """Each design carries its own output and charge. `previous` is the batch before.

        A batch hands on the state of each day-ahead market, then a planned and an actual one for
        each design, and then the same for the control.
        """
        before = iter(carried_states(previous)) if previous else repeat(State.of(self.net))
        with self._markets() as markets:
            day_ahead = markets.day_ahead_markets(stretch, before)
            results = [
                markets.clear_windows(replace(stretch, rows=forecasts), day_ahead, before)
                for forecasts in self._forecasts(stretch.rows)
            ]
            after = [market.state_for_next_stretch() for market in day_ahead]
        after += [state for _, states in results for state in states]
        table = _with_control(*(table for table, _ in results))
        return with_carried_states(table.dataset(), after)

    def _markets(self) -> BatchMarkets:
        hosting = Hosting(uses_helpers=self.uses_helpers)
        return BatchMarkets(
            self.groups, self.rules, self.method, hosting, self.benchmark_must_clear
        )

    def _forecasts(self, rows: Profiles) -> list[Profiles]:
        return [rows, rows.unchanged()] if self.rules.control else [rows]


def _with_control(table: FigureTable, control: FigureTable | None = None) -> FigureTable:
    if control:
        table.record_control(control)
    return table
