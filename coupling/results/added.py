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

_VARIABLE = {"units": "1", "long_name": "your own variable"}
#: Marks a dual of linked periods that is per hour. In a file without it, it is per period.
_PER_HOUR = "per_hour"


def _families(each: Extension) -> Iterator[tuple[str, xr.DataArray, bool]]:
    """Each name in the result, its positions, and whether it is a dual."""
    if each.is_link:
        return
    yield from ((name, place, False) for name, place in each.variables.items())
    yield from ((f"{name}_dual", place, True) for name, place in each.rows.items())


def _signs(each: Extension) -> Array:
    return np.where(np.isinf(each.row_lower), -1.0, 1.0)


def check_names(grid: Grid) -> None:
    for each in grid.extensions:
        names = [name for name, *_ in _families(each)]
        ours = SCHEMA | PAIRS
        if taken := [n for n in names if n in ours or names.count(n) > 1 or "/" in n]:
            raise InputError(
                f"The constraints of area {each.area} would put {taken[0]!r} in the result, where "
                "that name is taken or can't be saved. Choose another."
            )


def added_values(grid: Grid, o: Outcome) -> dict[str, xr.DataArray]:
    by_name: dict[str, list[xr.DataArray]] = {}
    for each, x, dual in extension_values(grid, o):
        for name, place, is_dual in _families(each):
            values = dual * _signs(each) + 0.0 if is_dual else x[len(x) - len(each.lower) :]
            array = xr.DataArray(
                np.append(values, 0.0 if is_dual else np.nan)[place.values],
                {dim: place[dim].values for dim in place.dims},
                place.dims,
            )
            array = _described_dual(grid, array) if is_dual else array.assign_attrs(_VARIABLE)
            by_name.setdefault(name, []).append(
                array.expand_dims(area=[each.area]) if "area" not in place.dims else array
            )
    return {
        name: xr.concat(parts, "area", join="outer")
        if len(parts) > 1
        else parts[0].squeeze("area", drop=True)
        for name, parts in by_name.items()
    }


def _described_dual(grid: Grid, dual: xr.DataArray) -> xr.DataArray:
    """That of a row for one period is per hour. A row over several has its dual in $."""
    about = {"units": "$/h per unit", "long_name": "your own dual of a constraint"}
    if not grid.is_linked:
        return dual.assign_attrs(about)
    if "time" not in dual.dims:
        return dual.assign_attrs(about, units="$ per unit")
    return (dual / _hours(grid, dual)).assign_attrs(about | {_PER_HOUR: 1})


def _hours(grid: Grid, array: xr.DataArray) -> xr.DataArray:
    """The length of each of the array's periods."""
    hours = xr.DataArray(grid.periods.duration_h, {"time": grid.periods.time})
    return hours.reindex(time=array["time"], fill_value=1.0)


def read_added(grid: Grid, ds: xr.Dataset) -> tuple[Array, Array]:
    """`Outcome.added` and `Outcome.added_dual`, from a result of these extensions."""
    uses = Counter(name for each in grid.extensions for name, *_ in _families(each))
    added, duals = [np.zeros(0)], [np.zeros(0)]
    for each in grid.extensions:
        x, dual = np.zeros(len(each.lower) + 1), np.zeros(len(each.row_lower) + 1)
        for name, place, is_dual in _families(each):
            try:
                saved = ds[name].sel(area=each.area) if uses[name] > 1 else ds[name]
                saved = saved.sel({dim: place[dim].values for dim in place.dims if dim != "area"})
                if grid.is_linked and ds[name].attrs.get(_PER_HOUR):
                    saved = saved * _hours(grid, saved)
                saved = saved.expand_dims("area") if "area" in place.dims else saved
                (dual if is_dual else x)[place.values] = saved.transpose(*place.dims).values
            except (KeyError, ValueError):
                raise InputError(
                    f"This result has no {name!r} like that of area {each.area}'s constraints. "
                    "Pass the constraints that the run had."
                ) from None
        added.append(x[:-1])
        duals.append(dual[:-1] * _signs(each))
    return np.concatenate(added), np.concatenate(duals)
