"""The variables and duals that users' constraints add to a result, and reading them back.

A variable keeps its name, and a row's dual is `<name>_dual`. As elsewhere in a result, the dual of
an inequality is never negative. A name that several areas use gets the dim `area`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
import xarray as xr

from coupling.errors import InputError
from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.labelled import Array
from coupling.model.outcome import Outcome, extension_values
from coupling.results.schema import PAIRS, SCHEMA

_VARIABLE_ATTRS = {"units": "1", "long_name": "your own variable"}
#: Marks a dual of linked periods that is per hour. In a file without it, it is per period.
_PER_HOUR = "per_hour"


def _families(extension: Extension) -> Iterator[tuple[str, xr.DataArray, bool]]:
    """Each name in the result, its positions, and whether it is a dual."""
    if extension.is_link:
        return
    yield from ((name, positions, False) for name, positions in extension.variables.items())
    yield from ((f"{name}_dual", positions, True) for name, positions in extension.rows.items())


def _dual_signs(extension: Extension) -> Array:
    """(row,): -1 for a row with no lower limit, whose dual a result shows as positive."""
    return np.where(np.isinf(extension.row_lower), -1.0, 1.0)


def check_names(grid: Grid) -> None:
    for extension in grid.extensions:
        names = [name for name, *_ in _families(extension)]
        reserved = SCHEMA | PAIRS
        taken = [name for name in names if name in reserved or names.count(name) > 1 or "/" in name]
        if taken:
            raise InputError(
                f"The constraints of area {extension.area} would put {taken[0]!r} in the result, "
                "where that name is taken or can't be saved. Choose another."
            )


def added_values(grid: Grid, outcome: Outcome) -> dict[str, xr.DataArray]:
    by_name: dict[str, list[xr.DataArray]] = {}
    for extension, columns, dual in extension_values(grid, outcome):
        for name, positions, is_dual in _families(extension):
            if is_dual:
                values = dual * _dual_signs(extension) + 0.0
            else:  # the extension's new variables follow the units and flows that it uses
                values = columns[len(columns) - len(extension.lower) :]
            array = xr.DataArray(
                np.append(values, 0.0 if is_dual else np.nan)[positions.values],
                {dim: positions[dim].values for dim in positions.dims},
                positions.dims,
            )
            array = _described_dual(grid, array) if is_dual else array.assign_attrs(_VARIABLE_ATTRS)
            by_name.setdefault(name, []).append(
                array.expand_dims(area=[extension.area]) if "area" not in positions.dims else array
            )
    return {
        name: xr.concat(parts, "area", join="outer")
        if len(parts) > 1
        else parts[0].squeeze("area", drop=True)
        for name, parts in by_name.items()
    }


def _described_dual(grid: Grid, dual: xr.DataArray) -> xr.DataArray:
    """The dual with its unit: $/h for a row within one period, and $ for a row over several."""
    attrs = {"units": "$/h per unit", "long_name": "your own dual of a constraint"}
    if not grid.is_linked:
        return dual.assign_attrs(attrs)
    if "time" not in dual.dims:
        return dual.assign_attrs(attrs, units="$ per unit")
    return (dual / _hours(grid, dual)).assign_attrs(attrs | {_PER_HOUR: 1})


def _hours(grid: Grid, array: xr.DataArray) -> xr.DataArray:
    """The length of each of the array's periods."""
    hours = xr.DataArray(grid.periods.duration_h, {"time": grid.periods.time})
    return hours.reindex(time=array["time"], fill_value=1.0)


def read_added(grid: Grid, ds: xr.Dataset) -> tuple[Array, Array]:
    """`Outcome.added` and `Outcome.added_dual`, from a result of these extensions."""
    area_count = Counter(name for extension in grid.extensions for name, *_ in _families(extension))
    added, duals = [np.zeros(0)], [np.zeros(0)]
    for extension in grid.extensions:
        # The spare last entry takes what has position -1, and is then dropped.
        values, dual = np.zeros(len(extension.lower) + 1), np.zeros(len(extension.row_lower) + 1)
        for name, positions, is_dual in _families(extension):
            try:
                saved = ds[name].sel(area=extension.area) if area_count[name] > 1 else ds[name]
                saved = saved.sel(
                    {dim: positions[dim].values for dim in positions.dims if dim != "area"}
                )
                if grid.is_linked and ds[name].attrs.get(_PER_HOUR):
                    saved = saved * _hours(grid, saved)
                saved = saved.expand_dims("area") if "area" in positions.dims else saved
                (dual if is_dual else values)[positions.values] = saved.transpose(
                    *positions.dims
                ).values
            except (KeyError, ValueError):
                raise InputError(
                    f"This result has no {name!r} like that of area {extension.area}'s "
                    "constraints. Pass the constraints that the run had."
                ) from None
        added.append(values[:-1])
        duals.append(dual[:-1] * _dual_signs(extension))
    return np.concatenate(added), np.concatenate(duals)
