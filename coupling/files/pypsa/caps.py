"""PyPSA's global constraints, and a generator's limits on its energy, as rows of `net.cap`.

Those that limit what is built are only checked, as all capacities are fixed here.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from coupling.files.pypsa.file import Component, varies
from coupling.files.pypsa.tables import Tables
from coupling.labelled import Array, positions

_ON_OUTPUT = ("primary_energy", "operational_limit")
_ON_TECHNOLOGY = "tech_capacity_expansion_limit"
#: Each with the attribute by which it weighs the capacity of a line or a link.
_ON_TRANSMISSION = {
    "transmission_volume_expansion_limit": "length",
    "transmission_expansion_cost_limit": "capital_cost",
}
_BUILT = ("lines", "links", "transformers", "generators", "storage_units", "stores")
_ROUNDING = 1e-5  # as a share of a limit: by so much PyPSA's optimum may miss it


def add_caps(tables: Tables) -> None:
    """A cap's limits are PyPSA's, divided by the hours of all snapshots."""
    snapshots, rows = tables.snapshots, {}
    ratio = snapshots.generator_hours / snapshots.hours
    for name, factors, least, most in (*_global_constraints(tables), *_energy_limits(tables)):
        if not factors or (np.isneginf(least) and np.isposinf(most)):
            continue
        if not (ratio[0] > 0 and np.allclose(ratio, ratio[0], 1e-9, 0)):
            problem = "the weightings for generators are not in proportion to the objective's"
            tables.faults.add("cap", [name], "snapshot_weightings", problem, "Make the two equal")
            continue
        units = " ".join(f"{factor}*{unit}" for unit, factor in factors.items())
        limits = np.array([least, most]) / snapshots.generator_hours.sum()
        rows[name] = [units, *np.where(np.isinf(limits), np.nan, limits), True]
    if rows:
        columns = ["units", "min_per_h", "max_per_h", "in_service"]
        tables.net["cap"] = pd.DataFrame.from_dict(rows, "index", columns=columns)


def _energy_limits(tables: Tables) -> Iterator[tuple[str, dict[str, float], float, float]]:
    units = tables.component("generators")
    least, most = units.static("e_sum_min", -np.inf), units.static("e_sum_max", np.inf)
    sign = units.static("sign", 1.0)
    for k in np.flatnonzero(units.is_active & (sign != 0) & np.isfinite([least, most]).any(axis=0)):
        yield f"energy of {units.names[k]}", {f"gen:{k}": 1 / sign[k]}, least[k], most[k]


def _global_constraints(tables: Tables) -> Iterator[tuple[str, dict[str, float], float, float]]:
    """Each of those on output, with the factors of its units, and its least and most."""
    given = tables.component("global_constraints")
    kinds, sense = given.text("type", "primary_energy"), given.text("sense", "==")
    subjects, constant = given.text("carrier_attribute", "co2_emissions"), given.static("constant")
    least, most = (
        np.where(sense == "<=", -np.inf, constant),
        np.where(sense == ">=", np.inf, constant),
    )
    is_known = np.isin(kinds, (*_ON_OUTPUT, _ON_TECHNOLOGY, *_ON_TRANSMISSION))
    given.refuse(~is_known, "type", "no such type is read", "Remove it, and state it in net.cap")
    given.refuse(~np.isin(sense, ("<=", ">=", "==")), "sense", "unknown", "Give <=, >= or ==")
    is_broken = np.zeros(len(given), bool)
    for k in np.flatnonzero(is_known & given.is_active):
        if kinds[k] in _ON_OUTPUT:
            yield given.names[k], _factors(tables, kinds[k], subjects[k]), least[k], most[k]
        elif len(built := _built(tables, kinds[k], subjects[k], given.text("bus")[k])):
            margin = _ROUNDING * (1 + abs(built.sum()))
            is_broken[k] = not least[k] - margin <= built.sum() <= most[k] + margin
    problem = "the capacities that are built break it"
    given.refuse(is_broken, "constant", problem, "Solve the network again in PyPSA")


def _factors(tables: Tables, kind: str, subject: str) -> dict[str, float]:
    """By label: what a MWh of each unit counts for. `subject` is a carrier, or its attribute."""
    carriers = tables.component("carriers")

    def of_carrier(members: Component) -> Array:
        if kind == "operational_limit":
            return 1.0 * (members.text("carrier") == subject) * members.is_active
        carrier = positions(carriers.names, members.text("carrier"))
        return np.append(carriers.static(subject), 0.0)[carrier] * members.is_active

    units = tables.component("generators")
    of_units, per_mwh = of_carrier(units), units.static("sign", 1.0)
    if kind == "primary_energy":
        per_mwh = per_mwh * units.constant("efficiency", 1.0, where=of_units != 0)
        is_unread = (per_mwh == 0) | units.has("pw_efficiency")
        problem = "a global constraint needs one number above 0"
        units.refuse(is_unread & (of_units != 0), "efficiency", problem, "Give it one")
    stores = map(tables.component, ("storage_units", "stores"))
    of_stores = np.concatenate([_of_stores(tables, each, of_carrier(each)) for each in stores])
    by_table = {"gen": of_units / np.where(per_mwh == 0, 1.0, per_mwh), "storage": of_stores}
    return {
        f"{table}:{k}": float(factors[k])
        for table, factors in by_table.items()
        for k in np.flatnonzero(factors)
    }


def _of_stores(tables: Tables, stores: Component, of_carrier: Array) -> Array:
    """PyPSA counts by how much one that isn't cyclic ends emptier. Its output must tell that."""
    is_cyclic = stores.flag("cyclic_state_of_charge") | stores.flag("e_cyclic")
    is_counted, snapshots = (of_carrier != 0) & ~is_cyclic, tables.snapshots
    if not is_counted.any():
        return np.zeros(len(stores))
    given, kept = (stores.series(f"efficiency_{way}", 1.0) for way in ("dispatch", "store"))
    has_losses = (given * kept != 1) & (stores.series("p_min_pu", -1.0) != 0)
    is_unread = has_losses | (stores.series("standing_loss") != 0) | (stores.series("inflow") != 0)
    stores.refuse(
        is_counted & (is_unread.any(axis=0) | varies(given)),
        "carrier",
        "a global constraint counts its charge, which is not read with losses or an inflow",
        "Give it another carrier, and set its last charge",
    )
    hours = snapshots.store_hours.sum() / (snapshots.generator_hours.sum() or 1.0)
    return is_counted * of_carrier * hours / np.where(given[0] > 0, given[0], 1.0)


def _built(tables: Tables, kind: str, subject: str, bus: str) -> Array:
    """The terms of a limit on expansion: one for each extendable member that it counts."""
    terms, is_of_one_carrier = [], kind == _ON_TECHNOLOGY
    carriers = [subject] if is_of_one_carrier else re.split(r"\s*,\s*", subject.strip("[]() "))
    for members in map(tables.component, _BUILT[: None if is_of_one_carrier else 2]):
        is_counted = np.isin(members.text("carrier"), carriers) & members.is_active
        is_counted &= members.is_extendable()
        if is_of_one_carrier and bus:
            is_counted &= members.text("bus0" if members.has("bus0") else "bus") == bus
        weight = 1.0 if is_of_one_carrier else members.static(_ON_TRANSMISSION[kind])
        terms.append((weight * np.where(is_counted, members.capacity(), 0.0))[is_counted])
    return np.concatenate(terms)
