"""Profiles for separate nets: one table for them all, or `{area: table}`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import InputError, listed
from coupling.files.reading import Forecasts
from coupling.grid.aspects import Aspect, spans
from coupling.grid.data import Grid
from coupling.grid.labels import without_prefix
from coupling.grid.merge import catalogue
from coupling.grid.profiles import NO_PROFILES, Profiles, Update, read_profiles
from coupling.grid.targets import ELEMENT, Match, Targets
from coupling.labelled import Array, area_key
from coupling.protocol.markets import TieRatings
from coupling.protocol.periods import Periods

#: The grid's arrays that a profile is matched against, and the sizes that it scales.
_MATCHED_COLUMNS = (
    *("bus", "bus_name", "node", "node_area", "source", "source_name", "source_bus", "source_node"),
    *("source_mw", "unit", "unit_name", "unit_bus", "unit_node", "min_p_mw", "max_p_mw"),
    *("inflow_mw", "discharge_cost", "branch", "branch_name", "from_node", "flow_direction"),
    *("min_rated_mw", "max_rated_mw"),
)


def profiles_by_area(areas: list[Grid], options: Forecasts) -> Sequence[Profiles | None]:
    """None for an area that has no table."""
    tables = options.profiles, options.update, options.actual
    if not options.has_periods:
        return [None] * len(areas)
    if not any(isinstance(table, Mapping) for table in tables):
        each_tie_once = [area.select(branch=area.from_index >= 0) for area in areas]
        elements = catalogue(each_tie_once, _MATCHED_COLUMNS)
        return _shared_out(read_profiles(tables[0], elements, options, *tables[1:]), areas)
    if not all(table is None or isinstance(table, Mapping) for table in tables):
        raise InputError(
            "Give profiles and update, and any actual, all as {area: table}, or each as one table."
        )
    by_area = zip(*(_table_of_each_area(table, areas) for table in tables), strict=True)
    return [_read_for_area(area, options, *own) for area, own in zip(areas, by_area, strict=True)]


def unchanging(area: Grid, periods: Periods) -> Profiles:
    """The profiles of an area that keeps its net's own power in every period."""
    if not periods.are_linked:
        return NO_PROFILES
    return Profiles(periods, [], np.zeros((len(periods), 0)), Targets(area).matched([]), ())


def tie_ratings(area: Grid, profiles: Profiles | None) -> TieRatings | None:
    """What an area's profiles make of its ties' ratings. Later tables must not set those."""
    if profiles is None or profiles.match is None:
        return None

    def sets_rating(match: Match) -> Array:
        return np.logical_or(*match.is_set[: Aspect.ON, spans(area)[2]])[area.is_tie]

    for name, table in (("update", profiles.update), ("actual", profiles.actual)):
        if table and (is_set := sets_rating(table.match)).any():
            raise InputError(
                f"{name} sets the limit of {listed(area.branch[area.is_tie][is_set])}. Between "
                "separate nets a tie's limits are agreed on once, so give them in the profiles."
            )
    if not (is_set := sets_rating(profiles.match)).any():
        return None
    periods = [profiles.grid_in_period(area, row) for row in range(len(profiles.periods))]
    rated_mw = np.array([[period.min_rated_mw, period.max_rated_mw] for period in periods])
    return TieRatings(*np.where(is_set, rated_mw[..., area.is_tie], np.nan).swapaxes(0, 1))


def with_tie_ratings(area: Grid, profiles: Profiles, agreed: TieRatings | None) -> Profiles:
    """The profiles with further columns, which set the ties' ratings above any other."""
    if agreed is None or profiles.match is None:
        return profiles
    low, high, ties = agreed.min_mw, agreed.max_mw, np.flatnonzero(area.is_tie)
    values = np.hstack([*np.where(area.flow_direction[ties] < 0, [low, high], [high, low])])
    column, weight = profiles.match.column.copy(), profiles.match.weight.copy()
    places = ELEMENT, slice(Aspect.ON), spans(area)[2].start + ties
    column[places] = len(profiles.names) + np.arange(values.shape[1]).reshape(2, -1).T
    weight[places] = 1.0
    names = [f"{tie} agreed {end} MW" for end in ("max", "min") for tie in area.branch[ties]]
    return replace(
        profiles,
        names=profiles.names + names,
        values=np.hstack([profiles.values, values]),
        match=Match(column, weight),
    )


def _table_of_each_area(tables: Any, areas: list[Grid]) -> list[Any]:
    by_key = {area_key(area): table for area, table in (tables or {}).items()}
    keys = [area_key(area.area[0]) for area in areas]
    if unknown := [key for key in by_key if key not in keys]:
        raise InputError(
            f"There is a table for area {listed(unknown)}, but no net. Use {listed(keys)}."
        )
    return [by_key.get(key) for key in keys]


def _read_for_area(area: Grid, options: Forecasts, profiles: Any, *later: Any) -> Profiles | None:
    if all(table is None for table in (profiles, *later)):
        return None
    try:
        return read_profiles(profiles, without_prefix(area, area.area[0]), options, *later)
    except InputError as error:
        raise InputError(f"The tables of area {area.area[0]}: {error}", error.faults) from None


def _shared_out(profiles: Profiles, areas: list[Grid]) -> list[Profiles]:
    """Each area's part of profiles that were read for all. A tie's are with its from-side."""
    has_element = [  # by area, and then by dim
        (np.ones(len(area.source), bool), np.ones(len(area.unit), bool), area.from_index >= 0)
        for area in areas
    ]
    owner = np.concatenate(
        [
            np.arange(len(areas)).repeat([flags.sum() for flags in by_area])
            for by_area in zip(*has_element, strict=True)
        ]
    )

    def part(match: Match | None, area: int) -> Match:
        assert match
        is_listed = np.concatenate(has_element[area])
        shape = (*match.column.shape[:-1], len(is_listed))
        column, weight = np.full(shape, -1), np.zeros(shape)
        column[..., is_listed] = match.column[..., owner == area]
        weight[..., is_listed] = match.weight[..., owner == area]
        return Match(column, weight)

    def later(table: Update | None, area: int) -> Update | None:
        return table and replace(table, match=part(table.match, area))

    return [
        replace(
            profiles,
            match=part(profiles.match, k),
            update=later(profiles.update, k),
            actual=later(profiles.actual, k),
        )
        for k in range(len(areas))
    ]
