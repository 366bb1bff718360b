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

#: What a table's columns may name, and the sizes that they scale.
_NAMED = (
    *("bus", "bus_name", "node", "node_area", "source", "source_name", "source_bus", "source_node"),
    *("source_mw", "unit", "unit_name", "unit_bus", "unit_node", "min_p_mw", "max_p_mw"),
)


def profiles_by_area(areas: list[Grid], options: Forecasts) -> list[Profiles]:
    """An area that has no table keeps its net's own power in every period."""
    tables = options.profiles, options.update
    if not options.has_periods:
        return [NO_PROFILES] * len(areas)
    if not any(isinstance(given, Mapping) for given in tables):
        return _shared_out(
            read_profiles(tables[0], catalogue(areas, _NAMED), options, tables[1]), areas
        )
    if not all(given is None or isinstance(given, Mapping) for given in tables):
        raise InputError("Give both profiles and update as {area: table}, or each as one table.")
    profiles, updates = (_by_key(given, areas) for given in tables)
    found = [
        _read(area, options, *pair) for area, *pair in zip(areas, profiles, updates, strict=True)
    ]
    periods = _common_periods(areas, found)
    nothing = np.zeros((len(periods), 0))
    return [
        rows or Profiles(periods, [], nothing, Targets(area).matched([]), ())
        for area, rows in zip(areas, found, strict=True)
    ]


def _by_key(tables: Any, areas: list[Grid]) -> list[Any]:
    given = {area_key(area): table for area, table in (tables or {}).items()}
    keys = [area_key(area.area[0]) for area in areas]
    if unknown := [key for key in given if key not in keys]:
        raise InputError(
            f"There is a table for area {listed(unknown)}, but no net. Use {listed(keys)}."
        )
    return [given.get(key) for key in keys]


def _read(area: Grid, options: Forecasts, profiles: Any, update: Any) -> Profiles | None:
    if profiles is None and update is None:
        return None
    try:
        return read_profiles(profiles, without_prefix(area, area.area[0]), options, update)
    except InputError as error:
        raise InputError(f"The tables of area {area.area[0]}: {error}", error.faults) from None


def _common_periods(areas: list[Grid], found: list[Profiles | None]) -> Periods:
    given = [(area.area[0], rows.periods) for area, rows in zip(areas, found, strict=True) if rows]
    if not given:
        raise InputError("profiles has no table for any area. Give one, or leave it out.")
    (first_area, first), *others = given
    for area, periods in others:
        is_alike = (len(periods), periods.time.dtype.kind, periods.timezone) == (
            len(first),
            first.time.dtype.kind,
            first.timezone,
        )
        if not (
            is_alike
            and (periods.time == first.time).all()
            and np.allclose(periods.duration_h, first.duration_h)
        ):
            raise InputError(
                f"The tables of areas {first_area} and {area} have different periods: "
                f"{len(first)} from {first.time[0]}, and {len(periods)} from {periods.time[0]}. "
                "Give every area the same times, lengths and time zone."
            )
    return first


def _shared_out(rows: Profiles, areas: list[Grid]) -> list[Profiles]:
    """Each area's part of profiles that were read for all sources, and then all units."""
    numbers = np.arange(len(areas))
    owner = np.append(
        *(numbers.repeat([len(getattr(a, dim)) for a in areas]) for dim in ("source", "unit"))
    )

    def part(match: Match | None, is_own: Array) -> Match:
        assert match
        return Match(match.column[..., is_own], match.weight[..., is_own])

    return [
        replace(
            rows,
            match=part(rows.match, owner == k),
            update=rows.update and replace(rows.update, match=part(rows.update.match, owner == k)),
        )
        for k in numbers
    ]
