"""A user's own variables, rows and costs in an area's market.

The function is run on a linopy model of the whole grid's variables. What it adds is checked, and
read out as an `Extension`, which then joins every program that holds the area.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import linopy
import numpy as np
import xarray as xr
from scipy import sparse

from coupling.errors import InputError, listed
from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.grid.labels import without_prefix
from coupling.grid.periods import along_time, rows_by_period
from coupling.grid.split import area_grid, as_dataset
from coupling.grid.view import Labelled
from coupling.labelled import Array, positions
from coupling.model import equations as eq
from coupling.model.compiled import places, program_of
from coupling.model.formulations import new_model

Constraints = Callable[[linopy.Model, xr.Dataset], object]


def with_constraints(grid: Grid, functions: Sequence[Constraints | None]) -> Grid:
    """The grid with what each area's function adds, given its data as it now stands."""
    if not any(functions) and all(each.is_link for each in grid.extensions):
        return grid
    extensions = []
    for area, function in zip(grid.operators.tolist(), functions, strict=True):
        extensions += [each for each in grid.extensions if each.is_link and each.area == area]
        extensions += [_extension(grid, area, function)] if function else []
    return replace(grid, extensions=tuple(extensions))


def area_data(grid: Grid, area: Any) -> xr.Dataset:
    """What a function is given. Before the day-ahead market there is no `day_ahead_p_mw`."""
    own = area_grid(grid, area)
    data = as_dataset(own.select(unit=~own.is_lost_load))
    return data.drop_vars("day_ahead_p_mw") if np.isnan(grid.day_ahead_p_mw).all() else data


def across_periods(extension: Extension) -> list[str]:
    """The names of a user's constraints that are not, row by row, about a single period."""
    names = []
    for name, place in () if extension.is_link else extension.rows.items():
        terms = extension.matrix[place.values[place.values >= 0]].tocoo()
        row, period = terms.row[terms.data != 0], extension.period[terms.col[terms.data != 0]]
        has_several = len(set(zip(row, period, strict=True))) > len(set(row))
        if has_several or "time" not in place.dims:
            names.append(name)
    return names


def _extension(grid: Grid, area: Any, function: Constraints) -> Extension:
    def refusal(problem: str) -> InputError:
        return InputError(f"The constraints of area {area} {problem}.")

    local = without_prefix(grid, area)
    data, labelled = area_data(grid, area), Labelled(along_time(local))
    with new_model(sparse=False) as model:
        eq.unit_limits(model, labelled)
        eq.flow_limits(model, labelled)
        eq.reference_angles(model, labelled)
        model.add_objective((0.0 * model.variables["p"]).sum())
        given, bounds = list(model.variables), _bounds(model, list(model.variables))
        try:
            function(model, data)
        except Exception as error:
            error.add_note(f"It was raised by the constraints of area {area}.")
            raise
        if set(given) - set(model.variables) or not np.array_equal(bounds, _bounds(model, given)):
            raise refusal("change a variable of the market. Add a constraint on it instead")
        if problem := _not_convex(model):
            raise refusal(problem)
        matrices = model.matrices

    def columns(name: str) -> xr.DataArray:
        labels = model.variables[name].labels
        return labels.copy(data=places(matrices.vlabels, labels.values))

    read = program_of(matrices)
    matrix, cost, curvature = read.matrix, read.cost, read.curvature
    own = [
        columns(name).sel({dim: data[dim]}).values.ravel()
        for name, dim in (("p", "unit"), ("flow", "branch"))
        if name in given
    ]
    first = sum(model.variables[name].size for name in given)
    kept = np.concatenate([*own, np.arange(first, len(cost))])
    is_foreign = (abs(matrix).sum(axis=0) + abs(cost) + curvature) > 0
    is_foreign[kept] = False
    for name in given:
        if (touched := is_foreign[columns(name).values]).any():
            raise refusal(_foreign(name, columns(name), touched))
    rows = {
        name: own.labels.copy(data=places(matrices.clabels, own.labels.values))
        for name, own in model.constraints.items()
    }
    for name, place in rows.items():
        if _has_an_impossible_row(model.constraints[name], place.values < 0):
            raise refusal(
                f"have a row of {name!r} with no variable, which can't be met. Check its labels"
            )
    added = {
        name: (columns(name) - first).clip(-1) for name in model.variables if name not in given
    }
    period = np.full(len(cost) + 1, -1)
    for place in map(columns, model.variables):
        if "time" in place.dims:
            own_period = positions(labelled.plain.time, place["time"].values)
            period[place.transpose(..., "time").values] = own_period
    return Extension(
        area=area,
        unit=grid.unit[rows_by_period(local, "unit", data["unit"].values)],
        branch=grid.branch[rows_by_period(local, "branch", data["branch"].values)],
        matrix=matrix[:, kept],
        cost=cost[kept],
        curvature=curvature[kept],
        lower=read.lower[first:],
        upper=read.upper[first:],
        row_lower=read.row_lower,
        row_upper=read.row_upper,
        variables=added,
        rows=rows,
        period=period[kept],
    )


def _bounds(model: linopy.Model, names: list[str]) -> Array:
    variables = (model.variables[name] for name in names)
    return np.concatenate([np.append(each.lower, each.upper) for each in variables])


def _not_convex(model: linopy.Model) -> str:
    """What keeps the model from being a convex program with a separable cost, if anything."""
    variables = model.variables
    kinds = ("integer", "binary", "semi_continuous", "sos_type")
    if discrete := [name for name in variables if any(map(variables[name].attrs.get, kinds))]:
        return (
            f"add the integer or discrete variable {listed(map(repr, discrete))}, and prices need "
            "a convex market. Make it continuous"
        )
    if model.objective.sense != "min":
        return "maximise the objective. Add costs to it, and leave it to be minimised"
    if (hessian := model.matrices.Q) is not None:
        if (hessian.diagonal() < 0).any():
            return "add a cost that is not convex. Give each square a factor of zero or more"
        if (hessian - sparse.diags_array(hessian.diagonal())).count_nonzero():
            return (
                "add a product of two variables to the cost, which need not be convex. To square a "
                "sum, give the sum a variable of its own"
            )
    return ""


def _foreign(name: str, columns: xr.DataArray, touched: Array) -> str:
    if name == "angle":
        return "use the angles, which an area knows only up to a shift. Use the flows instead"
    if name == "unserved":
        return "use the unserved load. Give its price with value_of_lost_load instead"
    dim, touched = columns.dims[-1], np.atleast_2d(touched).sum(axis=0) > 0
    return (
        f"touch {name!r} of {listed(columns[dim].values[touched], 5)}, which another area owns. "
        f"Select the area's own with .sel({dim}=data.{dim})"
    )


def _has_an_impossible_row(constraint: Any, left_out: Array) -> bool:
    """linopy drops a row with no terms, whatever its right side."""
    sign, right = (
        np.broadcast_to(each.values, left_out.shape) for each in (constraint.sign, constraint.rhs)
    )
    is_broken = ((right > 0) & (sign != "<=")) | ((right < 0) & (sign != ">="))
    return bool((left_out & is_broken & (constraint.labels.values >= 0)).any())
