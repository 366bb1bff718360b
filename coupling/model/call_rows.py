"""Options as columns and rows of a market's model.

Each unit holds room, r_up and r_down. Each call that has a slot is a copy of the grid, whose
variables are *changes* from the schedule: dp for a unit, and dflow for a branch.

    minimise        ... + fee * (r_up + r_down) + value_of_lost_load * (short + surplus)
    room_limit      p + r_up <= max_p_mw,  p - r_down >= min_p_mw
    (bounds)        r_up and r_down are at most the ramp rate times activation_min
    room_energy     floor <= energy -+ hours * r / discharge_efficiency <= max_e_mwh, for a store
    call            the DC power flow of the changes, with
                    dp - outflow + short - surplus = the rise of demand, at each node,
                    and without trade, no change of any area's export
    call_move       -r_down <= dp <= r_up, beyond what the weather does to the unit
    call_output     p + dp is within the unit's limits in that weather
    call_flow       flow + dflow is within the branch's limits, and likewise for an interface

Where room is free and nothing else depends on it, dp has bounds in place of `call_move`.

`enough_room` follows from these, but holds before a call has a slot: the room of all areas, or
without trade that of each, covers its largest error. It often saves a call its slot.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar

import numpy as np
from scipy import sparse

from coupling.grid.data import Grid
from coupling.grid.periods import first_labels, period_rows
from coupling.labelled import Array, incidence, is_of, positions
from coupling.model.calls import (
    DOWN,
    UP,
    Shock,
    hours_by_unit,
    period_of_areas,
    shock_of_calls,
    unmet_price,
)
from coupling.model.named import NamedProgram
from coupling.protocol.calls import EMPTY
from coupling.solver.program import Program

Model = TypeVar("Model", bound=NamedProgram)

ROOM = ("room_up", "room_down")
#: The families of columns and of rows that options add to a model.
OPTION_FAMILIES = (
    *(*ROOM, "lacking_room", "call", "room_limit_up", "room_limit_down", "enough_room"),
    *("call_move_up", "call_move_down", "call_output", "call_flow", "call_interface"),
    "room_energy",
)
_PHYSICS_COLUMNS = ("p", "unserved", "flow", "angle", "interface_flow", "subtotal", "border_angle")
_PHYSICS_ROWS = ("branch_flow", "interface_sum", "nodal_balance", "border_mean")


def call_block(model: Model, grid: Grid) -> Model:
    """One call in one period: the model's physics for changes, with no limits and no error yet."""
    periods = grid.period_count
    block = model.part(
        model.columns.first_of(periods, _PHYSICS_COLUMNS),
        model.rows.first_of(periods, _PHYSICS_ROWS),
    )
    program, no_rows = block.program, np.zeros(len(block.program.row_lower))
    bound = np.full(len(program.cost), np.inf)
    angles = np.append(block.columns["angle"], block.columns["border_angle"])
    bound[angles[program.lower[angles] == program.upper[angles]]] = 0.0
    program.cost[:] = program.curvature[:] = 0.0
    program = replace(program, lower=-bound, upper=bound, row_lower=no_rows, row_upper=0 * no_rows)
    block = replace(block, program=program)
    if not np.isnan(unmet_price(grid)).all():
        balance = incidence(block.rows["nodal_balance"], len(no_rows))
        block = block.with_columns("short", balance, 0.0, np.inf)
        block = block.with_columns("surplus", -balance, 0.0, np.inf)
    return block if grid.options.trade else _with_exports_held(block, grid)


def with_level_price(block: Model) -> Program:
    """The block's program, with a further cost that is the same for every answer to a call.

    An answer often costs nothing, and the solvers' checks would then have no price to go by.
    """
    program = block.program
    return replace(
        program, cost=program.cost + program.matrix[block.rows["nodal_balance"]].sum(axis=0)
    )


def _with_exports_held(block: Model, grid: Grid) -> Model:
    """Each area's balance, without its ties. So the ties' prices needn't know of these rows."""
    balance, flow = block.rows["nodal_balance"], block.columns["flow"]
    by_area = incidence(grid.area_index[: len(balance)], len(grid.operators))
    is_inner = np.ones(len(block.program.cost))
    is_inner[flow[grid.is_tie[: len(flow)]]] = 0.0
    factors = sparse.csr_array(by_area @ block.program.matrix[balance] * is_inner)
    factors.eliminate_zeros()
    return block.with_rows("own_balance", factors, 0.0, 0.0)


def block_bounds(
    block: NamedProgram, grid: Grid, shock: Shock, error: Array, period: Array, room_mw: Array
) -> tuple[Array, Array]:
    """(case, the block's quantity): its bounds for each `error` of the shock in each `period`.

    They hold the units to this room, but not yet to their limits.
    """
    lower, upper = (np.tile(bound, (len(error), 1)) for bound in block.program.all_bounds())
    width, case = len(block.program.cost), error[:, None]
    units, nodes = (period_rows(grid, dim)[period] for dim in ("unit", "node"))
    reach_mw = room_mw[:, units] + shock.free_moves_mw[:, case, units]
    lower[:, block.units], upper[:, block.units] = -reach_mw[DOWN], reach_mw[UP]
    rise_mw, balance = shock.demand_mw[case, nodes], width + block.rows["nodal_balance"]
    lower[:, balance] = upper[:, balance] = rise_mw
    if len(own := width + block.rows["own_balance"]):
        by_area = incidence(grid.area_index[: len(balance)], len(own))
        lower[:, own] = upper[:, own] = rise_mw @ by_area.T
    if len(block.columns["short"]):
        may_be_unmet = ~np.isnan(unmet_price(grid))[grid.area_index[nodes]]
        may_be_unmet &= is_of(grid.node[: nodes.shape[1]], "bus")  # and no star point
        upper[:, block.columns["short"]] = shock.sheddable_mw(grid)[case, nodes] * may_be_unmet
        upper[:, block.columns["surplus"]] = np.where(may_be_unmet, np.inf, 0.0)
    return lower, upper


def with_options(model: Model, grid: Grid, block: Model | None = None) -> Model:
    """A market's model with the room, and with the calls that have a slot."""
    has_slots, counts_room = grid.calls.slots.size > 0, _counts_room(grid)
    if not (has_slots or counts_room):
        return model
    units, is_tied = period_rows(grid, "unit"), _is_tied_to_room(grid)
    model = _with_room(model, grid, is_tied | counts_room)
    if counts_room:
        model = _with_enough_room(model, grid)
    if has_slots:
        model = _with_slots(model, grid, block or call_block(model, grid), is_tied[units[0]])
    return model


def _is_tied_to_room(grid: Grid) -> Array:
    """By unit: whether a fee, a charge or a commitment depends on how far the calls move it."""
    return (grid.room_fee > 0) | grid.is_store | (grid.committable > 0)


def _counts_room(grid: Grid) -> bool:
    """Whether `enough_room` holds. Neighbours or lower losses could stand in for room."""
    return (grid.is_whole or not grid.options.trade) and (grid.from_share == grid.to_share).all()


def _with_room(model: Model, grid: Grid, holds_room: Array) -> Model:
    """Like every family here, the columns come period by period."""
    units = period_rows(grid, "unit").ravel()
    reach = grid.activation_up_mw, grid.activation_down_mw
    for way, sign, limit in ((UP, 1.0, grid.max_p_mw), (DOWN, -1.0, grid.min_p_mw)):
        most_mw = np.where(holds_room, reach[way], 0.0)[units]
        model = model.with_free_columns(ROOM[way], np.zeros(len(units)), most_mw)
        model.program.cost[model.columns[ROOM[way]]] = grid.room_fee[units] * (not grid.relaxation)
        reached = model.selector_rows(model.columns[ROOM[way]])
        reached += sign * model.selector_rows(model.units[units])
        bound = np.where(holds_room, sign * limit, np.inf)[units]
        model = model.with_rows(f"room_limit_{ROOM[way][5:]}", reached, -np.inf, bound)
    return model


def counted_calls(grid: Grid) -> tuple[Array, Array]:
    """What the rows `enough_room` stand for.

    Gives each area's group, which is the same for all if they trade, and by (period, up or down,
    group) the call with that group's largest error.
    """
    group = np.arange(len(grid.operators)) * (not grid.options.trade)
    totals = grid.calls.error_mw @ np.eye(group.max() + 1)[group]  # (call, period, group)
    return group, np.stack([totals.argmax(axis=0), totals.argmin(axis=0)], axis=1)


def _with_enough_room(model: Model, grid: Grid) -> Model:
    """A unit that loses power can rise only to what is left. One that gains some may use it."""
    group, call = counted_calls(grid)
    periods, _, groups = call.shape
    units, nodes = period_rows(grid, "unit"), period_rows(grid, "node")
    shock = shock_of_calls(grid)
    node_group = group[grid.area_index[nodes[0]]]
    unit_group = node_group[grid.unit_node_index[units[0]]]
    row = np.arange(call.size).reshape(call.shape)
    unit_row, unit_call = row[..., unit_group], call[..., unit_group]  # (period, way, unit)
    way, by_way = np.arange(2)[:, None], np.array([[1.0], [-1.0]])

    least, most = (limit[unit_call, units[:, None]] for limit in shock.output_limits(grid))
    limit = np.where(way == UP, most, least)
    old_limit = np.stack([grid.max_p_mw[units], grid.min_p_mw[units]], axis=1)
    with np.errstate(invalid="ignore"):
        is_tighter = by_way * (old_limit - limit) > 0
    free_mw = shock.free_moves_mw[way, unit_call, units[:, None]]
    room = np.stack([model.columns[name].reshape(periods, -1) for name in ROOM], axis=1)
    columns = np.where(is_tighter, model.units[units][:, None], room)
    entries = np.where(is_tighter, -by_way, 1.0).ravel(), (unit_row.ravel(), columns.ravel())
    factors = sparse.csr_array(entries, shape=(call.size, len(model.program.cost)))

    rise_mw = by_way * shock.demand_mw[call[..., node_group], nodes[:, None]]
    given_mw = np.where(is_tighter, by_way * limit, free_mw)
    need_mw = rise_mw @ np.eye(groups)[node_group] - given_mw @ np.eye(groups)[unit_group]
    has_slot = grid.calls.is_kept[call, np.arange(periods)[:, None, None]]
    has_error = grid.calls.is_real[call, np.arange(periods)[:, None, None]]
    need_mw = np.where(has_error & ~has_slot, need_mw, -np.inf)
    model = model.with_rows("enough_room", factors, need_mw.ravel(), np.inf)

    price = np.full((periods, groups), np.nan)
    np.fmin.at(price, (period_of_areas(grid), np.tile(group, periods)), unmet_price(grid))
    if np.isnan(price).all():
        return model
    by_row = np.repeat(price[:, None], 2, axis=1).ravel()
    into_rows = incidence(model.rows["enough_room"], len(model.program.row_lower))
    most_mw = np.where(np.isnan(by_row), 0.0, np.inf)
    return model.with_columns("lacking_room", into_rows, 0.0, most_mw, np.nan_to_num(by_row))


def _with_slots(model: Model, grid: Grid, block: Model, is_tied: Array) -> Model:
    """A *case* is one slot in one period. An empty one has no error, and no unit moves in it."""
    calls = grid.calls
    period, call = (
        np.repeat(np.arange(grid.period_count), calls.slots.shape[1]),
        calls.slots.ravel(),
    )
    error_mw = np.vstack([calls.error_mw.reshape(len(calls.error_mw), -1), 0 * grid.sigma_mw])
    shock, is_filled = Shock.of_areas(grid, error_mw), (call != EMPTY)[:, None]
    model = _with_copies(model, grid, block, shock, call, period)

    def add_rows(name: str, first: Array, second: Array, sign: float, bounds: Array) -> Model:
        """first + sign * second, for columns by (case, element) that have a bound in some case."""
        bounds = np.where(is_filled, bounds, np.array([-np.inf, np.inf])[:, None, None])
        kept = np.isfinite(bounds).any(axis=(0, 1))
        factors = model.selector_rows(first[:, kept]) + sign * model.selector_rows(second[:, kept])
        return model.with_rows(name, factors, *bounds[..., kept].reshape(2, -1))

    units, case = period_rows(grid, "unit")[period], call[:, None]
    moves = np.hstack([model.in_calls("p"), model.in_calls("unserved")])
    free_mw = np.where(is_tied, shock.free_moves_mw[:, case, units], np.inf)
    up, down = (model.columns[name].reshape(grid.period_count, -1)[period] for name in ROOM)
    no_bound = np.full(moves.shape, np.inf)
    model = add_rows("call_move_up", moves, up, -1.0, np.stack([-no_bound, free_mw[UP]]))
    model = add_rows("call_move_down", moves, down, 1.0, np.stack([-free_mw[DOWN], no_bound]))
    limits = np.stack(shock.output_limits(grid))[:, case, units]
    limits[0] = np.where(grid.committable[units] > 0, 0.0, limits[0])  # it may turn out to be off
    is_implied = is_tied & (shock.lost_mw[case, units] == 0)
    limits = np.where(is_implied, np.stack([-no_bound, no_bound]), limits)
    model = add_rows("call_output", moves, model.units[units], 1.0, limits)
    for name, variable, dim, limits in (
        ("call_flow", "flow", "branch", grid.flow_limits_in_calls),
        ("call_interface", "interface_flow", "interface", grid.interface_limits_mw),
    ):
        rows = period_rows(grid, dim)[period]
        scheduled = model.columns[variable][rows]
        model = add_rows(name, model.in_calls(variable), scheduled, 1.0, limits[:, rows])
    return model


def _with_copies(
    model: Model, grid: Grid, block: Model, shock: Shock, call: Array, period: Array
) -> Model:
    """The families "call": the block, once for each case."""
    reach_mw = np.stack([grid.activation_up_mw, grid.activation_down_mw])
    lower, upper = block_bounds(block, grid, shock, call, period, reach_mw)
    width, cost = len(block.program.cost), np.zeros((len(call), len(block.program.cost)))
    unmet = np.append(block.columns["short"], block.columns["surplus"])
    idle = np.ix_(call == EMPTY, np.append(block.units, unmet))
    lower[idle] = upper[idle] = 0.0
    if len(unmet):
        areas = grid.area_index[period_rows(grid, "node")[period]]
        cost[:, unmet] = np.tile(np.nan_to_num(unmet_price(grid))[areas], 2)
    model = model.with_free_columns("call", lower[:, :width].ravel(), upper[:, :width].ravel())
    model.program.cost[model.columns["call"]] = cost.ravel()
    copies = sparse.kron(sparse.eye_array(len(call)), block.program.matrix, format="csr")
    factors = copies @ model.selector_rows(model.columns["call"])
    model = model.with_rows("call", factors, lower[:, width:].ravel(), upper[:, width:].ravel())
    return replace(model, call_block=block)


def with_room_energy(model: Model, grid: Grid) -> Model:
    """A store must be able to keep up a call for the whole period. These are link rows.

    A MW of room counts at the efficiency of discharging, which is the worse case both ways.
    """
    if not (len(model.columns["room_up"]) and grid.is_linked and grid.is_store.any()):
        return model
    units, energy, first = period_rows(grid, "unit"), np.full(len(grid.unit), -1), 0
    for extension in grid.extensions:
        if extension.is_link:
            places = extension.variables["energy"]
            stores = units[:, positions(first_labels(grid.unit[units[0]]), places["element"])]
            energy[stores] = model.columns["added"][first + places.values]
        first += len(extension.lower)
    place = np.flatnonzero(energy[units.ravel()] >= 0)
    stores = units.ravel()[place]
    mwh_per_mw = sparse.diags_array(hours_by_unit(grid)[stores] / grid.discharge_efficiency[stores])
    up, down = (mwh_per_mw @ model.selector_rows(model.columns[name][place]) for name in ROOM)
    charge = model.selector_rows(energy[stores])
    most_mwh = np.append(-grid.floor_e_mwh[stores], grid.max_e_mwh[stores])
    factors = sparse.vstack([up - charge, down + charge])
    return model.with_rows("room_energy", factors, -np.inf, most_mwh)
