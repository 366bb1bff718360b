"""The link rows, which join one period to the next: the units' ramps, and the energy in stores.

For each unit that has a ramp rate, and each period t:

    period_ramp_up      p[t] - p[t-1] <= rise_mw[t]
    period_ramp_down    p[t-1] - p[t] <= fall_mw[t]

For each store, with eta_in and eta_out its efficiencies of charging and of discharging:

    storage_power       p[t] - discharge[t] + charge[t] = 0
    storage_balance     energy[t] - retention[t] * energy[t-1]
                            = hours[t] * (eta_in * charge[t] - discharge[t] / eta_out
                                          + inflow_mw[t] - spill[t])
    bounds              0 <= charge[t] <= charge_mw[t],  0 <= discharge[t] <= discharge_mw[t],
                        0 <= spill[t] <= inflow_mw[t],  min_e_mwh[t] <= energy[t] <= max_e_mwh[t]
    cost                discharge_cost[t] * discharge[t] + spill_cost[t] * spill[t]

In the first period p[t-1] and energy[t-1] are numbers. The output beforehand is then a part of
`rise_mw` and `fall_mw` (see `ramps.py`), and the energy beforehand of `given_mwh`. A store whose
first charge is not known *cycles*: for it, the period before the first is the last.

The paper has one period, so it has none of these rows. Their matrix is built once for a horizon,
and only their bounds and costs change from market to market. Each operator's rows are an
`Extension`, which joins every program that holds its area.
"""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import linopy
import numpy as np
import pandas as pd
import xarray as xr
from cachetools import LRUCache, cached

from coupling.errors import listed
from coupling.grid.data import Grid
from coupling.grid.extension import Extension
from coupling.grid.periods import first_labels, period_rows
from coupling.labelled import Array
from coupling.model.compiled import Compiled, compiled
from coupling.model.formulations import new_model
from coupling.model.named import Families
from coupling.model.ramps import Ramps, ramps_of
from coupling.protocol.periods import Periods

STORED = ("charge", "discharge", "energy", "spill")
RAMPS = ("period_ramp_up", "period_ramp_down")
BALANCES = ("storage_power", "storage_balance")
_ROWS = RAMPS + BALANCES


class _Owners(NamedTuple):
    """The operator of each unit that has a ramp rate, of each store, and of each with an inflow."""

    ramped: Array
    stores: Array
    reservoirs: Array

    def of(self, family: str) -> Array:
        if family == "spill":
            return self.reservoirs
        return self.ramped if family in RAMPS else self.stores


@dataclass(frozen=True)
class Links:
    """The limits by (period, unit), for the units that have a ramp rate and for the stores."""

    periods: Periods
    ramped: Array  # (period, unit): positions in the unrolled grid
    ramped_labels: Array
    ramps: Ramps
    stores: Array  # (period, store): likewise
    store_labels: Array
    charge_mw: Array
    discharge_mw: Array
    min_e_mwh: Array
    max_e_mwh: Array
    inflow_mw: Array
    retention: Array  # the share of the energy beforehand that is left at the period's end
    discharge_cost: Array  # of a MW for the whole period, like the next
    spill_cost: Array
    initial_e_mwh: Array  # by store; NaN if it cycles
    efficiencies: Array  # (2, store): of charging, and of discharging

    @property
    def cycles(self) -> Array:
        return np.isnan(self.initial_e_mwh)

    @property
    def has_inflow(self) -> Array:
        """By store. Only such a one has the variable `spill`."""
        return np.asarray(self.inflow_mw.any(axis=0))

    @property
    def given_mwh(self) -> Array:
        """The right side of `storage_balance`: the inflow, and what is left of the first charge."""
        given_mwh = self.periods.duration_h[:, None] * self.inflow_mw
        given_mwh[0] += self.retention[0] * np.nan_to_num(self.initial_e_mwh)
        return given_mwh

    def energy_before(self, energy_mwh: Array) -> Array:
        """What each store holds at each period's start, from what it holds at their ends."""
        first_mwh = np.where(self.cycles, energy_mwh[-1], self.initial_e_mwh)
        return np.vstack([first_mwh, energy_mwh[:-1]])

    def labels_of(self, family: str) -> Array:
        """The units that a family of variables or rows can be about."""
        return self.ramped_labels if family in RAMPS else self.store_labels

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


def storage_balance(model: linopy.Model, links: Links) -> list[linopy.LinearExpression]:
    """A store's energy grows by what it takes less its losses, and falls by what it gives.

    Gives the terms of what discharging and spilling cost.
    """
    if not len(links.store_labels):
        return []
    limits = (links.charge_mw, links.discharge_mw, links.min_e_mwh, links.max_e_mwh)
    max_charge, max_discharge, min_energy, max_energy = (
        links.along("storage", limit) for limit in limits
    )
    charge = model.add_variables(0.0, max_charge, name="charge")
    discharge = model.add_variables(0.0, max_discharge, name="discharge")
    energy = 1.0 * model.add_variables(min_energy, max_energy, name="energy")
    p = (1.0 * model.variables["p"].sel(unit=links.store_labels)).rename(unit="storage")
    model.add_constraints(p - discharge + charge == 0, name="storage_power")

    hours = links.periods.duration_h[:, None]
    eta_in, eta_out = links.efficiencies
    stored = links.along("storage", hours * eta_in) * charge
    drawn = links.along("storage", hours * (1 / eta_out)) * discharge
    has_earlier = np.ones(links.stores.shape, bool)
    has_earlier[0] = links.cycles
    earlier = energy.roll(time=1).where(links.along("storage", has_earlier)).fillna(0)
    unexplained = energy - links.along("storage", links.retention) * earlier - stored + drawn
    costs = [(links.discharge_cost, 1.0 * discharge)]
    if links.has_inflow.any():
        inflow, labels = links.along("storage", links.inflow_mw), energy.indexes["storage"]
        spill = model.add_variables(0.0, inflow[:, links.has_inflow], name="spill")
        spilt = (1.0 * spill).reindex(storage=labels).fillna(0)
        unexplained += links.along("storage", hours + 0 * eta_in) * spilt
        costs.append((links.spill_cost, spilt))
    given = links.along("storage", links.given_mwh)
    model.add_constraints(unexplained == given, name="storage_balance")
    return [(links.along("storage", cost) * mw).sum() for cost, mw in costs if cost.any()]


def links_of(grid: Grid, operators: Array | None = None) -> Links:
    """The links of a grid, or of some operators' part of it. A lone hour has none."""
    rows = period_rows(grid, "unit")
    is_ramped = grid.is_ramped[rows[0]] & grid.is_linked
    is_store = grid.is_store[rows[0]] & grid.is_linked
    if operators is not None:
        is_selected = np.isin(
            grid.area_operator[grid.area_index[grid.unit_node_index[rows[0]]]], operators
        )
        is_ramped, is_store = is_ramped & is_selected, is_store & is_selected
    ramped, stores = rows[:, is_ramped], rows[:, is_store]
    least_mwh, most_mwh = grid.charge_limits_mwh
    return Links(
        periods=grid.periods,
        ramped=ramped,
        ramped_labels=first_labels(grid.unit[ramped[0]]),
        ramps=ramps_of(grid, ramped, grid.periods),
        stores=stores,
        store_labels=first_labels(grid.unit[stores[0]]),
        charge_mw=(-grid.min_p_mw[stores]).clip(0),
        discharge_mw=grid.max_p_mw[stores].clip(0),
        min_e_mwh=least_mwh[stores],
        max_e_mwh=most_mwh[stores],
        inflow_mw=grid.inflow_mw[stores],
        retention=retention(grid, grid.periods.since_h[:, None], stores),
        discharge_cost=np.nan_to_num(grid.discharge_cost[stores]),
        spill_cost=grid.spill_cost[stores],
        initial_e_mwh=grid.initial_e_mwh[stores[0]],
        efficiencies=np.array([grid.charge_efficiency, grid.discharge_efficiency])[:, stores[0]],
    )


def retention(grid: Grid, hours: Array | float, stores: Array) -> Array:
    """The share of their charge that these units keep for so many hours."""
    kept = (1 - grid.standing_loss[stores]) ** hours
    return np.where(grid.has_first_charge[stores] > 0, 1.0, kept)


def with_links(grid: Grid) -> Grid:
    """An unrolled grid with each operator's ramps and stores as its only extensions."""
    links = links_of(grid)
    operator = grid.area_operator[grid.area_index[grid.unit_node_index]]
    of_stores = operator[links.stores[0]]
    owners = _Owners(operator[links.ramped[0]], of_stores, of_stores[links.has_inflow])
    if not len(owners.ramped) + len(owners.stores):
        return replace(grid, extensions=())
    extensions = [
        _with_bounds(replace(template, unit=grid.unit[units]), links, owners)
        for template, units in _templates(links, owners)
    ]
    extensions.sort(key=lambda extension: grid.operators.tolist().index(extension.area))
    reach = np.full((2, len(grid.unit)), np.nan)
    reach[:, links.ramped] = links.ramps.least_reach_mw, links.ramps.most_reach_mw
    return replace(
        grid,
        extensions=tuple(extensions),
        notes=_with_note_on_jumps(grid.notes, links),
        least_reach_mw=reach[0],
        most_reach_mw=reach[1],
    )


def relinked(grid: Grid) -> Grid:
    """A grid whose limits or schedule have changed, with link rows that suit those."""
    if not grid.is_linked:
        return grid
    linked = with_links(grid)
    of_users = (extension for extension in grid.extensions if not extension.is_link)
    operators = grid.operators.tolist()
    extensions = sorted([*linked.extensions, *of_users], key=lambda e: operators.index(e.area))
    return replace(linked, extensions=tuple(extensions))


def _with_bounds(template: Extension, links: Links, owners: _Owners) -> Extension:
    """An operator's extension with this market's bounds and costs."""
    limits: dict[str, tuple[float | Array, Array]] = {  # (period, unit)
        "charge": (0.0, links.charge_mw),
        "discharge": (0.0, links.discharge_mw),
        "energy": (links.min_e_mwh, links.max_e_mwh),
        "spill": (0.0, links.inflow_mw[:, links.has_inflow]),
        "period_ramp_up": (-np.inf, links.ramps.rise_mw),
        "period_ramp_down": (-np.inf, links.ramps.fall_mw),
        "storage_power": (0.0, 0 * links.inflow_mw),
        "storage_balance": (links.given_mwh, links.given_mwh),
    }

    def bounds(family: str) -> Array:
        """(2, the operator's column or row): the lower and the upper bounds."""
        of_all_units = np.array(np.broadcast_arrays(*limits[family]))
        return of_all_units[..., owners.of(family) == template.area].reshape(2, -1)

    lower, upper = np.hstack([bounds(family) for family in STORED])
    row_lower, row_upper = np.hstack([bounds(family) for family in _ROWS])
    cost = np.zeros(len(template.cost))
    of_variables, is_own = cost[len(template.unit) :], owners.stores == template.area
    of_variables[template.variables["discharge"].values] = links.discharge_cost[:, is_own]
    of_variables[template.variables["spill"].values] = links.spill_cost[
        :, is_own & links.has_inflow
    ]
    row_bounds = {"row_lower": row_lower, "row_upper": row_upper}
    return replace(template, cost=cost, lower=lower, upper=upper, **row_bounds)


def _with_note_on_jumps(notes: tuple[str, ...], links: Links) -> tuple[str, ...]:
    note = (
        f"The limits of {listed(links.ramped_labels[links.ramps.jumps], 3)} jump further between "
        "two periods than its ramp rate allows, so there it follows its limits."
    )
    return (*notes, note) if links.ramps.jumps.any() and note not in notes else notes


def _template_key(links: Links, owners: _Owners) -> tuple[object, ...]:
    of_stores = links.efficiencies, links.retention, links.cycles, links.has_inflow
    numbers = links.periods.duration_h, links.ramped, links.stores, *of_stores
    labels = links.ramped_labels, links.store_labels, *owners
    return *(array.tobytes() for array in numbers), *(tuple(array) for array in labels)


@cached(LRUCache(8), _template_key, threading.Lock())
def _templates(links: Links, owners: _Owners) -> list[tuple[Extension, Array]]:
    """Each operator's extension, whose bounds are still to be set, and its units' positions."""
    # A store may have a ramp rate too, and has just one variable p.
    labels, first = np.unique(np.append(links.ramped_labels, links.store_labels), return_index=True)
    units = np.hstack([links.ramped, links.stores])[:, first]  # (period, unit)
    whole = _link_model(links, labels)
    owner = {family: owners.of(family) for family in STORED + _ROWS}
    owner["p"] = np.append(owners.ramped, owners.stores)[first]

    def of_area(families: Families, names: tuple[str, ...], area: Any) -> Families:
        selected = Families()
        for name in names:
            by_period = families[name].reshape(len(links.periods.time), len(owner[name]))
            selected[name] = by_period[:, owner[name] == area].ravel()
        return selected

    templates = []
    for area in pd.unique(owner["p"]).tolist():
        columns = of_area(whole.columns, ("p", *STORED), area)
        model = whole.part(columns, of_area(whole.rows, _ROWS, area))
        area_units = units[:, owner["p"] == area].ravel()
        templates.append((_extension(model, area, links, owners), area_units))
    return templates


def _link_model(links: Links, unit_labels: Array) -> Compiled:
    """The link rows of all operators, with no cost."""
    time = pd.Index(links.periods.time, name="time")
    unit = pd.Index(unit_labels, object, name="unit")
    with new_model(sparse=False) as model:
        model.add_objective((0.0 * model.add_variables(coords=[time, unit], name="p")).sum())
        period_ramps(model, links)
        storage_balance(model, links)
        return compiled(model)


def _extension(model: Compiled, area: Any, links: Links, owners: _Owners) -> Extension:
    periods = len(links.periods.time)

    def labelled(name: str, places: Array) -> xr.DataArray:
        labels = links.labels_of(name)[links.has_inflow if name == "spill" else slice(None)]
        element = labels[owners.of(name) == area]
        return xr.DataArray(
            places.reshape(periods, len(element)), {"element": element}, ("time", "element")
        )

    program, first_added, no_labels = model.program, len(model.columns["p"]), np.zeros(0, object)
    return Extension(
        area=area,
        unit=no_labels,
        branch=no_labels,
        matrix=program.matrix,
        cost=program.cost,
        curvature=program.curvature,
        lower=program.lower[first_added:],
        upper=program.upper[first_added:],
        row_lower=program.row_lower,
        row_upper=program.row_upper,
        variables={name: labelled(name, model.columns[name] - first_added) for name in STORED},
        rows={name: labelled(name, places) for name, places in model.rows.items()},
        period=np.concatenate(
            [
                np.repeat(np.arange(periods), len(columns) // periods)
                for columns in model.columns.values()
            ]
        ),
        is_link=True,
    )
