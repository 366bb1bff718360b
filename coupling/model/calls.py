"""What a call asks of a grid, and what a schedule has to answer it with.

An area's error is shared among its buses by their `reserve_share`. The part of a wind farm or of a
solar plant changes the power that it has available. The rest changes the demand.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence

UP, DOWN = range(2)  # along the first axis of an array of room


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


def hours_by_unit(grid: Grid) -> Array:
    return grid.duration_h[period_of_areas(grid)[grid.area_index[grid.unit_node_index]]]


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


def most_room_mw(grid: Grid, p_mw: Array, energy_mwh: Array, on: Array | float = 1.0) -> Array:
    """(up or down, unit): the room that a schedule leaves, by the limits, ramps and charges.

    `energy_mwh` is by unit, at the period's end, and is NaN but for a store of linked periods. A
    unit that is partly `on` has that share of its limits.
    """
    with np.errstate(invalid="ignore"):
        to_limit = np.stack([on * grid.max_p_mw - p_mw, p_mw - on * grid.min_p_mw])
        by_ramp = on * np.stack([grid.activation_up_mw, grid.activation_down_mw])
    spare_mwh = np.stack([energy_mwh - grid.floor_e_mwh, grid.max_e_mwh - energy_mwh])
    by_charge = spare_mwh * grid.discharge_efficiency / hours_by_unit(grid)
    return np.fmin(np.fmin(to_limit, by_ramp), by_charge).clip(0)
