"""The columns of a store, read and checked, and the power that its charge allows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from coupling.grid.columns import Elements, names, numbers
from coupling.grid.data import Grid
from coupling.labelled import Array, or_else, plain_name

#: The values of `last_charge`: how a store ends a day-ahead market. The first is the default.
REFILLED, FREE, CYCLIC = LAST_CHARGES = "refilled", "free", "cyclic"
#: The columns, each with what a unit has that is no store.
DEFAULTS: dict[str, Any] = {
    **dict.fromkeys(("min_e_mwh", "max_e_mwh", "initial_e_mwh", "discharge_cost"), np.nan),
    **dict.fromkeys(("charge_efficiency", "discharge_efficiency"), 1.0),
    **dict.fromkeys(("inflow_mw", "standing_loss", "spill_cost"), 0.0),
    **dict.fromkeys(("ends_free", "is_cyclic"), False),
}


def store_columns(table: Elements) -> dict[str, Array]:
    def column(field: str, default: float) -> Array:
        is_given = table.frame[field].notna() if field in table.frame else False
        return np.where(is_given, numbers(table.frame, field), default)

    capacity, state_of_charge = column("max_e_mwh", np.nan), column("soc_percent", np.nan) / 100
    last_charge = _last_charges(table)
    is_unknown = np.isinf(capacity) | (last_charge == CYCLIC)
    amounts = {
        name: table.non_negative(name, DEFAULTS[name])
        for name in ("inflow_mw", "standing_loss", "discharge_cost")
    }
    amounts["spill_cost"] = table.optional("spill_cost", 0.0)
    for name, values in amounts.items():
        table.fault(np.isinf(values), name, "infinite", "Give a finite number")
        table.not_too_large(name, values)
    remedy = "Give the share that it loses in an hour, such as 0.01"
    table.fault(amounts["standing_loss"] > 1, "standing_loss", "above 1", remedy)
    columns = amounts | {
        "min_e_mwh": column("min_e_mwh", 0.0),
        "max_e_mwh": capacity,
        "initial_e_mwh": np.where(is_unknown, np.nan, capacity) * state_of_charge,
        **{name: column(name, 1.0) for name in ("charge_efficiency", "discharge_efficiency")},
        "ends_free": last_charge == FREE,
        "is_cyclic": last_charge == CYCLIC,
    }
    _check(table, columns)
    return columns


def _last_charges(table: Elements) -> Array:
    texts = names(table.frame, "last_charge")
    rules = np.array([plain_name(text) or REFILLED for text in texts], object)
    remedy = "Use 'refilled', 'free' or 'cyclic'"
    table.fault(~np.isin(rules, LAST_CHARGES), "last_charge", "unknown", remedy)
    return rules


def _check(table: Elements, columns: dict[str, Array]) -> None:
    """The size, first charge and efficiencies of those that the market may move."""
    is_unit, least, most = (
        table.flag("controllable", False),
        columns["min_e_mwh"],
        columns["max_e_mwh"],
    )
    has_size = np.isfinite(most) & (least <= most)
    problem = "not finite, or below min_e_mwh"
    table.fault(is_unit & ~has_size, "max_e_mwh", problem, "Give its size in MWh")
    # A first charge that is given as a percentage may round to just below the minimum.
    first = columns["initial_e_mwh"]
    is_within = (least - 1e-12 * np.abs(least) <= first) & (first <= most)
    table.fault(
        is_unit & has_size & ~is_within & ~columns["is_cyclic"],
        "soc_percent",
        "missing, or beyond its limits",
        "Give its first charge, from min_e_mwh up to 100 % of max_e_mwh",
    )
    for name in ("charge_efficiency", "discharge_efficiency"):
        is_share = (columns[name] > 0) & (columns[name] <= 1)
        table.fault(is_unit & ~is_share, name, "not above 0 and at most 1", "Give it as 0.9")


def power_range_mw(grid: Grid, spare_mwh: Array, hours: float) -> Array:
    """(least or most, unit): the outputs at which a store spends this much energy, or else NaN.

    It spills its inflow to take the most, and uses it to give the most.
    """
    spent_mw = spare_mwh / hours + [[0.0], [1.0]] * grid.inflow_mw
    efficiencies = grid.charge_efficiency, grid.discharge_efficiency
    eta_in, eta_out = np.where(grid.is_store, efficiencies, np.nan)
    return spent_mw * np.where(spent_mw > 0, eta_out, 1 / eta_in)


def within_first_charge(grid: Grid, hours: float) -> Grid:
    """A period that stands alone, with each store limited to what its first charge allows.

    Its last charge is free. A cyclic one has no first charge, and gives only its inflow.
    """
    if not grid.is_store.any():
        return grid
    spare_mwh = np.nan_to_num(grid.initial_e_mwh - np.array(grid.charge_limits_mwh[::-1]))
    limits = grid.min_p_mw, grid.max_p_mw
    low, high = or_else(power_range_mw(grid, spare_mwh, hours).clip(*limits), limits)
    return replace(grid, min_p_mw=low + 0.0, max_p_mw=high + 0.0)
