"""How a schedule covers its calls: its room, its answer to each call, and their prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, total_by
from coupling.model.call_rows import OPTION_FAMILIES, ROOM, counted_calls
from coupling.model.calls import room_for, unmet_price
from coupling.model.compiled import Compiled
from coupling.protocol.calls import EMPTY, Calls
from coupling.solver.program import Solution

#: The grid's dim along which each field lies. `room_mw` has the axis up or down before it,
#: the charges none, and all others the axis of the calls.
COVER_DIMS = {
    "room_mw": "unit",
    "unit_charge": "unit",
    "energy_charge": "unit",
    "p_mw": "unit",
    "flow_mw": "branch",
    "border_angle": "branch",
    "unmet_mw": "node",
    "price": "node",
    "area_dual": "area",
    "flow_dual": "branch",
    "interface_dual": "interface",
}


@dataclass(frozen=True)
class Cover:
    """The arrays are filled in place, as the calls are answered one after another."""

    calls: Calls  # with the slots that it was found with
    room_mw: Array
    unit_charge: Array  # what holding room adds to its marginal cost
    energy_charge: Array  # and to that of a store's charge
    p_mw: Array  # like the next two, a change from the schedule
    flow_mw: Array
    border_angle: Array  # times `angle_scale`; 0 but on an AC tie
    unmet_mw: Array  # negative for a surplus
    price: Array  # of one more MW of demand in that call, beside `area_dual`
    area_dual: Array  # of holding its export, if the areas don't trade options
    flow_dual: Array  # of the limit that binds in that call: negative at the upper one
    interface_dual: Array

    @staticmethod
    def filled(grid: Grid, value: float) -> Cover:
        leading = {"room_mw": (2,), "unit_charge": (), "energy_charge": ()}
        calls = grid.calls.labels.shape
        arrays = {
            name: np.full((*leading.get(name, calls), len(getattr(grid, dim))), value)
            for name, dim in COVER_DIMS.items()
        }
        return Cover(grid.calls, **arrays)

    def fees(self, grid: Grid) -> Array:
        """By area: what its units are paid for their room."""
        by_unit = grid.room_fee * self.room_mw.sum(axis=0) * (not grid.relaxation)
        return total_by(grid.area_index[grid.unit_node_index], by_unit, len(grid.area))

    def penalty(self, grid: Grid) -> Array:
        """By area: the price of all that its calls lack, or have too much."""
        unmet_mw = total_by(grid.area_index, np.abs(self.unmet_mw).sum(axis=0), len(grid.area))
        return np.nan_to_num(unmet_price(grid)) * unmet_mw

    def put_answers(
        self, grid: Grid, block: Compiled, call: Array, period: Array, x: Array
    ) -> None:
        """Take solutions of the block, by (case, column), and hold just the room that they need."""
        values = {
            "p_mw": x[:, block.units],
            "flow_mw": x[:, block.columns["flow"]],
            "border_angle": _border_angles(grid, block, x),
            "unmet_mw": x[:, block.columns["short"]] - x[:, block.columns["surplus"]],
        }
        for name, of_cases in values.items():
            if of_cases.size:
                rows = period_rows(grid, COVER_DIMS[name])[period]
                getattr(self, name)[call[:, None], rows] = of_cases
        self.room_mw[:] = np.where(grid.room_fee > 0, self.room_mw, room_for(grid, self.p_mw))


def _border_angles(grid: Grid, block: Compiled, x: Array) -> Array:
    """(case, one period's branch). An area's block has them, and a whole grid's has both ends."""
    branches = len(block.columns["flow"])
    is_tie, angles = grid.is_tie[:branches], np.zeros((len(x), branches))
    if grid.is_whole:
        at_ends = x[:, block.columns["angle"][grid.tie_nodes[:, : is_tie.sum()]]]
        angles[:, is_tie] = at_ends.mean(axis=1) * grid.angle_scale / grid.angle_unit
    else:
        angles[:, is_tie] = x[:, block.columns["border_angle"]]
    return angles * (grid.susceptance[:branches] != 0)


def cover_of(model: Compiled, grid: Grid, solution: Solution) -> Cover:
    """As far as the model has it. A call with no slot has no answer yet."""
    cover = Cover.filled(grid, 0.0)
    if not (len(model.columns["room_up"]) or len(model.rows["enough_room"]) or model.call_block):
        return cover
    units = period_rows(grid, "unit").ravel()
    cover.room_mw[:, units] = [solution.x[model.columns[name]].clip(0) for name in ROOM]
    cover.room_mw[:] *= grid.room_fee > 0
    rows = np.concatenate([model.rows[name] for name in OPTION_FAMILIES])
    cover.unit_charge[:] = -(solution.row_dual[rows] @ model.program.matrix[rows])[model.units]
    if len(dual := solution.row_dual[model.rows["room_energy"]]):
        upward, downward = np.split(dual, 2)
        cover.energy_charge[units[grid.is_store[units]]] = upward - downward
    if len(model.rows["enough_room"]):
        _price_counted_calls(cover, grid, solution.row_dual[model.rows["enough_room"]])
    if model.call_block:
        _read_slots(cover, model, model.call_block, grid, solution)
    return cover


def _price_counted_calls(cover: Cover, grid: Grid, dual: Array) -> None:
    """Where only the amount of room binds, its call has one price throughout the group."""
    group, call = counted_calls(grid)
    signed = dual.reshape(call.shape) * np.array([[1.0], [-1.0]])  # (period, up or down, group)
    by_area = np.zeros(cover.area_dual.shape)
    np.add.at(by_area, (call[..., group], period_rows(grid, "area")[:, None]), signed[..., group])
    if grid.options.trade:
        cover.price[:] = by_area[:, grid.area_index]
    else:
        cover.area_dual[:] = by_area


def _read_slots(
    cover: Cover, model: Compiled, block: Compiled, grid: Grid, solution: Solution
) -> None:
    slots = grid.calls.slots
    period, slot = np.nonzero(slots != EMPTY)
    call, case = slots[period, slot], period * slots.shape[1] + slot
    x = solution.x[model.columns["call"]].reshape(slots.size, -1)
    cover.put_answers(grid, block, call, period, x[case])

    def limit_duals(rows: Array, variable: str) -> Array:
        return (solution.row_dual[rows] @ model.program.matrix[rows])[model.in_calls(variable)]

    duals = {
        "price": solution.row_dual[model.in_calls("nodal_balance", of_rows=True)],
        "area_dual": solution.row_dual[model.in_calls("own_balance", of_rows=True)],
        "flow_dual": limit_duals(model.rows["call_flow"], "flow"),
        "interface_dual": limit_duals(model.rows["call_interface"], "interface_flow"),
    }
    for name, of_cases in duals.items():
        if of_cases.size:
            rows = period_rows(grid, COVER_DIMS[name])[period]
            getattr(cover, name)[call[:, None], rows] = of_cases[case]
