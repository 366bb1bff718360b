"""Profiles for separate nets: one table for them all, or `{area: table}`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import InputError, listed
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid
from coupling.grid.labels import without_prefix
from coupling.grid.merge import catalogue
from coupling.grid.profiles import NO_PROFILES, Profiles, Update, read_profiles
from coupling.grid.targets import Match, Targets
from coupling.labelled import Array, area_key
from coupling.protocol.periods import Periods

#: The grid's arrays that a profile is matched against, and the sizes that it scales.
_MATCHED_COLUMNS = (
    *("bus", "bus_name", "node", "node_area", "source", "source_name", "source_bus", "source_node"),
    *("source_mw", "unit", "unit_name", "unit_bus", "unit_node", "min_p_mw", "max_p_mw"),
)


def profiles_by_area(areas: list[Grid], options: Forecasts) -> Sequence[Profiles | None]:
    """None for an area that has no table."""
    tables = options.profiles, options.update, options.actual
    if not options.has_periods:
        return [None] * len(areas)
    if not any(isinstance(table, Mapping) for table in tables):
        return _shared_out(
            read_profiles(tables[0], catalogue(areas, _MATCHED_COLUMNS), options, *tables[1:]),
            areas,
        )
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
    """Each area's part of profiles that were read for all sources, and then all units."""
    numbers = np.arange(len(areas))
    owner = np.append(
        *(numbers.repeat([len(getattr(area, dim)) for area in areas]) for dim in ("source", "unit"))
    )

    def part(match: Match | None, in_area: Array) -> Match:
        assert match
        return Match(match.column[..., in_area], match.weight[..., in_area])

    def later(table: Update | None, in_area: Array) -> Update | None:
        return table and replace(table, match=part(table.match, in_area))

    return [
        replace(
            profiles,
            match=part(profiles.match, owner == k),
            update=later(profiles.update, owner == k),
            actual=later(profiles.actual, owner == k),
        )
        for k in numbers
    ]
