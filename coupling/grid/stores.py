"""The columns of a store, read and checked."""

from __future__ import annotations

from typing import Any

import numpy as np

from coupling.errors import Faults
from coupling.grid.columns import Elements, names, numbers
from coupling.grid.data import Grid
from coupling.labelled import Array, plain_name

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
    """Those that only linked periods need are checked later, by `check_stores`."""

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
    return amounts | {
        "min_e_mwh": column("min_e_mwh", 0.0),
        "max_e_mwh": capacity,
        "initial_e_mwh": np.where(is_unknown, np.nan, capacity) * state_of_charge,
        **{name: column(name, 1.0) for name in ("charge_efficiency", "discharge_efficiency")},
        "ends_free": last_charge == FREE,
        "is_cyclic": last_charge == CYCLIC,
    }


def _last_charges(table: Elements) -> Array:
    texts = names(table.frame, "last_charge")
    rules = np.array([plain_name(text) or REFILLED for text in texts], object)
    remedy = "Use 'refilled', 'free' or 'cyclic'"
    table.fault(~np.isin(rules, LAST_CHARGES), "last_charge", "unknown", remedy)
    return rules


def check_stores(grid: Grid) -> None:
    """Check the stores' size, first charge and efficiencies, which only linked periods need."""
    faults, stores = Faults(), grid.select(unit=grid.is_store)
    index = np.array([label.partition(":")[2] for label in stores.unit], object)
    index = np.array([int(row) if row.isdigit() else row for row in index], object)
    has_size = np.isfinite(stores.max_e_mwh) & (stores.min_e_mwh <= stores.max_e_mwh)
    # A first charge that is given as a percentage may round to just below the minimum.
    min_energy = stores.min_e_mwh - 1e-12 * np.abs(stores.min_e_mwh)
    is_within = (min_energy <= stores.initial_e_mwh) & (stores.initial_e_mwh <= stores.max_e_mwh)
    problem = "not finite, or below min_e_mwh"
    faults.add("storage", index[~has_size], "max_e_mwh", problem, "Give its size in MWh")
    faults.add(
        "storage",
        index[has_size & ~is_within & ~(stores.is_cyclic > 0)],
        "soc_percent",
        "missing, or beyond its limits",
        "Give its first charge, from min_e_mwh up to 100 % of max_e_mwh",
    )
    for name in ("charge_efficiency", "discharge_efficiency"):
        is_share = (getattr(stores, name) > 0) & (getattr(stores, name) <= 1)
        faults.add("storage", index[~is_share], name, "not above 0 and at most 1", "Give it as 0.9")
    faults.raise_if_any()
