"""Stores that charge and discharge at once, and which of those two ways to close.

The best guess is what a store would do by itself at the result's prices, one way at a time:

    minimise    what it pays for its power, and its own costs
    subject to  storage_balance, its bounds, and with u[t] either 0 or 1,
                charge[t] <= u[t] * charge_mw[t],  discharge[t] <= (1 - u[t]) * discharge_mw[t]

By Lagrangian duality, the market's cost must rise by at least what the store loses by
running one way. What is to be closed is numbered as in `one_way.py`: the branches, and then the
variables of `links.py`.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import sparse

from coupling.errors import SolverError
from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.links import Links, links_of
from coupling.model.named import Families, NamedProgram
from coupling.model.outcome import Outcome, extension_values
from coupling.model.stored import link_places, link_values
from coupling.solver.integer import solve_mixed
from coupling.solver.mixed import MixedProgram, Search
from coupling.solver.one_way import Conflict
from coupling.solver.program import NoSolution, Program
from coupling.tolerances import AGREEMENT, NEGLIGIBLE, NOTICEABLE

_WAYS = ("charge", "discharge")
_GAP, _TIME_LIMIT_S = 1e-5, 10.0  # of one store's program


def cycled_mw(grid: Grid, outcome: Outcome) -> Array:
    """(period, store): what it takes and gives at once."""
    solved = link_values(grid, outcome)
    return np.nan_to_num(np.minimum(solved["charge"], solved["discharge"]))


def cycling_stores(grid: Grid, outcome: Outcome) -> Iterator[Conflict]:
    """A conflict for each store that runs both ways in some period."""
    if not (grid.is_linked and grid.is_store.any()):
        return
    links, cycled = links_of(grid), cycled_mw(grid, outcome)
    runs_both_ways = cycled > NEGLIGIBLE * grid.typical_mw
    if not runs_both_ways.any():
        return
    places, solved = link_places(grid, outcome), link_values(grid, outcome)
    noise = NOTICEABLE * (grid.least_price or 1.0)
    # Once one period is closed, a solver would turn to another where burning costs nothing.
    cost = _cost_of_cycling(links, solved)
    may_cycle = runs_both_ways | (cost <= noise)
    charges = outcome.p_mw[links.stores] <= NEGLIGIBLE * grid.typical_mw
    for store in np.flatnonzero(runs_both_ways.any(axis=0)).tolist():
        ways = len(grid.branch) + np.array([places[name][:, store] for name in _WAYS])
        worst, least_rise = cycled[:, store].argmax(), 0.0
        busier, other = ways[:: 1 if charges[worst, store] else -1, worst].tolist()
        guess = charges[:, store]
        if (cost[:, store] < -noise).any():
            with suppress(NoSolution, SolverError):
                guess, least_rise = _by_itself(grid, outcome, links, store, guess)
        to_close = np.where(guess, ways[1], ways[0])[may_cycle[:, store]].tolist()
        yield Conflict(
            float(cycled[worst, store]), ((busier,), (other,)), tuple(to_close), least_rise
        )


def idle_ways(grid: Grid, outcome: Outcome) -> Array:
    """The ways that a one-way result has closed, as its duals show: where cycling loses nothing."""
    links, solved, places = links_of(grid), link_values(grid, outcome), link_places(grid, outcome)
    eta_in, hours = links.efficiencies[0], grid.duration_h[:, None]
    gains_by_charging = solved["storage_power"] > hours * eta_in * solved["storage_balance"]
    is_idle = np.abs(outcome.p_mw[links.stores]) <= AGREEMENT * grid.typical_mw
    closes_charge = np.where(is_idle, gains_by_charging, outcome.p_mw[links.stores] > 0)
    ways = len(grid.branch) + np.where(closes_charge, places["charge"], places["discharge"])
    has_losses = links.efficiencies.prod(axis=0) < 1
    noise = NOTICEABLE * (grid.least_price or 1.0)
    return ways[has_losses & (_cost_of_cycling(links, solved) <= noise)]


def _cost_of_cycling(links: Links, solved: dict[str, Array]) -> Array:
    """(period, store): of taking and giving one more MW at once, by the value of its energy."""
    eta_in, eta_out = links.efficiencies
    lost_mwh = links.periods.duration_h[:, None] * (1 / eta_out - eta_in)
    return links.discharge_cost - lost_mwh * solved["storage_balance"]


def _by_itself(
    grid: Grid, outcome: Outcome, links: Links, store: int, charges: Array
) -> tuple[Array, float]:
    """In which periods the store would charge, and the least that it loses by one way at a time.

    Where it would stand idle, it keeps the direction that `charges` gives.
    """
    model, x = _store_model(grid, outcome, links, store)
    relaxed = float(model.program.objective(x))
    span_mwh = links.max_e_mwh[:, store].max() - min(links.min_e_mwh[:, store].min(), 0.0)
    reach_mw = span_mwh / grid.duration_h / links.efficiencies[0, store] + links.inflow_mw[:, store]
    model = model.with_free_columns("charges", np.zeros(len(charges)), 1.0)
    state = model.selector_rows(model.columns["charges"])
    for name, sign in zip(_WAYS, (-1, 1), strict=True):
        most_mw = np.minimum(model.program.upper[model.columns[name]], reach_mw)
        rows = model.selector_rows(model.columns[name]) + sparse.diags_array(sign * most_mw) @ state
        model = model.with_rows(name, rows, -np.inf, most_mw * (sign > 0))
    program = model.program
    no_switch, ranges = np.full(len(program.cost), -1), np.array([program.lower, program.upper])
    mixed = MixedProgram(program, model.columns["charges"], no_switch, ranges, 0.0, grid.typical_mw)
    found = solve_mixed(mixed, Search(_GAP, time.monotonic() + _TIME_LIMIT_S))
    taken, given = (found.x[model.columns[name]] > NEGLIGIBLE * grid.typical_mw for name in _WAYS)
    return taken | (charges & ~given), max(found.lower_bound - relaxed, 0.0)


def _store_model(
    grid: Grid, outcome: Outcome, links: Links, store: int
) -> tuple[NamedProgram, Array]:
    """One store's variables and `storage_balance`, and their values in the outcome.

    The duals of its power, and of any room that it holds, become costs.
    """
    label = links.store_labels[store]
    extension, values, dual = next(
        found
        for found in extension_values(grid, outcome)
        if found[0].is_link and label in found[0].variables["energy"].indexes["element"]
    )
    balance = extension.rows["storage_balance"].sel(element=label).values
    first = len(values) - len(extension.lower)
    cost = extension.reduced_costs(values, dual) + dual[balance] @ extension.matrix[balance]
    columns = Families(
        (name, places.sel(element=label).values)
        for name, places in extension.variables.items()
        if label in places.indexes["element"]
    )
    if outcome.cover:
        cost[first + columns["energy"]] += outcome.cover.energy_charge[links.stores[:, store]]
    bounds = extension.lower, extension.upper, extension.row_lower, extension.row_upper
    program = Program(extension.matrix[:, first:], cost[first:], 0 * cost[first:], *bounds)
    model = NamedProgram(program, columns, Families()).part(columns, Families(balance=balance))
    return model, values[first + columns.packed()[1]]
