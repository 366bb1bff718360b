"""Converts a result of linked periods between its flat form and the dataset along `time`.

The model clears linked periods as one *unrolled* grid, which holds a copy of the grid for each
period. So its *flat* result has arrays of shape (period * element,), and its costs and prices are
multiplied by each period's length. Users get arrays of shape (time, element), per hour or per MWh.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import xarray as xr

from coupling.grid.data import Grid
from coupling.labelled import Array
from coupling.model.outcome import Outcome
from coupling.model.settings import Settings
from coupling.protocol.periods import Periods
from coupling.results.commitment import TOTALS
from coupling.results.dataset import schedule_values, source_values
from coupling.results.error_tables import error_tables
from coupling.results.periods import DROPPED, fixed_names, stack_markets, with_time_labels
from coupling.results.schema import COORDINATES, MONEY, PRICE, SCHEMA, to_dataset, with_added
from coupling.results.security import contingency_values
from coupling.results.stores import store_values

_ELEMENT_DIMS = ("area", "bus", "unit", "branch", "tie", "interface", "star", "source", "storage")
_SUMS_OVER_AREAS = {"cost": "area_cost", "day_ahead_cost": "day_ahead_area_cost"}
_SUMS_OVER_TIME = {
    "cost": "total_cost",
    "day_ahead_cost": "day_ahead_total_cost",
    "gain": "total_gain",
}
_NOT_FLATTENED = ("duration_h", "realised_cost", "realised_rounds", *_SUMS_OVER_AREAS)
_BY_THE_MWH = ("stored_energy_value", "room_energy_charge")
_MEAN_OVER_PERIODS = ("regret",)  # by area, but not by period


def _is_by_period(name: str) -> bool:
    """Whether a flat result has the periods one after another along its last dim."""
    return SCHEMA[name].dims.removeprefix("call ") in _ELEMENT_DIMS


def _scales_with_duration(name: str) -> bool:
    """Whether a flat result holds this variable multiplied by the length of its period."""
    return SCHEMA[name].units in (MONEY, PRICE, "$/h/degree") and name not in _BY_THE_MWH


def fixed_values(grid: Grid, factories: list[Any]) -> dict[str, Any]:
    """The variables that are the same in all periods, from the grid of one period."""
    values = schedule_values(grid, Outcome.unknown(grid), factories)
    values |= source_values(grid) | store_values(grid)
    values |= contingency_values(grid) if grid.is_secured else {}
    fixed = fixed_names(grid.profiled)
    return {name: array for name, array in values.items() if name in fixed}


def split_by_period(
    periods: Periods, flat: Mapping[str, Any], profiled: Collection[str]
) -> tuple[dict[str, Array], dict[str, Any]]:
    """Split a flat result into variables by period, and those of the whole horizon.

    In both, money is per hour.
    """
    hours, by_period, whole = periods.duration_h[:, None], {}, {}
    left_out = {*fixed_names(profiled), *DROPPED, *_SUMS_OVER_AREAS}
    for name, values in flat.items():
        if name in left_out or name not in SCHEMA:
            continue
        if not _is_by_period(name):
            whole[name] = values / hours.sum() if _scales_with_duration(name) else values
            continue
        block = np.stack(np.split(np.asarray(values), len(hours), axis=-1))
        if name in TOTALS:
            whole[name] = block.sum(axis=0)
        elif name in _MEAN_OVER_PERIODS:
            whole[name] = block.sum(axis=0) / hours.sum()
        else:
            by_period[name] = (block.T / hours[:, 0]).T if _scales_with_duration(name) else block
    for name, by_area in _SUMS_OVER_AREAS.items():
        if by_area in by_period:
            by_period[name] = by_period[by_area].sum(axis=1)
    return by_period, whole


def along_periods(
    grid: Grid, flat: xr.Dataset, added: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """A result or an analysis as users get it. `added` is what their own constraints add."""
    if grid.first_period is None:
        return flat
    first_period = grid.first_period
    if "p_mw" in flat:
        black_boxes = flat["area_is_black_box"].values[: len(first_period.area)]
        fixed = fixed_values(first_period, [is_black_box or None for is_black_box in black_boxes])
    else:
        fixed = {"area": first_period.area}
    fixed |= {name: flat[name].values for name in ("check", "scope", "call") if name in flat}
    return with_added(along_time(grid.periods, flat, fixed), added or {})


def along_time(periods: Periods, flat: xr.Dataset, fixed: dict[str, Any]) -> xr.Dataset:
    """`fixed` has the variables that are the same in all periods, for one period."""
    flat_values = {str(name): variable.values for name, variable in flat.variables.items()}
    by_period, whole = split_by_period(periods, flat_values, flat.attrs.get("profiled", ""))
    hours = periods.duration_h
    for name, total in _SUMS_OVER_TIME.items():
        if name in by_period:
            whole[total] = hours @ by_period[name]
    if "round_mismatch_mw" in whole:
        whole["round"] = flat["round"].values
    markets = [{name: array[k] for name, array in by_period.items()} for k in range(len(hours))]
    ds = stack_markets(
        [fixed | markets[0], *markets[1:]], flat.attrs | {"linked_periods": len(hours)}
    )
    ds = ds.merge(to_dataset(whole, {}), compat="override", join="exact")
    return with_time_labels(ds, periods)


def presented(
    grid: Grid, values: dict[str, Any], attrs: dict[str, Any], settings: Settings
) -> tuple[xr.Dataset, xr.Dataset]:
    """A market's variables as a flat result, and as users get them."""
    if grid.first_period is None:
        return (to_dataset(values, attrs),) * 2
    added = {name: array for name, array in values.items() if name not in SCHEMA}
    flat = to_dataset({name: array for name, array in values.items() if name in SCHEMA}, attrs)
    errors = to_dataset(error_tables(grid.first_period, settings), {})
    return flat, along_periods(grid, flat, added).assign(errors)


def flattened(grid: Grid, ds: xr.Dataset) -> xr.Dataset:
    """A dataset along `time` in its flat form. Its elements must be in this grid's order."""
    hours, values = grid.duration_h[:, None], dict[str, Any]()
    for name, variable in ds.variables.items():
        if name not in SCHEMA or name in COORDINATES or name in _NOT_FLATTENED:
            continue
        name = str(name)
        if _is_by_period(name):
            *leading, dim = SCHEMA[name].dims.split()
            sizes = {other: ds.sizes[other] for other in leading}
            block = variable.set_dims(sizes | {"time": len(hours), dim: ds.sizes[dim]}).values
            block = block * (np.arange(len(hours)) == 0)[:, None] if name in TOTALS else block
            block = block * hours if _scales_with_duration(name) else block
            values[name] = block.reshape(*block.shape[:-2], len(hours) * ds.sizes[dim])
        elif not SCHEMA[name].dims:
            values[name] = (
                variable.values * hours.sum() if _scales_with_duration(name) else variable.values
            )
    values |= {name: values[by_area].sum() for name, by_area in _SUMS_OVER_AREAS.items()}
    return to_dataset(values | {"area": grid.area}, ds.attrs)
