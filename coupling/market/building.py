"""The intraday market as a linopy model, for users to read, change and solve."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import linopy
import numpy as np

from coupling.coordinator.choice import CENTRAL, Method
from coupling.errors import Faults, InputError
from coupling.grid.data import Grid
from coupling.grid.periods import along_time
from coupling.grid.split import area_grid
from coupling.grid.view import Labelled
from coupling.keywords import about, takes
from coupling.labelled import area_key, positions
from coupling.market.clearing import Clearing, intraday_market
from coupling.market.hosting import Hosting
from coupling.model.boundary import boundary_of, day_ahead_boundary
from coupling.model.caps import cap_limits
from coupling.model.constraints import area_data
from coupling.model.equations import security_limits
from coupling.model.formulations import area_market, central_market, new_model
from coupling.model.links import links_of, period_ramps, storage_balance
from coupling.model.reserve import by_area
from coupling.model.security import possible_pairs
from coupling.operator.area_model import angle_groups
from coupling.progress import report, shows_progress

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_MOST_ROWS = 2_000_000


@dataclass(frozen=True, kw_only=True)
class Building(Clearing):
    area: Any = field(
        default=None, metadata=about("An area, for its own model on its day-ahead boundary.")
    )


@shows_progress("reading")
@takes(Building)
def build_model(net: pandapowerNet, options: Building) -> linopy.Model:
    """The central intraday market as a `linopy.Model`, once the day-ahead market has been cleared.

    Its variables `p` and `flow` lie along `unit` and `branch`, labelled as in a result. Its
    objective leaves out the costs' constant terms. With `profiles` all have the dim `time` too,
    and the objective is the cost of all periods together. It takes no `actual` or `balancing`.
    It takes no options either, so its `reserve` is by default "deliverable".
    """
    options = options.with_default_reserve(takes_calls=False)
    if options.actual is not None or options.balancing:
        raise InputError("The model is that of the intraday market. Drop actual and balancing.")
    if options.reserve_options:
        raise InputError(
            "The linopy model has no rows for the calls of options. Give another reserve, or add "
            "your rows to the market with constraints=."
        )
    central = Method(mechanism=CENTRAL)
    with intraday_market(net, options.for_net(None), central, Hosting()) as (_, grid, _):
        keys = [area_key(area) for area in grid.operators]
    if options.area is not None and area_key(options.area) not in keys:
        raise InputError(f"There is no area {options.area!r}. Use one of {', '.join(keys)}.")
    constraints = by_area("constraints", options.constraints, grid.operators, Faults())
    functions, owners = dict(zip(grid.operators, constraints, strict=True)), grid.operators
    report("building the model")
    with new_model(sparse=False) as model:
        if options.area is None:
            central_market(model, along_time(grid, per_hour=False))
        else:
            _held_area_market(model, grid, k := keys.index(area_key(options.area)))
            functions, owners = {owners[k]: functions[owners[k]]}, owners[k : k + 1]
        if grid.is_secured:
            _add_security(model, grid)
        cap_limits(model, grid if options.area is None else area_grid(grid, owners[0]))
        links = links_of(grid, owners)
        period_ramps(model, links)
        for cost in storage_balance(model, links):
            model.add_objective(model.objective.expression + cost, overwrite=True)
        _constrain(
            model, grid, {area: function for area, function in functions.items() if function}
        )
    return model


def _held_area_market(model: linopy.Model, grid: Grid, area: int) -> None:
    inner = area_grid(grid, grid.operators[area])
    is_floating = np.isin(inner.pieces, angle_groups(inner))  # its border angles fix those pieces
    inner = replace(
        inner, reference_angle_rad=np.where(is_floating, np.nan, inner.reference_angle_rad)
    )
    area_market(model, by_time := along_time(inner, per_hour=False))
    ties, held = Labelled(by_time.select(branch=by_time.is_tie)), day_ahead_boundary(grid)
    parts = np.split(held[boundary_of(grid).of(area)[0]], np.cumsum([inner.is_tie.sum()] * 2))
    shared = (("flow", "branch"), ("border_angle", "branch"), ("subtotal", "subtotal"))
    for (name, dim), values in zip(shared, parts, strict=True):
        if len(values):
            values = values.reshape(grid.period_count, -1) if grid.is_linked else values
            entries = model.variables[name].sel({dim: ties.index(dim)})
            model.add_constraints(entries == ties.along(dim, values), name=f"day_ahead_{name}")


def _add_security(model: linopy.Model, grid: Grid) -> None:
    """An area keeps its own branches' rows, with other areas' flows as they are day-ahead."""
    pairs, modelled = possible_pairs(grid, _MOST_ROWS), model.variables["flow"].indexes["branch"]
    pairs, whole = pairs[positions(modelled, pairs.branch) >= 0], along_time(grid)
    if (is_foreign := np.isin(whole.branch, np.setdiff1d(pairs.lost, modelled))).any():
        held = Labelled(whole.select(branch=is_foreign)).day_ahead_flow_mw
        model.add_variables(held, held, name="relayed_flow")
    if len(pairs):
        security_limits(model, pairs, grid.pair_limits_mw(pairs))


def _constrain(model: linopy.Model, grid: Grid, functions: dict[Any, Any]) -> None:
    """A constraint's name that several areas use gets each area's label after it."""
    extensions = [
        extension
        for extension in grid.extensions
        if extension.area in functions and not extension.is_link
    ]
    variables = [name for extension in extensions for name in extension.variables]
    rows = [name for extension in extensions for name in extension.rows]
    taken = [name for name in variables if variables.count(name) > 1 or name in model.variables]
    if taken := taken + [name for name in rows if name in model.constraints]:
        raise InputError(f"The model can't hold {taken[0]!r} twice. Give yours a name of its own.")
    for extension in extensions:
        functions[extension.area](model, area_data(grid, extension.area))
        for name in extension.rows:
            if rows.count(name) > 1 and name in model.constraints:
                constraint = model.constraints[name]
                model.add_constraints(
                    constraint.lhs, constraint.sign, constraint.rhs, name=f"{name}_{extension.area}"
                )
                model.remove_constraints(name)
