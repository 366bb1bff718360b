"""The operators' side of a market between separate nets: all of them, or one that runs apart.

Each area's markets are made from its own net, settings and forecasts. Where several nets are in one
process, their labels and sizes are pooled only to check the settings, and to read any table that is
for all areas.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from coupling.coordinator.choice import Method
from coupling.errors import Faults, InputError
from coupling.files.reading import Forecasts
from coupling.grid.contingencies import chosen_branches, is_all
from coupling.grid.data import Grid
from coupling.grid.labels import element_of
from coupling.grid.merge import catalogue
from coupling.grid.pairs import NO_PAIRS
from coupling.grid.profiles import Profiles
from coupling.grid.profiles_by_area import (
    profiles_by_area,
    tie_ratings,
    unchanging,
    with_tie_ratings,
)
from coupling.keywords import described
from coupling.labelled import area_key
from coupling.market.horizons import Horizons, check_size, schedules_by_period, with_profile_notes
from coupling.market.hosting import HostedOperators, Hosting
from coupling.market.preparing import prepared
from coupling.market.real_time import RealTime, Scheduled
from coupling.model.commitment import is_undecided
from coupling.model.day_ahead import scheduled
from coupling.model.horizon import State
from coupling.model.reserve import by_area, by_node
from coupling.model.settings import Settings, is_by_area
from coupling.operator.result import AreaResult
from coupling.protocol.borders import AskBorder, AskBorderNames, AskTaken, Connect, Meet
from coupling.protocol.markets import AskPeriods, AskRatings, Begin, KeepSchedule
from coupling.protocol.messages import Request
from coupling.protocol.periods import Periods
from coupling.protocol.real_time import AskSteps, Balance, KeepBalance, Steps
from coupling.transport.nets import OwnNets

if TYPE_CHECKING:
    from pandapower import pandapowerNet

OF_BRANCHES = ("contingencies", "monitored")
_BY_AREA = (*(name for name, about in described(Settings).items() if about.per_area), "constraints")
#: The arrays by which the columns of a table of forecast errors are matched to nodes.
_FOR_FORECAST_ERRORS = (
    *("bus", "bus_node", "node", "node_area", "area", "unit", "unit_node", "max_p_mw"),
    *("source", "source_node", "source_mw"),
)


class AreaMarkets:
    """One area's markets, made from its own grid, settings and forecasts."""

    def __init__(self, grid: Grid, profiles: Profiles, settings: Settings, method: Method) -> None:
        self.grid, self.profiles = with_profile_notes(grid, profiles, method), profiles
        check_size(grid, len(profiles.periods), method)
        profiles.check_steps()
        self._horizons = Horizons(self.grid, settings, method, Hosting())  # it only builds markets
        self._before = State.of(grid)
        self.day_ahead = self._horizons.day_ahead_market(
            profiles, self._before, len(profiles.periods)
        )

    def keep_schedule(
        self,
        request: KeepSchedule,
        secure: AreaResult,
        unsecured: AreaResult,
        relaxed: AreaResult | None,
    ) -> None:
        """Make the area's intraday market from its day-ahead results.

        `day_ahead` then has its schedule. `period_grids` has a grid for each period, with that
        schedule and with the forecast that is known when the intraday market opens. `intraday`
        joins those.
        """
        # Its rows of security may name other areas' branches, which its grid doesn't have.
        outcome = replace(secure.outcome, pairs=NO_PAIRS, pair_dual=np.zeros(0))
        relaxed_price = relaxed.outcome.price if relaxed else np.nan
        self.day_ahead = scheduled(
            self.day_ahead,
            outcome,
            unsecured.outcome,
            request.rounds,
            request.proof,
            relaxed_price,
        )
        self.day_ahead_result = secure
        schedules = schedules_by_period(self.day_ahead)
        self.period_grids = self._horizons.known_at_start(self.profiles, schedules)
        self.intraday = self._horizons.joined(
            self.period_grids, self.profiles.periods, self._before
        )

    def real_time(self, intraday: AreaResult, balancing: str | None) -> RealTime:
        if balancing is None:
            raise InputError("The market's rules have no real time.")
        scheduled = Scheduled(self.intraday, intraday.outcome, self.profiles)
        return RealTime(self.grid, balancing, scheduled, self._before, self._before)


def _steps_of(rows: Profiles) -> Steps:
    shares = [rows.steps(row) for row in range(len(rows.periods))]
    return Steps(np.repeat(np.arange(len(shares)), list(map(len, shares))), np.concatenate(shares))


class Participants:
    """A `Transport` that answers every request of a `Course`, for each of these nets."""

    markets: list[AreaMarkets]  # by area, once they have begun

    def __init__(
        self,
        nets: Mapping[Any, pandapowerNet],
        settings: Settings,
        forecasts: Forecasts,
        method: Method,
        hosting: Hosting,
    ) -> None:
        self.nets, self.areas = OwnNets(nets), list(nets)
        self._settings, self._forecasts, self._method = settings, forecasts, method
        self.black_boxes = method.factories(np.array(self.areas, object))
        self.operators = HostedOperators(self.areas, self.black_boxes, hosting)
        self.real_times: list[RealTime] = []  # by area, once real time has begun
        # Real time has other models, and must leave the intraday results for the settlement.
        self._balancing = HostedOperators(self.areas, self.black_boxes, hosting)
        self._answering = self.operators

    def close(self) -> None:
        self.operators.close()
        self._balancing.close()

    def deliver(self, requests: Sequence[Request[Any]]) -> list[Any]:
        match requests[0]:
            case AskBorderNames() | Meet() | AskTaken() | AskBorder() | Connect():
                return self.nets.deliver(requests)
            case AskPeriods(is_linked):
                return self._read_forecasts(is_linked)
            case AskRatings():
                grids = (grid for grid, *_ in self._prepared)
                return list(map(tie_ratings, grids, self._tables))
            case Begin():
                self._begin(requests)  # type: ignore[arg-type]
                return [bool(area.grid.committable.any()) for area in self.markets]
            case KeepSchedule() as request:
                self._keep_schedules(request)
                areas = zip(self.markets, self.black_boxes, strict=True)
                return [is_undecided(area.intraday) and not box for area, box in areas]
            case AskSteps():
                return [_steps_of(area.profiles) for area in self.markets]
            case Balance() as request:
                return self._balance(request)
            case KeepBalance(rounds):
                return self._keep_balance(rounds)
        return self._answering.deliver(requests)

    def _balance(self, request: Balance) -> list[None]:
        if not self.real_times:
            results = self.operators.results("intraday")
            self.real_times = [
                area.real_time(result, self._settings.balancing)
                for area, result in zip(self.markets, results, strict=True)
            ]
        step = request.period, request.step, request.share
        self._balancing.load([real_time.market(*step) for real_time in self.real_times])
        self._answering = self._balancing
        return [None] * len(self.areas)

    def _keep_balance(self, rounds: int) -> list[None]:
        for real_time, result in zip(
            self.real_times, self._balancing.results("intraday"), strict=True
        ):
            real_time.record(result.outcome, rounds)
        self._answering = self.operators
        return [None] * len(self.areas)

    def _grids_and_settings(self) -> list[tuple[Grid, Settings]]:
        """Each area's connected grid, and the settings that are for it."""
        grids = self.nets.grids()
        settings = checked_settings(grids, self._settings, self._method)
        return [(grid, _settings_for(settings, grid)) for grid in grids]

    def _read_forecasts(self, is_linked: bool) -> list[Periods | None]:
        self._prepared = []
        for grid, settings in self._grids_and_settings():
            method = replace(self._method, markets=_entry_for(self._method.markets, grid))
            faults = Faults(f"The net of area {grid.area[0]}")
            grid = prepared(grid, settings, method, faults, is_linked)
            self._prepared.append((grid, settings, method))
        self._tables = profiles_by_area([grid for grid, *_ in self._prepared], self._forecasts)
        return [table.periods if table else None for table in self._tables]

    def _begin(self, requests: Sequence[Begin]) -> None:
        self.markets = []
        for (grid, settings, method), table, begin in zip(
            self._prepared, self._tables, requests, strict=True
        ):
            rows = with_tie_ratings(grid, table or unchanging(grid, begin.periods), begin.ratings)
            self.markets.append(AreaMarkets(grid, rows, settings, method))
        self.operators.load([area.day_ahead for area in self.markets])

    def _keep_schedules(self, request: KeepSchedule) -> None:
        secure = unsecured = self.operators.results("day-ahead")
        if self._settings.contingencies is not None:
            unsecured = self.operators.results("unsecured day-ahead")
        relaxed = self.operators.results("relaxed") if request.proof.is_known else None
        for k, area in enumerate(self.markets):
            area.keep_schedule(request, secure[k], unsecured[k], relaxed[k] if relaxed else None)
        self.operators.load([area.intraday for area in self.markets])


def checked_settings(grids: list[Grid], settings: Settings, method: Method) -> Settings:
    """The settings checked against all areas, with any lists of branches as their labels."""
    faults, labels = Faults(), np.concatenate([grid.area for grid in grids])
    for name, setting in (vars(settings) | {"markets": method.markets}).items():
        if name in _BY_AREA or name == "markets":
            by_area(name, setting, labels, faults)
    for model in dict.fromkeys(by_area("uncertainty", settings.uncertainty, labels, Faults())):
        if table := model and model.table():
            by_node(catalogue(grids, _FOR_FORECAST_ERRORS), table, faults)
    branches, lists = catalogue(grids, ("branch", "branch_name")), dict[str, Any]()
    for name in OF_BRANCHES:
        if (setting := getattr(settings, name)) is not None and not is_all(setting):
            lists[name] = chosen_branches(name, setting, branches, faults)
    faults.raise_if_any()
    return replace(settings, **lists)


def _settings_for(settings: Settings, grid: Grid) -> Settings:
    changes: dict[str, Any] = {name: _entry_for(getattr(settings, name), grid) for name in _BY_AREA}
    its_branches = {*map(element_of, grid.branch), *grid.idle_branches}
    for name in OF_BRANCHES:
        if isinstance(branches := getattr(settings, name), list):
            changes[name] = [label for label in branches if label in its_branches]
    return replace(settings, **changes)


def _entry_for(setting: Any, grid: Grid) -> Any:
    if not is_by_area(setting):
        return setting
    return {
        area: value for area, value in setting.items() if area_key(area) == area_key(grid.area[0])
    }
