"""Separate nets coupled: each area's markets are made from its own net, and cleared by rounds.

Before the rounds, the areas' labels and sizes are pooled only to check the settings and to read any
table that is for all areas. The grids and results are merged afterwards, to give one dataset.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.coordinator.choice import Method
from coupling.errors import Faults, warn
from coupling.files.reading import Forecasts
from coupling.grid.contingencies import chosen_branches, is_all
from coupling.grid.data import Grid
from coupling.grid.labels import element_of
from coupling.grid.merge import catalogue, merged
from coupling.grid.pairs import NO_PAIRS
from coupling.grid.periods import period_suffixes
from coupling.grid.profiles import Profiles
from coupling.grid.profiles_by_area import profiles_by_area
from coupling.grid.split import area_rows
from coupling.keywords import described
from coupling.labelled import area_key
from coupling.market.horizons import (
    Horizons,
    check_size,
    naming_periods,
    schedules_by_period,
    with_profile_notes,
)
from coupling.market.preparing import prepared
from coupling.market.rounds import CoupledDayAhead, Hosting, Rounds
from coupling.model.day_ahead import scheduled
from coupling.model.horizon import State, linked
from coupling.model.reserve import by_area, by_node
from coupling.model.settings import Settings, is_by_area
from coupling.protocol.boundary import Start
from coupling.results.joining import Result, merge_area_results, reference_shift
from coupling.solver.threads import single_threaded_algebra
from coupling.transport.nets import connected

_BY_AREA = (*(name for name, about in described(Settings).items() if about.per_area), "constraints")
_OF_BRANCHES = ("contingencies", "monitored")
#: The arrays by which the columns of a table of forecast errors are matched to nodes.
_FOR_FORECAST_ERRORS = (
    "bus",
    "bus_node",
    "node",
    "node_area",
    "area",
    "unit",
    "unit_node",
    "source",
    "source_node",
    "source_mw",
)


class _Area:
    """One area's markets, made from its own grid, settings and forecasts."""

    def __init__(self, grid: Grid, profiles: Profiles, settings: Settings, method: Method) -> None:
        self.grid, self._profiles = with_profile_notes(grid, profiles, method), profiles
        check_size(grid, len(profiles.periods), method)
        self._horizons = Horizons(self.grid, settings, method, Hosting())  # it only builds markets
        self._before = State.of(grid)
        self.day_ahead = self._horizons.day_ahead_market(
            profiles, self._before, len(profiles.periods)
        )

    def take_schedule(self, day_ahead: CoupledDayAhead, number: int) -> None:
        """Make the area's intraday market from its day-ahead result. `number` is its place there.

        `period_grids` then has a grid for each period, with its schedule and with the forecast that
        is known when the intraday market opens. `intraday` joins those.
        """
        # Its rows of security may name other areas' branches, which its grid doesn't have.
        outcome = replace(
            day_ahead.secure.areas[number].outcome, pairs=NO_PAIRS, pair_dual=np.zeros(0)
        )
        unsecured_p_mw = day_ahead.unsecured.areas[number].outcome.p_mw
        schedules = schedules_by_period(
            scheduled(self.day_ahead, outcome, unsecured_p_mw, day_ahead.rounds)
        )
        self.period_grids = self._horizons.known_at_start(self._profiles, schedules)
        self.intraday = self._horizons.joined(
            self.period_grids, self._profiles.periods, self._before
        )


def couple_separately(
    nets: Mapping[Any, Any],
    settings: Settings,
    forecasts: Forecasts,
    method: Method,
    hosting: Hosting,
) -> tuple[Grid, Result]:
    """Clear both markets in rounds. Gives the merged intraday grid, and its result."""
    connection = connected(nets, hosting.log_of("border"))
    areas = _areas(connection.areas, settings, forecasts, method)
    periods = areas[0].day_ahead.periods
    labels = np.concatenate([area.grid.area for area in areas])
    boundary = connection.boundary.over(periods.duration_h, period_suffixes(periods))
    with (
        single_threaded_algebra(),
        closing(Rounds(labels, method, hosting)) as rounds,
        naming_periods(periods, labels),
    ):
        day_ahead = rounds.day_ahead([area.day_ahead for area in areas], boundary)
        for number, area in enumerate(areas):
            area.take_schedule(day_ahead, number)
        intraday_grids = [area.intraday for area in areas]
        start = day_ahead.secure.as_start(boundary)
        first_terms = Start.flat(boundary, start.day_ahead) if method.start == "flat" else start
        coupled = rounds.intraday(intraday_grids, boundary, first_terms)
        unsecured_cost = (
            rounds.costs_without_contingencies(intraday_grids, boundary, start)
            if settings.contingencies is not None
            else np.nan
        )
    whole = _merged_market(areas)
    for note in whole.notes:
        warn(note)
    rows = [area_rows(whole, label) for label in labels]
    result = merge_area_results(whole, rows, coupled.agreement, coupled.areas)
    return whole, replace(result, unsecured_cost=unsecured_cost)


def _areas(
    grids: list[Grid], settings: Settings, forecasts: Forecasts, method: Method
) -> list[_Area]:
    settings, is_linked = _checked_settings(grids, settings, method), forecasts.has_periods
    options = [(_settings_for(settings, grid), _method_for(method, grid)) for grid in grids]
    prepared_grids = [
        prepared(grid, *chosen, Faults(f"The net of area {grid.area[0]}"), is_linked)
        for grid, chosen in zip(grids, options, strict=True)
    ]
    profiles = profiles_by_area(prepared_grids, forecasts)
    return [
        _Area(grid, rows, *chosen)
        for grid, rows, chosen in zip(prepared_grids, profiles, options, strict=True)
    ]


def _checked_settings(grids: list[Grid], settings: Settings, method: Method) -> Settings:
    """The settings checked against all areas, with any lists of branches as their labels."""
    faults, labels = Faults(), np.concatenate([grid.area for grid in grids])
    for name, setting in (vars(settings) | {"markets": method.markets}).items():
        if name in _BY_AREA or name == "markets":
            by_area(name, setting, labels, faults)
    for model in dict.fromkeys(by_area("uncertainty", settings.uncertainty, labels, Faults())):
        if table := model and model.table():
            by_node(catalogue(grids, _FOR_FORECAST_ERRORS), table, faults)
    branches, lists = catalogue(grids, ("branch", "branch_name")), dict[str, Any]()
    for name in _OF_BRANCHES:
        if (setting := getattr(settings, name)) is not None and not is_all(setting):
            lists[name] = chosen_branches(name, setting, branches, faults)
    faults.raise_if_any()
    return replace(settings, **lists)


def _settings_for(settings: Settings, grid: Grid) -> Settings:
    changes: dict[str, Any] = {name: _entry_for(getattr(settings, name), grid) for name in _BY_AREA}
    its_branches = {*map(element_of, grid.branch), *grid.idle_branches}
    for name in _OF_BRANCHES:
        if isinstance(branches := getattr(settings, name), list):
            changes[name] = [label for label in branches if label in its_branches]
    return replace(settings, **changes)


def _method_for(method: Method, grid: Grid) -> Method:
    return replace(method, markets=_entry_for(method.markets, grid))


def _entry_for(setting: Any, grid: Grid) -> Any:
    if not is_by_area(setting):
        return setting
    return {
        area: value for area, value in setting.items() if area_key(area) == area_key(grid.area[0])
    }


def _merged_market(areas: list[_Area]) -> Grid:
    """Merge the areas' intraday grids. Day-ahead angles then count from each island's reference."""
    by_period = [
        merged(grids) for grids in zip(*(area.period_grids for area in areas), strict=True)
    ]
    for grid in by_period:
        grid.day_ahead_angle_rad[:] += reference_shift(grid, grid.day_ahead_angle_rad)
    whole = linked(by_period, areas[0].intraday.periods, State.of(by_period[0]))
    extensions = tuple(extension for area in areas for extension in area.intraday.extensions)
    is_updated = any(area.intraday.is_updated for area in areas)
    return replace(whole, extensions=extensions, is_updated=is_updated)
