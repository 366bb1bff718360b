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
from coupling.model.stored import link_values, losses_by_unit, put_link_values

#: Each variable's family in the model, and its sign.
_STORE_VARIABLES = {
    "charge_mw": ("charge", 1),
    "discharge_mw": ("discharge", 1),
    "energy_mwh": ("energy", 1),
    "stored_energy_value": ("storage_balance", -1),
    "storage_power_dual": ("storage_power", 1),
}
_RAMP_DUALS = {"period_ramp_up_dual": "period_ramp_up", "period_ramp_down_dual": "period_ramp_down"}
LOSSES = ("spill_mw", "standing_loss_mw")
DAY_AHEAD_LIMITS = ("day_ahead_min_p_mw", "day_ahead_max_p_mw")


def store_values(grid: Grid, outcome: Outcome | None = None) -> dict[str, Any]:
    """The variables of stores and ramps. Without an outcome, those that depend on it are NaN."""
    is_store, unit_count = grid.is_store, int((~grid.is_lost_load).sum())
    values: dict[str, Array] = {
        "storage": grid.unit[is_store],
        "max_energy_mwh": grid.max_e_mwh[is_store],
        "initial_energy_mwh": grid.initial_e_mwh[is_store],
        "charge_efficiency": grid.charge_efficiency[is_store],
        "discharge_efficiency": grid.discharge_efficiency[is_store],
        "day_ahead_energy_mwh": grid.day_ahead_energy_mwh[is_store],
        **{name: getattr(grid, name)[:unit_count] for name in DAY_AHEAD_LIMITS},
        **{name: np.full(is_store.sum(), np.nan) for name in _STORE_VARIABLES},
        **{name: np.full(unit_count, np.nan if outcome is None else 0.0) for name in _RAMP_DUALS},
    }
    if outcome is not None:
        by_family, ramped = link_values(grid, outcome), links_of(grid).ramped
        values |= {
            name: sign * by_family[family].ravel() + 0.0
            for name, (family, sign) in _STORE_VARIABLES.items()
        }
        for name, family in _RAMP_DUALS.items():
            values[name][ramped] = 0.0 - by_family[family]
    if "stores" in grid.profiled or grid.inflow_mw.any() or grid.standing_loss.any():
        losses = losses_by_unit(grid, outcome) if outcome else np.full((2, len(grid.unit)), np.nan)
        values |= dict(zip(LOSSES, losses[:, is_store], strict=True))
        values["inflow_mw"] = grid.inflow_mw[is_store]
    if (grid.is_cyclic > 0).any():
        values["day_ahead_start_mwh"] = grid.day_ahead_start_mwh[is_store]
    return values


def stored_mw(ds: xr.Dataset) -> xr.DataArray:
    """How fast each store's energy grows."""
    charge, discharge = ds["charge_mw"], ds["discharge_mw"]
    traded = charge * ds["charge_efficiency"] - discharge / ds["discharge_efficiency"]
    if LOSSES[0] not in ds:
        return traded
    return traded + (ds["inflow_mw"] - ds[LOSSES[0]] - ds[LOSSES[1]]).fillna(0.0)


def read_links(grid: Grid, saved: SimpleNamespace, outcome: Outcome) -> None:
    """Put the values of a flat result into its outcome."""
    links = links_of(grid)
    by_family = {
        family: -getattr(saved, name)[links.ramped] for name, family in _RAMP_DUALS.items()
    }
    for name, (family, sign) in _STORE_VARIABLES.items():
        by_family[family] = sign * getattr(saved, name).reshape(links.stores.shape)
    spill_mw = getattr(saved, LOSSES[0], np.zeros(links.stores.size))
    by_family["spill"] = spill_mw.reshape(links.stores.shape)
    put_link_values(grid, outcome, by_family)
