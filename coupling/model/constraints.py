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
from coupling.labelled import Array
from coupling.model import equations as eq
from coupling.model.compiled import places, program_of
from coupling.model.formulations import new_model
from coupling.solver.program import Program

Constraints = Callable[[linopy.Model, xr.Dataset], object]


def with_constraints(grid: Grid, functions: Sequence[Constraints | None]) -> Grid:
    """The grid with what each area's function adds, given its data as it now stands."""
    if not any(functions) and all(extension.is_link for extension in grid.extensions):
        return grid
    links = [extension for extension in grid.extensions if extension.is_link]
    extensions = []
    for area, function in zip(grid.operators.tolist(), functions, strict=True):
        extensions += [link for link in links if link.area == area]
        extensions += [_extension(grid, area, function)] if function else []
    return replace(grid, extensions=tuple(extensions))


def area_data(grid: Grid, area: Any) -> xr.Dataset:
    """What a function is given. Before the day-ahead market there is no `day_ahead_p_mw`."""
    local = area_grid(grid, area)
    data = as_dataset(local.select(unit=~local.is_lost_load))
    return data.drop_vars("day_ahead_p_mw") if np.isnan(grid.day_ahead_p_mw).all() else data


def across_periods(extension: Extension) -> list[str]:
    """The names of a user's constraints that are not, row by row, about a single period."""
    if extension.is_link:
        return []
    names = []
    for name, place in extension.rows.items():
        terms = extension.matrix[place.values[place.values >= 0]].tocoo()
        row, period = terms.row[terms.data != 0], extension.period[terms.col[terms.data != 0]]
        has_several = len(set(zip(row, period, strict=True))) > len(set(row))
        if has_several or "time" not in place.dims:
            names.append(name)
    return names


def _extension(grid: Grid, area: Any, function: Constraints) -> Extension:
    """Run an area's function, check what it has added, and read that out."""
    local = without_prefix(grid, area)
    data, labelled = area_data(grid, area), Labelled(along_time(local))
    with new_model(sparse=False) as model:
        eq.unit_limits(model, labelled)
        eq.flow_limits(model, labelled)
        eq.reference_angles(model, labelled)
        model.add_objective((0.0 * model.variables["p"]).sum())
        built_in = list(model.variables)
        _run_checked(function, model, data, area)
        matrices = model.matrices

    program = program_of(matrices)
    columns = _labelled_places(model.variables, matrices.vlabels)
    rows = _labelled_places(model.constraints, matrices.clabels)
    area_columns = [
        columns[name].sel({dim: data[dim]}).values.ravel()
        for name, dim in (("p", "unit"), ("flow", "branch"))
        if name in built_in
    ]
    first_added = sum(model.variables[name].size for name in built_in)
    kept = np.concatenate([*area_columns, np.arange(first_added, len(program.cost))])
    _check_ownership(program, {name: columns[name] for name in built_in}, kept, area)
    _check_empty_rows(model, rows, area)
    if grid.has_prefixes:
        columns, rows = (
            _as_in_the_grid(places, labelled.plain, grid) for places in (columns, rows)
        )
    return Extension(
        area=area,
        unit=grid.unit[rows_by_period(local, "unit", data["unit"].values)],
        branch=grid.branch[rows_by_period(local, "branch", data["branch"].values)],
        matrix=program.matrix[:, kept],
        cost=program.cost[kept],
        curvature=program.curvature[kept],
        lower=program.lower[first_added:],
        upper=program.upper[first_added:],
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        variables={
            name: (place - first_added).clip(-1)
            for name, place in columns.items()
            if name not in built_in
        },
        rows=rows,
        period=_column_periods(columns, labelled, len(program.cost))[kept],
    )


def _as_in_the_grid(
    families: dict[str, xr.DataArray], local: Grid, grid: Grid
) -> dict[str, xr.DataArray]:
    """With the labels of units and branches that a result has, and so with any prefixes."""
    shown = along_time(grid)
    of_units = dict(zip(local.unit, shown.unit, strict=True))
    of_branches = dict(zip(local.branch, shown.branch, strict=True))
    by_dim = {"unit": of_units, "branch": of_branches, "tie": of_branches}

    def relabelled(places: xr.DataArray) -> xr.DataArray:
        labels = {
            dim: np.array([by_dim[dim].get(label, label) for label in places[dim].values], object)
            for dim in by_dim
            if dim in places.dims
        }
        return places.assign_coords(labels)

    return {name: relabelled(places) for name, places in families.items()}


def _refusal(area: Any, problem: str) -> InputError:
    return InputError(f"The constraints of area {area} {problem}.")


def _run_checked(function: Constraints, model: linopy.Model, data: xr.Dataset, area: Any) -> None:
    """The function must leave the market's variables as they are, and the model convex."""
    built_in = list(model.variables)
    bounds = _bounds(model, built_in)
    try:
        function(model, data)
    except Exception as error:
        error.add_note(f"It was raised by the constraints of area {area}.")
        raise
    if set(built_in) - set(model.variables) or not np.array_equal(bounds, _bounds(model, built_in)):
        raise _refusal(area, "change a variable of the market. Add a constraint on it instead")
    if problem := _not_convex(model):
        raise _refusal(area, problem)


def _labelled_places(
    families: linopy.Variables | linopy.Constraints, active: Array
) -> dict[str, xr.DataArray]:
    """By name: where a family's columns or rows stand in the program, or -1 if left out."""
    return {
        name: family.labels.copy(data=places(active, family.labels.values))
        for name, family in families.items()
    }


def _column_periods(columns: dict[str, xr.DataArray], grid: Labelled, width: int) -> Array:
    """By column: its period, or -1 if its variable has no dim of time."""
    period = np.full(width + 1, -1)  # the spare last one takes the masked columns
    for place in columns.values():
        if "time" in place.dims:
            periods = grid.index("time").get_indexer(place.indexes["time"])
            period[place.transpose(..., "time").values] = periods
    return period[:width]


def _check_ownership(
    program: Program, built_in: dict[str, xr.DataArray], allowed: Array, area: Any
) -> None:
    """No row or cost may touch a column of the market beside those that are allowed."""
    is_foreign = (abs(program.matrix).sum(axis=0) + abs(program.cost) + program.curvature) > 0
    is_foreign[allowed] = False
    for name, columns in built_in.items():
        if (touched := is_foreign[columns.values]).any():
            raise _refusal(area, _foreign_problem(name, columns, touched))


def _check_empty_rows(model: linopy.Model, rows: dict[str, xr.DataArray], area: Any) -> None:
    for name, place in rows.items():
        if _has_an_impossible_row(model.constraints[name], place.values < 0):
            problem = f"have a row of {name!r} with no variable, which can't be met"
            raise _refusal(area, f"{problem}. Check its labels")


def _bounds(model: linopy.Model, names: list[str]) -> Array:
    variables = (model.variables[name] for name in names)
    return np.concatenate([np.append(variable.lower, variable.upper) for variable in variables])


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


def _foreign_problem(name: str, columns: xr.DataArray, touched: Array) -> str:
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
    sign, right_side = (
        np.broadcast_to(part.values, left_out.shape) for part in (constraint.sign, constraint.rhs)
    )
    is_broken = ((right_side > 0) & (sign != "<=")) | ((right_side < 0) & (sign != ">="))
    return bool((left_out & is_broken & (constraint.labels.values >= 0)).any())
