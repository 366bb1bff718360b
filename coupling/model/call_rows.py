"""Calls as a few rows of a market's model. `trials/rows.py` says which rows a market gets.

Each row is the margin of a weighted sum of limits (`call_limits.py`), in one call and period:

    flow weights @ flow + factors @ (move + short - surplus) + subtotals  >=  what is given.

`short` and `surplus` are by node, and cost the value of lost load. A case that has moves has those
as columns, within the room (`room.py`). In a cut, each move is instead as far as it can go in its
factor's direction, which is linear in the schedule and the room:

    factor * move  =  max(factor, 0) * room_up + max(-factor, 0) * room_down,

or the same with the distance to its limit, where that is sure to be as near.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from coupling.grid.call_rows import CallRows, Limits
from coupling.grid.data import Grid
from coupling.labelled import Array, is_of
from coupling.model.call_limits import (
    FAR_MW,
    balances,
    floors_mw,
    flow_weights,
    move_factors,
    node_factors,
)
from coupling.model.calls import Cases, own_links, real_units, unmet_price, wants_first_rows
from coupling.model.named import NamedProgram
from coupling.model.room import (
    ROOM,
    holds_room,
    is_tied_to_room,
    moves_within_limits,
    moves_within_room,
    with_room,
)
from coupling.model.stating import Model, with_stated
from coupling.protocol.calls import EXPORT, Rows
from coupling.tolerances import ROUNDING, SOLVER_ACCURACY

UNMET = ("call_short", "call_surplus")
#: The families of columns and of rows that options add to a model.
OPTION_FAMILIES = (
    *(*ROOM, *UNMET, "call_move", "call_subtotal"),
    *("room_limit_up", "room_limit_down", "room_energy_up", "room_energy_down"),
    *("call_move_up", "call_move_down", "call_most", "call_least", "call"),
)
#: Some rows, with columns and factors that are both by (row, term).
Terms = tuple[Array, Array, Array]


def call_rows_of(grid: Grid) -> CallRows:
    """Those that it was given, or else the first ones. An area alone can't count traded room."""
    if grid.call_rows:
        return grid.call_rows
    limits = balances(grid)
    rows = Rows.first(grid.calls, limits.kind, grid.options.trade)
    is_counted = wants_first_rows(grid) and (grid.is_whole or not grid.options.trade)
    return CallRows.of(limits, rows[: None if is_counted else 0])


def with_options(model: Model, grid: Grid) -> Model:
    """A market's model with the room and the rows of its calls, if it keeps any."""
    kept = call_rows_of(grid)
    if not kept.places:
        return model
    rows, periods, shock = (
        kept.rows,
        grid.period_count,
        Cases(grid, kept.rows.call, kept.rows.period),
    )
    limits = kept.limits.summed(rows.weights)
    by_node, subtotals = node_factors(grid, limits), periods * kept.entries * len(kept.signs)
    model = _with_unmet(_with_moves(with_room(model, grid), grid, kept), grid, kept, by_node)
    model = model.with_free_columns("call_subtotal", np.full(subtotals, -np.inf), np.inf)
    every, flow = np.arange(len(rows)), model.columns["flow"].reshape(periods, -1)
    moved = every[rows.has_moves]
    of_cuts, reached_mw = _of_cuts(model, grid, kept, limits)
    terms = [
        (every, flow[rows.period], flow_weights(grid, limits)),
        *of_cuts,
        (moved, move_columns(model, grid, kept), move_factors(grid, limits[moved])),
        *((every, columns, sign * by_node) for sign, columns in unmet_columns(model, grid, kept)),
        _of_subtotals(model, kept, periods),
    ]
    given_mw = (by_node * shock.demand_mw).sum(axis=1) - reached_mw
    given_mw += floors_mw(grid, limits)[rows.period, every]
    place = rows.period * kept.places + kept.place
    lower, upper = np.outer([-np.inf, np.inf], np.ones(periods * kept.places))
    lower[place] = np.where(given_mw > -FAR_MW / 1e3, given_mw, -np.inf)
    upper[place] = np.where(rows.has_moves & (limits.kind <= EXPORT), given_mw, np.inf)
    entries = []
    for row, columns, factors in terms:
        k, term = np.nonzero(np.abs(factors) > ROUNDING)
        entries.append((factors[k, term], place[row[k]], columns[k, term]))
    values, *positions = map(np.concatenate, zip(*entries, strict=True))
    matrix = sparse.csr_array((values, tuple(positions)), (len(lower), len(model.program.cost)))
    return model.with_rows("call", matrix, lower, upper)


def move_columns(model: NamedProgram, grid: Grid, kept: CallRows) -> Array:
    """(row that has moves, unit and then link)"""
    size = real_units(grid).shape[1] + own_links(grid).shape[1]
    by_slot = model.columns["call_move"].reshape(grid.period_count, kept.move_slots, size)
    return by_slot[kept.rows.period[kept.rows.has_moves], kept.move_slot[kept.rows.has_moves]]


def unmet_columns(model: NamedProgram, grid: Grid, kept: CallRows) -> list[tuple[int, Array]]:
    """What calls may lack and have too much, if they may: a sign, and columns by (row, node)."""
    return [
        (sign, columns.reshape(grid.period_count, kept.slots, -1)[kept.rows.period, kept.slot])
        for sign, columns in zip((1, -1), map(model.columns.__getitem__, UNMET), strict=True)
        if len(columns)
    ]


def _in_slots(grid: Grid, rows: Rows, slot: Array, slots: int) -> Cases:
    """By period and slot. An empty one has the call -1."""
    call = np.full((grid.period_count, slots), -1)
    call[rows.period[slot >= 0], slot[slot >= 0]] = rows.call[slot >= 0]
    return Cases(grid, call.ravel(), np.arange(grid.period_count).repeat(slots))


def _scheduled(model: NamedProgram, grid: Grid) -> Array:
    """(period, unit and then link): the columns of what can move."""
    return np.hstack([model.units[real_units(grid)], model.columns["flow"][own_links(grid)]])


def _limits_mw(grid: Grid, cases: Cases) -> Array:
    """(least or most, case, unit and then link). A committable unit may turn out to be off."""
    limits_mw, may_be_off = cases.limits_mw.copy(), grid.committable[cases.units] > 0
    limits_mw[0, :, : may_be_off.shape[1]][may_be_off] = 0.0
    return limits_mw


def _with_moves(model: Model, grid: Grid, kept: CallRows) -> Model:
    """The columns come by period and slot. Nothing moves in a slot that is empty."""
    if not kept.move_slots:
        return model
    cases = _in_slots(grid, kept.rows, kept.move_slot, kept.move_slots)
    call, period, is_filled = cases.call, cases.period, (cases.call >= 0)[:, None]
    units, links = cases.units, [(0, 0), (0, 0), (0, own_links(grid).shape[1])]
    reach_mw = np.pad(grid.activation_mw[:, units] + cases.free_mw, links, constant_values=np.inf)
    rise_mw, fall_mw = np.where(is_filled, reach_mw, 0.0).reshape(2, -1)
    model = model.with_free_columns("call_move", -fall_mw, rise_mw)
    move, rows_of = model.columns["call_move"].reshape(len(call), -1), model.selector_rows
    is_tied = is_tied_to_room(grid)[units] & is_filled
    tied = np.flatnonzero(is_tied.any(axis=0))
    gained_mw, lost_mw = np.where(is_tied, cases.free_mw, np.inf)[..., tied]
    model = with_stated(
        model,
        moves_within_room,
        move=rows_of(move[:, tied]),
        **{name: rows_of(model.columns[name][units[:, tied]]) for name in ROOM},
        gained_mw=gained_mw,
        lost_mw=lost_mw,
    )
    is_needed = is_filled & ~np.pad(is_tied & ~cases.free_mw.any(axis=0), links[1:])
    limited = np.flatnonzero(is_needed.any(axis=0))
    least_mw, most_mw = np.where(is_needed, _limits_mw(grid, cases), [[[-np.inf]], [[np.inf]]])
    return with_stated(
        model,
        moves_within_limits,
        scheduled=rows_of(_scheduled(model, grid)[period][:, limited]),
        move=rows_of(move[:, limited]),
        least_mw=least_mw[:, limited],
        most_mw=most_mw[:, limited],
    )


def _with_unmet(model: Model, grid: Grid, kept: CallRows, by_node: Array) -> Model:
    """A column that would help none of its case's cuts is held at 0."""
    if np.isnan(price := unmet_price(grid)).all() or not kept.slots:
        return model
    rows, cases = kept.rows, _in_slots(grid, kept.rows, kept.slot, kept.slots)
    price, of_slot = price[grid.area_index[cases.nodes]], rows.are_of(cases.call, cases.period)
    may_be_unmet = ~np.isnan(price) & is_of(grid.node[: price.shape[1]], "bus")  # no star point
    for name, sign in zip(UNMET, (1, -1), strict=True):
        helps = of_slot @ (1.0 * ((sign * by_node > 0) | rows.has_moves[:, None])) > 0
        most_mw = np.where(
            may_be_unmet & helps, cases.sheddable_mw if sign > 0 else np.inf, 0.0
        ).ravel()
        model = model.with_free_columns(name, np.zeros(price.size), most_mw)
        model.program.cost[model.columns[name]] = np.nan_to_num(price).ravel()
    return model


def _of_subtotals(model: NamedProgram, kept: CallRows, periods: int) -> Terms:
    row = np.flatnonzero(kept.entry >= 0)
    columns = model.columns["call_subtotal"].reshape(periods, kept.entries, len(kept.signs))
    return row, columns[kept.rows.period[row], kept.entry[row]], np.tile(kept.signs, (len(row), 1))


def _of_cuts(
    model: NamedProgram, grid: Grid, kept: CallRows, limits: Limits
) -> tuple[list[Terms], Array]:
    """Also gives, by row, the part of the furthest moves that is a constant."""
    row, rows = np.flatnonzero(~kept.rows.has_moves), kept.rows
    cases, factors = Cases(grid, rows.call[row], rows.period[row]), move_factors(grid, limits[row])
    factors *= np.abs(factors) > SOLVER_ACCURACY
    units, count = cases.units, cases.units.shape[1]
    way, case = (factors[:, :count] < 0).astype(int), np.arange(len(row))[:, None]
    least_mw, most_mw = _limits_mw(grid, cases)
    limit_mw = np.where(factors > 0, most_mw, least_mw)
    own_limit_mw = np.where(way, grid.min_p_mw[units], grid.max_p_mw[units])
    is_tighter = np.where(
        way, limit_mw[:, :count] > own_limit_mw, limit_mw[:, :count] < own_limit_mw
    )
    by_room = holds_room(grid)[way, units] & ~is_tighter
    of_room = np.abs(factors[:, :count]) * by_room
    of_limit = factors * ~np.pad(by_room, [(0, 0), (0, factors.shape[1] - count)])
    room = np.stack([model.columns[name] for name in ROOM])[way, units]
    terms = [(row, room, of_room), (row, _scheduled(model, grid)[rows.period[row]], -of_limit)]
    reached_mw = np.zeros(len(rows))
    reached_mw[row] = (of_room * cases.free_mw[way, case, np.arange(count)]).sum(axis=1)
    reached_mw[row] += (of_limit * np.where(of_limit != 0, limit_mw, 0.0)).sum(axis=1)
    return terms, reached_mw
