"""What linking periods adds to a result, and reading it back."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.links import links_of
from coupling.model.outcome import Outcome
from coupling.model.stored import link_values, put_link_values

#: Each variable's family in the model, and its sign.
_OF_STORES = {
    "charge_mw": ("charge", 1),
    "discharge_mw": ("discharge", 1),
    "energy_mwh": ("energy", 1),
    "stored_energy_value": ("storage_balance", -1),
    "storage_power_dual": ("storage_power", 1),
}
_OF_UNITS = {"period_ramp_up_dual": "period_ramp_up", "period_ramp_down_dual": "period_ramp_down"}
DAY_AHEAD_LIMITS = ("day_ahead_min_p_mw", "day_ahead_max_p_mw")


def store_values(n: Grid, o: Outcome | None = None) -> dict[str, Any]:
    """With no outcome, those that come from one are NaN."""
    own, units = n.is_store, int((~n.is_lost_load).sum())
    values: dict[str, Array] = {
        "storage": n.unit[own],
        "max_energy_mwh": n.max_e_mwh[own],
        "initial_energy_mwh": n.initial_e_mwh[own],
        "charge_efficiency": n.charge_efficiency[own],
        "discharge_efficiency": n.discharge_efficiency[own],
        "day_ahead_energy_mwh": n.day_ahead_energy_mwh[own],
        **{name: getattr(n, name)[:units] for name in DAY_AHEAD_LIMITS},
        **{name: np.full(own.sum(), np.nan) for name in _OF_STORES},
        **{name: np.full(units, np.nan if o is None else 0.0) for name in _OF_UNITS},
    }
    if o is not None:
        found, ramped = link_values(n, o), links_of(n).ramped
        values |= {
            name: sign * found[family].ravel() + 0.0 for name, (family, sign) in _OF_STORES.items()
        }
        for name, family in _OF_UNITS.items():
            values[name][ramped] = 0.0 - found[family]
    return values


def stored_mw(ds: xr.Dataset) -> xr.DataArray:
    """How fast each store's energy grows."""
    taken, given = ds["charge_mw"], ds["discharge_mw"]
    return taken * ds["charge_efficiency"] - given / ds["discharge_efficiency"]


def read_links(n: Grid, d: SimpleNamespace, o: Outcome) -> None:
    """Put the values of a flat result into its outcome."""
    links = links_of(n)
    found = {family: -getattr(d, name)[links.ramped] for name, family in _OF_UNITS.items()}
    for name, (family, sign) in _OF_STORES.items():
        found[family] = sign * getattr(d, name).reshape(links.stores.shape)
    put_link_values(n, o, found)
