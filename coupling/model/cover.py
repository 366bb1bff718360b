"""How a schedule covers its calls: its room, its answer to each call, and their prices."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.call_rows import CallRows
from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, total_by
from coupling.model.call_rows import OPTION_FAMILIES, call_rows_of, move_columns, unmet_columns
from coupling.model.calls import long_calls, own_links, real_units, unmet_price
from coupling.model.compiled import Compiled
from coupling.model.room import ROOM
from coupling.protocol.calls import Calls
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
    "outage_dual": "branch",
}
DUALS_BY_CALL = ("price", "area_dual", "flow_dual", "interface_dual", "outage_dual")


@dataclass(frozen=True)
class Cover:
    """A model gives its prices, its unmet MW and the room that is paid for. A trial adds more."""

    calls: Calls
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
    outage_dual: Array  # what the limits that bind after outages put on the flow
    rows: CallRows | None  # that it was found with

    @staticmethod
    def filled(grid: Grid, value: float) -> Cover:
        leading = {"room_mw": (2,), "unit_charge": (), "energy_charge": ()}
        calls = grid.calls.labels.shape
        arrays = {
            name: np.full((*leading.get(name, calls), len(getattr(grid, dim))), value)
            for name, dim in COVER_DIMS.items()
        }
        return Cover(grid.calls, rows=grid.call_rows, **arrays)

    def fees(self, grid: Grid) -> Array:
        """By area: what its units are paid for their room."""
        by_unit = grid.room_fee * self.room_mw.sum(axis=0) * (not grid.relaxation)
        return total_by(grid.area_index[grid.unit_node_index], by_unit, len(grid.area))

    def penalty(self, grid: Grid) -> Array:
        """By area: the price of all that its calls lack, or have too much."""
        unmet_mw = total_by(grid.area_index, np.abs(self.unmet_mw).sum(axis=0), len(grid.area))
        return np.nan_to_num(unmet_price(grid)) * unmet_mw


def cover_of(model: Compiled, grid: Grid, solution: Solution) -> Cover:
    cover = Cover.filled(grid, 0.0)
    if not len(model.rows["call"]):
        return cover
    x, dual, units = solution.x, solution.row_dual, real_units(grid).ravel()
    cover.room_mw[:, units] = [x[model.columns[name]].clip(0) for name in ROOM]
    cover.room_mw[:] *= (grid.room_fee > 0) | grid.is_store
    of_options = np.concatenate([model.rows[name] for name in OPTION_FAMILIES])
    cover.unit_charge[:] = -(dual[of_options] @ model.program.matrix[of_options])[model.units]
    if len(upward := dual[model.rows["room_energy_up"]]):
        shares, of_calls = long_calls(grid)[1], upward + dual[model.rows["room_energy_down"]]
        cover.energy_charge[grid.is_store] = -(shares.T @ of_calls.reshape(len(shares), -1)).ravel()
    kept = call_rows_of(grid)
    call, period = kept.rows.call[:, None], kept.rows.period
    row, links, moves = kept.rows.has_moves, own_links(grid), x[move_columns(model, grid, kept)]
    of_units, of_links = np.hsplit(moves, [moves.shape[1] - links.shape[1]])
    cover.p_mw[call[row], real_units(grid)[period[row]]] = of_units
    cover.flow_mw[call[row], links[period[row]]] = of_links
    unmet_mw = sum(sign * x[columns] for sign, columns in unmet_columns(model, grid, kept))
    cover.unmet_mw[call, period_rows(grid, "node")[period]] = unmet_mw
    row_dual = dual[model.rows["call"]][period * kept.places + kept.place]
    priced = kept.limits.summed(row_dual[:, None] * kept.rows.weights)
    priced.flow_dual[:, links[0]] = -priced.link_gain
    for name in DUALS_BY_CALL:
        elements = period_rows(grid, COVER_DIMS[name])[period]
        np.add.at(getattr(cover, name), (call, elements), getattr(priced, name))
    return cover
