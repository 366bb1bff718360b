"""Between the flat result of linked periods side by side, and the dataset along `time`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.results.dataset import result_values, source_values
from coupling.results.periods import DROPPED, FIXED, stacked, timed
from coupling.results.schema import COORDINATES, MONEY, PRICE, SCHEMA, to_dataset, with_added
from coupling.results.stores import store_values

_ELEMENTS = ("area", "bus", "unit", "branch", "tie", "interface", "star", "source", "storage")
_TOTALS = {"cost": "area_cost", "day_ahead_cost": "day_ahead_area_cost"}
_OF_THE_WHOLE = ("regret",)  # by area, as a mean over the horizon


def _is_money(name: str) -> bool:
    """Whether it is per hour or per MWh, and so grows with the length of a period side by side."""
    return SCHEMA[name].units in (MONEY, PRICE, "$/h/degree") and name != "stored_energy_value"


def fixed_values(grid: Grid, factories: list[Any]) -> dict[str, Any]:
    """What no period changes, from a plain grid."""
    values = result_values(grid, None, factories) | source_values(grid) | store_values(grid)
    return {name: own for name, own in values.items() if name in FIXED}


def folded(grid: Grid, flat: Mapping[str, Any]) -> tuple[dict[str, Array], dict[str, Any]]:
    """The variables by period, and those of the whole. Money is per hour in both."""
    hours, by_period, whole = grid.duration_h[:, None], {}, {}
    for name, values in flat.items():
        if name in (*FIXED, *DROPPED, *_TOTALS) or name not in SCHEMA:
            continue
        if SCHEMA[name].dims not in _ELEMENTS:
            whole[name] = values / hours.sum() if _is_money(name) else values
            continue
        block = np.reshape(values, (len(hours), len(values) // len(hours)))
        if name in _OF_THE_WHOLE:
            whole[name] = block.sum(axis=0) / hours.sum()
        else:
            by_period[name] = block / hours if _is_money(name) else block
    for name, parts in _TOTALS.items():
        if parts in by_period:
            by_period[name] = by_period[parts].sum(axis=1)
    return by_period, whole


def presented(grid: Grid, flat: xr.Dataset, added: Mapping[str, Any] | None = None) -> xr.Dataset:
    """A result or an analysis as users get it. `added` is what their own constraints add."""
    if grid.first_period is None:
        return flat
    first, hours = grid.first_period, grid.duration_h
    by_period, whole = folded(grid, {str(name): own.values for name, own in flat.variables.items()})
    if "p_mw" in flat:
        boxes = flat["area_is_black_box"].values[: len(first.area)]
        fixed = fixed_values(first, [own or None for own in boxes])
    else:
        fixed = {"area": first.area}
    fixed |= {name: flat[name].values for name in ("check", "scope") if name in flat}
    for name in ("cost", "day_ahead_cost", "gain"):
        if name in by_period:
            whole[name.replace("cost", "total_cost").replace("gain", "total_gain")] = (
                hours @ by_period[name]
            )
    if "round_cost" in whole:
        whole["round"] = flat["round"].values
    markets = [{name: own[k] for name, own in by_period.items()} for k in range(len(hours))]
    ds = stacked([fixed | markets[0], *markets[1:]], flat.attrs | {"linked_periods": len(hours)})
    return with_added(
        timed(ds.merge(to_dataset(whole, {}), compat="override", join="exact"), grid.periods),
        added or {},
    )


def flattened(grid: Grid, ds: xr.Dataset) -> xr.Dataset:
    """A linked result as that of this unrolled grid, whose order it must have."""
    hours, values = grid.duration_h[:, None], dict[str, Any]()
    for name, own in ds.variables.items():
        if name not in SCHEMA or name in COORDINATES or name in ("duration_h", *_TOTALS):
            continue
        name = str(name)
        if SCHEMA[name].dims in _ELEMENTS:
            block = own.transpose(..., SCHEMA[name].dims).values
            block = np.broadcast_to(block, (len(hours), block.shape[-1]))
            values[name] = (block * hours if _is_money(name) else block).ravel()
        elif not SCHEMA[name].dims:
            values[name] = own.values * hours.sum() if _is_money(name) else own.values
    values |= {name: values[parts].sum() for name, parts in _TOTALS.items()}
    return to_dataset(values | {"area": grid.area}, ds.attrs)
