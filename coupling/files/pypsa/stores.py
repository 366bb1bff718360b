"""PyPSA's StorageUnits and Stores. Both become rows of `net.storage`.

There a positive `p_mw` is charging, which is the opposite of PyPSA's sign. `refuse` only records a
fault, so that one error can list them all. The reading goes on with a harmless value.
"""

from __future__ import annotations

import numpy as np
import pandapower as pp

from coupling.files.pypsa.file import Component, varies
from coupling.files.pypsa.tables import Rows, Tables, times_capacity
from coupling.labelled import Array, or_else


def add_storage_units(tables: Tables) -> None:
    units = tables.component("storage_units")
    capacity = units.capacity()
    charge_mw = -times_capacity(units.series("p_min_pu", -1.0), capacity)
    discharge_mw = times_capacity(units.series("p_max_pu", 1.0), capacity)
    problem = "it has the wrong sign"
    units.refuse((charge_mw < 0).any(axis=0), "p_min_pu", problem, "Give 0 or less")
    units.refuse((discharge_mw < 0).any(axis=0), "p_max_pu", problem, "Give 0 or more")
    size_mwh = times_capacity(units.static("max_hours", 1.0), capacity)
    units.refuse(
        np.isinf(size_mwh), "max_hours", "its MWh have no finite range", "Give a finite value"
    )
    size_mwh = np.nan_to_num(size_mwh, posinf=0.0)[None]
    names = "state_of_charge_set", "state_of_charge_initial", "cyclic_state_of_charge"
    rows = _add_storage_rows(
        tables, units, (charge_mw, discharge_mw), (0 * size_mwh, size_mwh), *names
    )

    efficiencies = {}
    for ours, theirs, power_mw in (
        ("charge", "store", charge_mw),
        ("discharge", "dispatch", discharge_mw),
    ):
        name = f"efficiency_{theirs}"
        share = np.where(power_mw.any(axis=0), units.constant(name, 1.0), 1.0)
        units.refuse(
            (share <= 0) | (share > 1),
            name,
            "it must be above 0, and at most 1",
            "Give 0.9 for 90 %",
        )
        efficiencies[f"{ours}_efficiency"] = share
    inflow_mw, cost = units.series("inflow"), units.series("marginal_cost")
    for name, values in (("inflow", inflow_mw), ("marginal_cost", cost)):
        units.refuse((values < 0).any(axis=0), name, "a negative one is not read", "Give 0 or more")
    rows.set(
        **efficiencies,
        inflow_mw=inflow_mw[0],
        spill_cost=units.constant("spill_cost"),
        discharge_cost=np.where(cost.any(axis=0), cost[0], np.nan),  # NaN adds no kink at 0 MW
    )
    rows.profile("inflow MW", inflow_mw)
    rows.profile("discharge_cost", cost)


def add_stores(tables: Tables) -> None:
    """PyPSA gives a Store no limit on its power, and pandapower needs one.

    So it gets one that never binds: twice what would fill or empty it in the shortest period.
    """
    stores = tables.component("stores")
    capacity = stores.capacity()
    stores.refuse(
        np.isinf(capacity), "e_nom", "its MWh have no finite range", "Give a finite value"
    )
    capacity = np.nan_to_num(capacity, posinf=0.0)
    least_mwh = times_capacity(stores.series("e_min_pu"), capacity)
    most_mwh = times_capacity(stores.series("e_max_pu", 1.0), capacity)
    levels = np.vstack([least_mwh, most_mwh, stores.static("e_initial"), np.zeros(len(stores))])
    power_mw = 2 * np.ptp(levels, axis=0)[None] / tables.snapshots.store_hours.min()
    names = "e_set", "e_initial", "e_cyclic"
    rows = _add_storage_rows(tables, stores, (power_mw, power_mw), (least_mwh, most_mwh), *names)
    cost_of_charging = -stores.series("marginal_cost")
    rows.price(cost_of_charging, stores.constant("marginal_cost_quadratic"))


def _add_storage_rows(
    tables: Tables,
    stores: Component,
    power_mw: tuple[Array, Array],
    energy_mwh: tuple[Array, Array],
    set_name: str,
    initial_name: str,
    cyclic_name: str,
) -> Rows:
    """`power_mw` is the most that each charges and discharges, and `energy_mwh` its least and most.

    The names are those of its attributes for a set charge, its first charge, and being cyclic. The
    net gets the widest range of charge of any snapshot, and the profiles narrow it.
    """
    fixed_mwh, is_cyclic = stores.series(set_name, np.nan), stores.flag(cyclic_name)
    least, most = (or_else(fixed_mwh, mwh) for mwh in energy_mwh)
    rounding = 1e-9 * np.maximum(np.abs(energy_mwh[0]), np.abs(energy_mwh[1]))
    is_crossed = (energy_mwh[0] > energy_mwh[1] + rounding).any(axis=0)
    stores.refuse(is_crossed, "e_min_pu", "it is above e_max_pu", "Lower it")
    is_outside = ((least < energy_mwh[0] - rounding) | (most > energy_mwh[1] + rounding)).any(
        axis=0
    )
    stores.refuse(is_outside, set_name, "it is outside the store's limits", "Keep it within them")
    least = np.minimum(least, most)
    # The market picks a cyclic store's first charge, so any within its limits will do here.
    first_mwh = np.where(is_cyclic, least[0], stores.static(initial_name))
    floor_mwh = np.minimum(least.min(axis=0), first_mwh)
    size_mwh = np.maximum(np.maximum(most, energy_mwh[1]).max(axis=0), first_mwh)
    size_mwh = np.maximum(size_mwh, -floor_mwh)  # so that a debt is a share of it too
    soc_base_mwh, scale = np.where(size_mwh > 0, size_mwh, 1.0), _energy_scale(tables, stores)
    charge_mw, discharge_mw = power_mw
    rows = tables.add(
        "storage",
        stores,
        pp.create_storages,
        buses=stores.buses("bus"),
        p_mw=0.0,
        min_p_mw=-discharge_mw[0],
        max_p_mw=charge_mw[0],
        min_e_mwh=scale * floor_mwh,
        max_e_mwh=scale * size_mwh,
        soc_percent=100 * (first_mwh / soc_base_mwh),
        controllable=True,
        type=stores.text("carrier"),
    )
    rows.set(
        # The same share is lost in a period, which has `scale` times PyPSA's hours.
        standing_loss=1 - (1 - stores.constant("standing_loss")) ** (1 / scale),
        last_charge=np.where(is_cyclic, "cyclic", "free"),
    )
    is_changing = varies(charge_mw) | varies(discharge_mw)
    rows.profile("max MW", charge_mw, even_if_constant=is_changing)
    rows.profile("min MW", -discharge_mw, even_if_constant=is_changing)
    rows.profile("min_soc", least / soc_base_mwh, even_if_constant=least[0] > floor_mwh)
    rows.profile("max_soc", most / soc_base_mwh, even_if_constant=most[0] < size_mwh)
    return rows


def _energy_scale(tables: Tables, stores: Component) -> float:
    """The factor on all stored MWh: a snapshot's weighting in the objective over that for stores.

    Our period lasts the former. So a store that PyPSA fills by the latter must be so much larger.
    """
    snapshots = tables.snapshots
    with np.errstate(divide="ignore"):
        ratios = snapshots.hours / snapshots.store_hours
    everyone = np.ones(len(stores), bool)
    if not (np.isfinite(ratios).all() and np.allclose(ratios, ratios[0], 1e-12, 0)):
        problem = "the snapshots' weightings for stores are not in proportion to the objective's"
        stores.refuse(everyone, "snapshot_weightings", problem, "Make the two equal")
        return 1.0
    stores.note(
        everyone & (ratios[0] != 1),
        f"The snapshots weigh {ratios[0]:g} times as much in the objective as for stores. So the "
        "MWh of {names} are multiplied by that, which leaves all MW and costs as in PyPSA.",
    )
    return float(ratios[0])
