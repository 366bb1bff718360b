"""Profiles for separate nets: one table for them all, or `{area: table}`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from coupling.errors import InputError, listed
from coupling.files.reading import Forecasts
from coupling.grid.data import Grid, Periods
from coupling.grid.labels import without_prefix
from coupling.grid.merge import catalogue
from coupling.grid.profiles import NO_PROFILES, Profiles, read_profiles
from coupling.grid.targets import Match, Targets
from coupling.labelled import Array, area_key

#: The grid's arrays that a profile is matched against, and the sizes that it scales.
_MATCHED_COLUMNS = (
    *("bus", "bus_name", "node", "node_area", "source", "source_name", "source_bus", "source_node"),
    *("source_mw", "unit", "unit_name", "unit_bus", "unit_node", "min_p_mw", "max_p_mw"),
)


def profiles_by_area(areas: list[Grid], options: Forecasts) -> list[Profiles]:
    """An area that has no table keeps its net's own power in every period."""
    tables = options.profiles, options.update
    if not options.has_periods:
        return [NO_PROFILES] * len(areas)
    if not any(isinstance(table, Mapping) for table in tables):
        return _shared_out(
            read_profiles(tables[0], catalogue(areas, _MATCHED_COLUMNS), options, tables[1]), areas
        )
    if not all(table is None or isinstance(table, Mapping) for table in tables):
        raise InputError("Give both profiles and update as {area: table}, or each as one table.")
    profiles, updates = (_table_of_each_area(table, areas) for table in tables)
    area_profiles = [
        _read_for_area(area, options, *pair)
        for area, *pair in zip(areas, profiles, updates, strict=True)
    ]
    periods = _common_periods(areas, area_profiles)
    no_values = np.zeros((len(periods), 0))
    return [
        forecast or Profiles(periods, [], no_values, Targets(area).matched([]), ())
        for area, forecast in zip(areas, area_profiles, strict=True)
    ]


def _table_of_each_area(tables: Any, areas: list[Grid]) -> list[Any]:
    by_key = {area_key(area): table for area, table in (tables or {}).items()}
    keys = [area_key(area.area[0]) for area in areas]
    if unknown := [key for key in by_key if key not in keys]:
        raise InputError(
            f"There is a table for area {listed(unknown)}, but no net. Use {listed(keys)}."
        )
    return [by_key.get(key) for key in keys]


def _read_for_area(area: Grid, options: Forecasts, profiles: Any, update: Any) -> Profiles | None:
    if profiles is None and update is None:
        return None
    try:
        return read_profiles(profiles, without_prefix(area, area.area[0]), options, update)
    except InputError as error:
        raise InputError(f"The tables of area {area.area[0]}: {error}", error.faults) from None


def _common_periods(areas: list[Grid], area_profiles: list[Profiles | None]) -> Periods:
    area_periods = [
        (area.area[0], profiles.periods)
        for area, profiles in zip(areas, area_profiles, strict=True)
        if profiles
    ]
    if not area_periods:
        raise InputError("profiles has no table for any area. Give one, or leave it out.")
    (first_area, first), *others = area_periods
    for area, periods in others:
        if not _are_the_same(periods, first):
            raise InputError(
                f"The tables of areas {first_area} and {area} have different periods: "
                f"{len(first)} from {first.time[0]}, and {len(periods)} from {periods.time[0]}. "
                "Give every area the same times, lengths and time zone."
            )
    return first


def _are_the_same(periods: Periods, other: Periods) -> bool:
    return bool(
        len(periods) == len(other)
        and periods.time.dtype.kind == other.time.dtype.kind
        and periods.timezone == other.timezone
        and (periods.time == other.time).all()
        and np.allclose(periods.duration_h, other.duration_h)
    )


def _shared_out(profiles: Profiles, areas: list[Grid]) -> list[Profiles]:
    """Each area's part of profiles that were read for all sources, and then all units."""
    numbers = np.arange(len(areas))
    owner = np.append(
        *(numbers.repeat([len(getattr(area, dim)) for area in areas]) for dim in ("source", "unit"))
    )

    def part(match: Match | None, in_area: Array) -> Match:
        assert match
        return Match(match.column[..., in_area], match.weight[..., in_area])

    return [
        replace(
            profiles,
            match=part(profiles.match, owner == k),
            update=profiles.update
            and replace(profiles.update, match=part(profiles.update.match, owner == k)),
        )
        for k in numbers
    ]
