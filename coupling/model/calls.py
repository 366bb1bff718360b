"""What a call asks of a grid, and what a schedule has to answer it with.

An area's error is shared among its buses by their `reserve_share`. The part of a wind farm or of a
solar plant changes the power that it has available. The rest changes the demand.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from coupling.grid.data import Grid
from coupling.grid.periods import period_rows
from coupling.labelled import Array, incidence, positions
from coupling.tolerances import NEGLIGIBLE

LONGEST_CALL_H = 4.0  # a store has the energy for a call that lasts so long


@dataclass(frozen=True)
class Shock:
    """Some errors as the grid meets them. Each array has a first axis for the errors."""

    demand_mw: Array  # by node: its rise
    lost_mw: Array  # by unit: the fall of its available power, which is negative for a rise

    @staticmethod
    def of_areas(grid: Grid, error_mw: Array) -> Shock:
        """From each area's total, by (error, area)."""
        by_node = error_mw[:, grid.area_index]
        of_units = by_node[:, grid.unit_node_index] * grid.unit_reserve_share
        return Shock.of_nodes(grid, by_node * grid.reserve_share, of_units)

    @staticmethod
    def of_nodes(grid: Grid, net_demand_mw: Array, of_units_mw: Array) -> Shock:
        """From the errors of net demand by node, and the units' parts of those."""
        at_nodes = of_units_mw @ incidence(grid.unit_node_index, len(grid.node)).T
        lost_mw = np.minimum(of_units_mw, grid.max_p_mw.clip(0)) * (grid.is_on > 0)
        return Shock(net_demand_mw - at_nodes, lost_mw)

    def output_limits(self, grid: Grid) -> tuple[Array, Array]:
        """The least and the most that each unit can make. A fixed one follows its weather.

        A wind farm in a calm has the limits 0 and 0, but is not fixed: it can be curtailed.
        """
        most = grid.max_p_mw - self.lost_mw
        is_fixed = (grid.min_p_mw == grid.max_p_mw) & (grid.max_p_mw != 0)
        return np.where(is_fixed, most, np.minimum(grid.min_p_mw, most)), most

    @property
    def free_moves_mw(self) -> Array:
        """(up or down, error, unit): how far it may follow its weather, without any room."""
        return np.stack([(-self.lost_mw).clip(0), self.lost_mw.clip(0)])

    def sheddable_mw(self, grid: Grid) -> Array:
        """By node: its load and its own part of the error, and so the most that it can lack."""
        at_nodes = incidence(grid.unit_node_index, len(grid.node)).T
        load_mw = np.where(grid.is_lost_load, grid.max_p_mw, 0.0) @ at_nodes
        load_mw = np.maximum(load_mw, grid.demand_mw)
        return load_mw + self.demand_mw.clip(0) + self.lost_mw.clip(0) @ at_nodes


def shock_of_calls(grid: Grid) -> Shock:
    """With a row for each call."""
    error_mw = grid.calls.error_mw
    return Shock.of_areas(grid, error_mw.reshape(len(error_mw), -1))


def real_units(grid: Grid) -> Array:
    """(period, unit): those that don't stand for lost load, and so can move."""
    return np.arange((~grid.is_lost_load).sum()).reshape(grid.period_count, -1)


def own_links(grid: Grid) -> Array:
    """(period, link): the DC links that start in this grid, which it moves in a call."""
    is_own = (grid.susceptance == 0) & (grid.from_index >= 0)
    return np.flatnonzero(is_own).reshape(grid.period_count, -1)


class Cases:
    """Some calls, each in one period. The arrays are by case, and then by that period's element."""

    def __init__(self, grid: Grid, call: Array, period: Array) -> None:
        self._grid, self._shock, self.call, self.period = grid, shock_of_calls(grid), call, period
        self.units, self.nodes = real_units(grid)[period], period_rows(grid, "node")[period]
        self.demand_mw = self._shock.demand_mw[call[:, None], self.nodes]
        #: (up or down, case, unit)
        self.free_mw = self._shock.free_moves_mw[:, call[:, None], self.units]

    @property
    def sheddable_mw(self) -> Array:
        return self._shock.sheddable_mw(self._grid)[self.call[:, None], self.nodes]

    @cached_property
    def limits_mw(self) -> Array:
        """(least or most, case, unit and then link): on what each makes or carries in the call."""
        grid, links = self._grid, own_links(self._grid)[self.period]
        of_links = grid.flow_limits_in_calls[:, links]
        for call, label in grid.closed_in_calls:
            is_closed = (self.call[:, None] == call) & (links == positions(grid.branch, [label]))
            of_links[:, is_closed] = 0.0
        of_units = np.stack(self._shock.output_limits(grid))[:, self.call[:, None], self.units]
        return np.concatenate([of_units, of_links], axis=-1)


def has_free_room(grid: Grid) -> bool:
    return bool((grid.room_fee == 0)[~grid.is_lost_load].any())


def wants_first_rows(grid: Grid) -> bool:
    """Whether a market that no row asks for room would surely hold too little."""
    return not (has_free_room(grid) and grid.answers_calls) or bool(grid.committable.any())


def long_calls(grid: Grid) -> tuple[Array, Array]:
    """(long call, period): its hours in each, and the share of each one's last charge at its end.

    The worst for a store end with a period, or else begin with one.
    """
    hours, last_h = grid.duration_h, np.cumsum(grid.duration_h)
    first_h = last_h - hours
    further_h = first_h[hours < LONGEST_CALL_H] + LONGEST_CALL_H
    is_apart = (np.abs(further_h[:, None] - last_h) > NEGLIGIBLE).all(axis=1)
    further_h = further_h[is_apart & (further_h < last_h[-1])]
    end_h = np.append(last_h, further_h)
    start_h = end_h - np.pad(hours, (0, len(further_h))).clip(LONGEST_CALL_H)
    within_h = np.minimum(last_h, end_h[:, None]) - np.maximum(first_h, start_h[:, None])
    shares = np.transpose([np.interp(end_h, last_h, of_one) for of_one in np.eye(len(hours))])
    return within_h * (within_h > NEGLIGIBLE), shares


def period_of_areas(grid: Grid) -> Array:
    return np.arange(len(grid.area)) // len(grid.operators)


def unmet_price(grid: Grid) -> Array:
    """By area: what a MW costs that a call lacks or has too much, or NaN if none may.

    In a market that asks who is short, only what has no price otherwise has one.
    """
    price = grid.value_of_lost_load * grid.duration_h[period_of_areas(grid)]
    if grid.relaxation is None:
        return price
    return np.where(np.isnan(price), 1.0 if grid.relaxation.kind == "reserve" else np.nan, 0.0)


def room_for(grid: Grid, change_mw: Array) -> Array:
    """(up or down, unit): the least room for these changes of output, by (call, unit)."""
    beyond = np.stack([change_mw, -change_mw]) - shock_of_calls(grid).free_moves_mw
    return beyond.max(axis=1, initial=0.0)


def spare_energy_mwh(grid: Grid, energy_mwh: Array, room_mw: Array) -> Array:
    """(up or down, long call, unit of a period): what a store could still give, and take, after it.

    `energy_mwh` is by unit, at the period's end, and is NaN but for a store of linked periods.
    """
    units, (hours, shares) = real_units(grid), long_calls(grid)
    spare_mwh = np.stack([energy_mwh - grid.floor_e_mwh, grid.max_e_mwh - energy_mwh])[:, units]
    return shares @ spare_mwh - hours @ (room_mw[:, units] / grid.discharge_efficiency[units])


def most_room_mw(
    grid: Grid, p_mw: Array, energy_mwh: Array, held_mw: Array, on: Array | float = 1.0
) -> Array:
    """(up or down, unit): the room that a schedule leaves, by the limits, ramps and charges.

    A store has what it holds, and an even share of the energy that each long call leaves. A unit
    that is partly `on` has that share of its limits.
    """
    with np.errstate(invalid="ignore"):
        to_limit = np.stack([on * grid.max_p_mw - p_mw, p_mw - on * grid.min_p_mw])
        most_mw = np.fmin(to_limit, on * grid.activation_mw)
    units, hours = real_units(grid), long_calls(grid)[0]
    if (is_store := ~np.isnan(energy_mwh[units[0]])).any():
        stores, spare_mwh = units[:, is_store], spare_energy_mwh(grid, energy_mwh, held_mw)
        shares = spare_mwh[..., is_store] / hours.sum(axis=1)[:, None]
        further = np.stack([shares[:, lasts > 0].min(axis=1) for lasts in hours.T], axis=1)
        by_charge = held_mw[:, stores] + further * grid.discharge_efficiency[stores]
        most_mw[:, stores] = np.fmin(most_mw[:, stores], by_charge)
    return most_mw.clip(0)
