"""What is understood of a net and its tables, shown without solving anything."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from coupling.errors import Faults, InputError
from coupling.files.profiles import ProfileTable, read_profile_table
from coupling.files.reading import Forecasts
from coupling.grid.areas import Areas
from coupling.grid.aspects import Aspect
from coupling.grid.borders import border_buses
from coupling.grid.costs import check_priced
from coupling.grid.data import Grid
from coupling.grid.profiles import read_profiles
from coupling.grid.read import checked_tables, read_net
from coupling.grid.targets import Targets
from coupling.grid.vocabulary import READ, columns_read
from coupling.keywords import as_in
from coupling.labelled import plain_name, total_by
from coupling.model.reserve import with_demand
from coupling.model.settings import Settings, are_separate
from coupling.protocol.periods import Periods

if TYPE_CHECKING:
    from pandapower import pandapowerNet

#: What a column of profiles can set, in the order of `grid/targets.py`.
_ASPECTS = (
    *("power", "least power", "on or off", "forecast error"),
    *("cost", "cost of discharge", "inflow", "least charge", "most charge", "ramp up", "ramp down"),
)
_OWN_UNITS = {Aspect.ON: "1 or 0", Aspect.COST: "$/MWh", Aspect.DISCHARGE_COST: "$/MWh"}
#: How the end of a column's heading is shown. "relative" is scaled by the column's largest value.
_UNITS_OF_MEASURE = {"": "factor", "%": "%", "relative": "relative"}
_UNITS_OF_MEASURE |= {unit.lower(): unit for unit in ("MW", "kW", "GW", "MWh", "kWh", "GWh")}


@dataclass(frozen=True, kw_only=True)
class Checking(Forecasts):
    """All keywords of `check`."""

    areas: Areas = as_in(Settings, "areas")


@dataclass(frozen=True)
class Understood:
    """The findings. `check` in `report/check.py` documents the fields, and prints them."""

    name: str
    areas: pd.DataFrame
    ties: pd.DataFrame
    units: pd.DataFrame
    border_buses: list[str]
    missing: dict[str, list[str]]
    ignored: dict[str, list[str]]
    profiles: pd.DataFrame
    periods: pd.DataFrame
    timezone: str | None
    warnings: list[str]


def understood(net: pandapowerNet, options: Checking) -> Understood:
    tables = options.profiles, options.update, options.actual
    if are_separate(net) or any(isinstance(table, Mapping) for table in tables):
        raise InputError(
            "check takes one net. Check each area's net by itself, with its own tables."
        )
    faults = Faults()
    tables = checked_tables(net, faults)
    borders = border_buses(tables, faults)
    areas = _areas(tables, options.areas, faults)
    grid = read_net(tables, areas, faults, list(borders.values()), needs_costs=False)
    faults.raise_if_any()
    grid, notes, periods = with_demand(grid), list(grid.notes), None
    if options.has_periods:
        rows = read_profiles(options.profiles, grid, options, options.update, options.actual)
        notes, periods = notes + list(rows.notes), rows.periods
    check_priced(tables, grid.unit[grid.is_dispatchable], unpriced := Faults())
    zone = periods.local_timezone if periods else "none"
    return Understood(
        name=grid.name,
        areas=_by_area(grid),
        ties=_ties(grid),
        units=_units(grid),
        border_buses=list(borders),
        missing=_missing(grid, unpriced),
        ignored=_ignored(net, options.areas),
        profiles=_profiles(grid, options),
        periods=_periods(periods),
        timezone=None if zone == "none" else zone,
        warnings=[*map(str, unpriced.recorded), *notes],
    )


def _areas(net: pandapowerNet, areas: Areas, faults: Faults) -> Areas:
    """A net that names no areas is taken as one, since it may be one operator's own."""
    columns = (column for column in ("area", "zone") if column in net.bus)
    if areas is not None or any(net.bus[column].notna().any() for column in columns):
        return areas
    faults.note(
        "No bus has an area, so the net is shown as one. That suits an operator's own net. To "
        "couple its parts, fill net.bus['area'], or pass areas= (--areas)."
    )
    return pd.Series("all", net.bus.index)


def _by_area(grid: Grid) -> pd.DataFrame:
    unit_area, count = grid.area_index[grid.unit_node_index], len(grid.area)
    is_live = grid.bus_node != ""
    columns = {
        "buses": [int((is_live & (grid.bus_area == area)).sum()) for area in grid.area],
        "units": np.bincount(unit_area, minlength=count),
        "demand_mw": total_by(grid.area_index, grid.demand_mw, count),
        "min_p_mw": total_by(unit_area, grid.min_p_mw, count),
        "max_p_mw": total_by(unit_area, grid.max_p_mw, count),
    }
    return pd.DataFrame(columns, pd.Index(grid.area, name="area"))


def _ties(grid: Grid) -> pd.DataFrame:
    ties = grid.select(branch=grid.is_tie)
    names = ("from_area", "to_area", "from_bus", "to_bus", "min_flow_mw", "max_flow_mw")
    columns = {"name": ties.branch_name} | {name: getattr(ties, name) for name in names}
    return pd.DataFrame(columns, pd.Index(ties.branch, name="tie"))


def _units(grid: Grid) -> pd.DataFrame:
    """The marginal cost is at mid-range. With a limit missing, it is at the output nearest to 0."""
    ends_mw = np.array([grid.min_p_mw, grid.max_p_mw])
    middle_mw = np.where(np.isfinite(ends_mw).all(axis=0), ends_mw, 0.0).mean(axis=0)
    marginal_cost = grid.marginal_costs(middle_mw.clip(*ends_mw), np.zeros(len(grid.branch)))
    columns = {
        "name": grid.unit_name,
        "area": grid.node_area[grid.unit_node_index],
        "bus": grid.unit_bus,
        "min_p_mw": grid.min_p_mw,
        "max_p_mw": grid.max_p_mw,
        "ramp_mw_per_min": grid.ramp_up_mw_per_min,
        "committable": grid.committable,
        "marginal_cost": marginal_cost[: len(grid.unit)],
    }
    return pd.DataFrame(columns, pd.Index(grid.unit, name="unit"))


def _missing(grid: Grid, unpriced: Faults) -> dict[str, list[str]]:
    is_flexible = grid.min_p_mw < grid.max_p_mw
    costless = [f"{fault.table}:{index}" for fault in unpriced.recorded for index in fault.index]
    lacking = {
        "cost": np.array(costless, object),
        "lower limit": grid.unit[np.isinf(grid.min_p_mw)],
        "upper limit": grid.unit[np.isinf(grid.max_p_mw)],
        "ramp rate": grid.unit[is_flexible & np.isinf(grid.ramp_up_mw_per_min)],
        "flow limit": grid.branch[np.isinf(grid.min_flow_mw) | np.isinf(grid.max_flow_mw)],
    }
    return {what: labels.tolist() for what, labels in lacking.items() if len(labels)}


def _ignored(net: pandapowerNet, areas: Areas) -> dict[str, list[str]]:
    """By table: the columns that hold something, and are not read under any spelling."""
    ignored = {}
    for table in READ:
        frame = net.get(table, pd.DataFrame())
        read = columns_read(table) | (
            {areas} if table == "bus" and isinstance(areas, str) else set()
        )
        ignored[table] = [
            str(name)
            for name, column in frame.items()
            if plain_name(name) not in map(plain_name, read) and column.notna().any()
        ]
    return {table: names for table, names in ignored.items() if names}


def _profiles(grid: Grid, options: Checking) -> pd.DataFrame:
    """A row for each column of the tables, also for one that `columns` leaves out."""
    rows, tables = list[dict[str, Any]](), list[ProfileTable]()
    for name in ("profiles", "update", "actual"):
        if (source := getattr(options, name)) is not None:
            tables.append(read_profile_table(source, options, Faults(), name != "profiles", tables))
            rows += [{"table": name} | row for row in _columns_of(tables[-1], grid)]
    headings = "table", "column", "unit", "sets", "elements", "lowest", "highest"
    return pd.DataFrame(rows, columns=list(headings))


def _columns_of(table: ProfileTable, grid: Grid) -> list[dict[str, Any]]:
    targets, labels, rows = Targets(grid), np.hstack([grid.source, grid.unit, grid.branch]), []
    for column, values in zip(table.columns, table.column_values.T, strict=True):
        target, given = targets.target_of(column.name), pd.Series(values)
        rows.append(
            {
                "column": column.heading,
                "unit": _OWN_UNITS.get(target.aspect, _UNITS_OF_MEASURE[column.unit]),
                "sets": _ASPECTS[target.aspect],
                "elements": labels[target.elements].tolist(),
                "lowest": given.min(),
                "highest": given.max(),
            }
        )
    unused = {"unit": "", "sets": "nothing", "elements": []}
    return rows + [{"column": heading} | unused for heading in table.left_out]


def _periods(periods: Periods | None) -> pd.DataFrame:
    if periods is None:
        return pd.DataFrame(columns=["duration_h"])
    index = pd.Index(periods.time, name="start")
    if periods.local_timezone != "none":
        index = pd.DatetimeIndex(index).tz_localize("UTC").tz_convert(periods.local_timezone)
    return pd.DataFrame({"duration_h": periods.duration_h}, index)
