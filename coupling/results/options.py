"""What a result says of its options, and reading that back."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from coupling.grid.data import Grid
from coupling.labelled import Array, incidence
from coupling.model.cover import Cover
from coupling.results.buses import Buses
from coupling.tolerances import NEGLIGIBLE

NO_OWN_RESERVE = (
    "The areas can't all hold their own reserve, even with trade in energy. So there is no "
    "schedule to settle the options from, and option_payment and option_gain are NaN. `payment` "
    "covers energy and options together."
)


def cover_values(grid: Grid, buses: Buses, cover: Cover) -> dict[str, Any]:
    """The variables that need nothing from beyond a tie."""
    error_mw = cover.calls.error_mw.reshape(len(cover.p_mw), -1)  # (call, area)
    by_area = incidence(grid.area_index, len(grid.area)).T
    call_price = (cover.price * grid.reserve_share) @ by_area + cover.area_dual
    need_mw = grid.required_reserve_mw
    upward_share = np.divide(error_mw.clip(0), need_mw, out=0 * error_mw, where=need_mw > 0)
    unmet_mw, room_mw = _denoised(grid, cover.unmet_mw), _denoised(grid, cover.room_mw)
    tie_flow_mw = _denoised(grid, cover.flow_mw[:, grid.is_tie])
    return {
        "call": cover.calls.labels,
        "reserve_up_mw": room_mw[0],
        "reserve_down_mw": room_mw[1],
        **option_volumes(tie_flow_mw),
        "reserve_fees": cover.fees(grid),
        "unmet_call_mw": np.abs(unmet_mw) @ by_area,
        "unmet_call_penalty": cover.penalty(grid),
        "required_down_mw": grid.required_down_mw,
        "unit_reserve_share": grid.unit_reserve_share,
        "reliability_price": (upward_share * call_price).sum(axis=0),
        "room_charge": cover.unit_charge,
        "room_energy_charge": cover.energy_charge,
        "call_error_mw": error_mw,
        "call_price": call_price,
        "call_p_mw": cover.p_mw,
        "call_flow_mw": cover.flow_mw,
        "call_tie_flow_mw": tie_flow_mw,
        "call_export_mw": _denoised(grid, np.array(list(map(grid.exports_mw, cover.flow_mw)))),
        "call_border_angle_degree": np.degrees(cover.border_angle / grid.angle_scale)[
            :, grid.is_tie
        ],
        "call_shortage_mw": buses.amounts_by_bus(cover.unmet_mw),
        "call_bus_price": buses.levels_by_bus(cover.price),
        "call_star_price": cover.price[:, buses.stars],
        "call_export_dual": cover.area_dual,
        "call_flow_dual": cover.flow_dual,
        "call_interface_dual": cover.interface_dual,
        "call_outage_dual": cover.outage_dual,
    }


def option_volumes(tie_flow_mw: Array) -> dict[str, Array]:
    """From what each call adds to each tie's flow."""
    return {
        "option_up_mw": tie_flow_mw.max(axis=0).clip(0),
        "option_down_mw": (-tie_flow_mw).max(axis=0).clip(0),
    }


def option_prices(tie_flow_mw: Array, flow_price: Array, angle_price: Array) -> dict[str, Array]:
    """All three are by (call, tie). `angle_price` is for each rad."""
    prices = {"call_tie_price": flow_price, "call_angle_price": np.radians(angle_price)}
    for way, sign in (("up", 1.0), ("down", -1.0)):
        used_mw = (sign * tie_flow_mw).clip(0)
        paid, option_mw = (sign * flow_price * used_mw).sum(axis=0), used_mw.max(axis=0)
        prices[f"option_{way}_price"] = np.divide(paid, option_mw, 0 * paid, where=option_mw > 0)
    return prices


def _denoised(grid: Grid, mw: Array) -> Array:
    return np.where(np.abs(mw) <= NEGLIGIBLE * grid.typical_mw, 0.0, mw)


def with_lost_load_units(grid: Grid, values: Array) -> Array:
    """Values by (..., real unit), and 0 for each unit that stands for unserved load."""
    return np.concatenate([values, np.zeros((*values.shape[:-1], grid.is_lost_load.sum()))], -1)


def read_cover(grid: Grid, buses: Buses, saved: SimpleNamespace) -> Cover:
    border_angle = np.zeros(saved.call_flow_mw.shape)
    border_angle[:, grid.is_tie] = np.radians(saved.call_border_angle_degree) * grid.angle_scale
    room_mw = np.stack([saved.reserve_up_mw, saved.reserve_down_mw])
    return Cover(
        calls=grid.calls,
        rows=None,
        room_mw=with_lost_load_units(grid, room_mw),
        unit_charge=with_lost_load_units(grid, saved.room_charge),
        energy_charge=with_lost_load_units(grid, saved.room_energy_charge),
        p_mw=with_lost_load_units(grid, saved.call_p_mw),
        flow_mw=saved.call_flow_mw,
        border_angle=border_angle,
        unmet_mw=buses.by_node(saved.call_shortage_mw),
        price=buses.by_node(saved.call_bus_price, saved.call_star_price),
        area_dual=saved.call_export_dual,
        flow_dual=saved.call_flow_dual,
        interface_dual=saved.call_interface_dual,
        outage_dual=saved.call_outage_dual,
    )
