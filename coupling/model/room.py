"""The room that units hold, and their moves within it, as columns and rows of a market's model.

    minimise      ... + fee * (room_up + room_down)
    subject to    the statements below, and room that is at most the ramp in `activation_min`.

A unit needs no columns of its own for that if its room is free, and its ramp reaches its limits.
"""

from __future__ import annotations

from typing import Any

import linopy
import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.periods import first_labels, period_rows
from coupling.labelled import Array, positions
from coupling.model.calls import long_calls, real_units
from coupling.model.stating import Model, with_stated

ROOM = ("room_up", "room_down")


def room_limits(
    model: linopy.Model, p: Any, room_up: Any, room_down: Any, min_p_mw: Any, max_p_mw: Any
) -> None:
    model.add_constraints(p + room_up <= max_p_mw, name="room_limit_up")
    model.add_constraints(p - room_down >= min_p_mw, name="room_limit_down")


def room_energy(
    model: linopy.Model, energy: Any, given: Any, taken: Any, floor_mwh: Any, max_mwh: Any
) -> None:
    """A store has the MWh that a long call makes it give, and the space for those that it takes."""
    model.add_constraints(energy - given >= floor_mwh, name="room_energy_up")
    model.add_constraints(energy + taken <= max_mwh, name="room_energy_down")


def moves_within_room(
    model: linopy.Model, move: Any, room_up: Any, room_down: Any, gained_mw: Any, lost_mw: Any
) -> None:
    """A unit needs no room to follow its weather."""
    model.add_constraints(move <= room_up + gained_mw, name="call_move_up")
    model.add_constraints(-move <= room_down + lost_mw, name="call_move_down")


def moves_within_limits(
    model: linopy.Model, scheduled: Any, move: Any, least_mw: Any, most_mw: Any
) -> None:
    """Of a unit in the call's weather, or of a DC link."""
    model.add_constraints(scheduled + move <= most_mw, name="call_most")
    model.add_constraints(scheduled + move >= least_mw, name="call_least")


def is_tied_to_room(grid: Grid) -> Array:
    """By unit: whether a fee, a charge or a commitment depends on how far the calls move it."""
    return (grid.room_fee > 0) | grid.is_store | (grid.committable > 0)


def holds_room(grid: Grid) -> Array:
    """(up or down, unit): whether it has less room than its limits leave it, or may have."""
    with np.errstate(invalid="ignore"):
        span_mw = grid.max_p_mw - grid.min_p_mw
    return is_tied_to_room(grid) | (grid.activation_mw < span_mw)


def with_room(model: Model, grid: Grid) -> Model:
    """The columns are those of the net's own units, period by period."""
    units = real_units(grid).ravel()
    is_held = holds_room(grid)[:, units]
    for name, most_mw in zip(ROOM, np.where(is_held, grid.activation_mw[:, units], 0), strict=True):
        model = model.with_free_columns(name, np.zeros(len(units)), most_mw)
        model.program.cost[model.columns[name]] = grid.room_fee[units] * (not grid.relaxation)
    return with_stated(
        model,
        room_limits,
        **{name: model.selector_rows(model.columns[name]) for name in ("p", *ROOM)},
        min_p_mw=np.where(is_held[1], grid.min_p_mw[units], -np.inf),
        max_p_mw=np.where(is_held[0], grid.max_p_mw[units], np.inf),
    )


def with_room_energy(model: Model, grid: Grid) -> Model:
    """Link rows. Room counts at the efficiency of discharging, the worse case both ways."""
    if not (len(model.columns["room_up"]) and grid.is_linked and grid.is_store.any()):
        return model
    units, energy, first = period_rows(grid, "unit"), np.full(len(grid.unit), -1), 0
    for extension in grid.extensions:
        if extension.is_link:
            places = extension.variables["energy"]
            stores = units[:, positions(first_labels(grid.unit[units[0]]), places["element"])]
            energy[stores] = model.columns["added"][first + places.values]
        first += len(extension.lower)
    stores = np.flatnonzero(energy >= 0)
    each_store = sparse.eye_array(len(stores) // len(units))
    hours, at_end = (sparse.kron(part, each_store, format="csr") for part in long_calls(grid))
    mwh_per_mw = hours @ sparse.diags_array(1 / grid.discharge_efficiency[stores])
    given, taken = (mwh_per_mw @ model.selector_rows(model.columns[name][stores]) for name in ROOM)
    return with_stated(
        model,
        room_energy,
        energy=at_end @ model.selector_rows(energy[stores]),
        given=given,
        taken=taken,
        floor_mwh=at_end @ grid.floor_e_mwh[stores],
        max_mwh=at_end @ grid.max_e_mwh[stores],
    )
