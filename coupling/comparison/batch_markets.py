"""The markets of one batch, for each group of designs: day-ahead, intraday and real time.

A batch is what a checkpoint saves at once: some separate hours, or the windows that start in one
day. `groups.py` says which designs make a group. The last design of all is the central benchmark.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack
from typing import NamedTuple

from coupling.batch.days import DayAhead
from coupling.batch.stretches import Stretch
from coupling.batch.windows import windows
from coupling.comparison.design_run import DesignRun, actual_grid
from coupling.comparison.evaluation import Evaluator
from coupling.comparison.figures import FigureTable
from coupling.comparison.groups import Group
from coupling.comparison.nodal import Coupled
from coupling.comparison.own_day_ahead import OwnDayAhead
from coupling.comparison.rolling import RollingDesign
from coupling.comparison.rules import Rules
from coupling.coordinator.choice import Method
from coupling.errors import CouplingError
from coupling.grid.data import Grid
from coupling.grid.profiles import Profiles
from coupling.grid.stores import within_first_charge
from coupling.market.horizons import DayAheadRule, Horizons
from coupling.market.hosting import Hosting
from coupling.market.preparing import constrained
from coupling.model.horizon import State
from coupling.results.schedules import ScheduleArrays, schedule_of

_TIME_LIMIT = (
    "A search for a commitment reached its time limit, so the cost may be further above the best "
    "than the gap. Raise time_limit_s."
)


class _DayAheadMarket(NamedTuple):
    """It is cleared with the net and the models of the first group that has it."""

    net: Grid
    horizons: Horizons
    rival: OwnDayAhead | None

    @property
    def rule(self) -> DayAheadRule | None:
        return self.rival.clear if self.rival else None


class BatchMarkets(ExitStack):
    """A context with a batch's models and day-ahead schedules.

    Each way of clearing may be called twice: on the later forecasts, and then with no news.
    """

    def __init__(
        self,
        groups: list[Group],
        rules: Rules,
        method: Method,
        hosting: Hosting,
        benchmark_must_clear: bool,
    ) -> None:
        super().__init__()
        self._rules, self._net, self._benchmark_must_clear = (
            rules,
            groups[0].net,
            benchmark_must_clear,
        )
        self._groups: list[tuple[Group, Horizons]] = []
        self._day_ahead: list[_DayAheadMarket] = []
        for group in groups:
            horizons = self.enter_context(Horizons(group.net, group.settings, method, hosting))
            self._groups.append((group, horizons))
            if group.day_ahead_market == len(self._day_ahead):  # they are numbered as they come
                design = group.day_ahead_design
                rival = OwnDayAhead(design, group.net, rules) if design else None
                self._day_ahead.append(_DayAheadMarket(group.net, horizons, rival))
        #: Of separate hours: by day-ahead market and row.
        self._schedules: dict[tuple[int, int], list[ScheduleArrays] | CouplingError] = {}

    def clear_hours(self, rows: Profiles) -> FigureTable:
        table, net = self._table(rows, len(rows.periods)), self._net
        for group, horizons in self._groups:
            runs = self._design_runs(group, table)
            for row, now in enumerate(rows.periods.time):
                hour = rows.alone(row)
                try:
                    schedule = self._hour_schedule(group.day_ahead_market, row, hour)
                    grid = horizons.intraday(hour, schedule, State.of(net))
                except CouplingError as error:
                    for run in runs:
                        run.fail(row, 1, error)
                    continue
                table.record_start(group.labels, row, grid)
                actual = None
                if rows.actual and not self._rules.has_real_time:
                    actual = actual_grid(group.net, rows, row, now, schedule_of(grid))
                    actual = constrained(within_first_charge(actual, hour.lone_h), group.settings)
                session = horizons.session(grid)
                for run in runs:
                    if (evaluation := run.clear_hour(row, grid, session)) and actual:
                        run.meet_actual(row, evaluation, actual)
                    elif evaluation and rows.actual:
                        run.balance(horizons, evaluation, rows, range(row, row + 1))
            self._note_time_limits(group, runs)
        return table

    def _hour_schedule(self, number: int, row: int, hour: Profiles) -> list[ScheduleArrays]:
        """It is cleared once for all who share it."""
        market, key = self._day_ahead[number], (number, row)
        if key not in self._schedules:
            before = State.of(market.net)
            try:
                self._schedules[key] = market.horizons.day_ahead(hour, before, rule=market.rule)
            except CouplingError as error:
                self._schedules[key] = error
        if isinstance(schedule := self._schedules[key], CouplingError):
            raise schedule
        return schedule

    def day_ahead_markets(self, stretch: Stretch, before: Iterator[State]) -> list[DayAhead]:
        """Each takes its state from `before`."""
        return [
            DayAhead(market.net, market.horizons, stretch, next(before), market.rule, number)
            for number, market in enumerate(self._day_ahead)
        ]

    def clear_windows(
        self, stretch: Stretch, day_ahead: list[DayAhead], before: Iterator[State]
    ) -> tuple[FigureTable, list[State]]:
        """Each design takes a planned and an actual state from `before`, and ends with two."""
        table, after = (
            self._table(stretch.rows, stretch.size, stretch.spans[0].first),
            list[State](),
        )
        is_balanced = self._rules.has_real_time and stretch.rows.actual is not None
        for group, horizons in self._groups:
            runs = self._design_runs(group, table)
            designs = [
                RollingDesign(group.net, horizons, run, next(before), next(before), is_balanced)
                for run in runs
            ]
            for window in windows(horizons, stretch, day_ahead[group.day_ahead_market]):
                for row in filter(window.has_schedule, range(window.span.first, window.span.fixed)):
                    table.record_start(group.labels, row, window.grid_of(row))
                for design in designs:
                    design.advance(window)
            self._note_time_limits(group, runs)
            after += [state for design in designs for state in (design.planned, design.actual)]
        return table, after

    def _table(self, rows: Profiles, row_count: int, first_row: int = 0) -> FigureTable:
        has_actual = rows.actual is not None
        return FigureTable(self._net, self._rules, row_count, has_actual, first_row)

    def _design_runs(self, group: Group, table: FigureTable) -> list[DesignRun]:
        designs, must_clear = self._rules.designs, self._benchmark_must_clear
        return [
            DesignRun(
                label,
                Evaluator(designs[label], group.net, self._rules),
                table,
                must_clear=must_clear and label == list(designs)[-1],
                has_rounds=isinstance(designs[label], Coupled),
            )
            for label in group.labels
        ]

    def _note_time_limits(self, group: Group, runs: list[DesignRun]) -> None:
        rival = self._day_ahead[group.day_ahead_market].rival
        for run in runs:
            if run.evaluator.hit_time_limit or (rival and rival.programs.hit_time_limit):
                run.table.record_finding(run.label, f"time limit of {run.label}", _TIME_LIMIT)
