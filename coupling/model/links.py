"""What joins one period to the next: the units' ramps, and the energy in stores.

Their linopy model is built once for a horizon's shape. Each operator's part of it then joins every
program that holds its area, as an `Extension`.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from cachetools import LRUCache, cached

from coupling.errors import Faults, listed
from coupling.grid.data import Grid, Periods
from coupling.grid.extension import Extension
from coupling.grid.periods import first_labels, period_rows
from coupling.labelled import Array
from coupling.model.compiled import Compiled, Families, compiled
from coupling.model.formulations import new_model
from coupling.model.ramps import Ramps, ramps_of

STORED = ("charge", "discharge", "energy")
RAMPS = ("period_ramp_up", "period_ramp_down")
BALANCES = ("storage_power", "storage_balance")


@dataclass(frozen=True)
class Links:
    """The limits by (period, unit), for the units that have a ramp rate and for the stores."""

    periods: Periods
    ramped: Array  # (period, unit): positions in the unrolled grid
    ramped_labels: Array
    ramps: Ramps
    stores: Array
    store_labels: Array
    charge_mw: Array
    discharge_mw: Array
    min_e_mwh: Array
    max_e_mwh: Array
    inflow_mwh: Array  # the first charge, and then nothing
    efficiencies: Array  # (2, store): of charging, and of discharging

    def along(self, dim: str, values: Array) -> xr.DataArray:
        labels = self.store_labels if dim == "storage" else self.ramped_labels
        coords = [pd.Index(self.periods.time, name="time"), pd.Index(labels, object, name=dim)]
        return xr.DataArray(values, coords[-values.ndim :])


def period_ramps(model: linopy.Model, links: Links) -> None:
    """From one period to the next, a unit moves at most its ramp rate times the time between."""
    if len(links.ramped_labels):
        p = 1.0 * model.variables["p"].sel(unit=links.ramped_labels)
        change = p - p.shift(time=1).fillna(0)
        model.add_constraints(change <= links.along("unit", links.ramps.rise_mw), name=RAMPS[0])
        model.add_constraints(-change <= links.along("unit", links.ramps.fall_mw), name=RAMPS[1])


def storage_balance(model: linopy.Model, links: Links) -> None:
    """A store's energy grows by what it takes less its losses, and falls by what it gives."""
    if not len(links.store_labels):
        return
    limits = (links.charge_mw, links.discharge_mw, links.min_e_mwh, links.max_e_mwh)
    most_in, most_out, least, most = (links.along("storage", limit) for limit in limits)
    charge = model.add_variables(0.0, most_in, name="charge")
    discharge = model.add_variables(0.0, most_out, name="discharge")
    energy = 1.0 * model.add_variables(least, most, name="energy")
    p = (1.0 * model.variables["p"].sel(unit=links.store_labels)).rename(unit="storage")
    model.add_constraints(p - discharge + charge == 0, name="storage_power")

    hours = links.periods.duration_h[:, None]
    kept, drawn = (
        links.along("storage", hours * share)
        for share in (links.efficiencies[0], 1 / links.efficiencies[1])
    )
    growth = energy - energy.shift(time=1).fillna(0) - kept * charge + drawn * discharge
    model.add_constraints(
        growth == links.along("storage", links.inflow_mwh), name="storage_balance"
    )


def links_of(grid: Grid, operators: Array | None = None) -> Links:
    """Of a grid, or of some operators' part of it. An hour that stands alone has none."""
    rows = period_rows(grid, "unit")
    rates = grid.ramp_up_mw_per_min[rows[0]], grid.ramp_down_mw_per_min[rows[0]]
    is_ramped = np.isfinite(rates).any(axis=0) & grid.is_linked
    is_store = grid.is_store[rows[0]] & grid.is_linked
    if operators is not None:
        is_own = np.isin(
            grid.area_operator[grid.area_index[grid.unit_node_index[rows[0]]]], operators
        )
        is_ramped, is_store = is_ramped & is_own, is_store & is_own
    ramped, stores = rows[:, is_ramped], rows[:, is_store]
    inflow = np.zeros(stores.shape)
    inflow[0] = grid.initial_e_mwh[stores[0]]
    return Links(
        periods=grid.periods,
        ramped=ramped,
        ramped_labels=first_labels(grid.unit[ramped[0]]),
        ramps=ramps_of(grid, ramped, grid.periods),
        stores=stores,
        store_labels=first_labels(grid.unit[stores[0]]),
        charge_mw=(-grid.min_p_mw[stores]).clip(0),
        discharge_mw=grid.max_p_mw[stores].clip(0),
        min_e_mwh=grid.min_e_mwh[stores],
        max_e_mwh=grid.max_e_mwh[stores],
        inflow_mwh=inflow,
        efficiencies=np.array([grid.charge_efficiency, grid.discharge_efficiency])[:, stores[0]],
    )


def check_stores(grid: Grid) -> None:
    """What a store needs only once periods are linked."""
    faults, own = Faults(), grid.select(unit=grid.is_store)
    index = np.array([label.partition(":")[2] for label in own.unit], object)
    index = np.array([int(row) if row.isdigit() else row for row in index], object)
    has_size = np.isfinite(own.max_e_mwh) & (own.min_e_mwh <= own.max_e_mwh)
    least = own.min_e_mwh - 1e-12 * np.abs(own.min_e_mwh)  # a percentage may round just below it
    is_within = (least <= own.initial_e_mwh) & (own.initial_e_mwh <= own.max_e_mwh)
    problem = "not finite, or below min_e_mwh"
    faults.add("storage", index[~has_size], "max_e_mwh", problem, "Give its size in MWh")
    faults.add(
        "storage",
        index[has_size & ~is_within],
        "soc_percent",
        "missing, or beyond its limits",
        "Give its first charge, from min_e_mwh up to 100 % of max_e_mwh",
    )
    for name in ("charge_efficiency", "discharge_efficiency"):
        is_share = (getattr(own, name) > 0) & (getattr(own, name) <= 1)
        faults.add("storage", index[~is_share], name, "not above 0 and at most 1", "Give it as 0.9")
    faults.raise_if_any()


def with_links(grid: Grid) -> Grid:
    """An unrolled grid with each operator's ramps and stores as its only extensions."""
    links = links_of(grid)
    operator = grid.area_operator[grid.area_index[grid.unit_node_index]]
    owners = operator[links.ramped[0]], operator[links.stores[0]]
    if not len(owners[0]) + len(owners[1]):
        return replace(grid, extensions=())
    limits: dict[str, tuple[Any, Array]] = {
        "charge": (0.0, links.charge_mw),
        "discharge": (0.0, links.discharge_mw),
        "energy": (links.min_e_mwh, links.max_e_mwh),
        RAMPS[0]: (-np.inf, links.ramps.rise_mw),
        RAMPS[1]: (-np.inf, links.ramps.fall_mw),
        "storage_power": (0.0, 0 * links.inflow_mwh),
        "storage_balance": (links.inflow_mwh, links.inflow_mwh),
    }

    def bounds(names: tuple[str, ...], area: Any) -> Array:
        own = [
            np.array(np.broadcast_arrays(*limits[name]))[..., owners[name not in RAMPS] == area]
            for name in names
        ]
        return np.hstack([each.reshape(2, -1) for each in own])

    extensions = []
    for shape, units in _shapes(links, owners):
        (lower, upper), (row_lower, row_upper) = (
            bounds(own, shape.area) for own in (STORED, RAMPS + BALANCES)
        )
        extensions.append(
            replace(
                shape,
                unit=grid.unit[units],
                lower=lower,
                upper=upper,
                row_lower=row_lower,
                row_upper=row_upper,
            )
        )
    said = (
        f"The limits of {listed(links.ramped_labels[links.ramps.jumps], 3)} jump further between "
        "two periods than its ramp rate allows, so there it follows its limits."
    )
    notes = grid.notes + (said,) * bool(links.ramps.jumps.any() and said not in grid.notes)
    reach = np.full((2, len(grid.unit)), np.nan)
    reach[:, links.ramped] = links.ramps.least_reach_mw, links.ramps.most_reach_mw
    extensions.sort(key=lambda each: grid.operators.tolist().index(each.area))
    return replace(
        grid,
        extensions=tuple(extensions),
        notes=notes,
        least_reach_mw=reach[0],
        most_reach_mw=reach[1],
    )


def _shape_key(links: Links, owners: tuple[Array, Array]) -> tuple[object, ...]:
    numbers = links.periods.duration_h, links.efficiencies, links.ramped, links.stores
    labels = links.ramped_labels, links.store_labels, *owners
    return *(own.tobytes() for own in numbers), *(tuple(own) for own in labels)


@cached(LRUCache(8), _shape_key, threading.Lock())
def _shapes(links: Links, owners: tuple[Array, Array]) -> list[tuple[Extension, Array]]:
    """Each operator's extension but for its bounds, and the positions of its units."""
    labels, first = np.unique(np.append(links.ramped_labels, links.store_labels), return_index=True)
    places, count = np.hstack([links.ramped, links.stores])[:, first], len(links.periods.time)
    with new_model(sparse=False) as model:
        coords = [pd.Index(links.periods.time, name="time"), pd.Index(labels, object, name="unit")]
        model.add_objective((0.0 * model.add_variables(coords=coords, name="p")).sum())
        period_ramps(model, links)
        storage_balance(model, links)
        whole = compiled(model)
    owner = {name: owners[name not in RAMPS] for name in STORED + RAMPS + BALANCES}
    owner["p"] = np.append(*owners)[first]
    elements = {
        name: links.ramped_labels if name in RAMPS else links.store_labels for name in owner
    }

    def part(families: Families, names: tuple[str, ...], area: Any) -> Families:
        blocks = {name: families[name].reshape(count, len(owner[name])) for name in names}
        return Families({name: own[:, owner[name] == area].ravel() for name, own in blocks.items()})

    return [
        (
            _extension(
                whole.part(
                    part(whole.columns, ("p", *STORED), area),
                    part(whole.rows, RAMPS + BALANCES, area),
                ),
                area,
                {name: elements[name][owner[name] == area] for name in STORED + RAMPS + BALANCES},
                count,
            ),
            places[:, owner["p"] == area].ravel(),
        )
        for area in pd.unique(owner["p"]).tolist()
    ]


def _extension(own: Compiled, area: Any, elements: dict[str, Array], count: int) -> Extension:
    def labelled(name: str, places: Array) -> xr.DataArray:
        element = elements[name]
        return xr.DataArray(
            places.reshape(count, len(element)), {"element": element}, ("time", "element")
        )

    program, first, none = own.program, len(own.columns["p"]), np.zeros(0, object)
    return Extension(
        area=area,
        unit=none,
        branch=none,
        matrix=program.matrix,
        cost=program.cost,
        curvature=program.curvature,
        lower=program.lower[first:],
        upper=program.upper[first:],
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        variables={name: labelled(name, own.columns[name] - first) for name in STORED},
        rows={name: labelled(name, places) for name, places in own.rows.items()},
        period=np.concatenate(
            [np.repeat(np.arange(count), len(each) // count) for each in own.columns.values()]
        ),
        is_link=True,
    )
