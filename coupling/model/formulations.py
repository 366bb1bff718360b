"""The linopy models, each a short list of the equations in `equations.py`."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import linopy

from coupling.grid.data import Grid
from coupling.grid.view import Labelled
from coupling.model import equations as eq

_one_at_a_time = threading.RLock()  # linopy's options belong to the whole process


@contextmanager
def new_model(sparse: bool = True) -> Iterator[linopy.Model]:
    """A model to build under linopy's v1 semantics. The user's own setting then comes back.

    A sparse model is quicker to build, but can't be worked on under any other semantics.
    """
    with _one_at_a_time, linopy.options as options:
        options(semantics="v1", warn_on_densify=False)
        yield linopy.Model(sparse=sparse)


def physics(model: linopy.Model, grid: Labelled) -> linopy.LinearExpression:
    """Units and flows within their limits, and flows that obey the angles. Gives the injections."""
    eq.unit_limits(model, grid)
    eq.flow_limits(model, grid)
    eq.reference_angles(model, grid)
    eq.branch_flows(model, grid)
    eq.interface_limits(model, grid)
    return eq.injection(model, grid)


def central_market(model: linopy.Model, plain: Grid, dumped: linopy.Variable | None = None) -> None:
    """The benchmark (15)-(23). With no reserve and no ramps it is the day-ahead market."""
    grid = Labelled(plain)
    supply = physics(model, grid) if dumped is None else physics(model, grid) - dumped
    eq.nodal_balance(model, grid, supply)
    if not plain.deliverable:
        eq.chance_constraint(model, grid, eq.total(supply, grid.node_area, grid, "area"))
    minimise(model, eq.generation_cost(model, grid))


def area_market(model: linopy.Model, plain: Grid) -> None:
    """An area's problem (1)-(8), without the prices and penalties on its boundary."""
    grid = Labelled(plain)
    if len(plain.subtotal):
        model.add_variables(coords=grid.coords("subtotal"), name="subtotal")
    central_market(model, plain)
    if plain.is_tie.any():
        eq.border_angles(model, grid)


def minimise(model: linopy.Model, terms: list[eq.Cost]) -> None:
    """Set the objective to the sum of the terms. An area with no units has none, and pays 0."""
    terms = terms or [(0.0 * model.variables["angle"]).sum()]
    model.add_objective(sum(terms[1:], terms[0]))
