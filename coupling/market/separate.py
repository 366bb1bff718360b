"""Separate nets coupled: each area's markets are made from its own net, and cleared by rounds.

Only when those are over are the areas' grids and results merged, to give one dataset.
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
from coupling.grid.split import own_rows
from coupling.keywords import described
from coupling.labelled import area_key
from coupling.market.horizons import (
    Horizons,
    check_size,
    marked,
    naming_periods,
    schedules_by_period,
)
from coupling.market.preparing import prepared
from coupling.market.rounds import CoupledDayAhead, Hosting, Rounds
from coupling.model.day_ahead import scheduled
from coupling.model.horizon import State, linked
from coupling.model.reserve import by_area, by_node
from coupling.model.settings import Settings, is_by_area
from coupling.protocol.boundary import Start
from coupling.results.joining import Result, joined, reference_shift
from coupling.solver.threads import single_threaded_algebra
from coupling.transport.nets import connected

_BY_AREA = (*(name for name, about in described(Settings).items() if about.per_area), "constraints")
_OF_BRANCHES = ("contingencies", "monitored")
#: What a table of forecast errors may name.
_ERRING = (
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

    def __init__(self, grid: Grid, rows: Profiles, settings: Settings, method: Method) -> None:
        self.grid, self._rows = marked(grid, rows, method), rows
        check_size(grid, len(rows.periods), method)
        self._horizons, self._before = (
            Horizons(self.grid, settings, method, Hosting()),
            State.of(grid),
        )
        self.day_ahead = self._horizons.day_ahead_market(rows, self._before, len(rows.periods))

    def take_schedule(self, cleared: CoupledDayAhead, number: int) -> None:
        """Sets `periods`, the grid of each, and `intraday`, which joins them."""
        own = replace(cleared.secure.areas[number].outcome, pairs=NO_PAIRS, pair_dual=np.zeros(0))
        unsecured_p_mw = cleared.unsecured.areas[number].outcome.p_mw
        schedules = schedules_by_period(
            scheduled(self.day_ahead, own, unsecured_p_mw, cleared.rounds)
        )
        self.periods = self._horizons.known_at_start(self._rows, schedules)
        self.intraday = self._horizons.joined(self.periods, self._rows.periods, self._before)


def couple_separately(
    nets: Mapping[Any, Any],
    settings: Settings,
    forecasts: Forecasts,
    method: Method,
    hosting: Hosting,
) -> tuple[Grid, Result]:
    """The merged grid of the intraday market, and its outcome."""
    found = connected(nets, hosting.log_of("border"))
    areas = _areas(found.areas, settings, forecasts, method)
    periods, labels = areas[0].day_ahead.periods, np.concatenate([a.grid.area for a in areas])
    boundary = found.boundary.over(periods.duration_h, period_suffixes(periods))
    with (
        single_threaded_algebra(),
        closing(Rounds(labels, method, hosting)) as rounds,
        naming_periods(periods, labels),
    ):
        day_ahead = rounds.day_ahead([area.day_ahead for area in areas], boundary)
        for number, area in enumerate(areas):
            area.take_schedule(day_ahead, number)
        markets, start = [area.intraday for area in areas], day_ahead.secure.as_start(boundary)
        first_terms = Start.flat(boundary, start.day_ahead) if method.start == "flat" else start
        coupled = rounds.intraday(markets, boundary, first_terms)
        costs = (
            rounds.costs_without_contingencies(markets, boundary, start)
            if markets[0].is_secured
            else np.nan
        )
    whole = _merged_market(areas)
    for note in whole.notes:
        warn(note)
    rows = [own_rows(whole, label) for label in labels]
    cleared = joined(whole, rows, coupled.agreement, coupled.areas)
    return whole, replace(cleared, unsecured_cost=costs)


def _areas(
    grids: list[Grid], settings: Settings, forecasts: Forecasts, method: Method
) -> list[_Area]:
    settings, is_linked = _spelt_out(grids, settings, method), forecasts.has_periods
    options = [(_for_area(settings, grid), _own_black_box(method, grid)) for grid in grids]
    ready = [
        prepared(grid, *chosen, Faults(f"The net of area {grid.area[0]}"), is_linked)
        for grid, chosen in zip(grids, options, strict=True)
    ]
    by_area = zip(ready, profiles_by_area(ready, forecasts), options, strict=True)
    return [_Area(grid, rows, *chosen) for grid, rows, chosen in by_area]


def _spelt_out(grids: list[Grid], settings: Settings, method: Method) -> Settings:
    """The settings checked against all areas, with any lists of branches as their labels."""
    faults, labels = Faults(), np.concatenate([grid.area for grid in grids])
    for name, given in (vars(settings) | {"markets": method.markets}).items():
        if name in _BY_AREA or name == "markets":
            by_area(name, given, labels, faults)
    for model in dict.fromkeys(by_area("uncertainty", settings.uncertainty, labels, Faults())):
        if table := model and model.table():
            by_node(catalogue(grids, _ERRING), table, faults)
    branches, lists = catalogue(grids, ("branch", "branch_name")), dict[str, Any]()
    for name in _OF_BRANCHES:
        if (given := getattr(settings, name)) is not None and not is_all(given):
            lists[name] = chosen_branches(name, given, branches, faults)
    faults.raise_if_any()
    return replace(settings, **lists)


def _for_area(settings: Settings, grid: Grid) -> Settings:
    own: dict[str, Any] = {name: _own_entry(getattr(settings, name), grid) for name in _BY_AREA}
    known = {*map(element_of, grid.branch), *grid.idle_branches}
    for name in _OF_BRANCHES:
        if isinstance(labels := getattr(settings, name), list):
            own[name] = [label for label in labels if label in known]
    return replace(settings, **own)


def _own_black_box(method: Method, grid: Grid) -> Method:
    return replace(method, markets=_own_entry(method.markets, grid))


def _own_entry(given: Any, grid: Grid) -> Any:
    if not is_by_area(given):
        return given
    return {
        area: value for area, value in given.items() if area_key(area) == area_key(grid.area[0])
    }


def _merged_market(areas: list[_Area]) -> Grid:
    """With the day-ahead angles counted from each island's reference."""
    by_period = [merged(grids) for grids in zip(*(area.periods for area in areas), strict=True)]
    for grid in by_period:
        grid.day_ahead_angle_rad[:] += reference_shift(grid, grid.day_ahead_angle_rad)
    whole = linked(by_period, areas[0].intraday.periods, State.of(by_period[0]))
    extensions = tuple(extension for area in areas for extension in area.intraday.extensions)
    return replace(
        whole, extensions=extensions, is_updated=any(a.intraday.is_updated for a in areas)
    )
